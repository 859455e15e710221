"""Which row of each choice was chosen, from a column of marks, of ticks and blanks, or of the chosen product's id."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from torchproxy.data.ids import OUTSIDE, id_key, positions
from torchproxy.data.io.table import FLAGS, Table
from torchproxy.errors import InputError

_TICKS = {"x", "\u2713", "\u2714", "\xd7", *(word for word, value in FLAGS.items() if value)}


def choice_marks(
    table: Table, column: str, situation: NDArray[np.int64], product: NDArray[np.int64], products: tuple[Hashable, ...]
) -> NDArray[np.float64]:
    """One for a chosen row and zero for another, or NaN where the column does not say."""
    problem = None
    try:
        flags = table.flags(column)
        if not np.isnan(flags).any() and set(map(id_key, products[:3])) - {"0", "1"}:
            return flags
    except InputError as error:
        flags = np.full(len(table), np.nan)
        problem = error
    filled = np.flatnonzero(~table.blank(column))
    if not len(filled):
        return flags
    codes, values = table.take(filled).ids(column)
    ticked = all(id_key(value).casefold() in _TICKS for value in values)
    if ticked:
        flags = np.bincount(filled, minlength=len(table)).astype(np.float64)
        problem = None
    if problem is None and np.bincount(situation, flags == 1).max() <= 1:
        return flags
    named = np.array(positions(values.tolist(), [*products, OUTSIDE]))
    chosen = np.full(situation.max() + 1, len(products))
    chosen[situation[filled]] = named[codes]
    if (chosen[situation[filled]] == named[codes]).all() and (named >= 0).mean() > 0.5:  # It names products.
        marks = product == chosen[situation]
        lacking = (np.bincount(situation, marks) == 0) & (chosen != len(products))
        if len(rows := np.flatnonzero(lacking[situation[filled]])):
            raise InputError(
                f"Column {column!r} of {table.name} names {values[codes[rows[0]]]!r} in data row "
                f"{filled[rows[0]] + 1}, and that choice has no row for such a product."
            )
        return marks.astype(np.float64)
    if problem is not None:
        raise problem
    return flags
