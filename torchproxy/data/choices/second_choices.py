"""Observed second choices."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from torchproxy.data.ids import OUTSIDE, locate, unique_ids
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table, header_key
from torchproxy.errors import InputError, listing


def read_second_choices(
    source: Source, first: str = "first", second: str = "second", count: str | None = None
) -> pd.DataFrame:
    """Count second choices, from a table with a row for each person or, with ``count``, for each pair.

    A column called ``count`` is used without being named.

    Args:
        source: A DataFrame or a path.
        first, second: The columns with the two choices.
        count: The column with the number of people who made each pair.

    Returns:
        A matrix of counts with a row for each first choice and a column for each second choice. Write
        ``"outside"`` for the outside option.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"first": ["tea", "tea", "cola"], "second": ["cola", "cola", "tea"]})
        >>> int(tp.read_second_choices(table).loc["tea", "cola"])
        2
    """
    counts, rows, columns = _read_pairs(source, first, second, count)
    return pd.DataFrame(counts.toarray(), rows.rename("from_product"), columns.rename("to_product"))


def _read_pairs(source: Source, first: str, second: str, count: str | None) -> tuple[coo_array, pd.Index, pd.Index]:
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
    added = np.ones(len(table)) if count is None else table.numbers(count)
    if not (valid := np.isfinite(added) & (added >= 0)).all():
        raise InputError(f"Column {count!r} is missing or negative in data rows {listing(np.flatnonzero(~valid) + 1)}.")
    return coo_array((added, (rows, columns)), (len(row_ids), len(column_ids))), row_ids, column_ids


def second_choice_matrix(observed: Source, products: Sequence[Hashable], outside_option: bool) -> np.ndarray:
    return second_choice_counts(observed, products, outside_option).toarray()


def second_choice_counts(observed: Source, products: Sequence[Hashable], outside_option: bool) -> csr_array:
    """``[J, O]`` counts or shares, from a matrix labelled by product id or a table with ``first`` and ``second``."""
    if not isinstance(observed, pd.DataFrame) or "first" in (table := Table(observed, "")) or "second" in table:
        cells, index, header = _read_pairs(observed, "first", "second", None)
    else:
        table = Table(observed, "the second choices")
        cells = coo_array(np.column_stack([table.numbers(column) for column in table.columns]))
        index, header = observed.index, observed.columns
    options = [*products, OUTSIDE] if outside_option else list(products)
    where = "the model, but it is in the second choices (a matrix by product id, or columns 'first' and 'second')"
    columns = np.array(locate(unique_ids(header, "The second choices' header"), options, "product", where))[cells.col]
    rows = np.array(locate(unique_ids(index, "The second choices' index"), products, "product", where))[cells.row]
    same = rows == columns
    if repeated := np.unique(rows[same & (np.nan_to_num(cells.data) != 0)]).tolist():
        raise InputError(f"Product {listing(products[row] for row in repeated)} is its own second choice.")
    rows, columns, values = rows[~same], columns[~same], cells.data[~same]
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        pairs = ((products[row], options[column]) for row, column in zip(rows[bad], columns[bad], strict=True))
        raise InputError(f"The second choices are missing or negative for {listing(pairs)}.")
    if not values.any():
        raise InputError("There are no second choices: every count is zero.")
    counts = csr_array((values, (rows, columns)), (len(products), len(options)))
    counts.eliminate_zeros()
    return counts
