"""A table whose rows fill part of a grid: products by market, or agents by market."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.doubts import AsGiven
from torchproxy.data.ids import id_index
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes
from torchproxy.data.terms.columns import Columns
from torchproxy.errors import listing


@dataclass(frozen=True, eq=False)
class Panel:
    """``market`` and ``slot`` give each table row's cell, and ``markets`` and ``slots`` their labels."""

    table: Table
    market: Codes
    slot: Codes
    markets: tuple[Hashable, ...]
    slots: Sequence[Hashable]
    kind: str
    definitions: Mapping[str, str] = field(default_factory=dict)
    as_given: AsGiven = field(default_factory=AsGiven)

    @cached_property
    def reader(self) -> Columns:
        products = (self.slot, id_index(self.slots)) if self.kind in ("product", "row") else None
        sets = None if products is None else self.market
        used = np.ones(len(self.table), dtype=bool)
        return Columns(self.table, used, self.name_rows, products, self.definitions, sets=sets, as_given=self.as_given)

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
        if len(names):
            grid[self.market, self.slot] = np.stack([self.reader.numbers(name) for name in names]).T
        return grid

    def groups(self, effect: str) -> Codes:
        """Each row's group, for a column or for several that are joined by colons."""
        joint = np.zeros(len(self.table), dtype=np.int64)
        for part in self.parts_of(effect):
            built_in = {"product": self.slot, "market": self.market}
            codes = built_in[part] if part in built_in else self.reader.labels(part)[0]
            joint = pd.factorize(joint * (codes.max() + 1) + codes, sort=True)[0]
        return joint

    def parts_of(self, effect: str) -> list[str]:
        return [effect] if effect in self.table else [part.strip() for part in effect.split(":")]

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
