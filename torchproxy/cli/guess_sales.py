"""Guess what the columns of a sales export are."""

import contextlib
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchproxy.cli import guess
from torchproxy.data.choices.sales import ANYTHING, PRICES, QUANTITIES, named_column
from torchproxy.data.io.dates import looks_like_days
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.roles import person_column
from torchproxy.errors import InputError

_STOCK_CODES = ("sku", "variant_sku", "lineitem_sku", "stockcode", "stock_code", "upc", "ean", "gtin", "barcode", "plu")
CODES = (*_STOCK_CODES, "product_id", "product_code", "item_id", "item_code", "article")
TITLES = ("name", "title", "product_name", "item_name", "lineitem_name", "item", "product", "description")
VARIANTS = ("option1_value", "option2_value", "option3_value", "price_point_name", "variation_name")
COSTS = ("cost", "unit_cost", "cost_per_item", "cost_price", "default_unit_cost")
_AMOUNTS = ("net_sales", "gross_sales", "line_total", "amount", "total", "sales", "revenue", "spend", "dollars")
STORES = ("store", "store_id", "store_code", "store_code_uc", "store_name", "location", "branch", "outlet", "shop")
_ORDERS = (
    "transaction_id",
    "order_id",
    "order",
    "order_number",
    "receipt",
    "receipt_id",
    "invoiceno",
    "invoice",
    "basket_id",
)
_DATES = ("date", "created_at", "invoicedate", "order_date", "transaction_date", "week_end", "week", "timestamp")
_UNDONE = re.compile(r"refund(ed)?|return(ed)?|void(ed)?|cancell?ed", re.IGNORECASE)
_NO_PRODUCT = re.compile(
    r"(dotcom |next day )?(postage|carriage|shipping|delivery)|discount|manual|samples|bank charges|adjust bad debt"
    r"|\w+ (fee|commission)|gift (card|voucher)|custom amount|tip",
    re.IGNORECASE,
)
_SAMPLE = 200
_MOST_STATES = 12
_MIXED = 0.25
"""If more sales are on a day when that product had several prices, those depend on the buyer or the quantity."""


@dataclass
class SalesColumns:
    """Each is None if the export has none."""

    product: str | None
    date: str | None = None
    quantity: str | None = None
    price: str | None = None
    amount: str | None = None
    store: str | None = None
    order: str | None = None
    person: str | None = None
    title: str | None = None
    exclude: dict[str, list[str]] = field(default_factory=dict)


def product_code(table: Table) -> str | None:
    """A code that most lines have, or else the product's name."""
    for names in (CODES, guess.NAMES["product"], ("lineitem_name", "product_name", "item_name")):
        for column in filter(None, (named_column(table, [name]) for name in names)):
            if table.blank(column).mean() < 0.5:
                return column
    return None


def date_column(table: Table) -> str | None:
    """By its contents. A plain number counts only under a name that says so."""
    found = []
    for name in guess.names_in(table):
        values = table.cells(name).head(_SAMPLE)[~table.take(np.arange(min(len(table), _SAMPLE))).blank(name)].unique()
        hinted = re.search(r"date|day|week|time|period", header_key(name))
        if len(values) and looks_like_days(values) and (hinted or not guess.is_numbers(table, name)):
            found.append(name)
    return next((name for wanted in _DATES for name in found if header_key(name) == wanted), next(iter(found), None))


def sales_columns(table: Table, product: str | None) -> SalesColumns:
    found = SalesColumns(product, date_column(table), named_column(table, QUANTITIES), named_column(table, PRICES))
    found.amount = None if found.price else named_column(table, _AMOUNTS)
    is_shopify = "lineitem_quantity" in table
    found.order = named_column(table, (*_ORDERS, "name") if is_shopify else _ORDERS)
    store = named_column(table, STORES)
    if store is not None:
        sold = table if product is None else table.take(np.flatnonzero(~table.blank(product)))  # Totals have no store.
        found.store = store if not sold.blank(store).any() and guess.codes_of(sold, [store]).any() else None
    found.title = named_column(table, TITLES[is_shopify:])
    roles = [name for name in vars(found).values() if isinstance(name, str)]
    occasions = np.arange(len(table)) if found.order is None else guess.codes_of(table, [found.order])
    others = [guess.codes_of(table, [name]) for name in (product, found.date, store) if name is not None]
    found.person = person_column(table, occasions, roles, others)
    found.exclude = _undone(table, roles)
    if product is not None and found.title is not None:
        lines = pd.DataFrame({"code": table.shown(product), "title": table.shown(found.title)}).dropna().astype("str")
        usual = lines.value_counts().reset_index().drop_duplicates("code")
        if len(codes := usual["code"][usual["title"].str.strip().str.fullmatch(_NO_PRODUCT) & usual["code"].ne("")]):
            found.exclude[product] = sorted(codes)
    return found


def has_totals(table: Table, found: SalesColumns) -> bool:
    """Whether a row is all the units of a product in a store and period, and not one line at a till."""
    if found.quantity is None or found.product is None or found.person or found.order:
        return False
    shelf = [found.store, found.date or named_column(table, ["week", "period"])]
    once = any(shelf) and guess.is_unique(table, [*filter(None, shelf), found.product])
    return once and table.is_numeric(found.quantity) and bool(np.nanmean(table.numbers(found.quantity)) > 2)


def has_shelf_prices(table: Table, found: SalesColumns, days: np.ndarray | None) -> bool:
    """Whether a product mostly had one price in a store on a day."""
    if days is None or found.product is None:
        return True
    with contextlib.suppress(InputError):  # Whatever is wrong is for check to name.
        paid = pd.Series(table.numbers(str(found.price or found.amount)))
        if found.price is None and found.quantity is not None:
            paid /= table.numbers(found.quantity)
        item = guess.codes_of(table, [found.product, *filter(None, [found.store])])
        mixed = ((paid / paid.groupby([item, days]).transform("median") - 1).abs() > 0.02).groupby([item, days])
        compared = mixed.transform("size") > 1
        return not compared.any() or bool(mixed.transform("any")[compared].mean() < _MIXED)
    return True


def _undone(table: Table, taken: list[str]) -> dict[str, list[str]]:
    """The columns that mark a line as refunded or cancelled, with those marks."""
    found = {}
    for name in (name for name in guess.names_in(table) if name not in taken):
        if re.fullmatch(r"cancell?ed_(at|on|date)", header_key(name)) and not table.blank(name).all():
            found[name] = [ANYTHING]
        elif len(states := table.shown(name).dropna().unique()) <= _MOST_STATES and (
            marks := sorted(str(state) for state in states if _UNDONE.fullmatch(str(state).strip()))
        ):
            found[name] = marks
    return found
