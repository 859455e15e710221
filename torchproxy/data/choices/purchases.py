"""Join purchases to what was on offer. Each purchase gets a row for each product on its own shelf, and for no other."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.ids import OUTSIDE, positions
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit

CHOSEN = "(choice)"
PURCHASE = "(purchase)"

Origin = tuple[Table, Codes, Hashable]
"""A table, the row of it for each joined row, and a column's name there."""


class Joined(Table):
    """Columns are converted in their own tables, by those tables' conventions, and only then repeated."""

    def __init__(self, origins: Mapping[Hashable, Origin], name: str) -> None:
        super().__init__(pd.DataFrame(), name)
        self._origins = dict(origins)

    def __len__(self) -> int:
        return len(next(iter(self._origins.values()))[1])

    @property
    def columns(self) -> list[Hashable]:
        return list(self._origins)

    def take(self, rows: Codes) -> Table:
        taken = {id(own): own for _, own, _ in self._origins.values()}
        taken = {key: own[rows] for key, own in taken.items()}
        origins = {name: (table, taken[id(own)], column) for name, (table, own, column) in self._origins.items()}
        return Joined(origins, self.name)

    def cells(self, column: Hashable) -> pd.Series:
        table, rows, name = self._origin(column)
        return table.cells(name).iloc[rows]

    def value_labels(self, column: Hashable) -> Mapping[Any, str]:
        table, _, name = self._origin(column)
        return table.value_labels(name)

    def ids(self, column: Hashable | list[str]) -> tuple[Codes, pd.Index]:
        if isinstance(column, list):
            return super().ids(column)
        table, rows, name = self._origin(column)
        used = np.bincount(rows, minlength=len(table)) > 0
        codes, values = (table if used.all() else table.take(np.flatnonzero(used))).ids(name)
        return codes[(np.cumsum(used) - 1)[rows]], values

    def numbers(self, column: Hashable, rows: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        table, own, name = self._origin(column)
        return table.numbers(name, np.bincount(own if rows is None else own[rows], minlength=len(table)) > 0)[own]

    def flags(self, column: Hashable) -> NDArray[np.float64]:
        table, rows, name = self._origin(column)
        return table.flags(name)[rows]

    def blank(self, column: Hashable) -> NDArray[np.bool_]:
        table, rows, name = self._origin(column)
        return table.blank(name)[rows]

    def _origin(self, column: Hashable) -> Origin:
        return self._origins[self.columns[self.position(column)]]


def join(purchases: Table, offers: Table, product: str, on: list[str], outside_option: bool) -> Joined:
    """The long table. Where both have a column, the offers' keeps its name and the other ends in ``_purchase``."""
    shelf = _shelves(offers, on)
    offered, products = offers.ids(product)
    cells = shelf[0] * len(products) + offered
    if len(repeated := np.flatnonzero(pd.Index(cells).duplicated())):
        pairs = (
            (shelf[1][shelf[0][row]], products[offered[row]]) if on else products[offered[row]] for row in repeated
        )
        raise InputError(
            f"{offers.name} has more than one row for {listing(pairs)}. List in on= all the columns that tell one "
            "shelf from another."
        )
    codes, places = _shelves(purchases, on)
    own_shelf = np.array(positions(places.tolist(), shelf[1].tolist()))[codes]
    if len(rows := np.flatnonzero(own_shelf < 0)):
        raise InputError(
            f"{offers.name} has no rows for ({', '.join(on)}) {listing(places[np.unique(codes[rows])])}, where "
            f"{purchases.name} has purchases in data rows {listing(rows + 1)}. Its shelves are written as "
            f"{listing(shelf[1][:2])} are."
        )
    named, bought = _bought(purchases, product, products, outside_option)
    on_offer = np.isin(own_shelf * len(products) + bought, cells) & (bought >= 0)
    if len(rows := np.flatnonzero(~on_offer & (bought != len(products)))):
        place = f" at {listing([places[codes[rows[0]]]])}" * bool(on)
        raise InputError(
            f"The purchases in data rows {listing(rows + 1)} of {purchases.name} have no matching offer. The first is "
            f"of {listing([named[rows[0]]])}{place}. Add those offers to {offers.name}, or remove the purchases."
        )
    sizes = np.bincount(shelf[0])
    counts = sizes[own_shelf]
    check_limit("rows of purchases joined to offers", int(counts.sum()), "Use a sample of the people.")
    purchase = np.repeat(np.arange(len(purchases)), counts)
    shift = (np.cumsum(sizes) - sizes)[own_shelf] - (np.cumsum(counts) - counts)
    offer = np.argsort(cells)[np.arange(len(purchase)) + shift[purchase]]

    origins: dict[Hashable, Origin] = {name: (offers, offer, name) for name in offers.columns}
    keys = {header_key(name) for name in (product, *on)}
    for name in purchases.columns:
        if header_key(name) not in keys:
            origins[f"{name}_purchase" if name in offers else name] = purchases, purchase, name
    origins[PURCHASE] = (
        Table(pd.DataFrame({PURCHASE: np.arange(len(purchases)) + 1}), purchases.name),
        purchase,
        PURCHASE,
    )
    origins[CHOSEN] = Table(pd.DataFrame({CHOSEN: [False, True]}), ""), (offered[offer] == bought[purchase]) * 1, CHOSEN
    return Joined(origins, f"{purchases.name} and {offers.name}")


def _shelves(table: Table, on: list[str]) -> tuple[Codes, pd.Index]:
    return table.ids(on) if on else (np.zeros(len(table), dtype=np.int64), pd.Index([0]))


def _bought(purchases: Table, product: str, products: pd.Index, outside_option: bool) -> tuple[np.ndarray, Codes]:
    """Each purchase's product as it is named, and its position: minus one if unknown, and the last for nothing."""
    filled = np.flatnonzero(~purchases.blank(product))
    if not outside_option and len(filled) < len(purchases):
        rows = listing(np.setdiff1d(np.arange(len(purchases)), filled) + 1)
        raise InputError(
            f"Column {product!r} of {purchases.name} is blank in data rows {rows}. If those are visits without a "
            "purchase, set outside_option=True."
        )
    named = np.full(len(purchases), OUTSIDE, dtype=object)
    bought = np.full(len(purchases), len(products))
    codes, values = purchases.take(filled).ids(product)
    options = [*products.tolist(), *[OUTSIDE] * outside_option]
    named[filled] = values[codes]
    bought[filled] = np.array(positions(values.tolist(), options), dtype=np.int64)[codes]
    return named, bought
