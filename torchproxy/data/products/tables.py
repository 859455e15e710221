"""Tables with a row per product: proxies and texts."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.ids import locate, unique_ids
from torchproxy.data.io.numbers import MISSING
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table
from torchproxy.data.products.markup import is_placeholder, without_markup
from torchproxy.errors import InputError, listing, warn
from torchproxy.limits import check_limit

Item = TypeVar("Item")

Texts: TypeAlias = Mapping[Hashable, str | Sequence[str]] | pd.Series | pd.DataFrame
"""Product id to one text or several. A Series or DataFrame is indexed by product id, which may repeat."""


def read_products(source: Source, id: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Read numbers about products, such as proxies.

    Args:
        source: A DataFrame or a path.
        id: The column of product ids.
        columns: The columns to keep; by default all the others that have a name.

    Returns:
        A DataFrame of floats, indexed by product id.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"sku": ["tea", "cola"], "sugar": [0.0, 10.6]})
        >>> tp.read_products(table, "sku")["sugar"].to_dict()
        {'tea': 0.0, 'cola': 10.6}
    """
    table, index, names = _by_product(source, "the table of products", id, columns)
    unique_ids(index, f"Column {id!r} of {table.name}")
    return pd.DataFrame({name: table.numbers(name) for name in names}, index=index)


def read_texts(source: Source, id: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Read product texts. A product may have several rows.

    Args:
        source: A DataFrame or a path.
        id: The column of product ids.
        columns: The columns of texts; by default all the others.

    Returns:
        A DataFrame of texts, indexed by product id.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"sku": ["tea", "cola"], "about": ["Green tea", "Cherry cola"]})
        >>> tp.read_texts(table, "sku")["about"].to_dict()
        {'tea': 'Green tea', 'cola': 'Cherry cola'}
    """
    table, index, names = _by_product(source, "the table of texts", id, columns)
    if columns is None and (
        numeric := [name for name in names if table.is_numeric(name) and not table.value_labels(name)]
    ):
        raise InputError(f"Column {listing(numeric)} of {table.name} holds numbers. Name the texts with columns=.")
    return pd.DataFrame({name: table.shown(name).to_numpy() for name in names}, index=index)


def _by_product(
    source: Source, name: str, id: str, columns: Sequence[str] | None
) -> tuple[Table, pd.Index, list[Hashable]]:
    wanted = None if columns is None else [str(column) for column in unique_ids(columns, "columns")]
    table = read_table(source, name, [id, *(wanted or ())], key=id)
    codes, ids = table.ids(id)
    others = [column for index, column in enumerate(table.columns) if index != table.position(id) and column != ""]
    return table, ids[codes].rename(id), others if wanted is None else [*wanted]


def align_proxies(proxies: pd.DataFrame | pd.Series, products: Sequence[Hashable]) -> pd.DataFrame:
    """The products' rows, joined by id, as finite floats."""
    if isinstance(proxies, pd.Series):
        proxies = proxies.to_frame("proxy" if proxies.name is None else proxies.name)
    if not isinstance(proxies, pd.DataFrame):
        raise InputError(f"Give proxies as a DataFrame indexed by product id, not as {type(proxies).__name__}.")
    ids = unique_ids(proxies.index, "The index of the proxies")
    unique_ids(proxies.columns, "The header of the proxies")
    table = Table(proxies.iloc[locate(products, ids, "product", "the index of the proxies")], "the proxies")
    aligned = pd.DataFrame({name: table.numbers(name) for name in table.columns}, index=pd.Index(products))
    for name, values in aligned.items():
        if not np.isfinite(values).all():
            raise InputError(
                f"Proxy {name!r} is missing or infinite for product {listing(aligned.index[~np.isfinite(values)])}."
            )
    return aligned


def proxy_tensor(proxies: pd.DataFrame) -> Tensor:
    """A ``[J, r]`` float64 copy."""
    return torch.tensor(proxies.to_numpy(dtype=np.float64))


def align_texts(texts: Texts, products: Sequence[Hashable] | None = None) -> dict[Hashable, list[str]]:
    """Each product's texts, joined by id. Without ``products``, those of every product in ``texts``."""
    marked_up: dict[Hashable, None] = {}
    placeholders: dict[Hashable, object] = {}

    def read(cell: object, product: Hashable) -> str | None:
        if is_missing(cell):
            return None
        if isinstance(cell, str):
            check_limit("characters in a text", len(cell), f"Shorten the text of product {product!r}.")
            if (text := without_markup(cell.strip())) != cell.strip():
                marked_up[product] = None
            if not is_placeholder(text):
                return text
        elif not is_placeholder(cell):
            raise InputError(f"Product {product!r} has {cell!r} where a text is expected. Keep only the text columns.")
        placeholders[product] = cell
        return None

    def note() -> str:
        found = listing(dict.fromkeys(str(cell)[:40] for cell in placeholders.values()))
        return f" A placeholder counts as missing: here {found}." if placeholders else ""

    aligned = align_items(texts, products, "text", read, note)
    if marked_up:
        warn(f"HTML was removed from the texts of product {listing(marked_up)}.")
    return aligned


def align_items(
    items: Any,
    products: Sequence[Hashable] | None,
    kind: str,
    read: Callable[[object, Hashable], Item | None],
    note: Callable[[], str] = str,
) -> dict[Hashable, list[Item]]:
    """``read`` gives None for a cell that is empty, and ``note`` may then say why."""
    if isinstance(items, pd.DataFrame):
        pairs = list(zip(items.index, items.to_numpy().tolist(), strict=True))
    elif isinstance(items, Mapping | pd.Series):
        pairs = list(items.items())
    else:
        raise InputError(
            f"Give {kind}s as a dict, Series or DataFrame keyed by product id, not {type(items).__name__}."
        )
    given: dict[Hashable, list[object]] = {}
    for product, value in pairs:
        given.setdefault(product, []).extend(value if isinstance(value, list | tuple | np.ndarray) else [value])
    ids = unique_ids(given, f"The ids of the {kind}s")
    products = ids if products is None else products
    cells = list(given.values())
    aligned = {}
    gaps = []
    for product, row in zip(products, locate(products, ids, "product", f"the {kind}s"), strict=True):
        aligned[product] = [item for cell in cells[row] if (item := read(cell, product)) is not None]
        if len(aligned[product]) < len(cells[row]):
            gaps.append(product)
    empty = [product for product, found in aligned.items() if not found]
    if empty:
        raise InputError(f"The {kind} is empty or missing for product {listing(empty)}.{note()}")
    if gaps:
        warn(f"Some {kind}s of product {listing(gaps)} are empty or missing, so its others represent it.{note()}")
    return aligned


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip().casefold() in MISSING
    return bool(pd.api.types.is_scalar(cell) and pd.isna(cell))
