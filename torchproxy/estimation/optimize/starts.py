"""Several starts for an optimiser, since neither objective is concave."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, NumericalError, held_warnings, warn
from torchproxy.estimation.estimator import Estimator
from torchproxy.estimation.reports import SAME_OPTIMUM, is_lone
from torchproxy.estimation.result import Fit
from torchproxy.estimation.start import scale_start
from torchproxy.models.integration.selector import RANGE_IN_SD

_CHEAP_WORK = 4_000_000
"""Rows times products times nodes. One more start then takes about a second."""

_LOG_UNIT = 4.0
"""A lognormal coefficient is scattered this much less, since a wide one needs a huge rule."""

_FEW_CELLS = 12_000
"""With one choice a person or with market shares, more rows times products than this seldom leave a second optimum."""


def is_cheap(fit: Fit) -> bool:
    cells = len(fit.data) * len(fit.proxies)
    panel = isinstance(fit.data, ChoiceData) and fit.data.n_people < len(fit.data)
    return cells * fit.integration.nodes <= _CHEAP_WORK and (panel or cells <= _FEW_CELLS)


def scattered(task: Estimator[Any, Any]) -> Iterator[dict[str, float]]:
    """Random starts for the covariances, each moving utility by about one. There are none for a plain logit."""
    names = np.array(task.parameter_map.names)[task.parameter_map.is_scale.numpy()].tolist()
    if not names:
        return
    spec = task.model.specification
    units = task.selector.ranges.numpy() / RANGE_IN_SD
    units[[spec.random.index(name) for name in spec.signs]] = _LOG_UNIT
    proxies = proxy_tensor(task.proxies).numpy()
    centred = proxies - proxies.mean(0) * (not task.data.outside_option)
    usual, transform = task.parameter_map.free_scales(*scale_start(task.model, units, centred))
    random = np.random.default_rng(6)
    while True:
        yield dict(zip(names, usual + transform @ random.standard_normal(len(usual)), strict=True))


def best_of_starts(
    task: Estimator[Any, Any], run: Callable[[dict[str, float] | None], Fit], count: Callable[[Fit], range]
) -> tuple[Fit, tuple[float, ...]]:
    """The best fit, and how far each start ended behind it.

    ``run(None)`` is the first start. From its fit, ``count`` gives the numbers of starts at which the search may end.
    It goes past the first of those only while one start alone has reached the best. Only that fit's warnings are given.
    """
    with held_warnings() as said:
        best = run(None)
    losses = [_loss(task, best)]
    allowed = count(best)

    def gaps() -> tuple[float, ...]:
        return behind(losses, _loss(task, best), _noise(task, best))

    for start in islice(scattered(task), allowed[-1] - 1):
        if len(losses) in allowed and not is_lone(gaps()):
            break
        try:
            with held_warnings() as again:
                fit = run(start)
        except (InputError, NumericalError):  # The first start has shown that the input is sound.
            losses.append(math.inf)
            continue
        losses.append(_loss(task, fit))
        if losses[-1] < _loss(task, best) - max(SAME_OPTIMUM, _noise(task, fit)):
            best, said = fit, again
    for message in said:
        warn(message)
    return best, gaps()


def behind(losses: Sequence[float], best: float, noise: float = 0.0) -> tuple[float, ...]:
    """Each start's loss less the best, and zero within the noise."""
    if len(losses) < 2 or not math.isfinite(best):
        return ()
    return tuple(loss - best if loss - best > max(SAME_OPTIMUM, noise) else 0.0 for loss in losses)


def _noise(task: Estimator[Any, Any], fit: Fit) -> float:
    return 2 * fit.integration.objective_error / task.objective_unit


def _loss(task: Estimator[Any, Any], fit: Fit) -> float:
    return fit.objective / task.objective_unit if fit.converged else math.inf
