"""Purchases and what was on offer, kept as two tables.

A model reads a long table that *covers* them: the first choice from each set has a row for each product, and every
other choice has one row, for the columns of its own. So its size is that of the two tables, not of their join.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.choices.long import Situations
from torchproxy.data.ids import OUTSIDE, positions
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes, first_alike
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
        taken = {id(places): places for _, places, _ in self._origins.values()}
        taken = {key: places[rows] for key, places in taken.items()}
        origins = {name: (table, taken[id(places)], column) for name, (table, places, column) in self._origins.items()}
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
        table, places, name = self._origin(column)
        return table.numbers(name, np.bincount(places if rows is None else places[rows], minlength=len(table)) > 0)[
            places
        ]

    def flags(self, column: Hashable) -> NDArray[np.float64]:
        table, rows, name = self._origin(column)
        return table.flags(name)[rows]

    def blank(self, column: Hashable) -> NDArray[np.bool_]:
        table, rows, name = self._origin(column)
        return table.blank(name)[rows]

    def _origin(self, column: Hashable) -> Origin:
        return self._origins[self.columns[self.position(column)]]


@dataclass(frozen=True, eq=False)
class PurchaseLog:
    """The last four arrays have an entry for each choice.

    Attributes:
        columns: The purchases' columns, by the names that they have beside the offers'.
        available: The column that marks what is on offer.
        order, sizes: The rows of the offers, sorted by set and product, and the number in each set.
        product: Each offer's position among the data's products, once those are known.
        purchase: The choice's row of the purchases.
        offer: The offer that was bought or, if nothing was, another from the same set.
    """

    purchases: Table
    offers: Table
    columns: Mapping[Hashable, Hashable]
    available: str | None
    order: Codes
    sizes: Codes
    product: Codes
    purchase: Codes
    choice_set: Codes
    offer: Codes
    bought: NDArray[np.bool_]

    def table(self) -> Joined:
        """The covering table, from which the choices are read."""
        return self._joined(*self._rows(self._like(())))

    def as_read(self, found: Situations) -> "PurchaseLog":
        """In the order of the choices and products that were read from ``table``."""
        choice, offer = self._rows(self._like(()))
        if len(found.ids) < len(self.purchase):
            raise InputError(f"Some rows of {self.purchases.name} have the same id. Give each its own, or no id=.")
        place = np.empty_like(self.purchase)
        place[found.row_situation] = choice
        product = np.zeros_like(self.product)
        product[offer] = found.row_product
        return replace(self.take(place), product=product)

    def take(self, choices: Codes | NDArray[np.bool_]) -> "PurchaseLog":
        names = ("purchase", "choice_set", "offer", "bought")
        return replace(self, **{name: getattr(self, name)[choices] for name in names})

    def among(self, before: Iterable[Hashable], products: Iterable[Hashable]) -> "PurchaseLog":
        """Within a list of products that has at least those from ``before``."""
        return replace(self, product=np.array(positions(list(before), list(products)))[self.product])

    def cover(self, found: Situations, columns: Iterable[str] = ()) -> tuple[Joined, Situations]:
        """A covering table of these choices. Two share a set only if they agree in any of their own ``columns``."""
        like = self._like(columns)
        choice, offer = self._rows(like)
        table = self._joined(choice, offer)
        offered = np.ones(len(offer), dtype=bool) if self.available is None else table.flags(self.available) == 1
        return table, replace(found, row_situation=choice, row_product=self.product[offer], offered=offered, like=like)

    def is_of_purchases(self, column: Hashable) -> bool:
        """Whether it is a column of the purchases."""
        return header_key(column) in map(header_key, self.columns)

    def _like(self, columns: Iterable[str]) -> Codes:
        wanted = {header_key(name) for name in (*columns, self.available) if name is not None}
        cells = (self.purchases.cells(column) for name, column in self.columns.items() if header_key(name) in wanted)
        return first_alike(self.choice_set, *(each.to_numpy()[self.purchase] for each in cells))

    def _rows(self, like: Codes) -> tuple[Codes, Codes]:
        """Each row's choice and offer."""
        leads = like == np.arange(len(like))
        counts = np.where(leads, self.sizes[self.choice_set], 1)
        advice = "A term that has a column of the purchases needs them. Use interactions=, or a sample of the people."
        check_limit("rows of purchases joined to offers", int(counts.sum()), advice)
        choice = np.repeat(np.arange(len(like)), counts)
        shift = (np.cumsum(self.sizes) - self.sizes)[self.choice_set] - (np.cumsum(counts) - counts)
        return choice, np.where(leads[choice], self.order[np.arange(len(choice)) + shift[choice]], self.offer[choice])

    def _joined(self, choice: Codes, offer: Codes) -> Joined:
        purchase = self.purchase[choice]
        numbers = Table(pd.DataFrame({PURCHASE: np.arange(len(self.purchases)) + 1}), self.purchases.name)
        marks = Table(pd.DataFrame({CHOSEN: [False, True]}), "")
        origins: dict[Hashable, Origin] = {name: (self.offers, offer, name) for name in self.offers.columns}
        origins |= {name: (self.purchases, purchase, column) for name, column in self.columns.items()}
        origins.setdefault(PURCHASE, (numbers, purchase, PURCHASE))  # A saved fit has the original rows' numbers.
        origins[CHOSEN] = marks, ((offer == self.offer[choice]) & self.bought[choice]) * 1, CHOSEN
        return Joined(origins, f"{self.purchases.name} and {self.offers.name}")


def whole_catalogue(purchases: Table, product: str, outside_option: bool) -> Table:
    """Offers of every product that anyone bought."""
    filled = np.flatnonzero(~purchases.blank(product))
    if not len(filled):
        raise InputError(f"Column {product!r} of {purchases.name} is blank in every row.")
    products = purchases.take(filled).ids(product)[1]
    return Table(pd.DataFrame({product: products[products != OUTSIDE] if outside_option else products}), "its products")


def match(
    purchases: Table, offers: Table, product: str, on: list[str], outside_option: bool, available: str | None
) -> PurchaseLog:
    """Where both have a column, the offers' keeps its name and the other ends in ``_purchase``."""
    offer_set, set_ids = _choice_sets(offers, on)
    offered, products = offers.ids(product)
    cells = offer_set * len(products) + offered
    if len(repeated := np.flatnonzero(pd.Index(cells).duplicated())):
        pairs = (
            (set_ids[offer_set[row]], products[offered[row]]) if on else products[offered[row]] for row in repeated
        )
        raise InputError(
            f"{offers.name} has more than one row for {listing(pairs)}. List in on= all the columns that tell one "
            "shelf from another."
        )
    codes, places = _choice_sets(purchases, on)
    purchase_set = np.array(positions(places.tolist(), set_ids.tolist()))[codes]
    if len(rows := np.flatnonzero(purchase_set < 0)):
        raise InputError(
            f"{offers.name} has no rows for ({', '.join(on)}) {listing(places[np.unique(codes[rows])])}, where "
            f"{purchases.name} has purchases in data rows {listing(rows + 1)}. Its shelves are written as "
            f"{listing(set_ids[:2])} are."
        )
    named, bought = _bought(purchases, product, products, outside_option)
    on_offer = np.isin(purchase_set * len(products) + bought, cells) & (bought >= 0)
    if len(rows := np.flatnonzero(~on_offer & (bought != len(products)))):
        place = f" at {listing([places[codes[rows[0]]]])}" if on else ""
        raise InputError(
            f"The purchases in data rows {listing(rows + 1)} of {purchases.name} have no matching offer. The first is "
            f"of {listing([named[rows[0]]])}{place}. Add those offers to {offers.name}, or remove the purchases."
        )
    order = np.argsort(cells)
    is_bought = bought < len(products)
    absent = offers.flags(available) != 1 if available is not None and available in offers else np.zeros(len(offers))
    sizes = np.bincount(offer_set)
    any_offer = np.lexsort((absent, offer_set))[np.cumsum(sizes) - sizes]
    place = np.searchsorted(cells[order], purchase_set * len(products) + bought * is_bought)
    keys = {header_key(name) for name in (product, *on)}
    of_purchase = [name for name in purchases.columns if header_key(name) not in keys]
    return PurchaseLog(
        purchases,
        offers,
        {f"{name}_purchase" if name in offers else name: name for name in of_purchase},
        available,
        order,
        sizes,
        product=offered,
        purchase=np.arange(len(purchases)),
        choice_set=purchase_set,
        offer=np.where(is_bought, order[place], any_offer[purchase_set]),
        bought=is_bought,
    )


def _choice_sets(table: Table, on: list[str]) -> tuple[Codes, pd.Index]:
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
    options = [*products.tolist(), *([OUTSIDE] if outside_option else [])]
    named[filled] = values[codes]
    bought[filled] = np.array(positions(values.tolist(), options), dtype=np.int64)[codes]
    return named, bought
