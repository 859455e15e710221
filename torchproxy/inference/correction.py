"""``correct``."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.errors import InputError, warn
from torchproxy.estimation.result import Fit
from torchproxy.inference.averagers import Own, as_counterfactual, averager
from torchproxy.inference.averaging import Averager, Function, check_derivative, labels_of, ratio
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.expand import expand
from torchproxy.inference.expansion import Expansion
from torchproxy.inference.naive import plug_in
from torchproxy.inference.result import Result, standard_errors
from torchproxy.limits import most_regularised_values
from torchproxy.models.integration.rules import more_nodes
from torchproxy.progress import showing
from torchproxy.threads import quiet_numpy

_ALLOWED = {"simulated": 0.3, "loose": 0.1, "product": 0.02}
"""The integration error that a corrected value may have under each kind of rule, in standard errors."""

_RELATIVE_ERROR = 1e-4
_DIFFERENCE = 0.05
"""The part of the correction's step that a central difference takes. Single precision rules out a smaller one."""

_MOST_WORK = 1e14
"""Multiplications that take hours."""

_ABSOLUTE_ERROR = 1e-9


@quiet_numpy()
@showing("Correcting")
def correct(fit: Fit, counterfactual: Function, *, method: str = "auto", se: bool = True) -> Result:
    """Estimate a counterfactual, remove its first-order bias from imperfect proxies, and give standard errors.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        counterfactual: A built-in such as ``SecondChoice()``, or your own torch function of a ``Demand``
            that returns a value, a dict of values or ``Labelled`` values for each consumer or market.
        method: ``"exact"`` is the paper's estimator. ``"regularised"`` is an extension for individual choices in
            large catalogues. ``"auto"`` takes that only where the paper's is too costly or singular.
            ``Result.method`` says which was used.
        se: If False, individual choices get corrected values alone, at a cost that does not grow with their number.
    """
    asked = as_counterfactual(counterfactual)

    def try_on_a_few_rows(demands: ChoiceDemands) -> None:
        if type(asked).prepare in (Counterfactual.prepare, Own.prepare):  # Others must first see all the data.
            labels_of(asked.prepare(demands.sample), demands)

    with torch.inference_mode(False):
        expansion = expand(fit, method, try_on_a_few_rows)
        if not se:
            return _without_errors(fit, asked, expansion)
        if isinstance(asked, Own):
            check_derivative(asked.function, expansion)
        while True:
            result, holds = _correct(fit, asked, expansion)
            finer = None if holds else expansion.refined()
            if finer is None:
                break
            expansion = finer
    if not holds and not (integration := fit.model.integration).fixed:
        warn(
            f"A finer integration rule changes a corrected value by up to {result.integration_error:.2g}. "
            f"To go further, use tp.Integration(max_nodes={more_nodes(integration):_})."
        )
    return result


def _correct(fit: Fit, counterfactual: Counterfactual, expansion: Expansion) -> tuple[Result, bool]:
    """The result, and whether its integration error is small beside its standard errors."""
    regularised = expansion.method == "regularised"
    averaging = averager(counterfactual, expansion.demands, quick=regularised)
    if regularised:
        _refuse_too_many(averaging)
    found = averaging.average(expansion)
    adjustment = expansion.adjust(found.gradient, averaging.demands.by_unit(found.deviations))
    corrected = found.mean + adjustment.shift
    se = standard_errors(adjustment.root)
    error = (averaging.integration_error()[found.applies] + adjustment.error).abs()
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
        method=expansion.method,
        counterfactual=counterfactual,
    )
    rule = "simulated" if expansion.simulated else "loose" if fit.model.integration.loose else "product"
    excess = error / (_ALLOWED[rule] * se + _RELATIVE_ERROR * found.mean.abs() + _ABSOLUTE_ERROR)
    # Sobol errors are random, so the largest of thousands says little about the rule.
    return result, bool((excess.square().mean() if regularised else excess.max()) <= 1)


def _refuse_too_many(averaging: Averager) -> None:
    demands = averaging.demands
    values = len(averaging.labels)
    assert isinstance(demands, ChoiceDemands)
    size = len(demands.vector)
    if values > most_regularised_values(size) or averaging.gradient_work() > _MOST_WORK:
        raise InputError(
            f"Standard errors for {values:,} values are out of reach with {size:,} parameters and "
            f"{len(demands.system.batch):,} choices. Ask about fewer products or about groups of them, or take the "
            "values alone from tp.correct(..., se=False) or tp.naive."
        )


def _without_errors(fit: Fit, counterfactual: Counterfactual, expansion: Expansion) -> Result:
    """Every corrected value is one directional derivative, along the step that the score calls for."""
    if not isinstance(expansion.demands, ChoiceDemands):
        raise InputError(
            "se=False is for individual choices. With market shares the standard errors cost nothing more."
        )
    averaging = averager(counterfactual, expansion.demands, quick=expansion.method == "regularised")
    labels, naive, applies = plug_in(averaging, expansion.flats)
    step = _DIFFERENCE * expansion.move(pad(expansion.score, (0, len(expansion.flats))))
    after, before = (ratio(*averaging.totals(expansion.vector + own))[applies] for own in (step, -step))
    corrected = naive + (after - before) / (2 * _DIFFERENCE)

    def refuse() -> Iterator[Tensor]:
        raise InputError("This result has no standard errors. Leave out se=False.")

    return Result(
        _labels=labels,
        _naive=naive,
        _corrected=corrected,
        _se=torch.full_like(naive, torch.nan),
        _projected=counterfactual.project(corrected, labels),
        _influence=refuse,
        _root=refuse,
        _units=expansion.units,
        fit=fit,
        integration_error=float(averaging.integration_error()[applies].abs().max()),
        description=counterfactual.describe(),
        method=expansion.method,
        counterfactual=counterfactual,
    )
