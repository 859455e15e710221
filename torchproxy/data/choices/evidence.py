"""What was offered and chosen in each choice, against which a column without a role is judged."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from torchproxy.data.choices.long import Situations
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes, first_alike, is_constant
from torchproxy.errors import InputError

_FIRST_CHOICES = 50
_MOST_TRAITS = 20
_SEVERAL = 4
_CUTS = (0, -1, 1)
"""Standard deviations from the mean on offer, by which prices that are close but not equal count as similar."""


class Evidence:
    """``columns`` are those that are not ``taken`` for a role."""

    def __init__(self, table: Table, found: Situations, taken: Iterable[str | None]) -> None:
        used = {header_key(name) for name in taken if name is not None}
        self.table = table
        self.found = found
        self.columns = [str(name) for name in table.columns if name and header_key(name) not in used]
        self._first_rows = np.flatnonzero(found.row_situation < _FIRST_CHOICES)

    def is_one_for_a_choice(self, column: str) -> bool:
        situation = self.found.row_situation
        first = pd.factorize(self.table.take(self._first_rows).cells(column))[0]
        return is_constant(first, situation[self._first_rows]) and is_constant(
            pd.factorize(self.table.cells(column))[0], situation
        )

    @cached_property
    def one_row(self) -> Codes:
        """For each choice, the chosen product's row. Any row stands in for the outside option."""
        found = self.found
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
                if self.table.take(self._first_rows).is_numeric(column):
                    values = np.nan_to_num(self.table.numbers(column))
                else:
                    values = pd.factorize(self.table.cells(column), use_na_sentinel=False)[0]
                if not is_constant(values, self.found.row_situation):
                    yield values

    def _set_means(self, values: np.ndarray) -> np.ndarray:
        found = self.found
        totals = np.bincount(found.on_offer(found.row_situation), found.on_offer(values), len(found.ids))
        return found.shared(totals) / found.set_sizes().clip(min=1)

    def _on_offer(self, values: np.ndarray | float) -> np.ndarray:
        """A number that choices share if they offer the same products with the same values."""
        return self._set_means(values * self._product_codes)

    @cached_property
    def _product_codes(self) -> Codes:
        return np.random.default_rng(0).integers(2**30, size=len(self.found.products))[self.found.row_product]

    @cached_property
    def shelf(self) -> Codes:
        """The same for choices among the same products with the same attributes."""
        return first_alike(self._on_offer(1.0), *map(self._on_offer, self._attributes))

    @cached_property
    def circumstances(self) -> list[Codes]:
        """A column that follows from one of these describes the shelf or the product that was bought."""
        chosen = self.found.chosen
        return [first_alike(self._on_offer(1.0)), self.shelf, chosen, first_alike(self.shelf, chosen)]

    @cached_property
    def similar_shelves(self) -> Codes:
        """Choices, split by their products and then by each attribute, for as long as several stay together."""
        gaps = [each - self._set_means(each)[self.found.row_situation] for each in self._attributes]
        above = (gap > cut * gap.std() for cut in _CUTS for gap in gaps)
        strata = np.zeros(len(self.found.ids), dtype=np.int64)
        for values in itertools.chain([1.0], above, self._attributes):
            finer = first_alike(strata, self._on_offer(values))
            strata = first_alike(strata, np.where(np.bincount(finer)[finer] >= _SEVERAL, finer, -1))
        return strata

    @cached_property
    def traits(self) -> list[Codes]:
        """Of each choice: its product, its levels, and whether each of its numbers is above the mean on offer."""
        traits = [self.found.chosen]
        inside = self.found.chosen < len(self.found.products)
        for values in self._attributes:
            chosen = values[self.one_row]
            levels = chosen if values.dtype.kind == "i" else chosen > self._set_means(values)
            traits.append(np.where(inside, levels + 1, 0))
        return traits
