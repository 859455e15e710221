"""Choose the penalty: the strongest that a likelihood-ratio test against free loadings does not reject.

Free loadings follow the noise, and standard errors that are worked out at them run small. Too strong a penalty leaves
more error than a first-order correction can remove. Between the two, the loadings are as near the starting ones as
the data allows. With market shares, half the GMM objective stands in for the log-likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import chdtri

from torchproxy.estimation.optimize.newton import Vector
from torchproxy.training.newton import FreeLoadings, Solved

WEAKEST = 1.0
"""The loadings count as free under this penalty, which only keeps those of rare products finite."""

_STRONGEST = 1e4
_CHANCE = 0.01
_NEAR_ENOUGH = 0.1
"""The search stops when the loss has risen by what is allowed, to within this part of it."""

_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Chosen:
    """``solved`` is None if the starting proxies are not rejected either.

    Attributes:
        gain: An estimate of the held-out gain over the starting proxies: of free loadings, if those were kept.
        path: Every solution that was tried.
        starts: As in ``Fit``.
    """

    solved: Solved | None
    gain: float
    path: list[Solved]
    starts: tuple[float, ...]


def choose_penalty(problem: FreeLoadings, untuned_loss: float, starts: int, seed: int) -> Chosen:
    free, gaps = problem.best(WEAKEST, starts, seed)
    freedom = _Quadratic(problem, free).freedom(WEAKEST)
    allowed = float(chdtri(max(freedom, 1.0), _CHANCE)) / 2
    if untuned_loss - free.loss <= allowed:
        return Chosen(None, untuned_loss - free.loss - freedom, [free], gaps)
    path = [free]
    accepted = free
    ceiling = _STRONGEST
    for _ in range(_ROUNDS):
        penalty = _Quadratic(problem, path[-1]).penalty_for(free.loss + allowed, accepted.penalty, ceiling)
        path.append(problem.solve(penalty, accepted.point.position, near=True))
        rise = (path[-1].loss - free.loss) / allowed
        if rise > 1 + _NEAR_ENOUGH:
            ceiling = penalty
            continue
        accepted = path[-1]
        if rise >= 1 - _NEAR_ENOUGH:
            break
    gain = untuned_loss - accepted.loss - _Quadratic(problem, accepted).freedom(accepted.penalty)
    return Chosen(accepted, gain, path, gaps)


class _Quadratic:
    """The loss near a solution, with the model's own parameters concentrated out, along its principal axes."""

    def __init__(self, problem: FreeLoadings, solved: Solved) -> None:
        point = solved.point
        known = problem.known
        unit = problem.stiffness[-1]
        assert point.curvature is not None
        own = point.curvature[:known, :known]
        crossed = point.curvature[:known, known:]
        values, axes = eigh(point.curvature[known:, known:] - crossed.T @ np.linalg.pinv(own, hermitian=True) @ crossed)
        self._curvature: Vector = values.clip(min=0) / unit  # An exact Hessian need not be definite here.
        self._change: Vector = point.position[known:] @ axes * unit**0.5
        self._solved = solved

    def freedom(self, penalty: float) -> float:
        """The effective number of parameters that tuning adds."""
        return float((self._curvature / (self._curvature + penalty)).sum())

    def penalty_for(self, loss: float, low: float, high: float) -> float:
        """The penalty strictly between the bounds that would give this loss, or else their middle."""

        def excess(log_penalty: float) -> float:
            penalty = math.exp(log_penalty)
            before = self._solved.penalty
            step = self._change * (before - penalty) / (self._curvature + penalty)
            # At a solution the loss falls along the change as fast as its penalty rises.
            return self._solved.loss - float(before * self._change @ step - self._curvature @ step**2 / 2) - loss

        bounds = math.log(low), math.log(high)
        if excess(bounds[0]) >= 0 or excess(bounds[1]) <= 0:
            return min(math.sqrt(low * high), 8 * low)
        return math.exp(brentq(excess, *bounds, xtol=0.01))
