"""Remove any number of fixed effects, in unbalanced panels too."""

from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import NumericalError

_TOLERANCE = 1e-14
"""On the length of the effects that are left in a column, relative to the column's own."""

_MOST_STEPS = 20_000
_NOTICEABLE = 0.05
"""Effects that use less of the rows than this leave the paper's and PyBLP's variances as they are."""


class Absorber:
    """Called on ``[N, J, C]`` values, it gives their least-squares residuals, and zero where nothing is on offer.

    The effect with the most levels goes by subtracting means. Conjugate gradients find the others, in one step for a
    balanced panel, and form no matrix over the levels.

    Args:
        groups: For each effect, every cell's ``[N, J]`` level.
    """

    def __init__(self, offered: Tensor, groups: Sequence[Tensor]) -> None:
        self._offered = offered
        self._codes = [labels[offered] for labels in groups]
        self._counts = [codes.bincount().clamp(min=1)[:, None].double() for codes in self._codes]
        self._order = sorted(range(len(groups)), key=lambda index: -len(self._counts[index]))

    @classmethod
    def of(cls, batch: MarketBatch, effects: Collection[str]) -> "Absorber":
        rows, products = torch.meshgrid(
            *(torch.arange(size).to(batch.row) for size in batch.offered.shape), indexing="ij"
        )
        known = dict(zip(batch.effects, batch.groups.unbind(2), strict=True)) | {"market": rows, "product": products}
        return cls(batch.offered, [known[name] for name in sorted(effects)])

    def __call__(self, values: Tensor) -> Tensor:
        residual = _Projection.apply(values[self._offered], self)
        return torch.zeros_like(values).index_put_((self._offered,), residual)

    def inflation(self, clusters: Tensor) -> float:
        """What undoes the effects' shrinking of residuals, in a variance by these ``[N, J]`` clusters.

        It is the root of ``rows / (rows - levels)``, or one if that hardly differs. An effect within clusters costs
        nothing, and a level with one row is left out with its row.
        """

        def is_within(finer: Tensor, coarser: Tensor) -> bool:
            one_each = finer.new_zeros(int(finer.max()) + 1).scatter_(0, finer, coarser)
            return torch.equal(one_each[finer], coarser)

        rows = int(self._offered.sum())
        counted: list[Tensor] = []
        for codes in (self._codes[index] for index in self._order):
            if not is_within(codes, clusters[self._offered]) and not any(is_within(finer, codes) for finer in counted):
                counted.append(codes)
        alone = max((int((codes.bincount() == 1).sum()) for codes in counted), default=0)
        lost = (sum(len(codes.unique()) for codes in counted) - alone) / max(rows - alone, 1)
        return (1 - lost) ** -0.5 if _NOTICEABLE < lost < 1 else 1.0

    def solve(self, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        """For ``[rows, C]`` values, the residuals and one solution for each effect's ``[levels, C]`` values."""
        effects = [values.new_zeros(len(counts), values.shape[1]) for counts in self._counts]
        if not effects:
            return values.clone(), effects
        largest, *others = self._order
        residual = self._within(largest, values)
        if others and values.shape[1]:
            residual = self._conjugate_gradients(residual, values.square().sum(0), effects)
        rest = values - sum(effects[index][self._codes[index]] for index in others)
        effects[largest] = self._means(largest, rest)
        return residual, effects

    def _conjugate_gradients(self, residual: Tensor, squares: Tensor, effects: list[Tensor]) -> Tensor:
        largest, *others = self._order
        directions = {index: torch.zeros_like(effects[index]) for index in others}
        before = torch.ones_like(squares)
        for _ in range(_MOST_STEPS):
            means = {index: self._means(index, residual) for index in others}
            length = torch.stack([(mean.square() * self._counts[index]).sum(0) for index, mean in means.items()]).sum(0)
            active = length > _TOLERANCE**2 * squares
            if not active.any():
                return residual
            memory = torch.where(active, length / before, 0.0)
            directions = {index: means[index] + memory * directions[index] for index in others}
            change = self._within(
                largest, torch.stack([directions[index][self._codes[index]] for index in others]).sum(0)
            )
            step = torch.where(active, length / change.square().sum(0), 0.0)
            residual = residual - step * change
            for index in others:
                effects[index] += step * directions[index]
            before = torch.where(active, length, 1.0)
        raise NumericalError(f"The fixed effects did not settle in {_MOST_STEPS:,} steps. Use fewer or coarser ones.")

    def _means(self, index: int, values: Tensor) -> Tensor:
        counts = self._counts[index]
        return values.new_zeros(len(counts), values.shape[1]).index_add_(0, self._codes[index], values) / counts

    def _within(self, index: int, values: Tensor) -> Tensor:
        return values - self._means(index, values)[self._codes[index]]


class _Projection(torch.autograd.Function):
    """A projection is its own transpose, so the backward pass need not retrace the iterations."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, absorber: Absorber) -> Tensor:
        ctx.absorber = absorber
        return absorber.solve(values)[0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Projection.apply(gradient, ctx.absorber), None
