"""Learn the prior's variance in a small model, by Newton's method and Laplace's approximation to the evidence.

Each change in a loading has the prior variance ``1 / penalty``. Along the principal axes of the loss, with curvatures
``h`` and slopes ``b`` at the starting proxies, the log evidence over those proxies is::

    sum(b^2 / (h + penalty) - log(1 + h / penalty)) / 2

A few products say little about a variance, and standard errors run small at loadings that follow the noise. So the
variance is the least that the evidence does not reject. That is zero for true proxies, and tends to the maximum as
products are added. With market shares, half the GMM objective stands in for the log-likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import ndtri

from torchproxy.estimation.optimize.newton import Vector
from torchproxy.progress import showing
from torchproxy.threads import quiet_numpy
from torchproxy.training.newton import FreeLoadings, Solved

WEAKEST = 1.0
"""The loadings count as free under this penalty, which only keeps those of rare products finite."""

_LOG_PENALTIES = np.linspace(math.log(WEAKEST), math.log(1e8), 200)
_MARGIN = float(ndtri(0.99)) ** 2 / 2
"""The log evidence that a one-sided likelihood-ratio test at 1% allows."""


@dataclass(frozen=True, eq=False)
class Learned:
    """``solved`` is None if the evidence does not reject the starting proxies.

    Attributes:
        gain: An estimate of the held-out gain over the starting proxies: of free loadings, if those were kept.
        starts: As in ``Fit``.
    """

    problem: FreeLoadings
    free: Solved
    solved: Solved | None
    gain: float
    starts: tuple[float, ...]


@quiet_numpy()
@showing("Learning the prior")
def learn_prior(problem: FreeLoadings, untuned: float, starts: int, seed: int = 0) -> Learned:
    """``untuned`` is the least loss at the starting proxies."""
    free, gaps = problem.best(WEAKEST, starts, seed)
    curvature, change = _principal_axes(problem, free)
    penalty = _least_variance(curvature, change, untuned + free.outcome.point.value)
    solved = None if penalty is None else problem.solve(penalty, free.point.position, near=True)
    effective_parameters = float((curvature / (curvature + (penalty or WEAKEST))).sum())
    return Learned(problem, free, solved, untuned - (solved or free).loss - effective_parameters, gaps)


def log_evidence(curvature: Vector, squared_slopes: Vector, penalty: float) -> float:
    return float((squared_slopes / (curvature + penalty) - np.log1p(curvature / penalty)).sum()) / 2


def _least_variance(curvature: Vector, change: Vector, gain: float) -> float | None:
    """Its penalty, or None for a variance of zero. Free loadings make ``change``, and ``gain`` net of their penalty."""
    if gain <= _MARGIN:
        return None
    fitted = (curvature + WEAKEST) * change**2
    fitted *= gain / fitted.sum()  # The loss is not quadratic all the way back to the start, so its true rise is used.

    def evidence(log_penalty: float) -> float:
        return log_evidence(curvature, 2 * fitted * (curvature + WEAKEST), math.exp(log_penalty))

    values = np.array([evidence(each) for each in _LOG_PENALTIES])
    least = values.max() - _MARGIN
    if least <= max(values[-1], 0):
        return None
    last = np.flatnonzero(values >= least)[-1]
    return math.exp(brentq(lambda each: evidence(each) - least, *_LOG_PENALTIES[last : last + 2]))


def _principal_axes(problem: FreeLoadings, solved: Solved) -> tuple[Vector, Vector]:
    """The loss's curvatures, with the model's own parameters concentrated out, and the change along their axes."""
    point = solved.point
    known = problem.known
    unit = problem.penalty_hessian[-1]
    assert point.curvature is not None
    block = point.curvature[:known, :known]
    crossed = point.curvature[:known, known:]
    values, axes = eigh(point.curvature[known:, known:] - crossed.T @ np.linalg.pinv(block, hermitian=True) @ crossed)
    # An exact Hessian need not be definite here.
    return values.clip(min=0) / unit, point.position[known:] @ axes * unit**0.5
