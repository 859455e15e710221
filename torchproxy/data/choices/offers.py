"""What was on offer when a sale was made: from dated price lists, or inferred from the sales themselves."""

import calendar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.ids import positions
from torchproxy.data.io.table import Table
from torchproxy.data.keys import Codes
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit

PERIOD = "(period)"
PERIODS = ("day", "week", "month")

_LOST_SALES = 7.0
"""A product that sold nothing is off the shelf if so many sales were to be expected. Chance does that once in 1,000."""

_MONDAY = np.datetime64("1970-01-05")
_SAMPLE = 200_000

Days = NDArray[np.datetime64]


def latest_lists(sales: Table, offers: Table, on: list[str], dates: tuple[Days, Days]) -> Days:
    """For each sale, the date of its store's latest price list that is not after it."""
    sold, listed = dates
    store, list_store = np.zeros(len(sales), dtype=np.int64), np.zeros(len(offers), dtype=np.int64)
    if on:
        (codes, places), (list_store, known) = sales.ids(on), offers.ids(on)
        store = np.array(positions(places.tolist(), known.tolist()))[codes]
    days = np.unique(listed)
    lists = np.unique(list_store * len(days) + np.searchsorted(days, listed))
    day = np.searchsorted(days, sold, "right") - 1
    place = np.searchsorted(lists, store * len(days) + day, "right") - 1
    if (early := (place < 0) | (day < 0) | (lists[place] // len(days) != store)).any():
        first = np.argmax(early)
        where = f" at {listing([places[codes[first]]])}" if on else ""
        raise InputError(
            f"{early.sum():,} sales in {sales.name} have no prices on or before their date in {offers.name}. The first "
            f"is on {sold[first]}{where}. Add earlier prices, or remove those sales."
        )
    return days[lists[place] % len(days)]


def period_starts(days: Days, period: str, weekday: int) -> tuple[Days, str]:
    """The first day of each sale's period, and the period's name. Monday is weekday 0."""
    if period == "week":
        return days - (days - _MONDAY - weekday).astype(np.int64) % 7, f"week from {calendar.day_name[weekday]}"
    return (days if period == "day" else days.astype("datetime64[M]").astype("datetime64[D]")), period


def first_weekday(days: Days, item: Codes, price: NDArray[np.float64]) -> int:
    """The one that leaves the fewest different prices within a week. ``item`` is each sale's product in its store."""
    rows = np.argsort(item, kind="stable")[:_SAMPLE]

    def mixed_prices(weekday: int) -> int:
        week = period_starts(days[rows], "week", weekday)[0]
        cells = pd.DataFrame({"item": item[rows], "week": week, "price": price[rows].round(4)})
        return len(cells.drop_duplicates()) - len(cells.drop_duplicates(["item", "week"]))

    return min(range(7), key=mixed_prices)


def infer_offers(
    store: Codes, period: Codes, product: Codes, purchases: NDArray[np.int64], price: NDArray[np.float64] | None
) -> pd.DataFrame:
    """A row for each offer. Its columns are line (one with its store and period), product, seen and any price.

    The arguments have an entry for each line, and ``period`` is in the order of time. A product that sold nothing for
    some periods was still on offer, unless its usual share makes that too unlikely. Its price is then the median of the
    other stores' in that period. Failing that it is the higher of its nearest prices before and after, since a product
    seldom goes unsold while it is on promotion.
    """
    choice_sets, line, line_set = np.unique(store * (period.max() + 1) + period, return_index=True, return_inverse=True)
    shape = (len(choice_sets), int(product.max()) + 1)
    check_limit("cells of choices by products", shape[0] * shape[1], "Use a longer period, or fewer stores.")
    cell = line_set * shape[1] + product
    sold = np.bincount(cell, purchases, shape[0] * shape[1]).reshape(shape)
    seen = np.bincount(cell, minlength=sold.size).reshape(shape) > 0
    stores = np.split(np.arange(shape[0]), np.flatnonzero(np.diff(store[line])) + 1)
    traffic = sold.sum(1)
    # A product's usual share is that from its first sale in a store to its last.
    spans = np.array([traffic[rows] @ _between(seen[rows]) for rows in stores])
    offered = np.zeros(shape, dtype=bool)
    for rows, span in zip(stores, spans, strict=True):
        overall = sold.sum(0) / spans.sum(0).clip(min=1)
        share = np.where(span > 0, np.minimum(sold[rows].sum(0) / span.clip(min=1), overall), overall)
        offered[rows] = seen[rows] | (share * _traffic_in_gaps(seen[rows], traffic[rows]) < _LOST_SALES)
    at, products = np.nonzero(offered & (traffic > 0)[:, None])
    offers = pd.DataFrame({"line": line[at], "product": products, "seen": seen[at, products]})
    if price is None:
        return offers
    medians = pd.Series(price).groupby(cell).median()
    prices = np.full(sold.size, np.nan)
    prices[medians.index] = medians
    return offers.assign(price=_filled(pd.DataFrame(prices.reshape(shape)), store[line], period[line])[at, products])


def _between(seen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]


def _traffic_in_gaps(seen: NDArray[np.bool_], traffic: NDArray[np.float64]) -> NDArray[np.float64]:
    """``[periods, J]``: the store's purchases during the whole run of periods in which the product was not seen."""
    after = traffic.cumsum()[:, None]
    began = np.maximum.accumulate(np.where(seen, after, 0))
    ended = np.minimum.accumulate(np.where(seen, after - traffic[:, None], after[-1])[::-1])[::-1]
    return ended - began


def _filled(prices: pd.DataFrame, store: Codes, period: Codes) -> NDArray[np.float64]:
    by_store = prices.groupby(store)
    nearest = np.fmax(by_store.ffill(), by_store.bfill())
    return prices.fillna(prices.groupby(period).transform("median")).fillna(nearest).fillna(prices.median()).to_numpy()
