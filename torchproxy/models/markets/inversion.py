"""Mean utilities from shares, for many markets at once."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.errors import NumericalError, listing
from torchproxy.models.kernels.nested import log_within
from torchproxy.models.markets.share_jacobian import ShareJacobian
from torchproxy.models.markets.system import MarketSystem

TOLERANCE = 1e-12
"""On the largest error in a log share."""

ROUGH = 1e-7
"""The same on the coarsest integration rule, whose own error is far larger."""

_ITERATIONS = 150
_LARGE_UTILITY = 100
"""Rounding grows with the mean utilities, so the tolerance has doubled at this size."""

_FAST_FALL = 20
_SAFE_STEP = 5
"""A step is at most this, in utility, plus twice the error. A nearly singular Jacobian would overshoot."""

_SHORTEST = 0.01
"""A length of zero, which follows this one, marks a step by the error itself."""


@torch.no_grad()
def invert(system: MarketSystem, jacobian: ShareJacobian | None = None, tolerance: float = TOLERANCE) -> Tensor:
    """Safeguarded Newton steps on ``log(s_j / s_0)``, from ``system.delta``. For a plain logit one step is exact.

    The Jacobian, which may be given from a nearby point, is kept while every error falls fast. A market whose error
    does not fall halves its step, and after a few halvings steps by the error itself. With nests, that last
    step is the one that is exact for a plain nested logit, and it also comes first from far away.
    """
    offered = system.batch.offered
    total = system.weights.sum(1, keepdim=True)
    target = torch.where(offered, system.batch.shares / (total - system.batch.shares.sum(1, keepdim=True)), 1.0).log()
    delta = trial = system.delta.detach()
    size = torch.full_like(target[:, 0], torch.inf)
    length = torch.ones_like(target[:, 0])
    error = torch.full_like(target, torch.inf)
    step = torch.zeros_like(target)
    rho = system.composite.rho
    tolerance /= 1 - float(rho.max().clamp(min=0)) if len(rho) else 1
    for iteration in range(_ITERATIONS):
        kernel = system.kernel_at(trial)
        logs = torch.where(system.available, kernel.mean(), 1.0).log()
        if not logs.sum().isfinite() and (kernel.weights >= 0).all():
            logs = kernel.log_probabilities()
        residual = torch.where(offered, target - logs[:, :-1] + logs[:, -1:], 0.0)
        before = size
        found = residual.norm(dim=1)
        better = (found < size) | ((length == 0) & found.isfinite())
        delta = torch.where(better[:, None], trial, delta)
        error = torch.where(better[:, None], residual, error)
        size = torch.where(better, found, size)
        largest = error.abs().amax(1, keepdim=True)
        done = largest[:, 0] < tolerance * (1 + delta.abs().amax(1) / _LARGE_UTILITY)
        if done.all():
            return delta
        if jacobian is None or not (done | ((size < before / _FAST_FALL) & (length == 1))).all():
            jacobian = ShareJacobian(kernel)
        in_logs = torch.where(offered, error - (jacobian.shares * error).sum(1, keepdim=True) / total, 0.0)
        newton = jacobian.solve(in_logs[..., None])[..., 0]
        plain = error if not len(rho) else _nested_step(system, target, error)
        longest = newton.abs().amax(1, keepdim=True)
        newton = torch.where(longest.isfinite(), newton * ((_SAFE_STEP + 2 * largest) / longest).clamp(max=1), plain)
        if len(rho) and not iteration:
            newton = torch.where(largest > 1, plain, newton)
        step = torch.where(better[:, None], newton, step)
        length = torch.where(better, 1.0, torch.where(length < _SHORTEST, 0.0, length / 2))
        move = torch.where(length[:, None] == 0, plain, length[:, None] * step)
        trial = torch.where(done[:, None], delta, delta + move)
    failed = [system.batch.markets[row] for row in system.batch.row[~done].tolist()]
    raise NumericalError(
        f"The shares of market {listing(failed)} could not be inverted. Check that the agents' weights sum to more "
        "than the inside shares, and try smaller random coefficients or more integration nodes."
    )


def _nested_step(system: MarketSystem, target: Tensor, error: Tensor) -> Tensor:
    """The change in Berry's ``log(s_j / s_0) - rho log s_j|h``, from the present shares to the target's."""
    assert system.specification.nests is not None
    count = len(system.specification.nests.levels)
    nest = torch.where(system.batch.offered, system.nest[:, :-1], count)
    wanted, present = log_within(torch.stack([target, target - error], 2), nest, count).unbind(2)
    return error - pad(system.composite.rho.expand(count), (0, 1))[nest] * (wanted - present)


def solved(system: MarketSystem) -> MarketSystem:
    """The system with the mean utilities that give the observed shares, without gradients."""
    return replace(system, delta=torch.cat([invert(part) for part in system.detached().chunks()]))


def differentiable_delta(system: MarketSystem) -> Tensor:
    """One Newton step in plain torch from a ``solved`` system: the same value, with the right first derivative."""
    steps = []
    for part in system.chunks():
        shares = torch.where(part.batch.offered, part.kernel.mean()[:, :-1], 1.0).log()
        steps.append(part.share_jacobian.solve((shares.detach() - shares)[..., None])[..., 0])
    return system.delta + torch.cat(steps)
