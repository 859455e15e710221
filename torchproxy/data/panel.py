"""A table whose rows fill part of a grid: products by market, or agents by market."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from torchproxy.data.long import Codes
from torchproxy.data.table import Table, header_key
from torchproxy.errors import InputError, listing

CONSTANT = "1"
"""The name of a built-in column of ones, as in PyBLP."""


@dataclass(frozen=True, eq=False)
class Panel:
    """``market`` and ``slot`` give each table row's cell, and ``markets`` and ``slots`` their labels."""

    table: Table
    market: Codes
    slot: Codes
    markets: tuple[Hashable, ...]
    slots: Sequence[Hashable]
    kind: str

    def name_rows(self, rows: NDArray[np.bool_]) -> str:
        cells = ((self.markets[self.market[row]], self.slots[self.slot[row]]) for row in np.flatnonzero(rows))
        return f"(market, {self.kind}) {listing(cells)}"

    def grid(self, values: NDArray[np.generic]) -> NDArray[np.generic]:
        """``[markets, slots]``, zero where there is no row."""
        grid = np.zeros((len(self.markets), len(self.slots)), dtype=values.dtype)
        grid[self.market, self.slot] = values
        return grid

    @property
    def filled(self) -> NDArray[np.bool_]:
        return self.grid(np.ones(len(self.table), dtype=bool)).astype(bool)

    def columns(self, names: Sequence[str]) -> NDArray[np.float64]:
        """``[markets, slots, names]``. A missing value is an error."""
        grid = np.zeros((len(self.markets), len(self.slots), len(names)))
        for index, name in enumerate(names):
            constant = name == CONSTANT and name not in self.table
            values = np.ones(len(self.table)) if constant else self.table.numbers(name)
            if not np.isfinite(values).all():
                raise InputError(f"Column {name!r} is missing or infinite for {self.name_rows(~np.isfinite(values))}.")
            grid[self.market, self.slot, index] = values
        return grid

    def subset(self, keep: NDArray[np.bool_]) -> "Panel":
        rows = np.flatnonzero(keep[self.market])
        markets = tuple(market for market, kept in zip(self.markets, keep, strict=True) if kept)
        place = (np.cumsum(keep) - 1)[self.market[rows]]
        return replace(self, table=self.table.take(rows), market=place, slot=self.slot[rows], markets=markets)


def numbered(names: Sequence[Hashable], prefix: str) -> list[str]:
    """The columns ``prefix0``, ``prefix1`` and so on, in that order."""
    found = {
        int(match[1]): str(name) for name in names if (match := re.fullmatch(rf"{prefix}_?(\d+)", header_key(name)))
    }
    return [found[number] for number in sorted(found)]


def positions_within(groups: Codes) -> Codes:
    """Each row's place among the rows of its group."""
    order = np.argsort(groups, kind="stable")
    place = np.empty_like(groups)
    place[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return place
