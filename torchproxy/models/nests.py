"""Which products share a nest, and the names and range of the nesting parameters."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from torchproxy.data.ids import id_key, locate, unique_ids
from torchproxy.data.terms.columns import Columns
from torchproxy.errors import InputError, listing, require_one_of

LARGEST_RHO = 0.99
"""Estimates of rho stay between zero and this, as in PyBLP. At one, choice within a nest has no noise left."""

AT_BOUND = 1e-7


@dataclass(frozen=True)
class Nests:
    """``levels`` name the nests. Either ``members`` has each product's nest, or ``column`` has each row's.

    Attributes:
        members: None for a product that stands alone.
        common: Whether all nests have one rho.
    """

    common: bool
    levels: tuple[Hashable, ...] = ()
    members: tuple[Hashable | None, ...] = ()
    column: str | None = None

    @classmethod
    def of(
        cls, nests: Mapping[Hashable, Hashable] | str | None, rho: str, products: Sequence[Hashable]
    ) -> "Nests | None":
        require_one_of("rho", rho, ("common", "each"))
        if nests is None:
            if rho != "common":
                raise InputError("rho='each' gives each nest its own rho, so it needs nests=.")
            return None
        if isinstance(nests, str):
            return cls(rho == "common", column=nests)
        if not hasattr(nests, "items"):
            raise InputError(
                f"Give nests as a dict from product ids to their nests, or a column's name, not {nests!r}."
            )
        pairs = list(nests.items())
        places = locate(unique_ids([product for product, _ in pairs], "nests"), products, "product", "the model")
        return cls._by_product(rho == "common", dict(zip(places, (nest for _, nest in pairs), strict=True)), products)

    @classmethod
    def _by_product(cls, common: bool, given: Mapping[int, Hashable], products: Sequence[Hashable]) -> "Nests":
        """A nest of one product changes no probability, so that product stands alone."""
        named = {place: id_key(nest) for place, nest in given.items() if pd.notna(nest) and nest != ""}
        levels = tuple(sorted(nest for nest, count in Counter(named.values()).items() if count > 1))
        if not levels:
            raise InputError("No nest has two products, so the nests would change nothing. Leave out nests=.")
        return cls(
            common, levels, tuple(label if (label := named.get(at)) in levels else None for at in range(len(products)))
        )

    def bound(self, table: Columns, products: Sequence[Hashable], labelled: bool, by_row: bool) -> "Nests":
        """A column is read once if it is fixed for each product. If not, it is read ``by_row``, or refused."""
        if not labelled and not (by_row and self.column):
            advice = "Give product= to from_long" + (", or name a column of nests." if by_row else ".")
            raise InputError(f"Without product ids, a row's place does not say which nest it is in. {advice}")
        if self.column is None:
            return self
        codes, values = table.labels(self.column)
        assert table.products is not None
        product, ids = table.products
        pairs = pd.DataFrame({"product": product, "nest": codes})[table.used].drop_duplicates()
        moving = pairs["product"][pairs["product"].duplicated()].unique()
        if by_row and (len(moving) or not labelled):
            return replace(self, levels=tuple(sorted(map(id_key, values))))
        if len(moving):
            raise InputError(
                f"Column {self.column!r} puts product {listing(ids[moving])} in more than one nest. With individual "
                "choices, each product must keep its nest."
            )
        places = locate(ids[pairs["product"]], products, "product", "the model")
        return self._by_product(self.common, dict(zip(places, values[pairs["nest"]], strict=True)), products)

    @property
    def names(self) -> list[str]:
        return ["rho"] if self.common else [f"rho.{level}" for level in self.levels]

    @cached_property
    def positions(self) -> list[int]:
        """Each product's position in ``levels``, then the outside option's. Past their end means alone."""
        place = {level: index for index, level in enumerate(self.levels)}
        return [place.get(nest, len(place)) for nest in (*self.members, None)]

    def arguments(self, products: Sequence[Hashable]) -> dict[str, Any]:
        pairs = zip(products, self.members, strict=False)
        nests = self.column or {product: nest for product, nest in pairs if nest is not None}
        return {"nests": nests, "rho": "common" if self.common else "each"}


def is_at_bound(rho: float) -> bool:
    return not AT_BOUND < rho < LARGEST_RHO - AT_BOUND
