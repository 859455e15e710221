"""Micro moments from a sample of consumers: ``m(demographics, choice)``, averaged within each market."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.data.io.table import Table
from torchproxy.data.keys import positions_within
from torchproxy.data.markets.batch import Micro, Survey
from torchproxy.data.markets.panel import Panel
from torchproxy.errors import IdentificationError, InputError, listing, warn
from torchproxy.tolerances import DEPENDENT, TINY

Moment: TypeAlias = Callable[[Any, Any], Any]
Moments: TypeAlias = Sequence[Sequence[str]] | Mapping[str, Moment]

_SURPRISE = 5
"""In standard deviations of the number of buyers."""


class _Columns:
    """One market's columns by name, as NumPy arrays that broadcast to ``[consumers, options]``."""

    def __init__(self, read: Callable[[str], NDArray[np.float64]], market: int, options: bool) -> None:
        self._read = read
        self._market = market
        self._options = options

    def __getitem__(self, name: str) -> NDArray[np.float64]:
        values = self._read(name)[self._market]
        return np.append(values, 0.0)[None] if self._options else values[:, None]


def _functions(moments: Moments) -> dict[str, Moment]:
    if isinstance(moments, Mapping) and moments and all(map(callable, moments.values())):
        return dict(moments)
    if isinstance(moments, Mapping) or not moments or any(isinstance(pair, str) or len(pair) != 2 for pair in moments):
        raise InputError("moments must be a list of (demographic, product column) pairs, or a dict of functions.")

    def product(demographic: str, column: str) -> Moment:
        return lambda consumers, options: consumers[demographic] * options[column]

    return {":".join(pair): product(*pair) for pair in moments}


def _check_coverage(
    bought: NDArray[np.bool_], market: NDArray[np.int64], inside: NDArray[np.float64] | None, sample: Panel
) -> None:
    if inside is None:
        if not bought.all():
            raise InputError(f"The survey covers buyers, but {sample.name_rows(~bought)} chose the outside option.")
        return
    chance = inside[market].clip(max=1)
    if abs(bought.sum() - chance.sum()) > _SURPRISE * np.sqrt(chance @ (1 - chance)) + 1:
        warn(
            f"In the survey {bought.mean():.0%} bought something, and in its markets {chance.mean():.0%} did, so it is "
            "no random sample of everyone. If only buyers were asked, give covers='buyers'."
        )


def micro_moments(
    table: Table,
    market: str | list[str],
    choice: str,
    moments: Moments,
    products: Panel,
    agents: Panel,
    inside: NDArray[np.float64] | None,
) -> Micro:
    """``inside`` is each market's share of buyers, or None if the survey has only those."""
    functions = _functions(moments)
    codes, ids = table.ids(market)
    row_market = np.array(locate(ids, products.markets, "market", "the table of shares"))[codes]
    codes, ids = table.ids(choice)
    chosen = np.array(locate(ids, [*products.slots, OUTSIDE], "product", "the table of shares"))[codes]
    slot = positions_within(row_market)
    sample = Panel(table, row_market, slot, products.markets, range(int(slot.max()) + 1), "consumer")
    offered = np.pad(products.filled, ((0, 0), (0, 1)), constant_values=True)
    if not offered[row_market, chosen].all():
        raise InputError(
            f"The choice of {sample.name_rows(~offered[row_market, chosen])} is not on offer in that market."
        )
    _check_coverage(chosen < len(products.slots), row_market, inside, sample)
    readers = [cache(lambda name, panel=panel: panel.columns([name])[..., 0]) for panel in (sample, agents, products)]

    def values(who: int, own: int, filled: NDArray[np.bool_]) -> NDArray[np.float64]:
        arguments = _Columns(readers[who], own, False), _Columns(readers[2], own, True)
        used = filled[:, None] & offered[own]
        found = np.stack([np.broadcast_to(function(*arguments), used.shape) for function in functions.values()], -1)
        if not (finite := np.isfinite(found[used]).all(0)).all():
            raise InputError(
                f"Micro moment {listing(np.array(list(functions))[~finite])} is not finite for some choice."
            )
        return np.where(used[..., None], found, 0.0)

    surveys = []
    means = []
    covariances = []
    names = []
    for own in np.unique(row_market).tolist():
        rows = row_market == own
        label = products.markets[own]
        observed = values(0, own, sample.filled[own])[slot[rows], chosen[rows]]
        centred = observed - observed.mean(0)
        if np.linalg.matrix_rank(centred / np.maximum(np.abs(observed).max(0), TINY), tol=DEPENDENT) < len(functions):
            raise IdentificationError(
                f"In market {label!r} the micro moments {listing(functions)} are constant or collinear over its "
                f"{len(observed)} consumers. Drop a moment, or that market's microdata."
            )
        model = torch.from_numpy(values(1, own, agents.filled[own]))[None]
        inclusion = torch.ones_like(model[..., 0])
        inclusion[..., -1] = float(inside is not None)
        surveys.append(Survey(torch.tensor([own]), inclusion, model))
        means.append(torch.from_numpy(observed.mean(0)))
        covariances.append(torch.from_numpy(centred.T @ centred / len(observed) ** 2))
        names += [f"{name} in {label}" for name in functions]
    identity = torch.eye(len(names), dtype=torch.float64)
    return Micro(tuple(names), tuple(surveys), identity, torch.cat(means), torch.block_diag(*covariances))
