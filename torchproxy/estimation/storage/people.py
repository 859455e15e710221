"""Put codes in place of the ids that could name a person, in the data of a fit that is being saved."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchproxy.data.choices.purchases import PURCHASE
from torchproxy.data.codes import codes, is_code
from torchproxy.data.ids import id_key
from torchproxy.data.io.table import Table
from torchproxy.errors import InputError

_ROLES = ("panel", "cluster", "id")


def without_own_ids(saved: dict[str, Any]) -> dict[str, Any]:
    """``saved`` is what ``ChoiceData.export`` gives. A choice's id counts too, as it is often its person's."""
    frame: pd.DataFrame = saved["table"]
    table = Table(frame, "the saved data")
    columns = {role: name for role in _ROLES if (name := saved["arguments"].get(role)) and name != PURCHASE}
    coded = {}
    for role, name in columns.items():
        rows, ids = table.ids(name)
        only_counts = role == "id" and name != saved["column_names"].get("panel") and _is_count(ids)
        if not only_counts and not all(is_code(str(each)) for each in ids):
            coded[name] = pd.Index(codes(list(map(id_key, ids))))[rows]
    if (person := columns.get("panel", columns.get("id"))) in coded:
        _refuse_copies(frame[person], frame.drop(columns=[*columns.values(), PURCHASE], errors="ignore"))
    sales = saved["sales"] and saved["sales"] | {"notes": _unquoted(saved["sales"]["notes"], columns.get("panel"))}
    return saved | {"table": frame.assign(**coded), "sales": sales}


def _unquoted(notes: tuple[str, ...], panel: str | None) -> tuple[str, ...]:
    """A fit from format 6 has a note that quotes any people who were excluded."""
    quoted = rf"(whose {re.escape(repr(panel))} is among )(?!the ).*?(?=;|\.$)"
    return tuple(re.sub(quoted, r"\1the excluded values", note) for note in notes)


def _is_count(ids: pd.Index) -> bool:
    """Such as the numbers of rows or of tasks, which say no more than the order does."""
    return pd.api.types.is_integer_dtype(ids) and ids[0] in (0, 1) and ids[-1] - ids[0] == len(ids) - 1


def _refuse_copies(people: pd.Series, others: pd.DataFrame) -> None:
    """The model's own columns name its parameters or give its numbers, so they cannot be coded."""
    first = np.flatnonzero(~people.duplicated())
    for name, values in others.items():
        pairs = zip(people.iloc[first], values.iloc[first], strict=True)
        if len(first) > 1 and all(id_key(person) == id_key(value) for person, value in pairs):
            raise InputError(
                f"The model uses the people's own ids, as {name!r}, so the fit cannot be saved without them. Give it "
                "other labels, or keep them with keep_ids=True."
            )
