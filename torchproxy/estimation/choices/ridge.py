"""A penalty that pulls each product effect toward the others, so that a product that nobody chose has one too."""

from dataclasses import dataclass

import torch
from scipy.linalg import orth
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch, Distinct
from torchproxy.models.base import DemandModel
from torchproxy.tolerances import DEPENDENT, TINY

_SPARED = 0.99
"""The part of the penalty that is waived along the variables. The rest keeps even a lone product's effect finite."""


@dataclass(frozen=True, eq=False)
class EffectRidge:
    """``strength / 2`` times the squared effects, measured from their regression on the products' mean variables.

    Dear products tend to have high effects. A pull toward one mean would leave that to the price coefficient,
    and so bring back the bias that product effects are there to remove.

    Attributes:
        spared: ``[markets * J, K]`` orthonormal columns that span the mean variables, centred in each market.
    """

    strength: float
    spared: Tensor

    @classmethod
    def of(cls, strength: float, model: DemandModel, batch: ChoiceBatch) -> "EffectRidge":
        if not strength or not model.specification.variables:
            return cls(strength, torch.zeros(model.effects.numel(), 0, dtype=torch.float64))
        centred = mean_variables(model, batch)
        in_ranges = centred.flatten(0, 1) / centred.new_tensor(batch.ranges[: centred.shape[2]]).clamp(min=TINY)
        varying = in_ranges[:, in_ranges.abs().amax(0) > DEPENDENT]
        return cls(strength, torch.from_numpy(orth(varying.numpy(), DEPENDENT)) if varying.numel() else varying)

    def __call__(self, effects: Tensor) -> Tensor:
        centred = (effects - effects.mean(1, keepdim=True)).flatten()
        along = centred @ self.spared.to(centred)
        return self.strength / 2 * (centred @ centred - _SPARED * along @ along)

    def add_curvature(self, block: Tensor, cells: Tensor, products: int) -> None:
        """Add the penalty's Hessian to ``block``, which is over the given ``cells`` of the flattened effects."""
        spared = self.spared[cells]
        market = cells // products
        block.diagonal().add_(self.strength)
        block.addmm_(spared, spared.T, alpha=-_SPARED * self.strength)
        start = 0
        for size in market.unique_consecutive(return_counts=True)[1].tolist():
            block[start : start + size, start : start + size] -= self.strength / products
            start += size


def entry_cells(model: DemandModel, batch: ChoiceBatch) -> Tensor:
    """``[E]``: each entry's position in a flattened grid of markets by options."""
    choice_sets = batch.choice_sets
    return (
        choice_sets.option
        if len(model.effects) == 1
        else batch.market[choice_sets.row] * batch.n_options + choice_sets.option
    )


def mean_variables(model: DemandModel, batch: ChoiceBatch) -> Tensor:
    """``[markets, J, variables]``: each product's means, less its market's. Zero where it is never on offer."""
    distinct = batch.distinct()
    variables = distinct.rows.choice_sets.variables[:, : len(model.specification.variables)]
    means, counts = product_means(model, distinct, variables)
    offered = (counts > 0).double()[..., None]
    return (means - means.sum(1, keepdim=True) / offered.sum(1, keepdim=True).clamp(min=1)) * offered


def product_means(model: DemandModel, distinct: Distinct, values: Tensor) -> tuple[Tensor, Tensor]:
    """The ``[markets, J, C]`` means of ``[E, C]`` values, and the ``[markets, J]`` numbers of offers behind them."""
    batch = distinct.rows
    cell = entry_cells(model, batch)
    grid = (len(model.effects), batch.n_options)
    repeats = distinct.counts[batch.choice_sets.row]
    counts = cell.bincount(repeats, grid[0] * grid[1])
    sums = values.new_zeros(len(counts), values.shape[1])
    for total, column in zip(sums.unbind(1), values.unbind(1), strict=True):
        total.copy_(cell.bincount(column * repeats, len(counts)))
    products = len(model.products)
    return (sums / counts.clamp(min=1)[:, None]).unflatten(0, grid)[:, :products], counts.view(grid)[:, :products]
