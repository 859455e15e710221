"""Mean utilities from shares, for many markets at once, and their derivatives by the implicit function theorem."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.errors import NumericalError, listing
from torchproxy.models.kernel import Kernel
from torchproxy.models.market_system import MarketSystem

TOLERANCE = 1e-12
"""On the largest error in a log share."""

_ITERATIONS = 150


def share_jacobian(kernel: Kernel) -> tuple[Tensor, Tensor]:
    """``[N, J]`` shares, and ``[N, J, J]`` derivatives of log shares in mean utility. Both are one if not offered."""
    table = kernel.table[:, :-1]
    weighted = table * kernel.weights[:, None]
    shares = torch.where(kernel.available[:, :-1], weighted.sum(2), 1.0)
    return shares, torch.eye(table.shape[1]).to(table) - weighted @ table.mT / shares[..., None]


@torch.no_grad()
def invert(system: MarketSystem) -> Tensor:
    """Safeguarded Newton steps on ``log(s_j / s_0)``, from ``system.delta``. For a plain logit one step is exact.

    A market whose error does not fall halves its step, and after a few halvings steps by the error itself.
    """
    offered, outside = (
        system.batch.offered,
        system.weights.sum(1, keepdim=True) - system.batch.shares.sum(1, keepdim=True),
    )
    target = torch.where(offered, system.batch.shares / outside, 1.0).log()
    delta = trial = system.delta.detach()
    size, length = torch.full_like(target[:, 0], torch.inf), torch.ones_like(target[:, 0])
    error, step = torch.full_like(target, torch.inf), torch.zeros_like(target)
    for _ in range(_ITERATIONS):
        kernel = system.kernel_at(trial)
        logs = kernel.mean().log()
        if not logs[system.available].isfinite().all() and (kernel.weights >= 0).all():
            logs = kernel.log_probabilities()
        residual = torch.where(offered, target - logs[:, :-1] + logs[:, -1:], 0.0)
        better = (residual.norm(dim=1) < size) | ((length == 0) & residual.isfinite().all(1))
        delta, error = torch.where(better[:, None], trial, delta), torch.where(better[:, None], residual, error)
        size = error.norm(dim=1)
        done = error.abs().amax(1) < TOLERANCE * (1 + delta.abs().amax(1) / 100)
        if done.all():
            return delta
        by_outside = kernel.mean(kernel.weights * kernel.table[:, -1])[:, None, :-1] / logs[:, -1, None, None].exp()
        newton = torch.linalg.solve_ex(share_jacobian(kernel)[1] + by_outside * offered[..., None], error)[0]
        newton = torch.where(newton.isfinite().all(1, keepdim=True), newton, error)
        reach = 5 + 2 * error.abs().amax(1, keepdim=True)
        step = torch.where(better[:, None], newton * (reach / newton.abs().amax(1, keepdim=True)).clamp(max=1), step)
        length = torch.where(better, 1.0, torch.where(length < 0.01, 0.0, length / 2))
        move = torch.where(length[:, None] == 0, error, length[:, None] * step)
        trial = torch.where(done[:, None], delta, delta + move)
    failed = [system.batch.markets[row] for row in system.batch.row[~done].tolist()]
    raise NumericalError(
        f"The shares of market {listing(failed)} could not be inverted. Check that the agents' weights sum to more "
        "than the inside shares, and try smaller random coefficients or more integration nodes."
    )


def solved(system: MarketSystem) -> MarketSystem:
    """The system with the mean utilities that give the observed shares, without gradients."""
    return replace(system, delta=torch.cat([invert(part) for part in system.detached().chunks()]))


def differentiable_delta(system: MarketSystem) -> Tensor:
    """One Newton step in plain torch from a ``solved`` system: the same value, with the right first derivative."""
    steps = []
    for part in system.chunks():
        with torch.no_grad():
            jacobian = share_jacobian(part.detached().kernel)[1]
        shares = torch.where(part.batch.offered, part.kernel.mean()[:, :-1], 1.0).log()
        steps.append(torch.linalg.solve(jacobian, shares.detach() - shares))
    return system.delta + torch.cat(steps)


@dataclass(frozen=True, eq=False)
class Changes:
    """Along each of ``F`` directions, utility changes by ``features [N, O, F] * factors [N, F, Q]``."""

    features: Tensor
    factors: Tensor


class MarketDirections:
    """The columns of ``basis``. Each may move the coefficients of only one taste or demographic."""

    def __init__(self, system: MarketSystem, basis: Tensor) -> None:
        spec, moves = system.specification, [system.composite.like(column) for column in basis.T]
        by_variable = torch.stack([replace(system, composite=move).taste_map for move in moves])
        by_product = torch.stack([torch.cat([move.loadings, move.slopes.T], 1) for move in moves])
        by_product = pad(by_product, (len(spec.random), len(spec.consumer_columns) - len(spec.demographics), 0, 1))
        self._draw = (by_variable.abs().sum(1) + by_product.abs().sum(1)).argmax(1)
        own = torch.arange(len(moves))
        self._by_variable, self._by_product = by_variable[own, :, self._draw].T, by_product[own, :, self._draw].T

    def changes(self, system: MarketSystem) -> Changes:
        return Changes(system.variables @ self._by_variable + self._by_product, system.draws[:, self._draw])


def delta_jacobian(system: MarketSystem, changes: Changes) -> Tensor:
    """``[N, J, F]``: how mean utilities must move to keep the shares."""
    table, weighted = system.kernel.table, changes.factors * system.weights[:, None]
    by_share = changes.features * (table @ weighted.mT) - table @ ((changes.features.mT @ table) * weighted).mT
    return offsetting(system.kernel, by_share)


def offsetting(kernel: Kernel, by_share: Tensor) -> Tensor:
    """``[N, J, F]`` changes in mean utility that undo ``[N, O, F]`` changes in shares."""
    shares, jacobian = share_jacobian(kernel)
    return -torch.linalg.solve(jacobian, by_share[:, :-1] / shares[..., None])


def curvature(system: MarketSystem, changes: Changes, jacobian: Tensor, pull: Tensor, direct: Tensor | None) -> Tensor:
    """``[F, F]``: the Hessian of ``sum(pull * delta) + sum(direct * weights * p)`` while shares stay fixed.

    ``pull`` is ``[N, J]`` and ``direct`` is ``[N, O, Q]``. An adjoint turns the first sum into the second's form,
    whose Hessian is a third central moment of the total change in utility.
    """
    kernel, (shares, slopes) = system.kernel, share_jacobian(system.kernel)
    table = kernel.table

    def centred(values: Tensor) -> Tensor:
        return table * (values - (table * values).sum(1, keepdim=True)) * kernel.weights[:, None]

    pull = pull if direct is None else pull + centred(direct).sum(2)[:, :-1]
    adjoint = -pad(torch.linalg.solve(slopes.mT, pull) / shares, (0, 1))[..., None]
    residual = centred(adjoint if direct is None else adjoint + direct)
    x, f, d = changes.features, changes.factors, pad(jacobian, (0, 0, 0, 1))
    means, tilted = ((x.mT @ each) * f + d.mT @ each for each in (table, residual))
    mixed = torch.einsum("noa,nob->ab", x * (residual @ f.mT), d) - (means @ tilted.mT).sum(0)
    pairs = (residual @ (f[:, :, None] * f[:, None]).flatten(1, 2).mT).unflatten(2, (x.shape[2], -1))
    own = (pairs * x[..., None] * x[:, :, None]).sum((0, 1))
    return own + mixed + mixed.T + torch.einsum("noa,nob->ab", d * residual.sum(2, keepdim=True), d)
