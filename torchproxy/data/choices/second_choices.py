"""Observed second choices."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchproxy.data.ids import OUTSIDE, locate, unique_ids
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table, header_key
from torchproxy.errors import InputError, listing


def read_second_choices(
    source: Source, first: str = "first", second: str = "second", count: str | None = None
) -> pd.DataFrame:
    """Count second choices, from a table with a row for each person or, with ``count``, for each pair.

    A column called ``count`` is used without being named.

    Returns:
        A matrix of counts with a row for each first choice and a column for each second choice. Write
        ``"outside"`` for the outside option.
    """
    table = read_table(source, "the table of second choices", [first, second, count])
    rows, row_ids = table.ids(first)
    columns, column_ids = table.ids(second)
    count = "count" if count is None and "count" in table else count
    if count is None and len(set(zip(rows, columns, strict=True))) == len(table) > 3:
        used = {table.position(first), table.position(second)}
        others = [
            name
            for at, name in enumerate(table.columns)
            if at not in used and not re.search(r"^$|(^|_)id$", header_key(name))
        ]
        if unused := [name for name in others if table.is_numeric(name)]:
            raise InputError(
                f"No pair repeats in {table.name}, so {listing(unused)} may hold counts. If so, call it 'count' or "
                "name it with count=. If each row is one person, drop that column."
            )
    counts = np.zeros((len(row_ids), len(column_ids)))
    added = np.ones(len(table)) if count is None else table.numbers(count)
    if not (valid := np.isfinite(added) & (added >= 0)).all():
        raise InputError(f"Column {count!r} is missing or negative in data rows {listing(np.flatnonzero(~valid) + 1)}.")
    np.add.at(counts, (rows, columns), added)
    return pd.DataFrame(counts, row_ids.rename("from_product"), column_ids.rename("to_product"))


def second_choice_matrix(observed: Source, products: Sequence[Hashable], outside_option: bool) -> np.ndarray:
    """``[J, O]`` counts or shares, from a matrix labelled by product id or a table with ``first`` and ``second``."""
    if not isinstance(observed, pd.DataFrame) or "first" in (table := Table(observed, "")) or "second" in table:
        observed = read_second_choices(observed)
    options = [*products, OUTSIDE] if outside_option else list(products)
    where = "the model, but it is in the second choices (a matrix by product id, or columns 'first' and 'second')"
    columns = locate(unique_ids(observed.columns, "The second choices' header"), options, "product", where)
    rows = locate(unique_ids(observed.index, "The second choices' index"), products, "product", where)
    cells = Table(observed, "the second choices")
    matrix = np.zeros((len(products), len(options)))
    matrix[np.ix_(rows, columns)] = np.column_stack([cells.numbers(column) for column in cells.columns])
    repeated = np.nan_to_num(matrix.diagonal()) != 0
    if repeated.any():
        raise InputError(
            f"Product {listing(products[row] for row in np.flatnonzero(repeated).tolist())} is its own second choice."
        )
    np.fill_diagonal(matrix, 0.0)
    if bad := [(products[row], options[column]) for row, column in np.argwhere(~(np.isfinite(matrix) & (matrix >= 0)))]:
        raise InputError(f"The second choices are missing or negative for {listing(bad)}.")
    if not matrix.any():
        raise InputError("There are no second choices: every count is zero.")
    return matrix
