"""The data sets' tables by name, for configs: ``dataset:books/choices``."""

from functools import cache

import pandas as pd

from torchproxy.datasets.books import load_books
from torchproxy.datasets.cereal import load_cereal
from torchproxy.datasets.retail import load_retail
from torchproxy.datasets.shop import simulate_shop
from torchproxy.errors import require_one_of


def _pairs(counts: pd.DataFrame) -> pd.DataFrame:
    return counts.stack().rename_axis(["first", "second"]).reset_index(name="count").query("first != second")


def _books() -> dict[str, pd.DataFrame]:
    books = load_books()
    tables = {"choices": books.choices, "products": books.products, "second_choices": _pairs(books.second_choices)}
    return tables | {name: books.proxies(name) for name in books.proxy_sets}


def _shop() -> dict[str, pd.DataFrame]:
    shop = simulate_shop()
    return {"choices": shop.choices, "products": shop.texts.to_frame(), "second_choices": _pairs(shop.second_choices)}


def _cereal() -> dict[str, pd.DataFrame]:
    cereal = load_cereal()
    return {"shares": cereal.products, "agents": cereal.agents, "products": cereal.proxies}


def _retail() -> dict[str, pd.DataFrame]:
    retail = load_retail()
    return {"lines": retail.lines, "purchases": retail.purchases, "products": retail.texts.to_frame()}


_LOADERS = {"cereal": cache(_cereal), "books": cache(_books), "shop": cache(_shop), "retail": cache(_retail)}


def named_table(name: str) -> pd.DataFrame:
    dataset, _, table = name.partition("/")
    require_one_of("The data set", dataset, tuple(_LOADERS))
    tables = _LOADERS[dataset]()
    require_one_of(f"The table of {dataset}", table, tuple(tables))
    return tables[table].copy()
