"""``correct``."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual, Sample
from torchproxy.counterfactuals.demand import Demand
from torchproxy.errors import InputError, warn
from torchproxy.estimation.result import Fit
from torchproxy.inference.averaging import Function, average, check_derivative, mean_over
from torchproxy.inference.expand import expand
from torchproxy.inference.expansion import Expansion
from torchproxy.inference.result import Result, standard_errors
from torchproxy.models.integration import more_nodes

_PROBE_ROWS = 400


@dataclass(frozen=True)
class _Own(Counterfactual):
    """A user's function."""

    function: Function

    def prepare(self, sample: Sample) -> Function:
        return self.function

    def describe(self) -> str:
        return "Your own counterfactual."


def correct(fit: Fit, counterfactual: Function) -> Result:
    """Estimate a counterfactual, remove its first-order bias from imperfect proxies, and give standard errors.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        counterfactual: A built-in such as ``SecondChoice()``, or your own torch function of a ``Demand``
            that returns a value, a dict of values or ``Labelled`` values for each consumer or market.
    """
    if isinstance(counterfactual, type) or not callable(counterfactual):
        raise InputError(
            f"A counterfactual is an object such as tp.SecondChoice() or a function, not {counterfactual!r}."
        )
    with torch.inference_mode(False):
        expansion = expand(fit)
        if not isinstance(counterfactual, Counterfactual):
            check_derivative(counterfactual, expansion)
            counterfactual = _Own(counterfactual)
        while True:
            result, holds = _correct(fit, counterfactual, expansion)
            finer = None if holds else expansion.refined()
            if finer is None:
                break
            expansion = finer
    if not holds and not fit.model.integration.fixed:
        warn(
            f"A finer integration rule changes a corrected value by up to {result.integration_error:.2g}. "
            f"To go further, use tp.Integration(max_nodes={more_nodes(fit.model.integration):_})."
        )
    return result


def _correct(fit: Fit, counterfactual: Counterfactual, expansion: Expansion) -> tuple[Result, bool]:
    """The result, and whether its integration error is small beside its standard errors."""
    vector = expansion.vector

    def sample() -> Iterator[tuple[Demand, Tensor]]:
        return ((part.demand(vector), part.weights) for part in expansion.parts(1))

    function = counterfactual.prepare(sample)
    found = average(function, expansion, built_in=not isinstance(counterfactual, _Own))
    adjustment = expansion.adjust(found.gradient, found.deviations)
    corrected, se = found.mean + adjustment.shift, standard_errors(adjustment.root)
    coarse, fine = (mean_over(function, expansion.probe(finer, _PROBE_ROWS), vector) for finer in (False, True))
    error = ((fine - coarse)[found.applies] + found.gradient @ expansion.score_error).abs()
    result = Result(
        _labels=found.labels,
        _naive=found.mean,
        _corrected=corrected,
        _se=se,
        _projected=counterfactual.project(corrected, found.labels),
        _influence=adjustment.influence,
        _root=adjustment.root,
        _units=expansion.units,
        fit=fit,
        integration_error=float(error.max()),
        description=counterfactual.describe(),
    )
    allowed = (
        (0.3 if expansion.simulated else 0.1 if fit.model.integration.loose else 0.02) * se
        + 1e-4 * found.mean.abs()
        + 1e-9
    )
    return result, bool((error <= allowed).all())
