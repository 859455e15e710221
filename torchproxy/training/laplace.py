"""Learn the prior's variance in a small model, by Newton's method and Laplace's approximation to the evidence.

Each change in a loading has the prior variance ``1 / penalty``. Along the principal axes of the loss, with curvatures
``h`` and slopes ``b`` at the starting proxies, the log evidence over those proxies is::

    sum(b^2 / (h + penalty) - log(1 + h / penalty)) / 2

A few products say little about a variance, and standard errors run small at loadings that follow the noise. So the
variance is the least that the evidence does not reject. That is zero for true proxies, and tends to the maximum as
products are added. With market shares, half the GMM objective stands in for the log-likelihood.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import ndtri

from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.optimize.newton import Vector
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY, Tuned
from torchproxy.models.markets.model import BLP
from torchproxy.progress import showing
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.threads import quiet_numpy
from torchproxy.training.fixed_penalty.exact import exact_fit, loadings_problem, named_values, number_of_starts
from torchproxy.training.newton import FreeLoadings, Solved
from torchproxy.training.settings import Tuning

WEAKEST = 1.0
"""The loadings count as free under this penalty, which only keeps those of rare products finite."""

_LOG_PENALTIES = np.linspace(math.log(WEAKEST), math.log(1e8), 200)
_MARGIN = float(ndtri(0.99)) ** 2 / 2
"""The log evidence that a one-sided likelihood-ratio test at 1% allows."""

_STEPS = 100


@dataclass(frozen=True, eq=False)
class _Chosen:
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


def tune_by_newton(frozen: Fit, network: ProxyNetwork, tuning: Tuning) -> Fit:
    """Nobody is held out. The network is left at the tuned proxies."""
    chosen = _choose(frozen, network, tuning, number_of_starts(tuning, frozen))
    final = frozen
    solved = chosen.solved
    if solved is not None:
        model, proxies = chosen.problem.finish(solved)
        network.head.shift(network.frozen_embeddings, proxies - network.start)
        start = named_values(model, frozen)
        final = exact_fit(frozen.model, frozen.data, network.freeze().to_frame(), start=start, gmm=frozen.gmm)
    path = [each for each in (chosen.free, solved) if each is not None]
    tuned = Tuned(
        network.freeze(),
        pd.DataFrame([(each.penalty, -1, 1, each.loss, math.nan) for each in path], columns=HISTORY),
        frozen.proxies,
        epochs=int(solved is not None),
        penalty=path[-1].penalty,
        held_out_gain=chosen.gain,
        gain_over_logit=_gain_over_logit(frozen) + chosen.gain * (solved is not None),
        by_rule=True,
    )
    return replace(final, tuning=tuned, starts=chosen.starts)


def learned_penalty(frozen: Fit, network: ProxyNetwork, tuning: Tuning) -> float:
    """For training with Adam. If the starting proxies are not rejected, held-out data alone is left to judge."""
    solved = _choose(frozen, network, tuning, starts=1).solved
    return WEAKEST if solved is None else float(f"{solved.penalty:.2g}")


@quiet_numpy()
@showing("Learning the prior")
def _choose(frozen: Fit, network: ProxyNetwork, tuning: Tuning, starts: int) -> _Chosen:
    steps = (tuning.max_epochs if tuning.optimizer == "newton" else None) or _STEPS
    problem = loadings_problem(frozen, network, steps)
    untuned = problem.loss_at(problem.position_of(frozen.model))
    free, gaps = problem.best(WEAKEST, starts, tuning.seed)
    curvature, change = _principal_axes(problem, free)
    penalty = _least_variance(curvature, change, untuned + free.outcome.point.value)
    solved = None if penalty is None else problem.solve(penalty, free.point.position, near=True)
    effective_parameters = float((curvature / (curvature + (penalty or WEAKEST))).sum())
    return _Chosen(problem, free, solved, untuned - (solved or free).loss - effective_parameters, gaps)


def _least_variance(curvature: Vector, change: Vector, gain: float) -> float | None:
    """Its penalty, or None for a variance of zero. Free loadings make ``change``, and ``gain`` net of their penalty."""
    if gain <= _MARGIN:
        return None
    fitted = (curvature + WEAKEST) * change**2
    fitted *= gain / fitted.sum()  # The loss is not quadratic all the way back to the start, so its true rise is used.

    def evidence(log_penalty: float) -> float:
        penalty = math.exp(log_penalty)
        return float((fitted * (curvature + WEAKEST) / (curvature + penalty) - np.log1p(curvature / penalty) / 2).sum())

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


def _gain_over_logit(frozen: Fit) -> float:
    """The gain in the fit, less the number of parameters that bought it."""
    model = frozen.model
    data = frozen.data
    loss = float(model.loss(data.batch(model), proxy_tensor(frozen.proxies)))
    if isinstance(model, BLP) and isinstance(data, MarketData) and model.specification.supply is None:
        # Its loss concentrates out all that a plain logit has.
        plain = model.plain().for_data(data).requires_grad_(False)
        count = len(plain.specification.variables) - len(plain.specification.fixed)
        return float(plain.loss(data.batch(plain))) - loss - (len(frozen.parameters) - count)
    logit = exact_fit(model.plain(), data, None)
    return float(logit.model.loss(data.batch(logit.model))) - loss - (len(frozen.parameters) - len(logit.parameters))
