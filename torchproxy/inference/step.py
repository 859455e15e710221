"""The paper's single step, from a fit's own estimates."""

from dataclasses import replace
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError, InputError, kept_cautions, warn
from torchproxy.estimation.leverage import TOO_FEW
from torchproxy.estimation.result import Fit
from torchproxy.inference.averagers import UserFunction, averager
from torchproxy.inference.averaging import CounterfactualMean, check_derivative, labels_of, ratio
from torchproxy.inference.bias import BiasCorrection
from torchproxy.inference.choices.accuracy import small_move, sufficient_rule
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.estimator import ChoiceEstimator
from torchproxy.inference.estimator import DebiasedEstimator, WhitenedEstimator
from torchproxy.inference.methods import estimator_of, settled
from torchproxy.inference.naive import plug_in
from torchproxy.inference.probabilities import are_probabilities, projected, step_weight
from torchproxy.inference.ratios import divisors_of
from torchproxy.inference.result import Result
from torchproxy.limits import most_regularised_values
from torchproxy.models.integration.rules import more_nodes
from torchproxy.progress import warn_if_long

_ALLOWED = {"simulated": 0.3, "loose": 0.1, "product": 0.02}
"""The integration error that a corrected value may have under each kind of rule, in standard errors."""

_RELATIVE_ERROR = 1e-4
_ABSOLUTE_ERROR = 1e-9

_FEWER = (
    "Ask about fewer products or about groups of them, or take the values alone from tp.correct(..., se=False) "
    "or tp.naive."
)


def estimator_for(fit: Fit, asked: Counterfactual, method: str, se: bool) -> DebiasedEstimator:
    """The fit's estimator, after refusing any request that would waste the work to come."""

    def try_on_a_few_rows(demands: ChoiceDemands) -> None:
        if type(asked).prepare in (Counterfactual.prepare, UserFunction.prepare):  # Others must first see all the data.
            labels_of(asked.prepare(demands.sample), demands)

    if not se and not isinstance(fit.data, ChoiceData):
        raise InputError(
            "se=False is for individual choices. With market shares the standard errors cost nothing more."
        )
    estimator = estimator_of(fit, method, try_on_a_few_rows)
    if se and isinstance(asked, UserFunction):
        check_derivative(asked.function, estimator)
    if se and estimator.method == "regularised":
        values, size = len(averager(asked, estimator.demands, quick=True).labels), len(estimator.vector)
        if values > most_regularised_values(size):
            raise InputError(
                f"Standard errors for {values:,} values are out of reach with {size:,} parameters. {_FEWER}"
            )
    return estimator


def one_step(fit: Fit, asked: Counterfactual, method: str, se: bool) -> Result:
    """``corrected = naive + k' H^-1 S``, under the coarsest integration rule that is fine enough."""
    with kept_cautions() as cautions:
        estimator = estimator_of(fit, method)
        if isinstance(estimator, ChoiceEstimator):
            result, holds = _for_choices(fit, asked, estimator, se)
        else:
            result, holds = _for_markets(fit, asked, settled(estimator))
    if holds:
        result = replace(result, _slack=torch.zeros_like(result._slack))
    else:
        nodes = more_nodes(fit.model.integration)
        cautions.append(
            f"A finer integration rule changes a corrected value by up to {result.integration_error:.2g}, and the "
            f"intervals allow for that. To go further, use tp.Integration(max_nodes={nodes:_})."
        )
        warn(cautions[-1])
    return replace(result, _cautions=(*result._cautions, *cautions))


def _for_choices(fit: Fit, asked: Counterfactual, estimator: ChoiceEstimator, se: bool) -> tuple[Result, bool]:
    """The result, and whether its integration error is small. Gradients are taken under the first rule."""

    def under(refined: ChoiceEstimator) -> CounterfactualMean:
        return averager(asked, refined.demands, quick=refined.method == "regularised")

    averaging = under(estimator)
    if se:
        warn_if_long(f"Standard errors for {len(averaging.labels):,} values", averaging.gradient_work(), _FEWER)
        found = averaging.average(estimator)
        labels, naive, applies = found.labels, found.mean, found.applies
    else:
        labels, naive, applies = plug_in(averaging, estimator.null_directions)
    rule = sufficient_rule(estimator, averaging, under, partial(_is_small, fit, estimator))
    if rule.estimator is not estimator:
        naive = ratio(*rule.averaging.totals(estimator.vector))[applies]
    if se:
        correction = rule.estimator.adjust(found.gradient, averaging.demands.by_unit(found.deviations))
    else:
        # Every corrected value is one directional derivative, along the step that the score calls for.
        move, length = small_move(estimator, rule.estimator.score)
        precise = averaging.in_float64()
        after, before = (ratio(*precise.totals(estimator.vector + shift))[applies] for shift in (move, -move))
        correction = BiasCorrection((after - before) * length / 2)
    result = _result(fit, asked, estimator, labels, naive, correction, rule.error[applies])
    if se:
        result = replace(result, _divisors=divisors_of(asked, averaging, found, rule.estimator, correction.shift))
    return result, rule.holds or (se and _is_small(fit, estimator, rule.error[applies], correction.se, naive))


def _for_markets(fit: Fit, asked: Counterfactual, estimator: DebiasedEstimator) -> tuple[Result, bool]:
    while True:
        assert isinstance(estimator, WhitenedEstimator)
        averaging = averager(asked, estimator.demands, quick=False)
        found = averaging.average(estimator)
        correction = estimator.adjust(found.gradient, found.deviations)
        error = averaging.integration_error()[found.applies] + found.gradient @ estimator.score_error
        holds = _is_small(fit, estimator, error, correction.se, found.mean)
        finer = None if holds else estimator.refined()
        if finer is None:
            result = _result(fit, asked, estimator, found.labels, found.mean, correction, error)
            return replace(result, _divisors=divisors_of(asked, averaging, found, estimator, correction.shift)), holds
        estimator = finer


def _result(
    fit: Fit,
    asked: Counterfactual,
    estimator: DebiasedEstimator,
    labels: pd.Index,
    naive: Tensor,
    correction: BiasCorrection,
    error: Tensor,
) -> Result:
    if correction.reliability.unknown.all():
        raise IdentificationError(f"There are too few clusters for a standard error: {TOO_FEW}. tp.naive needs none.")
    corrected = naive + correction.shift
    distributions = asked.distributions(labels) if are_probabilities(naive) else None
    if distributions is None:
        prediction = asked.project(corrected)
    else:
        prediction = projected(naive, corrected, distributions, step_weight(*estimator.score_test))
    return Result(
        _labels=labels,
        _naive=naive,
        _corrected=corrected,
        _projected=prediction,
        _errors=correction,
        _units=estimator.units,
        _slack=error.abs(),
        _are_probabilities=distributions is not None,
        _cautions=() if estimator.caution is None else (estimator.caution,),
        fit=fit,
        integration_error=float(error.abs().max()),
        description=asked.describe(),
        method=estimator.method,
        counterfactual=asked,
    )


def _is_small(fit: Fit, estimator: DebiasedEstimator, error: Tensor, se: Tensor, values: Tensor) -> bool:
    rule = "simulated" if estimator.simulated else "loose" if fit.model.integration.loose else "product"
    excess = (error / (_ALLOWED[rule] * se + _RELATIVE_ERROR * values.abs() + _ABSOLUTE_ERROR)).abs()
    if estimator.simulated and isinstance(estimator, ChoiceEstimator):
        # Sobol errors are random, so the largest of thousands says little about the rule.
        return bool(excess.square().sum() <= excess.count_nonzero())
    return bool(excess.max() <= 1)
