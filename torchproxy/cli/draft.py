"""Draft a config from a user's files. Its guesses are written down for the user to check, and nothing is run."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchproxy.data.numbers import parse_number
from torchproxy.data.reader import File, read_table
from torchproxy.data.table import Table, header_key
from torchproxy.errors import listing

_NAMES = {
    "id": (
        "choice_id",
        "chid",
        "situation",
        "task_id",
        "id",
        "consumer_id",
        "consumer",
        "customer_id",
        "customer",
        "respondent",
        "person",
    ),
    "product": ("product_id", "product_ids", "product", "alt", "alternative", "item_id", "item", "sku", "brand", "id"),
    "choice": ("choice", "chosen", "choose", "bought", "purchased", "purchase", "selected", "y"),
    "market": ("market_ids", "market_id", "market"),
    "share": ("shares", "share", "market_share"),
}
_HINTS = [name for names in _NAMES.values() for name in names]
_UNKNOWN = "FILL_IN"


def _guess(table: Table, role: str, taken: Sequence[str] = ()) -> str:
    found = (str(table.columns[table.position(name)]) for name in _NAMES[role] if name in table)
    return next((name for name in found if name not in taken), _UNKNOWN)


def _situation_column(table: Table, product: str, choice: str) -> str:
    """The first column whose groups have several products, each once, and at most one chosen row."""
    chosen, products = table.flags(choice) == 1, table.ids(product)[0]
    for name in map(str, table.columns):
        if name and table.position(name) not in (table.position(product), table.position(choice)):
            groups = pd.factorize(table.cells(name), use_na_sentinel=False)[0]
            once = not pd.DataFrame({"group": groups, "product": products}).duplicated().any()
            if once and np.bincount(groups, chosen).max() <= 1 and np.bincount(groups).mean() >= 2:
                return name
    return _UNKNOWN


def _numbers(table: Table, skip: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns that are mostly numbers. A bad cell in one is for ``check`` to name, not a reason to leave it out."""
    found = {}
    for name in map(str, table.columns):
        if name and name not in skip:
            codes, values = pd.factorize(table.cells(name))
            numeric = [any(parse_number(str(value), mark) is not None for mark in ".,") for value in values[:1000]]
            if np.mean(numeric or [False]) > 0.5 or table.is_numeric(name):
                found[name] = codes
    return found


def _varies(values: np.ndarray, table: Table, within: str) -> bool:
    return within == _UNKNOWN or bool(pd.Series(values).groupby(table.ids(within)[0]).nunique().max() > 1)


def _section(name: str, entries: dict[str, object], notes: dict[str, str] | None = None) -> list[str]:
    lines = [f"{name}:"]
    for key, value in entries.items():
        note = (notes or {}).get(key, "could not be guessed" if value == _UNKNOWN else "")
        lines.append(f"  {key}: {json.dumps(value, ensure_ascii=False)}" + f"  # {note}" * bool(note))
    return lines


def draft_config(data: File, products: File | None, destination: Path) -> str:
    def options(file: File, key: str) -> dict[str, object]:
        extra = {name: value for name in ("encoding", "decimal", "sheet") if (value := getattr(file, name))}
        return {key: Path(os.path.relpath(file.path, destination.parent)).as_posix(), **extra}

    table = read_table(data, "the data", hints=_HINTS)
    by_market = _guess(table, "share") != _UNKNOWN and _guess(table, "choice") == _UNKNOWN
    keys: dict[str, str] = {}
    for role in ("market", "product", "share") if by_market else ("id", "product", "choice"):
        keys[role] = _guess(table, role, list(keys.values()))
    own = None if products is None else read_table(products, "the products", hints=_HINTS)
    if keys["product"] == _UNKNOWN and own is not None:
        keys["product"] = next((str(name) for name in own.columns if name and name in table), _UNKNOWN)
    if not by_market and keys["id"] == _UNKNOWN and _UNKNOWN not in (keys["product"], keys["choice"]):
        keys["id"] = _situation_column(table, keys["product"], keys["choice"])
    numbers = _numbers(table, list(keys.values()))
    instruments = [name for name in numbers if "instrument" in header_key(name)]
    variables = [
        name
        for name, values in numbers.items()
        if name not in instruments and all(_varies(values, table, keys[role]) for role in list(keys)[:2])
    ]
    lines = [
        f"# torchproxy run {destination.name} --out results",
        f"# Check every guess below. The columns are {listing(table.columns, 40)}.",
    ]
    if by_market:
        entries = {**options(data, "shares"), **keys, "instruments": instruments}
        lines += _section("data", entries, {"instruments": "they shift prices but not demand"})
    else:
        known = _UNKNOWN not in keys.values()
        outside = known and bool((np.bincount(table.ids(keys["id"])[0], table.flags(keys["choice"]) == 1) == 0).any())
        note = "some choices have no chosen row" if outside else "true if consumers could buy nothing"
        lines += _section(
            "data", {**options(data, "choices"), **keys, "outside_option": outside}, {"outside_option": note}
        )
    if products is not None and own is not None:
        key = keys["product"] if keys["product"] in own else _guess(own, "product")
        numeric = list(_numbers(own, [key]))
        others = [name for name in map(str, own.columns) if name not in numeric and header_key(name) != header_key(key)]
        texts = [name for name in others if own.cells(name).astype("str").str.split().str.len().mean() >= 4]
        chosen = (
            {**options(products, "texts"), "id": key, "columns": texts, "rank": 2}
            if texts
            else {**options(products, "table"), "id": key, "columns": numeric}
        )
        lines += _section(
            "proxies", chosen, {"columns": "texts to embed" if texts else "used as given; two or three is usual"}
        )
    notes = {
        "variables": "numeric columns that the effects do not absorb",
        "random": "those whose effect differs between people",
    }
    lines += _section("model", {"variables": variables, "random": []}, notes)
    return "\n".join([*lines, "counterfactuals: [second_choice]", ""])
