"""Whether one step from a fit is enough, judged by the score and the information that the step needs anyway."""

import math

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor
from torch.nn.functional import normalize

from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.inference.centre import Recentring, composite_of
from torchproxy.inference.choices.estimator import ChoiceEstimator
from torchproxy.inference.estimator import DebiasedEstimator, WhitenedEstimator
from torchproxy.inference.identified import complement, embed
from torchproxy.inference.solvers import Whitened
from torchproxy.training.evidence import log_evidence

_LEVEL = 0.01
"""Of LM1's chi-squared test. The paper's own threshold passes fits whose intervals cover half of the time."""

_EVIDENCE = 2.0
"""A little under what moves the loadings, since the evidence is only foreseen here."""

_MOST_DIRECTIONS = 1000
"""With more, foreseeing the evidence would cost a noticeable part of the correction."""

_PENALTIES = 100
_BEYOND = 100.0
"""So many penalties are tried, from this factor below the least curvature to this factor above the most."""

_WEAK_TASTE = 0.25
"""A standard deviation of utility."""

_NO_CHANGE = 1e-7


def is_enough(fit: Fit, estimator: DebiasedEstimator) -> bool:
    """LM1 must be within chance, and so must the evidence for other loadings, which has more power against those."""
    statistic, freedom = estimator.score_test
    if statistic > chdtri(freedom, _LEVEL):
        return False
    if not fit.proxies.shape[1] or estimator.dim > _MOST_DIRECTIONS or (whitened := _whitened(estimator)) is None:
        return True
    basis, score = whitened
    # The statistic allows for weights, clusters and pairs, which the information does not.
    score = normalize(score, dim=0) * (statistic / freedom * estimator.dim) ** 0.5
    _, errors, axes = torch.linalg.svd(_beyond_proxies(fit, basis), full_matrices=False)
    if not (moves := errors > _NO_CHANGE * errors[:1]).any():
        return True
    curvature = errors[moves].numpy() ** -2
    squared_slopes = (axes[moves] @ score).numpy() ** 2 * curvature
    penalties = np.geomspace(curvature.min() / _BEYOND, curvature.max() * _BEYOND, _PENALTIES)
    return max(log_evidence(curvature, squared_slopes, penalty) for penalty in penalties) <= _EVIDENCE


def misfit(recentring: Recentring, estimator: DebiasedEstimator) -> tuple[str, ...]:
    """A caution if the step from the new centre is still long, and no prior's pull explains that."""
    statistic, freedom = estimator.score_test
    if math.isfinite(recentring.penalty) or statistic <= chdtri(freedom, _LEVEL):
        return ()
    return (
        f"Even from the best point the step is longer than chance allows: its statistic is {statistic:.0f}, on "
        f"{freedom:.0f} degrees of freedom. The model or its instruments do not fit the data, so doubt these values.",
    )


def is_blind(fit: Fit, estimator: DebiasedEstimator) -> bool:
    """Whether a taste is so weak that its proxy may miss the attribute altogether, which the score would not show.

    A large catalogue's rank is meant to have tastes to spare, so there all of them must be weak.
    """
    loadings = composite_of(fit).loadings.detach()
    if not fit.data.outside_option:
        loadings = loadings - loadings.mean(0)
    is_weak = torch.linalg.svdvals(loadings) < _WEAK_TASTE * len(loadings) ** 0.5
    return bool(is_weak[:1].any() if estimator.method == "regularised" else is_weak.any())


def _whitened(estimator: DebiasedEstimator) -> tuple[Tensor, Tensor] | None:
    """Directions of the composite parameter whose information is the identity, and the score. None with a ridge."""
    if isinstance(estimator, WhitenedEstimator):
        return estimator.basis, estimator.score
    assert isinstance(estimator, ChoiceEstimator)
    if not isinstance(solver := estimator.solver, Whitened):
        return None
    return embed(len(estimator.vector), estimator.free, solver.basis), estimator.total @ solver.basis


def _beyond_proxies(fit: Fit, basis: Tensor) -> Tensor:
    """What each direction does to the loadings that no stretching of the proxies, or common shift, could do."""
    proxies = proxy_tensor(fit.proxies)
    level = proxies.new_ones(len(proxies), int(not fit.data.outside_option))
    mixes = fit._model.specification.covariance == "full"
    changes = [
        complement(torch.cat([level, proxies if mixes else proxies[:, column, None]], 1)).T @ basis[entries]
        for column, entries in enumerate(composite_of(fit).positions().loadings.T)
    ]
    return torch.cat(changes)
