"""Find the columns that the user computed from others. Taken as they stand, they would not follow a change in those."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.terms.columns import PRODUCT, Columns, is_price
from torchproxy.data.terms.term import Input, Term, quoted
from torchproxy.errors import InputError

Array = NDArray[np.float64]

_ROWS = 500
_ROWS_IN_SETS = 10_000
_NOT_ZERO = "not zero"
_OTHER_COLUMNS = 100
_MOST_LEVELS = 5
_FEWEST_VALUES = 5
"""With fewer, any column that differs only with them is close to one of the shapes."""

_MANY_VALUES = 20
_CURVE_POINTS = 50
_EXACT = 1e-6
_ROUNDING = 2e-3
COARSE_ROUNDING = 0.03
"""The errors that rounding may leave, relative to a column's spread. The coarse one needs many values to be sure."""

_CLOSER = 5
"""Over a narrow range every shape is close to a line, so a shape must fit this many times better than one."""

_SHAPES: dict[str, Callable[[Array], Array]] = {
    "log({})": np.log,
    "{}**2": np.square,
    "{}**3": lambda values: values**3,
    "sqrt({})": np.sqrt,
    "1 / {}": np.reciprocal,
    "log1p({})": np.log1p,
}


def ready_made(names: Iterable[str], columns: Columns) -> dict[str, Term]:
    """The term that each such column equals: a function of another of the ``names``, or of the table's price.

    A function of the price whose form is not found is refused.
    """
    names = [name for name in names if name in columns.table and columns.is_plain(name)]
    if all(map(is_price, names)):
        return {}
    sample = _Sample(columns, names)
    prices = list(filter(is_price, sample.values))
    found: dict[str, Term] = {}
    inputs: set[str] = set()
    unexplained = []
    for name in reversed(sample.values):  # A computed column is usually added after those that it is computed from.
        if name not in names or is_price(name) or name in inputs or columns.as_given.has(name):
            continue
        sources = [other for other in sample.values if other in (*prices, *names) and other not in (name, *found)]
        if (term := sample.term(name, sources, found)) is not None:
            found[name] = term
            inputs |= {each.column for each in term.inputs}
        else:
            unexplained.append(name)
    for name, price in itertools.product(unexplained, prices):
        where = sample.where_linear(name, price) if price in (*names, *inputs) else None
        if where == _NOT_ZERO:
            problem, remedy = "is the price times a flag", f"Add the flag as a column, and write '{price}:flag'"
        elif where is not None:
            problem = f"moves in step with the price within each {where}"
            remedy = f"Add what else it is computed from as a column, and write a term such as 'I({price} / size)'"
        elif sample.is_function(name, price):
            problem, remedy = "is a function of the price", "Write it as a term, such as 'I(price ** 1.5)'"
        else:
            continue
        columns.as_given.doubt(
            name,
            f"Column {name!r} {problem}. As a column it would not follow a change in the price, so elasticities, "
            f"markups and surplus would be wrong. {remedy}.",
            "it should stay fixed",
        )
    return found


def require_still_equal(name: str, term: Term, fitted: Columns, new: Columns) -> None:
    """In a new table, a ready-made column must have changed with those that it is computed from."""
    old_gaps, new_gaps = (np.abs(each.numbers(name) - each.evaluate(term)) for each in (fitted, new))
    allowed = 3 * old_gaps[fitted.used].max() + _EXACT * fitted.numbers(name)[fitted.used].std()
    if (stale := (new_gaps > allowed) & new.used).any():
        raise InputError(
            f"In the fit's data {name!r} is {term.name}, and it is not for {new.name_rows(stale)}. Compute it again."
        )


class _Sample:
    """Some of the rows. ``values`` has the numeric columns in the table's order, spelt as in ``names``."""

    def __init__(self, columns: Columns, names: list[str]) -> None:
        rows = np.flatnonzero(columns.used)
        self._all = columns
        self._columns = columns.take(np.sort(np.random.default_rng(0).choice(rows, min(len(rows), _ROWS), False)))
        spelt = {columns.table.position(name): name for name in names}
        self.values: dict[str, Array] = {}
        self._texts: list[str] = []
        for place, column in enumerate(columns.table.columns):
            if isinstance(column, str) and (place < _OTHER_COLUMNS or place in spelt or is_price(column)):
                try:
                    self.values[spelt.get(place, column)] = self._columns.numbers(column)
                except InputError:
                    self._texts.append(column)
        self._of_buyers = set(filter(columns.seems_one_for_a_set, self.values))
        self._counts = {column: len(np.unique(values)) for column, values in self.values.items()}

    def term(self, column: str, sources: list[str], computed: Collection[str]) -> Term | None:
        """The best of the formulas in one of the ``sources``, with its own scale and origin, if any fits."""
        values = self.values[column]
        others = [other for other in self._simpler_than(column) if other not in computed]
        if column in self._of_buyers:
            sources, others = ([each for each in group if each in self._of_buyers] for group in (sources, others))
        fits = []
        for source in sources:
            if (count := min(self._counts[source], self._counts[column])) < _FEWEST_VALUES:
                continue
            with np.errstate(all="ignore"):
                formulas, shapes, seconds = zip(*self._candidates(column, source, others), strict=True)
            errors = misfits(values, np.stack(shapes))
            lines = np.minimum(misfits(values, self.values[source][None]), misfits(values, np.stack(seconds)))
            limits = np.minimum(COARSE_ROUNDING if count >= _MANY_VALUES else _ROUNDING, lines / _CLOSER - _EXACT)
            fits += [(errors[at], formulas[at], shapes[at]) for at in np.flatnonzero(errors < limits)]
        if not fits:
            return None
        _, formula, shape = min(fits, key=lambda each: max(each[0], _EXACT))
        slope, intercept = np.polyfit(shape, values, 1).tolist()
        scaled = formula if abs(slope - 1) < _EXACT**2 else f"{slope:.12g} * ({formula})"
        return Term.parse(f"I({scaled} + {intercept:.12g})" if abs(intercept) > _EXACT**2 else f"I({scaled})")

    def _candidates(self, column: str, source: str, others: list[str]) -> Iterator[tuple[str, Array, Array]]:
        """Formulas with their values, and the values of the second column in each."""
        word = quoted(source)
        first = self.values[source]
        yield from ((formula.format(word), shape(first), first) for formula, shape in _SHAPES.items())
        for other in (other for other in others if other != source):
            second = self.values[other]
            yield f"{word} * {quoted(other)}", first * second, second
            yield f"{word} / {quoted(other)}", first / second, second
            if is_price(source):
                yield f"log({word} / {quoted(other)})", np.log(first / second), np.log(second)
                yield f"log({word}) * {quoted(other)}", np.log(first) * second, second
        marked = self.values[column] != 0
        if not marked.all() and np.allclose(self.values[column], first * marked) and (levels := self._levels(marked)):
            yield f"{word} * ({levels})", first * marked, marked * 1.0

    def _simpler_than(self, column: str) -> Iterator[str]:
        """If ``a = price / b``, then ``b = price / a``. These are the columns from which this one may be computed."""
        count = self._counts[column]
        comes_earlier = True
        for other, other_count in self._counts.items():
            comes_earlier &= other != column
            is_like_a_result = count < _MANY_VALUES < other_count or (
                "price" in other.casefold() and "price" not in column.casefold()
            )
            is_coarser = 2 * other_count < count or (other in self._of_buyers and column not in self._of_buyers)
            if other_count > 1 and (is_coarser or (comes_earlier and not is_like_a_result)):
                yield other

    def _levels(self, rows: NDArray[np.bool_]) -> str | None:
        """A sum of indicators that is one in just these rows: of a few levels of a category, or of a few products."""
        for column in filter(self._columns.has, [PRODUCT, *self._texts]):
            with contextlib.suppress(InputError):
                codes, levels = self._columns.labels(column)
                marked = np.unique(codes[rows])
                if len(marked) <= _MOST_LEVELS and (np.isin(codes, marked) == rows).all():
                    return " + ".join(Input(column, level).name for level in levels[marked].tolist())
        return None

    @cached_property
    def _whole_sets(self) -> Columns:
        assert self._all.sets is not None
        sets = np.unique(self._all.sets[self._all.used])
        kept = sets[:: 1 + int(self._all.used.sum()) // _ROWS_IN_SETS]
        return self._all.take(np.flatnonzero(self._all.used & np.isin(self._all.sets, kept)))

    @cached_property
    def _groupings(self) -> dict[str, NDArray[np.int64]]:
        found = {}
        for column in filter(self._whole_sets.has, [PRODUCT, *self._texts]):
            with contextlib.suppress(InputError):
                found["product" if column == PRODUCT else f"value of {column!r}"] = self._whole_sets.labels(column)[0]
        return found | {"choice or market": pd.factorize(self._whole_sets.sets)[0]}

    def where_linear(self, column: str, source: str) -> str | None:
        """The groups of rows that each have their own line in the source or its log, as a unit price has by product."""
        if self._all.sets is None or misfits(self.values[column], self.values[source][None])[0] < COARSE_ROUNDING:
            return None
        with contextlib.suppress(InputError):  # Reading the data for the model names any bad value.
            x, y = map(self._whole_sets.numbers, (source, column))
            if _is_linear_within(x, y, (y != 0) * 1, origin=True):
                return _NOT_ZERO
            shapes = [(x, True), (x, False), *([(np.log(x), False)] if x.min() > 0 else [])]
            for where, groups in self._groupings.items():
                if any(_is_linear_within(shape, y, groups, origin) for shape, origin in shapes):
                    return where
        return None

    def is_function(self, column: str, source: str) -> bool:
        """Whether what is not zero lies on one curve in the source. The source in other units does not count."""
        points = pd.DataFrame({"x": self.values[source], "y": self.values[column]})
        points = points[points["y"] != 0].drop_duplicates().sort_values("x").rank()
        is_line = misfits(self.values[column], self.values[source][None])[0] < COARSE_ROUNDING
        if is_line or points["y"].nunique() < _CURVE_POINTS:
            return False
        x, y = points.to_numpy().T
        return bool(np.std(y[1::2] - np.interp(x[1::2], x[::2], y[::2])) < COARSE_ROUNDING * y.std())


def _is_linear_within(x: Array, y: Array, groups: NDArray[np.int64], origin: bool) -> bool:
    """Whether each group's points lie on a line, through the ``origin`` or not, and too many do for chance."""

    def centred(values: Array) -> Array:
        return values - np.bincount(groups, values)[groups] / np.bincount(groups)[groups]

    across, up = (x, y) if origin else (centred(x), centred(y))
    slopes = np.bincount(groups, across * up) / np.bincount(groups, across**2).clip(min=np.finfo(float).tiny)
    errors, spreads = (up - slopes[groups] * across) ** 2, centred(y) ** 2
    if errors.sum() >= COARSE_ROUNDING**2 * spreads.sum():
        return False
    rows = pd.DataFrame({"x": x, "y": y, "error": errors, "spread": spreads})
    counts = rows[["x", "y"]].groupby(groups).nunique()
    spare = counts.min(axis=1) - (1 if origin else 2)  # Any two points lie on a line.
    lines = rows.groupby(groups).sum().assign(spare=spare)[spare > 0].drop_duplicates()
    values = rows[np.isin(groups, lines.index)].nunique()
    if lines["spare"].sum() < 2 or values["y"] < min(values["x"], _MANY_VALUES):  # A coarser y is no result of x.
        return False
    limit = COARSE_ROUNDING if lines["spare"].sum() >= _MANY_VALUES else _ROUNDING
    return bool((lines["error"] / lines["spread"]).median() < limit**2)


def misfits(values: Array, shapes: Array) -> Array:
    """The part of the values' standard deviation that a line in each of the ``[shapes, rows]`` leaves."""
    with np.errstate(all="ignore"):
        values = values - values.mean()
        shapes = shapes - shapes.mean(1, keepdims=True)
        explained = (shapes @ values) ** 2 / np.square(shapes).sum(1) / (values @ values)
        return np.nan_to_num(np.sqrt((1 - explained).clip(min=0)), nan=1.0)
