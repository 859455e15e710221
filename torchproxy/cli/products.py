"""A config's product list: each product's name, text and cost."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchproxy.cli.config import Products
from torchproxy.data.choices.sales import filled_within
from torchproxy.data.io.reader import read_table
from torchproxy.data.io.table import Table
from torchproxy.data.products.markup import is_placeholder, without_markup
from torchproxy.errors import InputError, listing

_NO_OPTION = ("Default Title", "Regular")
"""What Shopify and Square call the one variant of a product that has no others."""


@dataclass(frozen=True)
class ProductList:
    names: dict[Hashable, str]
    texts: dict[Hashable, str]
    costs: dict[Hashable, float] | None


def read_product_list(section: Products, folder: Path) -> ProductList:
    """A product may have many rows, as in the sales themselves. It then gets its commonest name and text."""
    words = [*section.name, *section.text]
    table = read_table(section.source(section.table, folder), "the product list", [section.id, *words], key=section.id)
    if section.group is not None:
        table = filled_within(table, section.group, words)
    table = table.take(np.flatnonzero(~table.blank(section.id)))  # Such as Shopify's rows for further images.
    codes, ids = table.ids(section.id)
    names = _commonest(table, codes, ids, section.name, " ")
    texts = _commonest(table, codes, ids, list(dict.fromkeys(words)), ". ")
    if section.cost is None:
        return ProductList(names, texts, None)
    costs = pd.Series(table.numbers(section.cost)).groupby(codes)
    if len(several := np.flatnonzero(costs.nunique() > 1)):
        raise InputError(f"Product {listing(ids[several])} has more than one {section.cost!r} in {table.name}.")
    return ProductList(names, texts, dict(zip(ids, costs.first(), strict=True)))


def _commonest(table: Table, codes: np.ndarray, ids: pd.Index, columns: list[str], joint: str) -> dict[Hashable, str]:
    if not columns:
        return {}
    cells = pd.DataFrame({at: table.shown(name).fillna("").astype("str").to_numpy() for at, name in enumerate(columns)})
    found: dict[Hashable, str] = {}
    counts = cells.assign(code=codes).value_counts(sort=False).sort_index().sort_values(ascending=False, kind="stable")
    for *parts, code in counts.index:
        plain = (" ".join(without_markup(part).split()) for part in parts)
        if text := joint.join(part for part in plain if part and part not in _NO_OPTION and not is_placeholder(part)):
            found.setdefault(ids[code], text)
    return found
