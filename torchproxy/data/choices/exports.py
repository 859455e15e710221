"""From a sales export to a table of purchases and one of offers."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchproxy.data.choices import sales
from torchproxy.data.choices.offers import PERIOD, PERIODS, first_weekday, infer_offers, latest_lists, period_starts
from torchproxy.data.choices.purchases import whole_catalogue
from torchproxy.data.choices.sales import Lines, Sales
from torchproxy.data.doubts import AsGiven, AsSaved
from torchproxy.data.ids import check_near_twins
from torchproxy.data.io.dates import read_days
from torchproxy.data.io.table import Table
from torchproxy.errors import InputError, require_one_of, warn


@dataclass(frozen=True)
class Export:
    """The arguments of ``ChoiceData.from_purchases`` that say how to read the sales."""

    product: str
    on: list[str]
    outside_option: bool
    panel: str | None
    date: str | Sequence[str] | None
    period: str | None
    quantity: str | None
    price: str | None
    amount: str | None
    order: str | None
    frequency: str | None
    exclude: Mapping[str, Sequence[Hashable] | str] | None

    def __post_init__(self) -> None:
        require_one_of("period", self.period, (None, *PERIODS))
        if self.period is not None and self.date is None:
            raise InputError("period= groups the sales by their date. Name its column with date=.")
        if self.frequency is not None and (self.quantity or self.panel or self.amount):
            raise InputError("With frequency= a row is many people's units, so give no quantity, amount or panel.")

    @property
    def dates(self) -> list[str]:
        """The sales' column and the offers'."""
        return [] if self.date is None else [self.date] * 2 if isinstance(self.date, str) else list(self.date)

    @property
    def is_raw(self) -> bool:
        """Whether it is an export, whose lines need not all be purchases."""
        return any([self.date, self.quantity, self.price, self.amount, self.order, self.frequency, self.exclude])

    def read(self, table: Table, offers: Table | None, as_given: AsGiven) -> tuple[Table, Table, list[str], Sales]:
        """The purchases, the offers, the columns that join them, and what else is known."""
        if self.date is not None and len(self.dates) != 2:
            raise InputError("date is one column, or a pair: the sales' and then the offers'.")
        if offers is not None and self.period is not None:
            raise InputError("The offers' own dates set the periods, so period= would do nothing.")
        lines = self._lines(table, offers is None and bool(self.on or self.date), as_given)
        counts = (
            np.ones(lines.kept.sum(), np.int64) if self.frequency is None else sales.whole_counts(lines, self.frequency)
        )
        bought = lines.table if lines.kept.all() else lines.table.take(np.flatnonzero(lines.kept))
        on = [*self.on, PERIOD] if self.date else self.on
        if offers is None and not on:
            offers = whole_catalogue(bought, self.product, self.outside_option)
            how = ["There are no offers or dates, so every product is taken to have been on offer always."]
        elif offers is None:
            for column in self.on:
                check_near_twins(bought.ids(column)[1], column, as_given)
            bought, offers, how = self._inferred(bought, lines, counts)
        elif self.date:
            days = read_days(lines.table, self.dates[0], lines.kept), read_days(offers, self.dates[1])
            bought = _with(bought, PERIOD, latest_lists(bought, offers, self.on, days).astype(str))
            offers = _with(offers, PERIOD, days[1].astype(str))
            how = [f"Each sale takes the latest prices in {offers.name} that are not after its date."]
        else:
            how = []
        if self.frequency is not None:
            bought = bought.take(np.arange(len(bought)).repeat(counts))
        told = lines.note()
        if self.panel is not None:
            bought, walk_ins = sales.with_walk_ins(bought, self.panel)
            told += walk_ins
        if told:
            warn(" ".join(told))
        return bought, offers, on, Sales((*told, *how), lines.by_product(self.product, counts), lines.currency)

    def _lines(self, table: Table, infers: bool, as_given: AsGiven) -> Lines:
        if self.order is not None:
            shared = [*filter(None, [self.panel]), *self.on, *self.dates[:1], *(self.exclude or ())]
            table = sales.filled_within(table, self.order, [name for name in shared if name != self.product])
        price = self.price
        if price is None and self.amount is None and infers:
            price = sales.named_column(table, sales.PRICES)
        lines = sales.read_lines(table, self.quantity, price, self.amount)
        sales.leave_out_marked(lines, self.exclude or {}, self.panel)
        is_visit = table.blank(self.product)
        if self.quantity is not None:
            lines.leave_out(lines.quantity < 0, "refunds, with a negative quantity")
            lines.leave_out(
                ~(lines.quantity > 0) & ~(is_visit & self.outside_option), "with a quantity of zero, or none"
            )
        elif self.frequency is None and not isinstance(as_given, AsSaved):  # A saved fit keeps all its purchases.
            sales.leave_out_refunds(
                lines, [self.product, *self.on, *filter(None, [self.panel, price, self.amount])], as_given
            )
        if (self.is_raw or infers) and not self.outside_option:
            lines.leave_out(is_visit, f"with no {self.product!r}")
        if lines.price is not None:
            lines.leave_out(~(lines.price > 0) & ~is_visit, "whose price is zero, negative or blank")
        return lines

    def _inferred(self, bought: Table, lines: Lines, counts: np.ndarray) -> tuple[Table, Table, list[str]]:
        named = np.flatnonzero(~bought.blank(self.product))
        price = None if lines.price is None else lines.price[lines.kept][named]
        product, products = bought.take(named).ids(self.product)
        store = bought.ids(self.on)[0] if self.on else np.zeros(len(bought), dtype=np.int64)
        by = list(map(repr, self.on))
        if self.date is None:  # The shelves, in the order of their ids, stand in for the periods of one store.
            store, period = np.zeros_like(store), store
        else:
            days = read_days(lines.table, self.dates[0], lines.kept)
            weekday = 0 if price is None else first_weekday(days[named], store[named] * len(products) + product, price)
            starts, name = period_starts(days, self.period or "week", weekday)
            bought = _with(bought, PERIOD, starts.astype(str))
            period = np.unique(starts, return_inverse=True)[1]
            by.append(name)
        found = infer_offers(store[named], period[named], product, counts[named], price)
        keys = [*self.on, PERIOD] if self.date else self.on
        offers = bought.take(named[found["line"].to_numpy()])
        frame = pd.DataFrame({name: offers.shown(name).to_numpy() for name in keys})
        frame[self.product] = products[found["product"].to_numpy()]
        if price is not None:
            frame["price"] = found["price"]
        frame.attrs = bought.frame.attrs
        how = (
            f"The offers are inferred from the sales, by {' and '.join(by)}. In {(~found['seen']).mean():.1%} of "
            "them the product sold nothing, and is taken to have been on the shelf, since chance can explain that."
        )
        if price is not None:
            how += " A price is the median paid, or where unseen that of the other stores or the nearest periods."
        return bought, Table(frame, "its inferred offers"), [how]


def _with(table: Table, column: str, values: np.ndarray) -> Table:
    return table.with_frame(table.frame.assign(**{column: pd.array(values, dtype="str")}))
