"""Micro moments from a sample of consumers: means of ``m(demographics, choice)``, perhaps with a second choice."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.data.io.table import Table
from torchproxy.data.keys import Key, positions_within
from torchproxy.data.markets.batch import Micro, Survey
from torchproxy.data.markets.panel import Panel
from torchproxy.data.terms.columns import CONSTANT
from torchproxy.errors import IdentificationError, InputError, listing, require_one_of
from torchproxy.limits import check_limit
from torchproxy.tolerances import DEPENDENT, TINY

Moment: TypeAlias = Callable[..., Any]
Moments: TypeAlias = Sequence[Sequence[str]] | Mapping[str, Moment]
Covers: TypeAlias = str | Sequence[Hashable] | Moment
Array: TypeAlias = NDArray[np.float64]

_SURPRISE = 5
"""In standard deviations of the number of buyers."""


class _Columns:
    """One market's columns by name, as NumPy arrays that lie along ``axis`` of so many ``axes``."""

    def __init__(self, read: Callable[[str], Array], market: int, axis: int, axes: int) -> None:
        self._read = read
        self._market = market
        self._shape = [-1 if place == axis else 1 for place in range(axes)]
        self._has_outside = axis > 0

    def __getitem__(self, name: str) -> Array:
        values = self._read(name)[self._market]
        return (np.append(values, 0.0) if self._has_outside else values).reshape(self._shape)


class Sample:
    """The surveyed consumers. ``choices`` has their first choices' positions, and then any second choices'."""

    def __init__(
        self, table: Table, market: Key, choice: str, second: str | None, products: Panel, agents: Panel | None
    ) -> None:
        def positions(column: Key, among: Sequence[Hashable], kind: str) -> NDArray[np.int64]:
            codes, ids = table.ids(column)
            return np.array(locate(ids, among, kind, "the table of shares"))[codes]

        self.products = products
        self.agents = agents
        self.market = positions(market, products.markets, "market")
        slot = positions_within(self.market)
        self.people = Panel(table, self.market, slot, products.markets, range(int(slot.max()) + 1), "consumer")
        self.choices = [
            positions(labels, [*products.slots, OUTSIDE], "product") for labels in filter(None, [choice, second])
        ]
        self.offered = np.pad(products.filled, ((0, 0), (0, 1)), constant_values=True)
        for chosen in self.choices:
            if (absent := ~self.offered[self.market, chosen]).any():
                raise InputError(f"The choice of {self.people.name_rows(absent)} is not on offer in that market.")
        if second is not None and (same := self.choices[0] == self.choices[1]).any():
            raise InputError(f"The second choice of {self.people.name_rows(same)} is the same as the first.")
        self._read = cache(self._column)

    def _column(self, panel: Panel | None, name: str) -> Array:
        if panel is None and name != CONSTANT:
            raise InputError("Micro moments need the distribution of demographics. Give agents= to from_long.")
        return np.ones((len(self.offered), 1)) if panel is None else panel.columns([name])[..., 0]

    def values(self, functions: Mapping[str, Moment], who: Panel | None, market: int, choices: int) -> Array:
        """``[people, O, (O,) functions]`` for so many ``choices``, and zero for what cannot happen."""
        offered = self.offered[market]
        used = (np.ones(1, bool) if who is None else who.filled[market])[:, None] & offered
        if choices == 2:
            used = used[..., None] & offered & ~np.eye(len(offered), dtype=bool)
        check_limit("cells of choices by products", used.size * len(functions), "Use fewer micro moments or people.")
        panels = [who, *[self.products] * choices]
        arguments = [
            _Columns(lambda name, panel=panel: self._read(panel, name), market, axis, len(panels))  # type: ignore[misc]
            for axis, panel in enumerate(panels)
        ]
        found = np.stack([np.broadcast_to(function(*arguments), used.shape) for function in functions.values()], -1)
        if not (finite := np.isfinite(found[used]).all(0)).all():
            raise InputError(
                f"Micro moment {listing(np.array(list(functions))[~finite])} is not finite for some choice."
            )
        return np.where(used[..., None], found, 0.0)

    def observed(self, functions: Mapping[str, Moment], market: int, choices: int) -> Array:
        """``[people, functions]`` at the choices that one market's people made."""
        rows = self.market == market
        cells = (self.people.slot[rows], *(slots[rows] for slots in self.choices[:choices]))
        return self.values(functions, self.people, market, choices)[cells]


def micro_moments(sample: Sample, moments: Moments, covers: Covers, shares: Array, sizes: Array | None) -> Micro:
    """With the markets' ``sizes``, the moments are pooled over them."""
    choices = len(sample.choices)
    functions = _functions(moments, choices)
    chance = {"covers": _chance_of_being_asked(sample, covers, shares)}
    markets = np.unique(sample.market).tolist()
    surveys = []
    means = []
    covariances = []
    names = []
    for group in [markets] if sizes is not None else [[market] for market in markets]:
        where = "the survey" if sizes is not None else sample.products.markets[group[0]]
        observed = np.concatenate([sample.observed(functions, market, choices) for market in group])
        centred = observed - observed.mean(0)
        if np.linalg.matrix_rank(centred / np.maximum(np.abs(observed).max(0), TINY), tol=DEPENDENT) < len(functions):
            raise IdentificationError(
                f"In {where if sizes is not None else f'market {where!r}'} the micro moments {listing(functions)} are "
                f"constant or collinear over its {len(observed)} consumers. Drop a moment, or that market's microdata"
                + (", or give pooled=True." if sizes is None else ".")
            )
        values = np.stack([sample.values(functions, sample.agents, market, choices) for market in group])
        inclusion = np.stack([sample.values(chance, sample.agents, market, 1) for market in group])
        inclusion = inclusion if sizes is None else inclusion * sizes[group, None, None, None]
        if (inclusion < 0).any():
            raise InputError("covers gives a negative chance of being asked.")
        by_outcome = torch.from_numpy(inclusion).expand(-1, -1, -1, inclusion.shape[2] ** (choices - 1)).flatten(2)
        surveys.append(Survey(torch.tensor(group), by_outcome, torch.from_numpy(values).flatten(2, -2), choices == 2))
        means.append(torch.from_numpy(observed.mean(0)))
        covariances.append(torch.from_numpy(centred.T @ centred / len(observed) ** 2))
        names += [f"{name} in {where}" for name in functions]
    identity = torch.eye(len(names), dtype=torch.float64)
    return Micro(tuple(names), tuple(surveys), identity, torch.cat(means), torch.block_diag(*covariances))


def _functions(moments: Moments, choices: int) -> dict[str, Moment]:
    if isinstance(moments, Mapping) and moments and all(map(callable, moments.values())):
        return dict(moments)
    if isinstance(moments, Mapping) or not moments or any(isinstance(pair, str) or len(pair) != 2 for pair in moments):
        kind = "demographic, product column" if choices == 1 else "first choice's column, second choice's column"
        raise InputError(f"moments must be a list of ({kind}) pairs, or a dict of functions.")

    def product(left: str, right: str) -> Moment:
        return lambda *columns: columns[-2][left] * columns[-1][right]

    return {":".join(pair): product(*pair) for pair in moments}


def _chance_of_being_asked(sample: Sample, covers: Covers, shares: Array) -> Moment:
    """As a function of the consumer and the first choice. The sample must agree with it."""
    products = sample.products.slots
    if callable(covers):
        chance = covers
    else:
        asked = np.zeros(len(products) + 1)
        if isinstance(covers, str):
            require_one_of("covers", covers, ("everyone", "buyers"))
            asked[: None if covers == "everyone" else -1] = 1
        else:
            asked[locate(covers, [*products, OUTSIDE], "product", "the table of shares")] = 1
        if asked.all():
            _check_buyers(sample.choices[0] < len(products), shares.sum(1)[sample.market].clip(max=1))

        def chance(consumers: _Columns, options: _Columns) -> Array:
            return asked

    left_out = np.zeros(len(sample.market), dtype=bool)
    for market in np.unique(sample.market).tolist():
        left_out[sample.market == market] = sample.observed({"covers": chance}, market, 1)[:, 0] <= 0
    if left_out.any() and isinstance(covers, str):
        raise InputError(f"The survey covers buyers, but {sample.people.name_rows(left_out)} chose the outside option.")
    if left_out.any():
        raise InputError(f"covers leaves out {sample.people.name_rows(left_out)}, who is in the survey.")
    return chance


def _check_buyers(bought: NDArray[np.bool_], chance: Array) -> None:
    if abs(bought.sum() - chance.sum()) > _SURPRISE * np.sqrt(chance @ (1 - chance)) + 1:
        raise InputError(
            f"In the survey {bought.mean():.0%} bought something, and in its markets {chance.mean():.0%} did, so it is "
            "no random sample of everyone. If only buyers were asked, give covers='buyers'. Otherwise give "
            "covers= a function with each consumer's chance of being asked."
        )
