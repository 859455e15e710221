"""Guess what a user's tables hold, from their names and their contents."""

import contextlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from torchproxy.data.io.numbers import parse_number
from torchproxy.data.io.reader import File, read_table, sheet_names
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes
from torchproxy.data.roles import PEOPLE
from torchproxy.errors import InputError

NAMES = {
    "id": ("choice_id", "chid", "situation", "task_id", "task", "trip_id", "trip", "id"),
    "product": ("product_id", "product_ids", "product", "alt", "alternative", "item_id", "item", "sku", "upc", "brand"),
    "choice": ("choice", "chosen", "choose", "bought", "purchased", "purchase", "selected", "y", "response"),
    "available": ("available", "availability", "avail", "av", "in_stock"),
    "market": ("market_ids", "market_id", "market"),
    "share": ("shares", "share", "market_share"),
    "firm": ("firm_ids", "firm_id", "firm", "owner", "manufacturer"),
    "person": (*PEOPLE, "sys_respnum", "respnum", "id"),
}
_HINTS = [*(name for names in NAMES.values() for name in names), "price", "description", "store", "week", "date", "qty"]
_SAMPLE = 1000
_MOST_KEYS = 3


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table, and how to read it again."""

    file: File
    table: Table


def sheets_in(file: File) -> list[Sheet]:
    """Every visible sheet of a workbook that holds a table, or else the file's one table."""
    names = [] if file.sheet is not None else sheet_names(file)
    found = []
    for one_sheet in (replace(file, sheet=name) for name in names if len(names) > 1):
        with contextlib.suppress(InputError):
            found.append(Sheet(one_sheet, read_table(one_sheet, "the sheet", hints=_HINTS)))
    tables = [sheet for sheet in found if len(sheet.table.columns) > 1]
    return tables or [Sheet(file, read_table(file, "the data", hints=_HINTS))]


def named(table: Table, role: str, taken: Iterable[str | None] = ()) -> str | None:
    found = (str(name) for wanted in NAMES[role] for name in table.columns if header_key(name) == wanted)
    return next((name for name in found if name not in taken), None)


def names_in(table: Table) -> list[str]:
    """The columns that can be read: each has a name of its own, and no cell in it is broken."""
    usable = []
    for name in filter(None, map(str, table.columns)):
        with contextlib.suppress(InputError):
            table.take(np.arange(1)).cells(name)
            usable.append(name)
    return usable


def codes_of(table: Table, columns: Sequence[str]) -> Codes:
    """Each row's group. Blanks are a value like any other."""
    joint = np.zeros(len(table), dtype=np.int64)
    for column in columns:
        raw_codes, values = pd.factorize(table.cells(column), use_na_sentinel=False)
        joint = pd.factorize(joint * len(values) + raw_codes)[0]
    return joint


def varies_within(values: Codes, groups: Codes) -> bool:
    each = np.zeros(groups.max() + 1, dtype=values.dtype)
    each[groups] = values
    return bool((each[groups] != values).any())


def is_unique(table: Table, columns: Sequence[str]) -> bool:
    return int(codes_of(table, columns).max()) + 1 == len(table)


def is_numbers(table: Table, column: str) -> bool:
    """Mostly. A bad cell is for ``check`` to name, and no reason to leave the column out."""
    values = table.cells(column).dropna().unique()[:_SAMPLE]
    numeric = [any(parse_number(str(value), mark) is not None for mark in ".,") for value in values]
    return bool(np.mean(numeric or [False]) > 0.5) or table.is_numeric(column)


def product_column(table: Table, others: Iterable[Table]) -> str | None:
    """By its name, or else one that it shares with a table in which that never repeats."""
    shared = (name for other in others for name in names_in(other) if name in table and is_unique(other, [name]))
    found = named(table, "product") or next(shared, None)
    return None if found is None else str(table.columns[table.position(found)])


def choice_columns(table: Table, product: str | None, choice: str | None) -> tuple[str | None, str | None]:
    """The id of a choice, and the person's column if the ids restart for each person."""
    taken = (product, choice)
    person = named(table, "person", (product, choice))
    by_name = [
        spelling
        for role in ("id", "person")
        for name in NAMES[role]
        if name in table
        for spelling in [_spelt(table, name)]
    ]
    candidates = [name for name in dict.fromkeys([*by_name, *names_in(table)]) if name not in taken]
    if product is None:
        return next((name for name in by_name if name not in taken), None), None
    marks = np.zeros(len(table))
    with contextlib.suppress(InputError):
        marks = marks if choice is None else table.flags(choice) == 1
    for name, within in ((name, within) for within in (None, person) for name in candidates if name != within):
        columns = [name] if within is None else [within, name]
        groups = codes_of(table, columns)
        fits = len(table) >= 2 * (groups.max() + 1) and np.bincount(groups, marks).max() <= 1
        if fits and is_unique(table, [*columns, product]):
            return name, within
    return next((name for name in by_name if name not in taken), None), None


def _spelt(table: Table, name: str) -> str:
    return next(str(column) for column in table.columns if header_key(column) == name)


def shelf_columns(table: Table, product: str, among: Iterable[str]) -> list[str] | None:
    """The fewest of the columns within whose values no product repeats. An amount names no shelf."""
    amount = re.compile(r"price|cost|share|promo|discount|sales|units|quantity|instrument")
    labels = [name for name in among if not amount.search(header_key(name)) and header_key(name) != header_key(product)]
    labels = [name for name in labels if 2 * (codes_of(table, [name]).max() + 1) <= len(table)]
    subsets = (list(subset) for count in range(_MOST_KEYS + 1) for subset in combinations(labels, count))
    return next((subset for subset in subsets if is_unique(table, [*subset, product])), None)


def purchases_and_offers(sheets: Sequence[Sheet]) -> tuple[Sheet, Sheet] | None:
    """Two sheets with the same products, of which the second has each once on a shelf, and a price."""
    for bought, offered in permutations(sheets, 2):
        product = named(offered.table, "product")
        names = names_in(offered.table)
        if product is None or product not in bought.table or is_unique(bought.table, [product]):
            continue
        priced = any("price" in header_key(name) for name in names)
        if priced and shelf_columns(offered.table, product, (name for name in names if name in bought.table)):
            return bought, offered
    return None
