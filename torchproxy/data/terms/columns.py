"""A table as a model reads it: numeric columns, categories, and terms that are computed from them."""

import contextlib
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchproxy.data.doubts import AsGiven
from torchproxy.data.ids import id_key
from torchproxy.data.io.numbers import MISSING, parse_number
from torchproxy.data.io.table import FLAGS, Table
from torchproxy.data.keys import is_constant
from torchproxy.data.terms.term import Input, Term, bare_column, explicit_category, looks_like_a_term
from torchproxy.errors import InputError

CONSTANT = "1"
"""The name of a built-in column of ones, as in PyBLP."""

PRODUCT = "product"
"""In a term it stands for the product ids, unless the table has such a column."""

_SAMPLE = 100
_FIRST_SETS = 50

Labels = tuple[NDArray[np.int64], pd.Index]
"""Each row's position among some sorted values, and those values."""


def is_price(name: Hashable) -> bool:
    return str(name).casefold() in ("price", "prices")


@dataclass(frozen=True, eq=False)
class Columns:
    """Arrays have an entry for every row of the table. Only those that are ``used`` mean anything.

    Attributes:
        name_rows: Names the rows of a mask, for a message.
        products: The rows' products, if they have any.
        definitions: Formulas for names that are neither columns nor terms, such as another library's labels.
        advice: What to do about a missing value.
        sets: Each row's choice set or market, if the rows are products.
        relative: Whether only the differences within a set matter.
    """

    table: Table
    used: NDArray[np.bool_]
    name_rows: Callable[[NDArray[np.bool_]], str]
    products: Labels | None = None
    definitions: Mapping[str, str] = field(default_factory=dict)
    advice: str = ""
    sets: NDArray[np.int64] | None = None
    relative: bool = False
    as_given: AsGiven = field(default_factory=AsGiven)

    def take(self, rows: NDArray[np.int64]) -> "Columns":
        """These rows alone, for a check whose errors are not shown."""
        return replace(
            self,
            table=self.table.take(rows),
            used=self.used[rows],
            name_rows=_some_rows,
            products=None if self.products is None else (self.products[0][rows], self.products[1]),
            sets=None if self.sets is None else self.sets[rows],
        )

    def is_plain(self, name: str) -> bool:
        """Whether the name is a column, and so not a term."""
        return name not in self.definitions and (name in self.table or name == CONSTANT)

    def has(self, column: str) -> bool:
        return column in self.table or self._is_product(column)

    def term(self, name: str) -> Term | None:
        """None for a column. A misspelt column is an error that names the nearest."""
        if self.is_plain(name):
            return None
        if name not in self.definitions and not looks_like_a_term(name):
            self.table.position(name)
        return Term.parse(self.definitions.get(name, name))

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column or a term. A missing or infinite value is an error."""
        term = self.term(name)
        if term is None:
            values = self.table.numbers(name, self.used) if name in self.table else np.ones(len(self.table))
            problem = f"Column {name!r} is missing or infinite"
            advice = self.advice
        else:
            if any(explicit_category(factor) for factor in term.factors):
                raise InputError(f"{name!r} has a coefficient for each level. Use model.for_data(data) to list them.")
            values = self.evaluate(term)
            problem = f"The term {name!r} is not finite"
            advice = " Look for a division by zero, or a log of zero or less."
        if (bad := ~np.isfinite(values) & self.used).any():
            raise InputError(f"{problem} for {self.name_rows(bad)}.{advice}")
        return values

    def evaluate(self, term: Term) -> NDArray[np.float64]:
        return term.value([torch.tensor(self._input(each)) for each in term.inputs]).expand(len(self.table)).numpy()

    def labels(self, column: str) -> Labels:
        if column not in self._labels:
            self._labels[column] = self._read_labels(column)
        return self._labels[column]

    def levels(self, column: str) -> list[Hashable]:
        """The values that occur: sorted, or in a pandas category's own order."""
        codes, values = self.labels(column)
        levels = values[np.unique(codes[self.used])].tolist()
        if column in self.table and isinstance(kind := self.table.cells(column).dtype, pd.CategoricalDtype):
            order = {id_key(value): place for place, value in enumerate(kind.categories)}
            levels.sort(key=lambda level: order[id_key(level)])
        return levels

    def category(self, factor: str) -> tuple[str, Hashable | None] | None:
        """The column and the chosen base level, if the factor is a category."""
        column = bare_column(factor)
        return (column, None) if column is not None and self.is_category(column) else explicit_category(factor)

    def is_category(self, column: str) -> bool:
        """Whether it has texts and no number. One that mixes them is more likely a numeric column with a slip."""
        if column not in self.table or is_price(column):
            return self._is_product(column)
        cells = self.table.cells(column)
        if pd.api.types.is_numeric_dtype(cells) or not all(map(_is_text, cells.iloc[:_SAMPLE].dropna())):
            return False
        values = cells[self.used].dropna().unique()
        flags = all(str(value).strip().casefold() in {*FLAGS, *MISSING} - {"none"} for value in values)
        return not flags and all(map(_is_text, values))

    def moves_no_choice(self, factors: Iterable[str]) -> bool:
        """Whether these factors are the same for all options of each choice, with no outside option beside them."""

        def values(factor: str) -> NDArray[Any]:
            category = self.category(factor)
            return self.labels(category[0])[0] if category else self.numbers(bare_column(factor) or factor)

        return self.relative and all(self._is_one_for_a_set(values(factor)) for factor in factors)

    def describes_the_buyers(self, name: str) -> bool:
        """Whether it differs between choices or markets and never between their products, as income does."""
        if self.sets is None or is_price(name) or self.as_given.has(name) or not self.seems_one_for_a_set(name):
            return False
        with contextlib.suppress(InputError):  # Reading the data for the model names any bad value.
            values = self.numbers(name)
            has_rivals = np.bincount(self.sets[self.used]).max() > 1
            return bool(has_rivals and np.ptp(values[self.used]) > 0 and self._is_one_for_a_set(values))
        return False

    def seems_one_for_a_set(self, name: str) -> bool:
        """Whether the products of each of the first sets share their value."""
        with contextlib.suppress(InputError):
            return self.sets is not None and self._first_sets._is_one_for_a_set(self._first_sets.numbers(name))
        return False

    @cached_property
    def _first_sets(self) -> "Columns":
        assert self.sets is not None
        return self.take(np.flatnonzero(self.used & (self.sets < _FIRST_SETS)))

    def _is_one_for_a_set(self, values: NDArray[Any]) -> bool:
        assert self.sets is not None
        return is_constant(values[self.used], self.sets[self.used])

    def has_only_labelled_codes(self, name: str) -> bool:
        """Whether the numbers are codes for three or more labels, and so more likely a category."""
        labels = self.table.value_labels(name) if name in self.table else {}
        if not labels or any(parse_number(label, ".") is not None for label in labels.values()):
            return False
        codes = self.table.cells(name).dropna().unique().tolist()
        return len(codes) > 2 and all(code in labels for code in codes)

    def identity(self, given: Input) -> Hashable:
        """The same for all spellings of one input."""
        column = self.table.position(given.column) if given.column in self.table else given.column
        return column, None if given.level is None else id_key(given.level)

    def sources(self, names: Iterable[str]) -> Iterator[str]:
        """The columns from which these names might be read."""
        for name in names:
            term = self.term(name)
            for each in [Input(name)] if term is None else term.inputs:
                yield from (each.column, each.name)

    def stored(self, names: Iterable[str], categories: Iterable[str] = ()) -> dict[str, Any]:
        """The columns of a table that gives the same values for these names, and the same ``categories``."""
        found: dict[str, Any] = {}
        labelled = list(categories)
        for name in names:
            term = self.term(name)
            for each in [Input(name)] if term is None else term.inputs:
                if each.level is not None and each.name not in self.table:
                    labelled.append(each.column)
                elif each.name in self.table:
                    found[each.name] = self.table.numbers(each.name, self.used)
        for column in filter(self.table.__contains__, labelled):
            codes, values = self.labels(column)
            found[column] = values[codes]
        # The order shows which of two columns was computed from the other.
        return {name: found[name] for name in sorted(found, key=self.table.position)}

    @cached_property
    def _labels(self) -> dict[str, Labels]:
        return {}

    def _is_product(self, column: str) -> bool:
        return column == PRODUCT and column not in self.table and self.products is not None

    def _read_labels(self, column: str) -> Labels:
        if self._is_product(column) and self.products is not None:
            return self.products
        if (blank := self.table.blank(column) & self.used).any():
            raise InputError(f"Column {column!r} is missing for {self.name_rows(blank)}.{self.advice}")
        used_codes, values = self.table.take(np.flatnonzero(self.used)).ids(column)
        codes = np.zeros(len(self.table), dtype=np.int64)
        codes[self.used] = used_codes
        return codes, values

    def _input(self, given: Input) -> NDArray[np.float64]:
        if given.level is None or given.name in self.table:
            self.table.position(given.name)
            return self.numbers(given.name)
        codes, values = self.labels(given.column)
        return np.array([id_key(value) == id_key(given.level) for value in values], dtype=np.float64)[codes]


def _is_text(value: object) -> bool:
    """A word for a missing value counts: "None" may well be a level."""
    if not isinstance(value, str):
        return False
    numbers = (parse_number(value, mark) for mark in ".,")
    return all(number is None or math.isnan(number) for number in numbers)


def _some_rows(_: NDArray[np.bool_]) -> str:
    """Not a lambda, so that a fit can be pickled."""
    return "some rows"
