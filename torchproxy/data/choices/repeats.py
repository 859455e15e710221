"""Find people who choose several times, in data that is read as if all choices were independent."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import chdtrc

from torchproxy.data.choices.long import Situations
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes, first_alike, is_constant
from torchproxy.data.roles import PERSONAL, are_amounts_or_dates
from torchproxy.errors import InputError

_PLACE_OR_PRODUCT = re.compile(
    r"store|shop(?!per)|outlet|branch|market|region|county|city|zip|post_?code|week|month|period|date|price|amount|total"
    r"|product|item|sku|brand|categor|second|(^|_)(day|state|last|previous|lag)($|_)"
)
"""Choices that share a place, a time or a product are alike for other reasons."""

_ID = re.compile(rf"(({PERSONAL.pattern})_?)+(?P<ending>id|key|no|nr|num|number|code|name|hash)?")
"""A name that says no more than who: ``loyalty_card`` does, and ``household_size`` does not."""

_FEWEST_PEOPLE = 10
"""With fewer values, a column such as ``member`` is a trait of people."""

_FEWEST_UNNAMED = 20
_FIRST_CHOICES = 50
_MOST_TRAITS = 20
_RAREST_TRAIT = 30
_NEARLY_ALL = 0.98
_CHANCE = 1e-5
_LEAST_DESIGN_EFFECT = 1.25


def refuse_unnamed_people(table: Table, found: Situations, taken: Iterable[str | None]) -> None:
    used = {header_key(name) for name in taken if name is not None}
    choices = _Choices(table, found, [str(name) for name in table.columns if name and header_key(name) not in used])
    by_name = sorted(choices.columns, key=lambda column: not PERSONAL.search(header_key(column)))
    for column in by_name:
        if (sign := choices.sign_of_people(column)) is not None:
            raise InputError(
                f"Column {column!r} seems to name people who choose more than once: {sign}. If their choices count as "
                f"independent, the standard errors are too small. Give panel={column!r}, or for places "
                f"cluster={column!r}. If the choices are independent, give panel=False."
            )


class _Choices:
    """``columns`` are those that have no role yet."""

    def __init__(self, table: Table, found: Situations, columns: list[str]) -> None:
        self._table = table
        self._found = found
        self.columns = columns
        self._first_rows = np.flatnonzero(found.row_situation < _FIRST_CHOICES)

    def sign_of_people(self, column: str) -> str | None:
        """Its name or, whatever that is, the choices that share one of its values."""
        key = header_key(column)
        named = bool(PERSONAL.search(key))
        if (_PLACE_OR_PRODUCT.search(key) and not named) or (group := self._groups(column, named)) is None:
            return None
        counts = np.bincount(group[group >= 0])
        returning = int((counts > 1).sum())
        if self._found.clusters is not None and _follows(self._found.cluster, group):
            return None
        if (as_id := _ID.fullmatch(key)) and returning and len(counts) >= (2 if as_id["ending"] else _FEWEST_PEOPLE):
            return f"{returning:,} of its {len(counts):,} values come back"
        effect = 1.0 if returning < _FEWEST_UNNAMED else max(_design_effect(group, trait) for trait in self._traits)
        if effect == 1 or any(_follows(group, other) for other in self._circumstances):
            return None
        return f"the choices that share a value are alike, with a design effect of {effect:.1f}"

    def _groups(self, column: str, named: bool) -> Codes | None:
        """Each choice's place among the sorted values, and minus one for a blank. None if they cannot be ids."""
        situation = self._found.row_situation
        first_rows = self._first_rows
        try:
            if not is_constant(pd.factorize(self._table.take(first_rows).cells(column))[0], situation[first_rows]):
                return None
            if not is_constant(pd.factorize(self._table.cells(column))[0], situation):
                return None
            filled = np.flatnonzero(~self._table.take(self._one_row).blank(column))
            codes, values = self._table.take(self._one_row[filled]).ids(column)
        except InputError:  # No model need use the column.
            return None
        if not len(values) or are_amounts_or_dates(values, named):
            return None
        with contextlib.suppress(ValueError, TypeError):  # Numbers that are written as texts sort as numbers too.
            codes = np.argsort(np.argsort(values.astype(float)))[codes]
        group = np.full(len(self._found.ids), -1)
        group[filled] = codes
        return group

    @cached_property
    def _one_row(self) -> Codes:
        """For each choice, the chosen product's row. Any row stands in for the outside option."""
        found = self._found
        rows = np.zeros(len(found.ids), dtype=np.int64)
        rows[found.row_situation] = np.arange(len(found.row_situation))
        picks = np.flatnonzero(found.row_product == found.chosen[found.row_situation])
        rows[found.row_situation[picks]] = picks
        return rows

    @cached_property
    def _attributes(self) -> list[np.ndarray]:
        """The columns that differ between the options of a choice: numbers, or whole codes for texts."""
        return [values for _, values in zip(range(_MOST_TRAITS), self._read_attributes(), strict=False)]

    def _read_attributes(self) -> Iterator[np.ndarray]:
        for column in self.columns:
            with contextlib.suppress(InputError):
                if self._table.take(self._first_rows).is_numeric(column):
                    values = np.nan_to_num(self._table.numbers(column))
                else:
                    values = pd.factorize(self._table.cells(column), use_na_sentinel=False)[0]
                if not is_constant(values, self._found.row_situation):
                    yield values

    def _set_means(self, values: np.ndarray) -> np.ndarray:
        found = self._found
        totals = np.bincount(found.on_offer(found.row_situation), found.on_offer(values), len(found.ids))
        return found.shared(totals) / found.set_sizes().clip(min=1)

    @cached_property
    def _circumstances(self) -> list[Codes]:
        """A column that follows from one of these describes the shelf or the product that was bought."""
        found = self._found
        product_codes = np.random.default_rng(0).integers(2**30, size=len(found.products))[found.row_product]
        assortment = first_alike(self._set_means(product_codes))
        shelf = first_alike(assortment, *(self._set_means(each * product_codes) for each in self._attributes))
        return [assortment, shelf, found.chosen, first_alike(shelf, found.chosen)]

    @cached_property
    def _traits(self) -> list[Codes]:
        """Of each choice: its product, its levels, and whether each of its numbers is above the mean on offer."""
        traits = [self._found.chosen]
        inside = self._found.chosen < len(self._found.products)
        for values in self._attributes:
            chosen = values[self._one_row]
            levels = chosen if values.dtype.kind == "i" else chosen > self._set_means(values)
            traits.append(np.where(inside, levels + 1, 0))
        return traits


def _follows(codes: Codes, groups: Codes) -> bool:
    """Whether choices in one group nearly always share a code."""
    rows = np.flatnonzero((groups >= 0) & (codes >= 0))
    leader = first_alike(groups[rows])
    others = leader != np.arange(len(rows))
    return bool(others.any() and (codes[rows] == codes[rows][leader])[others].mean() > _NEARLY_ALL)


def _design_effect(group: Codes, trait: Codes) -> float:
    """How many times more the groups' shares of a trait vary than independent choices' would. One unless that is sure.

    It is Light and Margolin's analysis of variance for categories. Each group is compared with the next in order only,
    so that a smooth effect of age or of time does not count.
    """
    known = group >= 0
    counts = csr_array((np.ones(known.sum()), (group[known], trait[known])))
    counts = counts[np.flatnonzero(counts.sum(1) > 1)]
    sizes = counts.sum(1)
    totals = counts.sum(0)
    if totals.sum() - totals.max() < _RAREST_TRAIT:
        return 1.0
    shares = csr_array(counts / sizes[:, None])
    steps = (shares[1:] - shares[:-1]).power(2).sum(1) / (1 / sizes[1:] + 1 / sizes[:-1])
    squares, cubes = (((totals / totals.sum()) ** power).sum() for power in (2, 3))
    effect = float(steps.mean() / (1 - squares))
    dimensions = (1 - squares) ** 2 / (squares - 2 * cubes + squares**2)
    freedom = dimensions * len(steps) / 2  # Successive steps share a group, so each counts for half at least.
    return effect if effect > _LEAST_DESIGN_EFFECT and chdtrc(freedom, freedom * effect) < _CHANCE else 1.0
