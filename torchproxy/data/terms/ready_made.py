"""Find a column that was computed from the price or the shares. A counterfactual would hold it fixed."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.io.table import Table, header_key
from torchproxy.data.terms.columns import Columns, is_price
from torchproxy.data.terms.term import quoted
from torchproxy.errors import InputError

Array = NDArray[np.float64]

_ROWS = 2000
_OTHER_COLUMNS = 50
_FEWEST_PRICES = 5
"""With fewer, any column that differs only with them is close to one of the shapes."""

_ROUNDING = 2e-3
"""The error that writing a column to a few decimals may leave, relative to its spread."""

_SHAPES: dict[str, Callable[[Array], Array]] = {
    "log({})": np.log,
    "I({}**2)": np.square,
    "I({}**3)": lambda price: price**3,
    "sqrt({})": np.sqrt,
    "I(1 / {})": np.reciprocal,
    "log1p({})": np.log1p,
}


def ready_made(names: Iterable[str], columns: Columns) -> Iterator[tuple[str, str]]:
    """Each column that is plainly a function of the price, with the term that it could be."""
    rows = np.flatnonzero(columns.used)
    sample = columns.table.take(np.sort(np.random.default_rng(0).choice(rows, min(len(rows), _ROWS), replace=False)))
    price = next((str(name) for name in sample.columns if is_price(name)), None)
    for name in names:
        if is_price(name) or name not in sample or not columns.is_plain(name):
            continue
        term = None if price is None else _as_term(name, price, sample)
        if term is None and re.fullmatch(r"(log|ln)_?prices?", header_key(name)):
            term = f"log({price or 'price'})"
        if term is not None:
            yield name, term


def ready_made_caution(name: str, term: str) -> str:
    return (
        f"Column {name!r} looks like a function of the price. As a column it is held fixed when the price changes, and "
        f"is not endogenous with it, so elasticities, markups and surplus will be wrong. "
        f"Write it as a term, such as {term!r}."
    )


def _as_term(name: str, price: str, sample: Table) -> str | None:
    values = _finite(sample, name)
    prices = _finite(sample, price)
    if values is None or prices is None or len(np.unique(prices)) < _FEWEST_PRICES:
        return None
    linear = _misfit(values, prices)
    with np.errstate(all="ignore"):
        misfits = {term: _misfit(values, shape) for term, shape in _candidates(name, price, values, prices, sample)}
    best = min(misfits, key=misfits.__getitem__)
    # The price in other units is harmless, and over a narrow range every shape is close to it.
    return best if misfits[best] < min(_ROUNDING, linear / 10) and linear > 1e-9 else None


def _candidates(name: str, price: str, values: Array, prices: Array, sample: Table) -> Iterator[tuple[str, Array]]:
    word = quoted(price)
    yield from ((term.format(word), shape(prices)) for term, shape in _SHAPES.items())
    for other in map(str, sample.columns[:_OTHER_COLUMNS]):
        if other not in (name, price) and (other_values := _finite(sample, other)) is not None:
            yield f"{word}:{quoted(other)}", prices * other_values
            yield f"I({word} / {quoted(other)})", prices / other_values
    if len(np.unique(values)) >= _FEWEST_PRICES:
        yield f"{word}:C(product)", prices * (values != 0)


def _finite(sample: Table, name: str) -> Array | None:
    """Columns that are not numbers are no error here: no model need use them."""
    with contextlib.suppress(InputError):
        if np.isfinite(values := sample.numbers(name)).all():
            return values
    return None


def _misfit(values: Array, shape: Array) -> float:
    """The part of the values' standard deviation that a line in ``shape`` leaves."""
    if not np.isfinite(shape).all() or not np.ptp(shape) or not np.ptp(values):
        return 1.0
    values = values - values.mean()
    shape = shape - shape.mean()
    return float(np.linalg.norm(values - shape * (shape @ values) / (shape @ shape)) / np.linalg.norm(values))


def is_share_within_nest(values: Array, shares: Array, market: NDArray[np.int64]) -> bool:
    """Whether a column is a product's share of a group's sales, or the log of that."""
    within = values if (values > 0).all() else np.exp(values.clip(max=1))
    if (within > 1 + _ROUNDING).any() or (within > 1 - _ROUNDING).all() or not within.all():
        return False
    # A group's total is the same for its members, and their parts of it add up to one.
    rows = pd.DataFrame({"market": market, "total": np.log(shares / within), "within": within})
    rows = rows.sort_values(["market", "total"])
    group = ((rows["market"].diff() != 0) | (rows["total"].diff() > 1e-6)).cumsum()
    sums = rows["within"].groupby(group).sum()
    return bool(((sums - sums.round()).abs() < _ROUNDING).all() and (sums > 0.5).all() and np.ptp(within) > _ROUNDING)
