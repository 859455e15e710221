"""First and second derivatives of mean utilities while shares stay fixed, by the implicit function theorem."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.models.markets.system import MarketSystem


@dataclass(frozen=True, eq=False)
class Changes:
    """Along direction ``f``, utility changes by ``features[f] [N, O]`` times ``draws[group[f]] [N or 1, Q]``.

    Attributes:
        lognormal: ``[F]``, which lognormal coefficient a direction moves, counting from one, or zero.
        logs: For such a direction's group, the change in the log of that coefficient.
    """

    features: Tensor
    draws: Tensor
    group: Tensor
    lognormal: Tensor
    logs: Tensor

    @property
    def factors(self) -> Tensor:
        """``[F, N or 1, Q]``."""
        return self.draws[self.group]


class MarketDirections:
    """The columns of ``basis``. Each may move the coefficients of only one taste or demographic."""

    def __init__(self, system: MarketSystem, basis: Tensor) -> None:
        moves = [replace(system, composite=system.composite.like(column)) for column in basis.T]
        # A last draw is the constant, for the mean of a lognormal coefficient's log.
        by_variable = pad(torch.stack([move.taste_map for move in moves]), (0, 1))
        by_product = pad(torch.stack([move.product_map for move in moves]), (0, 1))
        columns = system.lognormal_columns
        width = by_variable.shape[2]
        by_variable[:, columns, -1] = torch.stack([move.composite.coefficients[columns] for move in moves])
        draw = (by_variable.abs().sum(1) + by_product.abs().sum(1)).argmax(1)
        each_move = torch.arange(len(moves))
        self._by_variable = by_variable[each_move, :, draw]
        self._by_product = by_product[each_move, :, draw]
        self._lognormal = (self._by_variable[:, columns].ne(0) * torch.arange(1, len(columns) + 1)).sum(1)
        kinds, self._group = (self._lognormal * width + draw).unique(return_inverse=True)
        self._draws = kinds % width
        self._multiplier = kinds // width

    def changes(self, system: MarketSystem) -> Changes:
        features = (self._by_variable @ system.variables.flatten(0, 1).T).unflatten(1, system.available.shape)
        draws = logs = _then_ones(system.draws).transpose(0, 1)[self._draws]
        if self._lognormal.any():
            draws = logs * _then_ones(system.lognormal_coefficients).transpose(0, 1)[self._multiplier - 1]
        return Changes(features + self._by_product[:, None], draws, self._group, self._lognormal, logs)


def _then_ones(draws: Tensor) -> Tensor:
    return pad(draws, (0, 0, 0, 1), value=1.0)


def delta_jacobian(system: MarketSystem, changes: Changes) -> Tensor:
    """``[N, J, F]``: ``-(ds / d delta)^-1 ds / d gamma``, how mean utilities must move to keep the shares."""
    kernel = system.kernel
    weighted = changes.draws * system.weights
    by_share = changes.features * kernel.spread(weighted)[changes.group]
    by_share -= kernel.spread(kernel.project(changes.features).mul_(weighted[changes.group]))
    return system.share_jacobian.offsetting(by_share.permute(1, 2, 0))


def curvature(system: MarketSystem, changes: Changes, jacobian: Tensor, pull: Tensor, direct: Tensor | None) -> Tensor:
    """``[F, F]``: the Hessian of ``sum(pull * delta) + sum(direct * weights * p)`` while shares stay fixed.

    ``pull`` is ``[N, J]`` and ``direct`` is ``[N, O, Q]``. An adjoint turns the first sum into the second's form,
    whose Hessian is a third central moment of the total change in utility.
    """
    kernel = system.kernel
    weights = system.weights
    slopes = system.share_jacobian
    if direct is not None:
        direct = kernel.table * (direct - (kernel.table * direct).sum(1, keepdim=True)) * weights[:, None]
        pull = pull + direct.sum(2)[:, :-1]
    adjoint = -pad(slopes.solve(pull[..., None], transposed=True)[..., 0] / slopes.shares, (0, 1))
    mean = kernel.project(adjoint[None])[0]

    def by_option(factors: Tensor) -> Tensor:
        """``[G, N, O]``: the sum over nodes of the weighted, centred summand times each factor."""
        total = adjoint * kernel.spread(factors * weights) - kernel.spread(factors * (weights * mean))
        return total if direct is None else total + torch.einsum("gnq,noq->gno", factors, direct)

    def by_node(features: Tensor) -> tuple[Tensor, Tensor]:
        """``[F, N, Q]``: each feature's mean over options, and its sum against the weighted, centred summand."""
        means = kernel.project(features)
        tilted = kernel.project(features * adjoint).addcmul_(means, mean, value=-1).mul_(weights)
        return means, tilted if direct is None else tilted + torch.einsum("fno,noq->fnq", features, direct)

    x = changes.features
    d = pad(jacobian.permute(2, 0, 1), (0, 1)).contiguous()
    factors = changes.factors
    means, tilted = (shift.addcmul_(moved, factors) for moved, shift in zip(by_node(x), by_node(d), strict=True))
    draws = torch.cat([changes.draws, torch.ones_like(changes.draws[:1])])
    pairs = list(combinations_with_replacement(range(len(draws)), 2))
    sums = by_option(torch.stack([draws[first] * draws[second] for first, second in pairs])).flatten(1)
    members = [(changes.group == index).nonzero()[:, 0] for index in range(len(changes.draws))]
    blocks = [(group, x[group].flatten(1)) for group in members] + [(torch.arange(len(d)), d.flatten(1))]
    half = -means.flatten(1) @ tilted.flatten(1).T
    for (first, second), scale in zip(pairs, sums, strict=True):
        rows, left = blocks[first]
        columns, right = blocks[second]
        half[rows[:, None], columns] += (left * scale) @ right.T / (1 + (first == second))
    total = half + half.T
    for index in changes.lognormal[changes.lognormal > 0].unique():  # An exponential has a curvature of its own.
        members_of_log = (changes.lognormal == index).nonzero()[:, 0]
        logs = changes.logs[changes.group[members_of_log]].expand(-1, len(weights), -1)
        total[members_of_log[:, None], members_of_log] += (
            by_node(x[members_of_log])[1] * factors[members_of_log]
        ).flatten(1) @ logs.flatten(1).T
    return total
