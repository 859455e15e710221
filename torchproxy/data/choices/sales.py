"""The lines of a sales export that are purchases. Every line that is left out is counted, with its reason."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtri

from torchproxy.data.ids import id_key
from torchproxy.data.io.numbers import currencies
from torchproxy.data.io.table import Table, header_key
from torchproxy.errors import InputError, listing, warn
from torchproxy.limits import check_limit

ANYTHING = "*"
QUANTITIES = ("quantity", "qty", "lineitem_quantity", "item_quantity", "quantity_sold", "units", "units_sold")
PRICES = ("price", "unit_price", "unitprice", "lineitem_price", "item_price", "price_each", "selling_price")

_CHANCE = 0.001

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


def leave_out_marked(lines: Lines, exclude: Mapping[str, Sequence[Hashable] | str]) -> None:
    for column, values in exclude.items():
        which = [values] if isinstance(values, str) else list(values)
        what = "filled in" if ANYTHING in which else f"among {listing(which, 3)}"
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


def warn_of_refunds(lines: Lines) -> None:
    """For an export that is read with no ``quantity``."""
    table = lines.table
    for column in (name for name in table.columns if re.fullmatch("|".join(QUANTITIES), header_key(name))):
        if table.is_numeric(column) and (count := int((table.numbers(column) < 0)[lines.kept].sum())):
            warn(
                f"Column {column!r} of {table.name} is negative in {count:,} rows. They look like refunds, and are "
                f"counted as purchases. To leave them out, give quantity={column!r}."
            )
