"""What looks like a mistake in a table is refused, until the user confirms that it is meant."""

from collections.abc import Iterable, Mapping
from typing import Any

from torchproxy.data.keys import as_key, header_key, key_name
from torchproxy.errors import InputError, warn


class AsGiven(tuple[str, ...]):
    """The argument ``as_given``: the columns that the user has confirmed."""

    @staticmethod
    def of(columns: Iterable[str]) -> "AsGiven":
        if isinstance(columns, AsGiven):
            return columns
        return AsGiven([columns] if isinstance(columns, str) else map(str, columns))

    def has(self, column: str) -> bool:
        return header_key(column) in map(header_key, self)

    def doubt(self, column: str, problem: str, unless: str) -> None:
        """``unless`` is the case in which the column is right as it stands."""
        if not self.has(column):
            self.refuse(f"{problem} If {unless}, read the data with as_given=[{column!r}].")

    def refuse(self, problem: str) -> None:
        raise InputError(problem)


class AsSaved(AsGiven):
    """A saved fit always opens, so a doubt about its data is only a caution."""

    @classmethod
    def read(cls, saved: Mapping[str, Any]) -> "AsSaved":
        """A save has its own names for the columns of products and markets."""
        given = AsGiven(saved.get("as_given", ()))
        names = {role: key_name(as_key(saved["column_names"].get(role) or [])) for role in ("product", "market")}
        return cls([*given, *(f"({role})" for role, name in names.items() if given.has(name))])

    def refuse(self, problem: str) -> None:
        warn(problem)
