"""Frequency weights: a choice that stands for several alike."""

import numpy as np
import pandas as pd

from torchproxy.data.choices.long import Situations
from torchproxy.data.io.table import Table
from torchproxy.errors import InputError
from torchproxy.limits import check_limit


def repeated(table: Table, found: Situations, frequency: str, ids: list[str]) -> Table:
    """The table with each choice as often as its count says. Later copies add ``#2``, ``#3``... to the ``ids``."""
    counts = table.numbers(frequency)
    if (bad := ~((counts >= 0) & (counts == counts.round()) & np.isfinite(counts))).any():
        raise InputError(
            f"Column {frequency!r} is not a whole count for (choice, product) {found.name_rows(np.flatnonzero(bad))}. "
            "For sampling weights, use weight=."
        )
    by_choice = found.one_each(counts, frequency, advice=" Give each distinct choice, with its count, its own id.")
    if (pd.Series(by_choice).groupby(found.person).nunique() > 1).any():
        raise InputError(f"In a panel {frequency!r} counts people who are alike, so it must be the same for a person.")
    if not counts.any():
        raise InputError(f"Column {frequency!r} is zero for every choice.")
    check_limit("rows that frequencies stand for", int(counts.sum()), "Use a sample of the choices.")
    rows = np.arange(len(table)).repeat(counts.astype(np.int64))
    copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
    suffix = np.where(copy == 0, "", np.char.add("#", (copy + 1).astype(str)))
    longer = table.take(rows)
    frame = longer.frame.reset_index(drop=True)
    for column in ids:
        codes, values = table.ids(column)
        frame.isetitem(table.position(column), np.char.add(values.to_numpy().astype(str)[codes[rows]], suffix))
    return longer.with_frame(frame)
