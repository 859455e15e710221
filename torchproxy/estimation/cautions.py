"""Signs that a fit rests on little. The likelihood, LM1 and LM2 can all look well beside them."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.data.roles import role_columns, unused_caution
from torchproxy.data.terms.columns import is_price
from torchproxy.errors import listing
from torchproxy.estimation.bounds import rho_at_bounds
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.markets.strength import WEAK
from torchproxy.models.base import DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.integration.selector import RANGE_IN_SD, RuleSelector
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.nests import LARGEST_RHO

FEW_SETS = 100
_CHOICES_IN_A_SET = 20
"""With fewer, a set is more like one person's than a place's."""

LARGEST_TASTE = 4.0
"""A standard deviation of utility. Tastes then have ten times the variance of the logit error."""

_PROBE_ROWS = 100


@torch.no_grad()
def cautions(fit: Estimates, first_stage: Mapping[str, float]) -> tuple[str, ...]:
    model = fit.model
    batch = fit.data.batch(model)
    composite = model.composite(proxy_tensor(fit.proxies))
    found = (
        _no_constant(model, batch),
        _separate_groups(model, batch),
        _weak_instruments(first_stage),
        _few_sets(model, batch),
        _large_tastes(model, batch, composite),
        _rising_demand(model, batch, composite),
        _unused_nests(fit),
        _rho_at_a_bound(model, composite),
        _low_costs(fit),
        _no_constant_in_costs(model, batch),
    )
    return tuple(dict.fromkeys(text for text in (*kept(fit), *found) if text))


def kept(fit: Estimates) -> tuple[str, ...]:
    """The cautions that came with the data or were raised while fitting. Each was given as a warning at the time."""
    return tuple(dict.fromkeys((*getattr(fit.data, "cautions", ()), *fit.recorded)))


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
        "and are likely to be biased. Add the variable '1', or hold it at zero with fixed= if that is what you mean."
    )


def _no_constant_in_costs(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> str | None:
    supply = model.specification.supply
    if supply is None or supply.effects or not isinstance(batch, MarketBatch) or batch.cost_variables is None:
        return None
    if len(supply.variables) in dependent_columns(pad(batch.cost_variables[batch.offered], (0, 1), value=1.0)):
        return None
    return (
        "Costs have no constant, so the price coefficient must also explain their level, and is likely to be biased. "
        "Add '1' to costs, or hold 'cost.1' at zero with fixed= if that is what you mean."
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


def _rho_at_a_bound(model: DemandModel, composite: Composite) -> str | None:
    found = rho_at_bounds(model.specification, composite)
    if high := [name for name, value in found.items() if value > LARGEST_RHO / 2]:
        return (
            f"{listing(high)} is at or past its upper bound of {LARGEST_RHO}, so it has no standard error. Products "
            "in a nest are then almost perfect substitutes, and neither the correction nor its intervals hold. Try "
            "other nests or, with market shares, instruments for the shares within them."
        )
    if found:
        return (
            f"{listing(found)} is at or past its lower bound of 0, so it has no standard error. The data shows no more "
            "substitution within that nest than outside it."
        )
    return None


def _separate_groups(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> str | None:
    """Choices compare only the effects of products that a chain of choice sets connects."""
    if not isinstance(batch, ChoiceBatch) or batch.outside_option or not model.has_product_effects:
        return None
    rows = batch.distinct().rows
    choice_sets = rows.choice_sets
    cell = (rows.market[choice_sets.row] * batch.n_options + choice_sets.option).numpy()
    size = len(model.effects) * batch.n_options
    links = coo_array((np.ones(len(cell), bool), (cell, cell[choice_sets.starts[choice_sets.row]])), (size, size))
    cells = np.flatnonzero(np.bincount(cell))
    leads = np.sort(cells[np.unique(connected_components(links, directed=False)[1][cells], return_index=True)[1]])
    market, product = np.divmod(leads, batch.n_options)
    if not len(same := np.flatnonzero(np.diff(market) == 0)):
        return None
    first, second = (model.products[place] for place in product[same[0] : same[0] + 2])
    return (
        f"Products {first!r} and {second!r} belong to groups that are never offered together, so the data cannot say "
        "which group is preferred. Any prediction for a choice set that mixes such groups is arbitrary."
    )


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
