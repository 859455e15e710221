"""Draft the sections for a sales export, with or without a price list."""

import contextlib
import json
from dataclasses import replace

import numpy as np
import pandas as pd

from torchproxy.cli import guess
from torchproxy.cli.config import LISTED
from torchproxy.cli.draft_sections import UNKNOWN, Sections
from torchproxy.cli.guess import Sheet
from torchproxy.cli.guess_sales import (
    COSTS,
    STORES,
    VARIANTS,
    SalesColumns,
    date_column,
    has_shelf_prices,
    has_totals,
    sales_columns,
)
from torchproxy.data.choices.exports import Export
from torchproxy.data.choices.purchases import CHOSEN, PURCHASE, match
from torchproxy.data.choices.sales import marked, named_column
from torchproxy.data.doubts import AsGiven
from torchproxy.data.ids import positions
from torchproxy.data.io.dates import read_days
from torchproxy.data.io.table import Table, header_key
from torchproxy.errors import InputError, held_warnings

_ASKED_UP_TO = 500


class SalesSections(Sections):
    _columns: SalesColumns | None = None

    def _export(self, sheet: Sheet, product: str) -> None:
        """Sales with no table of offers."""
        table = sheet.table
        found = self._columns = sales_columns(table, product)
        self._source(self.data, "purchases", sheet)
        self.data.put("product", product)
        week = None if found.date else named_column(table, ["week", "period"])
        if on := [name for name in (found.store, week) if name is not None]:
            self.data.put("on", on, "each has its own shelves, which are inferred from the sales")
        days = None
        if found.date is not None:
            self.data.put("date", found.date)
            self.data.put("period", "week", "prices and the range are taken to be the same within it")
            with contextlib.suppress(InputError):  # Whatever is wrong is for check to name.
                days = read_days(table, found.date)
        self._lines(table, found, totals=has_totals(table, found))
        for key in ("price", "amount"):
            if (column := getattr(found, key)) is not None:
                self.data.put(key, column, "for one unit" if key == "price" else "for the whole line")
        priced = bool(found.price or found.amount) and bool(on or found.date)
        if priced and not has_shelf_prices(table, found, days):
            priced = False
            self.unused.append(("price as a variable", "buyers paid different prices on one day. It counts in revenue"))
        self.model.put("variables", ["price"] if priced else [])
        kept = ~table.blank(product) & ~marked(table, product, found.exclude.get(product, []))
        codes, ids = table.take(np.flatnonzero(kept)).ids(product)
        sold = (
            np.ones(len(table))
            if found.quantity is None or not table.is_numeric(found.quantity)
            else table.numbers(found.quantity)
        )
        sales = pd.Series(
            np.bincount(codes, np.nan_to_num(sold[kept]) if "frequency" in self.data.entries else sold[kept] > 0), ids
        )
        self._sales = sales[sales > 0]
        used = {*on, *(name for name in vars(found).values() if isinstance(name, str)), *found.exclude}
        if (store := named_column(table, STORES)) and store not in used and (blanks := table.blank(store).sum()):
            used.add(store)
            self.unused.append(
                (repr(store), f"it is blank in {blanks:,} of the lines. All stores then share one shelf and price")
            )
        self.unused += [(repr(name), "it has no role") for name in guess.names_in(table) if name not in used]

    def _purchases(self, bought: Sheet, offered: Sheet, product: str | None) -> None:
        shared = [name for name in guess.names_in(offered.table) if name in bought.table]
        found = sales_columns(bought.table, product)
        listed = date_column(offered.table)
        dated = listed is not None and found.date is not None and not _same_days(bought.table, offered.table, listed)
        among = [*shared, listed] if dated and listed not in shared else shared
        on = None if product is None else guess.shelf_columns(offered.table, product, map(str, among))
        self._source(self.data, "purchases", bought)
        self._source(self.data, "offers", offered, "offers_sheet")
        self.data.put("product", product)
        dated = dated and on is not None and listed in on
        if dated:
            on = [name for name in on or () if name != listed]
            self.data.put(
                "date",
                found.date if found.date == listed else [found.date, listed],
                "each sale takes the latest prices",
            )
        if on or not dated:
            self.data.put("on", [UNKNOWN] if on is None else on, "the columns that name a shelf, in both tables")
        self._lines(bought.table, found)
        if product is None or on is None:
            self._variables(offered.table, [product, *shared], None, None)
            return
        keys = {key: self.data.entries.get(key) for key in ("date", "quantity", "order", "exclude")}
        export = Export(product, on, False, None, **keys, period=None, price=None, amount=None, frequency=None)
        with held_warnings():
            purchases, offers, on, _ = replace(export, outside_option=not export.is_raw).read(
                bought.table, offered.table, AsGiven.of([*guess.names_in(bought.table), *guess.names_in(offered.table)])
            )
        log = match(purchases, offers, product, on, outside_option=True, available=None)
        roles = [found.date, listed, found.quantity, found.order, found.person, *found.exclude, f"{listed}_purchase"]
        self._people(log.table(), PURCHASE, product, CHOSEN, None, [*on, *filter(None, roles)])

    def _lines(self, table: Table, found: SalesColumns, totals: bool = False) -> None:
        """What says which lines are purchases, and whose."""
        if found.quantity is not None and totals:
            self.data.put("frequency", found.quantity, "each row counts a product's purchases in a store and period")
        elif found.quantity is not None:
            self.data.put("quantity", found.quantity, "refunds are left out")
        if found.person is not None:
            self.data.put("panel", found.person, "it behaves like a shopper's id")
            self._is_panel = True
        elif not totals:
            self.unused.append(("a panel", "no column behaves like a shopper's id. With one, far more can be learned"))
        if found.order is not None and any(
            table.blank(name).any() for name in filter(None, [found.person, found.date, *found.exclude])
        ):
            self.data.put("order", found.order, "a blank takes its value from the order's other lines")
        if found.exclude:
            self.data.put("exclude", found.exclude, "they look like refunds, or like no product")

    def _product_list(self, sheet: Sheet, key: str, title: str, texts: list[str]) -> None:
        table = sheet.table
        name = [title, *filter(None, (named_column(table, [each]) for each in VARIANTS))]
        text = [
            each for each in texts if each not in name and not header_key(each).startswith(("seo", "image", "google"))
        ]
        self._source(self.products, "table", sheet)
        self.products.put("id", key)
        self.products.put("name", name)
        if text:
            self.products.put("text", text, "embedded after the name")
        if (group := named_column(table, ["handle"])) is not None:
            self.products.put("group", group, "a variant's blanks are its product's")
        if (cost := named_column(table, COSTS)) is not None and table.is_numeric(cost):
            self.products.put("cost", cost, "of one unit, for profit")
        self.proxies.put("texts", LISTED, "those of the section above")
        self.proxies.put("rank", self._rank(len(table)), "the number of tastes, set by the size of the data")

    def _describe_from_sales(self, sheet: Sheet, found: SalesColumns) -> None:
        if found.title is not None:
            self._product_list(sheet, str(found.product), found.title, [])
        elif self._is_panel:
            self.proxies.put("free", True, "there are no texts. With --products, rare and new products do better")
            self.proxies.put("rank", self._rank(0), "the number of tastes, set by the size of the data")

    def _questions(self) -> list[str]:
        """Examples that run as they are. In a large catalogue each takes minutes, so they are left as comments."""
        if self._sales is None or len(sold := self._sales[self._sales > 0]) < 2:
            return [self._counterfactuals()]
        worst, best = (json.dumps(str(each), ensure_ascii=False) for each in (sold.idxmin(), sold.idxmax()))
        asked = [f"  - delist: [{worst}]  # the slowest seller"]
        if any("price" in header_key(name).split("_") for name in self.model.entries.get("variables", ())):
            asked.append(f'  - reprice: {{{best}: "+5%"}}  # the best seller; or give a new price')
        lines = ["questions:  # examples: put your own in their place", *asked]
        lines = [f"# {line}" for line in lines] if len(sold) > _ASKED_UP_TO else lines
        if "texts" in self.proxies.entries:
            lines.append('  # - launch: {text: "A new product, described as the others are", price: 1.99, cost: 1.10}')
        return ["substitutes: 5", *lines]


def _same_days(purchases: Table, offers: Table, date: str) -> bool:
    """Whether each purchase names one of the offers' dates, so that they join as any other column does."""
    with contextlib.suppress(InputError):
        return date in purchases and min(positions(purchases.ids(date)[1].tolist(), offers.ids(date)[1].tolist())) >= 0
    return False
