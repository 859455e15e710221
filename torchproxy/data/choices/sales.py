"""The lines of a sales export that are purchases. Every line that is left out is counted, with its reason."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtri

from torchproxy.data.doubts import AsGiven
from torchproxy.data.ids import id_key
from torchproxy.data.io.numbers import currencies
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.roles import PERSONAL
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit

ANYTHING = "*"
QUANTITIES = ("quantity", "qty", "lineitem_quantity", "item_quantity", "quantity_sold", "units", "units_sold")
PRICES = ("price", "unit_price", "unitprice", "lineitem_price", "item_price", "price_each", "selling_price")

_AMOUNTS = ("amount", "total", "line_total", "line_amount", "sales", "net_sales", "gross_sales", "revenue", "spend")

_CHANCE = 0.001
_MOST_REFUNDS = 0.4
"""A column that is negative more often is centred, or has another meaning."""

_FEW_ZEROS = 0.02
_FIRST_ROWS = 100
_MOST_STATUSES = 20

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Sales:
    """What a sales export says beside the choices.

    Attributes:
        notes: What was left out, and how the offers were found.
        by_product: Columns quantity (the mean units in a purchase) and price (the mean paid for a unit, or NaN). All
            products get the same quantity unless theirs differ by more than chance explains.
        currency: The symbol that the prices had, if any.
    """

    notes: tuple[str, ...]
    by_product: pd.DataFrame
    currency: str = ""


@dataclass(eq=False)
class Lines:
    """An export, with a unit price and a quantity for each line. ``kept`` marks those that are still in use."""

    table: Table
    quantity: NDArray[np.float64]
    price: NDArray[np.float64] | None
    kept: Mask
    currency: str = ""
    left_out: list[str] = field(default_factory=list)

    def leave_out(self, rows: Mask, why: str) -> None:
        if count := int((rows & self.kept).sum()):
            self.left_out.append(f"{count:,} {why}")
            self.kept = self.kept & ~rows
        if not self.kept.any():
            raise InputError(f"No purchase is left in {self.table.name}: there are {', '.join(self.left_out)}.")

    def note(self) -> list[str]:
        if not self.left_out:
            return []
        return [
            f"Of the {len(self.table):,} lines in {self.table.name}, these are left out: {'; '.join(self.left_out)}."
        ]

    def by_product(self, product: str, purchases: NDArray[np.int64]) -> pd.DataFrame:
        """``purchases`` is how many each kept line stands for."""
        named = ~self.table.blank(product)
        rows = np.flatnonzero(self.kept & named)
        purchases = purchases[named[self.kept]]
        codes, ids = (self.table if len(rows) == len(named) else self.table.take(rows)).ids(product)
        units = self.quantity[rows] * purchases
        money = units * (np.nan if self.price is None else self.price[rows])
        counts, units, money = (pd.Series(np.bincount(codes, each), ids) for each in (purchases, units, money))
        quantity = (units / counts).fillna(1.0) if _differ(self.quantity[rows], codes) else units.sum() / counts.sum()
        return pd.DataFrame({"quantity": quantity, "price": money / units})


def _differ(quantity: NDArray[np.float64], product: NDArray[np.int64]) -> bool:
    """Whether products' quantities differ beyond chance, by an F test on their logs. Noise would pass for an effect."""
    logs = np.log(quantity)
    counts = np.bincount(product)
    within = float(np.square(logs - (np.bincount(product, logs) / counts)[product]).sum())
    between = float(np.square(logs - logs.mean()).sum()) - within
    groups, others = len(counts) - 1, len(logs) - len(counts)
    return not groups or not others or between / groups > fdtri(groups, others, 1 - _CHANCE) * within / others


def read_lines(table: Table, quantity: str | None, price: str | None, amount: str | None) -> Lines:
    """``amount`` is a line's total, from which a unit price follows."""
    if price is not None and amount is not None:
        raise InputError("Give either price, for one unit, or amount, for the whole line.")
    units = np.ones(len(table)) if quantity is None else table.numbers(quantity)
    money = price or amount
    paid = None if money is None else table.numbers(money)
    if paid is not None and amount is not None:
        paid = np.divide(paid, units, out=np.full(len(table), np.nan), where=units != 0)
    written = "" if money is None else "".join(map(str, table.cells(money).head(100)))
    return Lines(table, units, paid, np.ones(len(table), dtype=bool), min(currencies(written), default=""))


def named_column(table: Table, names: Sequence[str]) -> str | None:
    return next((str(column) for name in names for column in table.columns if header_key(column) == name), None)


def marked(table: Table, column: str, values: Sequence[Hashable] | str) -> Mask:
    """The rows with any of these values, in any letter case. ``"*"`` stands for all that is not blank."""
    wanted = {id_key(value).casefold() for value in ([values] if isinstance(values, str) else values)}
    codes, distinct = pd.factorize(table.shown(column), use_na_sentinel=False)
    is_wanted = np.array([id_key(value).casefold() in wanted for value in distinct])[codes]
    return ~table.blank(column) if ANYTHING in wanted else is_wanted


def leave_out_marked(lines: Lines, exclude: Mapping[str, Sequence[Hashable] | str], panel: str | None) -> None:
    """The notes are saved, so they quote no values that could be people's ids."""
    for column, values in exclude.items():
        which = [values] if isinstance(values, str) else list(values)
        is_status = lines.table.cells(column).nunique() <= _MOST_STATUSES and not PERSONAL.search(header_key(column))
        quotable = is_status and header_key(column) != header_key(panel)
        shown = listing(which, 3) if quotable else f"the {len(which):,} excluded values"
        what = "filled in" if ANYTHING in which else f"among {shown}"
        lines.leave_out(marked(lines.table, column, values), f"whose {column!r} is {what}")


def filled_within(table: Table, group: str, columns: Sequence[str]) -> Table:
    """A blank takes the first value of its group, as where only an order's first line has the customer."""
    groups = table.cells(group).where(~table.blank(group)).to_numpy()
    frame = table.frame.reset_index(drop=True)
    for column in dict.fromkeys(columns):
        cells = table.cells(column).reset_index(drop=True)
        given = cells.where(~table.blank(column))
        frame.isetitem(table.position(column), given.fillna(given.groupby(groups).transform("first")).fillna(cells))
    return table.with_frame(frame)


def with_walk_ins(table: Table, panel: str) -> tuple[Table, list[str]]:
    """A purchase with no customer's id gets an id of its own."""
    blank = table.blank(panel)
    if not blank.any():
        return table, []
    if blank.all():
        raise InputError(f"Column {panel!r} of {table.name} is blank in every row. Leave panel= out.")
    codes, ids = table.take(np.flatnonzero(~blank)).ids(panel)
    people = np.char.add("(walk-in) ", np.arange(1, len(table) + 1).astype(str)).astype(object)
    people[~blank] = np.array(list(map(id_key, ids)), dtype=object)[codes]
    frame = table.frame.reset_index(drop=True)
    frame.isetitem(table.position(panel), pd.array(people, dtype="str"))
    note = f"{blank.sum():,} of {len(table):,} purchases have no {panel!r}, and each counts as a consumer of its own."
    return table.with_frame(frame), [note]


def whole_counts(lines: Lines, frequency: str) -> NDArray[np.int64]:
    """The number of purchases that each line stands for. Lines with a negative one are left out."""
    counts = lines.table.numbers(frequency)
    lines.leave_out(~(counts >= 0), f"whose {frequency!r} is negative or blank")
    if len(rows := np.flatnonzero(lines.kept & (counts != counts.round()))):
        raise InputError(
            f"Column {frequency!r} of {lines.table.name} is not a whole count in data rows {listing(rows + 1)}."
        )
    check_limit("rows that frequencies stand for", int(counts[lines.kept].sum()), "Use fewer stores or weeks.")
    return counts[lines.kept].astype(np.int64)


def leave_out_refunds(lines: Lines, taken: Iterable[str], as_given: AsGiven) -> None:
    """For an export that is read with no ``quantity``. A column that only behaves like one is refused."""
    table = lines.table
    for column in map(str, table.columns):
        key = header_key(column)
        if key in map(header_key, taken) or as_given.has(column) or not _is_numeric(table, column):
            continue
        values = table.numbers(column)
        if not 0 < (values < 0).mean() < _MOST_REFUNDS:
            continue
        if key in (*QUANTITIES, *PRICES, *_AMOUNTS):
            lines.leave_out(values < 0, f"refunds, with a negative {column!r}")
        elif _is_like_a_quantity(values) and (count := int((values < 0)[lines.kept].sum())):
            problem = (
                f"Column {column!r} of {table.name} looks like a quantity, and is negative in {count:,} lines, which "
                f"would count as purchases. To leave out those refunds, give quantity={column!r}."
            )
            as_given.doubt(column, problem, "it is something else")


def _is_numeric(table: Table, column: str) -> bool:
    """A few rows first, since texts and ids are slow to fail as numbers."""
    return table.take(np.arange(min(len(table), _FIRST_ROWS))).is_numeric(column) and table.is_numeric(column)


def _is_like_a_quantity(values: NDArray[np.float64]) -> bool:
    """Whole numbers of which one is the most common. Codes and counts have zeros too."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return bool((levels == levels.round()).all() and levels[counts.argmax()] == 1 and (values == 0).mean() < _FEW_ZEROS)
