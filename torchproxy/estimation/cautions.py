"""Signs that a fit rests on little, and the refusals of what is wrong for certain.

The likelihood, LM1 and LM2 can all look well beside them.
"""

from collections.abc import Mapping
from typing import TypeVar

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.data.roles import role_columns, unused_caution
from torchproxy.data.terms.columns import is_price
from torchproxy.errors import IdentificationError, InputError, listing, warn
from torchproxy.estimation.bounds import rho_at_bounds
from torchproxy.estimation.choices.feedback import needs_whole_histories, require_no_later, unseen_histories
from torchproxy.estimation.choices.groups import apart, product_groups
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.markets.strength import WEAK
from torchproxy.estimation.reports import is_lone
from torchproxy.models.base import DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import Integration
from torchproxy.models.integration.selector import RANGE_IN_SD, RuleSelector
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.nests import LARGEST_RHO

FEW_SETS = 100
_CHOICES_IN_A_SET = 20
"""With fewer, a set is more like one person's than a place's."""

LARGEST_TASTE = 4.0
"""A standard deviation of utility. Tastes then have ten times the variance of the logit error."""

_USELESS = 5.53
"""Stock and Yogo's first-stage F below which a 95% interval, with one instrument, may cover under 75% of the time."""

_TUNED_SHIFT = 0.5
"""Gradient steps bound their last rule for time, and their own noise is about this many standard errors."""

_SLIGHT_HABIT = 0.25
"""In utility."""

_PROBE_ROWS = 100

_Table = TypeVar("_Table", pd.DataFrame, pd.Series)


@torch.no_grad()
def cautions(fit: Estimates, first_stage: Mapping[str, float]) -> tuple[str, ...]:
    model = fit.model
    batch = fit.data.batch(model)
    composite = model.composite(proxy_tensor(fit.proxies))
    found = (
        not_converged(fit),
        _short_integration(fit, model),
        _lone_start(fit),
        _habit(model, fit, batch, composite),
        *unseen_histories(model, fit.data).values(),
        _no_constant(model, batch),
        _separate_groups(model, batch),
        _weak_instruments(first_stage),
        _few_sets(model, batch),
        _large_tastes(model, batch, composite),
        _rising_demand(model, batch, composite),
        _unused_nests(fit),
        _rho_at_the_top(model, composite),
        _rho_at_the_bottom(model, composite),
        _low_costs(fit),
        _no_constant_in_costs(model, batch),
    )
    return tuple(dict.fromkeys(text for text in (*kept(fit), *found) if text))


def kept(fit: Estimates) -> tuple[str, ...]:
    """The cautions that came with the data or were raised while fitting. Each was given as a warning at the time."""
    return tuple(dict.fromkeys((*fit.data.cautions, *fit.recorded)))


def require_constants(model: DemandModel, data: ChoiceData | MarketData) -> None:
    """For estimation. Values that were given or imported are the user's own, and get a caution."""
    if model.specification.supply is None and (model.absorbed or not data.outside_option):
        return
    batch = data.batch(model)
    if text := _no_constant(model, batch) or _no_constant_in_costs(model, batch):
        raise InputError(text)


def require_estimates(fit: Estimates) -> None:
    """For any result."""
    if text := not_converged(fit):
        raise IdentificationError(
            f"{text} To use its values as they are, call tp.fit_at(fit.model, fit.data, fit.proxies, fit.parameters)."
        )
    require_no_later(fit._model, fit.data)


def require_intervals(fit: Estimates, first_stage: Mapping[str, float]) -> None:
    """For the correction."""
    model = fit._model
    weakest = {name: value for name, value in first_stage.items() if value < _USELESS}
    if text := _weak_instruments(weakest) or _rho_at_the_top(model, model.composite(proxy_tensor(fit.proxies))):
        raise IdentificationError(f"{text} tp.naive gives the fit's own values, without intervals.")


def shown(cautions: tuple[str, ...], result: _Table) -> _Table:
    """A pandas result cannot print them, so it holds them in its ``attrs`` and they are given as warnings."""
    for text in cautions:
        warn(text)
    if cautions:
        result.attrs["cautions"] = cautions
    return result


def not_converged(fit: Estimates) -> str | None:
    if fit.status != "failed":
        return None
    cause = fit.message.removeprefix("NOT converged, ").rstrip(".")
    advice = "" if "max_nodes" in cause else " Try a larger max_iterations, other starting values or a simpler model."
    if cause.startswith("in "):  # It was imported.
        advice = " Fit it there again, with more iterations, more draws or other starting values."
    return f"The fit did not converge, so its values are not estimates: {cause}.{advice}"


def _short_integration(fit: Estimates, model: DemandModel) -> str | None:
    report = fit.integration
    is_bounded = fit.tuning is not None and fit.descent is not None and model.integration == Integration()
    if fit.status == "failed" or report.holds(model.integration) or (is_bounded and report.shift <= _TUNED_SHIFT):
        return None
    return f"{report.shortfall(model.integration)}."


def _lone_start(fit: Estimates) -> str | None:
    if not is_lone(fit.starts):
        return None
    return f"Only one of {len(fit.starts)} starts reached the best optimum, so there may be a better one. Raise starts."


def _habit(model: DemandModel, fit: Estimates, batch: ChoiceBatch | MarketBatch, composite: Composite) -> str | None:
    spec = model.specification

    def matters(name: str) -> bool:
        if name not in spec.variables or name in spec.random:
            return True
        column = spec.columns.index(name)
        return abs(_mean_slope(model, batch, composite, column)) * batch.ranges[column] > _SLIGHT_HABIT

    if not (habits := list(filter(matters, needs_whole_histories(model, fit.data)))):
        return None
    return (
        f"Column {listing(habits)} follows earlier choices. The estimates allow for that, but a counterfactual is for "
        "one choice, by someone with that past and the population's tastes. For a person's own, use predict's history."
    )


def _no_constant(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> str | None:
    if model.absorbed or not batch.outside_option:
        return None
    count = len(model.specification.variables)
    if isinstance(batch, ChoiceBatch):
        choice_sets = batch.distinct().rows.choice_sets
        values = choice_sets.variables[choice_sets.option < len(model.products), :count]
    else:
        values = batch.variables[:, :-1, :count][batch.offered]
    if count in dependent_columns(pad(values, (0, 1), value=1.0)):
        return None
    return (
        "The model has an outside option but no constant, so its coefficients must also explain how many buy at all, "
        "and are likely to be biased. Add the variable '1'. If you mean it to be zero, add fixed={'1': 0} too."
    )


def _no_constant_in_costs(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> str | None:
    supply = model.specification.supply
    if supply is None or supply.effects or not isinstance(batch, MarketBatch) or batch.cost_variables is None:
        return None
    if len(supply.variables) in dependent_columns(pad(batch.cost_variables[batch.offered], (0, 1), value=1.0)):
        return None
    return (
        "Costs have no constant, so the price coefficient must also explain their level, and is likely to be biased. "
        "Add '1' to costs. If you mean it to be zero, add fixed={'cost.1': 0} too."
    )


def _low_costs(fit: Estimates) -> str | None:
    if (supply := fit.model.specification.supply) is None:
        return None
    costs = fit.mean_utilities["cost"]
    if not (count := int((costs < (supply.floor or 0.0)).sum())):
        return None
    what = "negative" if supply.floor is None else f"below the floor of {supply.floor:.3g}, and was raised to it,"
    return (
        f"The implied marginal cost is {what} in {count:,} of {len(costs):,} rows. Demand is too inelastic there for "
        "the prices to be optimal. If those are many, doubt the price coefficient, the owners or the firms' conduct."
    )


def _unused_nests(fit: Estimates) -> str | None:
    model = fit.model
    if model.specification.nests is not None:
        return None
    table = fit.data.product_columns
    used = [*table.sources(model.columns), *model.consumer_columns, *model.absorbed]
    return next(
        (unused_caution(*pair) for pair in role_columns(table.table, None, used, False) if pair[0] == "nest"), None
    )


def _rho_at_the_top(model: DemandModel, composite: Composite) -> str | None:
    found = rho_at_bounds(model.specification, composite)
    if not (high := [name for name, value in found.items() if value > LARGEST_RHO / 2]):
        return None
    return (
        f"{listing(high)} is at or past its upper bound of {LARGEST_RHO}. Products in a nest are then almost perfect "
        "substitutes, and neither the correction nor its intervals hold. Try other nests, hold it with fixed= or, with "
        "market shares, add instruments for the shares within nests."
    )


def _rho_at_the_bottom(model: DemandModel, composite: Composite) -> str | None:
    found = rho_at_bounds(model.specification, composite)
    if not (low := [name for name, value in found.items() if value < LARGEST_RHO / 2]):
        return None
    return (
        f"{listing(low)} is at or past its lower bound of 0. The data shows no more substitution within that nest than "
        "outside it."
    )


def _separate_groups(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> str | None:
    groups = product_groups(model, batch) if isinstance(batch, ChoiceBatch) else None
    if groups is None:
        return None
    members = next(row for row in groups if len(row[row >= 0].unique()) > 1)
    first = int((members >= 0).nonzero()[0])
    second = int(((members >= 0) & (members != members[first])).nonzero()[0])
    return f"{apart(model, first, second)} Any value that compares such groups is arbitrary."


def _weak_instruments(first_stage: Mapping[str, float]) -> str | None:
    if not (weak := [f"{value:.1f} for {name!r}" for name, value in first_stage.items() if value < WEAK]):
        return None
    return (
        f"The instruments are weak: the first-stage F is {', '.join(weak)}, and should be over {WEAK}. Estimates lean "
        "toward least squares, and intervals are too narrow, corrected or not. Use fewer and stronger instruments."
    )


def _few_sets(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> str | None:
    """Without a person's other choices, substitution shows only in how shares differ between choice sets."""
    has_tastes = model.rank or model.specification.random or model.specification.nests
    if not isinstance(batch, ChoiceBatch) or not has_tastes or batch.repeated or batch.counts is not None:
        return None
    choice_sets = batch.distinct().rows.choice_sets
    # Equal sets get equal sums of these arbitrary numbers, and no others do.
    generator = torch.Generator().manual_seed(0)
    codes = torch.rand(batch.n_options, 1 + choice_sets.variables.shape[1], dtype=torch.float64, generator=generator)
    sets = len(
        choice_sets.sum((codes[choice_sets.option] * pad(choice_sets.variables, (1, 0), value=1.0)).sum(1)).unique()
    )
    if sets > min(FEW_SETS, len(batch) / _CHOICES_IN_A_SET):
        return None
    return (
        f"Substitution rests on little: each person made one choice, and there {'is' if sets == 1 else 'are'} only "
        f"{sets} different choice set{'s' * (sets > 1)}. Unless people got their sets at random, any difference in "
        "tastes between those groups is mistaken for substitution. Repeated or second choices would show it directly."
    )


def _large_tastes(model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite) -> str | None:
    spec = model.specification
    loadings = pad(composite.loadings, (0, 0, 0, int(batch.outside_option)))
    by_variable = (
        composite.scales.norm(dim=1) * RuleSelector.measure(spec, model.integration, batch).ranges / RANGE_IN_SD
    )
    normal = [name not in spec.signs for name in spec.random]
    variance = (loadings - loadings.mean(0)).square().sum(1).mean() + by_variable[normal].square().sum()
    if variance <= LARGEST_TASTE**2:
        return None
    return (
        f"The tastes are implausibly large: they move a typical product's utility by {float(variance.sqrt()):.1f}, "
        "where the logit error moves it by 1.3. The model may be using them to fit something else, such as differences "
        "between places or habit. Check its substitution against second choices."
    )


def _rising_demand(model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite) -> str | None:
    spec = model.specification
    for column, name in enumerate(spec.columns):
        reached = [column, *(term.column for term in spec.terms.using(column))]
        given = any(spec.columns[column] in spec.signs or spec.columns[column] in spec.held for column in reached)
        if is_price(name) and not given and (slope := _mean_slope(model, batch, composite, column)) > 0:
            return (
                f"Demand rises with {name!r}: its mean coefficient is {slope:.3g}. Price may stand in for quality or "
                "season, so elasticities, welfare and substitution can all be wrong. Add controls or instruments."
            )
    return None


def _mean_slope(model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite, column: int) -> float:
    """The marginal utility of a column through all its terms, for the mean consumer, over what is on offer."""
    spec = model.specification
    coefficients = pad(composite.coefficients, (0, len(spec.columns) - len(composite.coefficients)))
    demographics, columns = spec.interaction_columns
    shifts = _mean_consumer(batch)[demographics] * composite.interactions
    coefficients = coefficients.index_add(0, torch.tensor(columns, dtype=torch.long), shifts)
    slope = coefficients[column]
    if terms := spec.terms.using(column):
        rows = batch.thinned(_PROBE_ROWS).dense() if isinstance(batch, ChoiceBatch) else batch
        offered = rows.available[:, : len(spec.products)]
        slopes = spec.terms.slopes(rows.variables[:, : len(spec.products)], offered, column)
        for term, term_slope in zip(terms, slopes, strict=True):
            slope = slope + coefficients[term.column] * term_slope[offered].mean()
    return float(slope)


def _mean_consumer(batch: ChoiceBatch | MarketBatch) -> Tensor:
    weights = batch.weight if isinstance(batch, ChoiceBatch) else batch.weights.expand(batch.demographics.shape[:2])
    return weights.flatten() @ batch.demographics.flatten(0, -2) / weights.sum()
