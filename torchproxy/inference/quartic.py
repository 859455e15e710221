"""Maximise ``(eta' A eta)^2 / Lambda(eta, eta, eta, eta)`` over directions ``eta``, for many matrices ``A`` at once.

The surface has many local maxima. Every ``A`` gets the same search, so the statistic and its bootstrap draws
are comparable: the best of many fixed directions and the extreme eigenvectors start damped Gauss-Newton climbs.
"""

import torch
from torch import Tensor

from torchproxy.tolerances import ROUNDING, TINY

_SCREENED = 2000
_FROM_SCREEN = 4
_STEPS = 60
_WHITENINGS = 3
_WHITENING_POWER = 0.4
"""The ratio has the same maximum in any basis, and the climb is quickest where its denominator is nearly round."""

_AT_A_TIME = 2000
_START_RIDGE = 1e-3
_CLIMB_RIDGE = 1e-10
"""Both are relative. The variance is singular in directions that are not symmetric, or that no choice reveals."""

_LONGER = 1.3
_SHORTER = 0.4
"""A step grows after a gain, and shrinks after a loss."""

_LEAST_GAIN = 1e-5
_LEAST_LENGTH = 1e-4


def symmetric(values: Tensor, size: int, axis: int) -> Tensor:
    """Unfold an axis of pairs ``a <= b`` into two symmetric axes."""
    first, second = torch.triu_indices(size, size)
    index = torch.zeros(size, size, dtype=torch.long)
    index[first, second] = index[second, first] = torch.arange(len(first))
    return values.index_select(axis, index.flatten()).unflatten(axis, (size, size))


def maximise_ratio(scores: Tensor, variance: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """``max_eta (eta' A eta)^2 / Lambda(eta, eta, eta, eta)``, for each score ``A`` and the variance ``Lambda``.

    It gives the ``[B]`` maxima and ``[B, size]`` maximisers, from ``[B, pairs]`` scores.
    """
    matrices = symmetric(scores, size, 1)
    quartic = symmetric(symmetric(variance, size, 1), size, 0)
    transform = torch.eye(size, dtype=scores.dtype)
    for _ in range(_WHITENINGS):
        values, vectors = torch.linalg.eigh(torch.einsum("abcb->ac", quartic))
        whitening = vectors / values.clamp(min=ROUNDING * float(values.max())) ** _WHITENING_POWER
        quartic = _turn(quartic, whitening)
        transform = transform @ whitening
    matrices = transform.T @ matrices @ transform
    found = [_climb(block, quartic) for block in matrices.split(_AT_A_TIME)]
    return torch.cat([best for best, _ in found]), torch.cat([where for _, where in found]) @ transform.T


def _turn(quartic: Tensor, matrix: Tensor) -> Tensor:
    for _ in range(4):
        quartic = torch.tensordot(quartic, matrix, ([0], [0]))
    return quartic


def _outer(directions: Tensor) -> Tensor:
    return (directions[:, :, None] * directions[:, None]).flatten(1)


def _starts(matrices: Tensor, quartic: Tensor) -> Tensor:
    """``[B, starts, size]``."""
    size = len(quartic)
    flat = quartic.flatten(2).flatten(0, 1)
    screen = torch.randn(_SCREENED, size, dtype=quartic.dtype, generator=torch.Generator().manual_seed(0))
    outer = _outer(screen)
    ratios = (matrices.flatten(1) @ outer.T).square() / ((outer @ flat) * outer).sum(1).clamp(min=TINY)
    ridge = _START_RIDGE * flat.diagonal().mean() * torch.eye(len(flat), dtype=flat.dtype)
    estimates = torch.linalg.solve(flat + ridge, matrices.flatten(1).T).T.view_as(matrices)
    extremes = sorted({0, min(1, size - 1), max(size - 2, 0), size - 1})
    eigenvectors = [torch.linalg.eigh(each).eigenvectors[:, :, extremes].mT for each in (matrices, estimates)]
    return torch.cat([screen[ratios.topk(_FROM_SCREEN).indices], *eigenvectors], 1)


def _climb(matrices: Tensor, quartic: Tensor) -> tuple[Tensor, Tensor]:
    size = len(quartic)
    starts = _starts(matrices, quartic)
    crossed = quartic.permute(0, 2, 1, 3).reshape(size * size, -1)
    owner = torch.arange(len(matrices)).repeat_interleave(starts.shape[1])

    def measure(directions: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        metric = (_outer(directions) @ crossed).view(-1, size, size)
        pull = (matrices[owner[rows]] * directions[:, None]).sum(2)
        denominator = (metric.flatten(1) * _outer(directions)).sum(1).clamp(min=TINY)
        return (pull * directions).sum(1).square() / denominator, metric, pull

    points = torch.nn.functional.normalize(starts.flatten(0, 1))
    active = torch.arange(len(owner))
    values, metric, pull = measure(points, active)
    lengths = torch.full_like(values, 0.5)
    ridge = _CLIMB_RIDGE * crossed.abs().max() * torch.eye(size, dtype=values.dtype)
    for _ in range(_STEPS):
        here = points[active]
        target = torch.linalg.solve(metric + ridge, pull)
        scale = (pull * here).sum(1) / (metric.flatten(1) * _outer(here)).sum(1)
        trial = torch.nn.functional.normalize(here + lengths[active, None] * (target / scale[:, None] - here))
        new_values, new_metric, new_pull = measure(trial, active)
        gain = (new_values - values[active]).nan_to_num(-1.0)
        better = gain > 0
        points[active[better]] = trial[better]
        values[active[better]] = new_values[better]
        metric[better] = new_metric[better]
        pull[better] = new_pull[better]
        lengths[active] *= torch.where(better, _LONGER, _SHORTER)
        going = (gain.abs() > _LEAST_GAIN) & (lengths[active] > _LEAST_LENGTH)
        active = active[going]
        metric = metric[going]
        pull = pull[going]
        if not len(active):
            break
    best, which = values.view(starts.shape[:2]).max(1)
    return best, points.view_as(starts)[torch.arange(len(best)), which]
