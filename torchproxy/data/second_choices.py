"""Observed second choices."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchproxy.data.ids import OUTSIDE, locate, unique_ids
from torchproxy.data.reader import Source, read_table
from torchproxy.data.table import Table
from torchproxy.errors import InputError, listing


def read_second_choices(
    source: Source, first: str = "first", second: str = "second", count: str | None = None
) -> pd.DataFrame:
    """Count second choices, from a table with a row for each person or, with ``count``, for each pair.

    Returns:
        A matrix of counts with a row for each first choice and a column for each second choice. Write
        ``"outside"`` for the outside option.
    """
    table = read_table(source, "the table of second choices", [first, second, count])
    (rows, row_ids), (columns, column_ids) = table.ids(first), table.ids(second)
    counts = np.zeros((len(row_ids), len(column_ids)))
    added = np.ones(len(table)) if count is None else table.numbers(count)
    if not (valid := np.isfinite(added) & (added >= 0)).all():
        raise InputError(f"Column {count!r} is missing or negative in data rows {listing(np.flatnonzero(~valid) + 1)}.")
    np.add.at(counts, (rows, columns), added)
    return pd.DataFrame(counts, row_ids.rename("from_product"), column_ids.rename("to_product"))


def second_choice_matrix(observed: Source, products: Sequence[Hashable], outside_option: bool) -> np.ndarray:
    """``[J, O]`` counts or shares, from a matrix labelled by product id or a table with ``first`` and ``second``."""
    if not isinstance(observed, pd.DataFrame) or "first" in (table := Table(observed, "")) or "second" in table:
        table = read_table(observed, "the table of second choices", ["first", "second"])
        observed = read_second_choices(table, count="count" if "count" in table else None)
    options = [*products, OUTSIDE] if outside_option else list(products)
    where = "the model, but it is in the second choices (a matrix by product id, or columns 'first' and 'second')"
    columns = locate(unique_ids(observed.columns, "The second choices' header"), options, "product", where)
    rows = locate(unique_ids(observed.index, "The second choices' index"), products, "product", where)
    cells, matrix = Table(observed, "the second choices"), np.zeros((len(products), len(options)))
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
