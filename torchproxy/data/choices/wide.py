"""Turn a table with one row per choice into one with a row per choice and product."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchproxy.data.ids import OUTSIDE, id_key, locate, unique_ids
from torchproxy.data.io.table import Table, header_key
from torchproxy.errors import InputError, listing

_PRODUCT = "(product)"


def wide_to_long(
    table: Table, choice: str, products: Sequence[Hashable], pattern: str, outside_option: bool
) -> tuple[Table, str]:
    """The long table and the name of its product column. A variable that a product lacks is missing."""
    products = unique_ids(products, "products")
    if pattern.count("{variable}") != 1 or pattern.count("{product}") != 1:
        raise InputError(f"pattern must have {{variable}} and {{product}} once each, unlike {pattern!r}.")
    names = {header_key(id_key(product)): index for index, product in enumerate(products)}
    either = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    parts = {"{variable}": "(?P<variable>.+?)", "{product}": f"(?P<product>{either})"}
    pieces = re.split(r"(\{variable\}|\{product\})", header_key(pattern))
    matcher = re.compile("".join(parts.get(piece, re.escape(piece)) for piece in pieces))
    by_product: list[dict[str, pd.Series]] = [{} for _ in products]
    shared = []
    for index, column in enumerate(table.columns):
        if index == table.position(choice):
            continue
        if match := matcher.fullmatch(header_key(column)):
            by_product[names[match["product"]]][match["variable"]] = table.cells(column)
        else:
            shared.append(index)
    if not any(by_product):
        raise InputError(f"No column of {table.name} fits the pattern {pattern!r} for {listing(products)}.")
    variables = {name for columns in by_product for name in columns}
    if both := [table.columns[index] for index in shared if header_key(table.columns[index]) in variables]:
        raise InputError(f"{listing(both)} is both a column of {table.name} and a variable of each product. Rename it.")
    named = ~table.blank(choice) if outside_option else np.ones(len(table), dtype=bool)
    codes, picked = table.take(np.flatnonzero(named)).ids(choice)
    options = [*products, OUTSIDE] if outside_option else products
    chosen = np.full(len(table), -1)
    chosen[named] = np.array(locate(picked, options, f"product (from column {choice!r})", "products"))[codes]
    blocks = [
        table.frame.iloc[:, shared].assign(**{**columns, _PRODUCT: product, choice: chosen == index})
        for index, (product, columns) in enumerate(zip(products, by_product, strict=True))
    ]
    frame = pd.concat(blocks, ignore_index=True)
    frame.attrs = table.frame.attrs
    labels = {name: label for name, label in table.labels.items() if header_key(name) != header_key(choice)}
    return Table(
        frame, table.name, table.decimal, table.usual_decimal, labels=labels, problems=table.problems
    ), _PRODUCT
