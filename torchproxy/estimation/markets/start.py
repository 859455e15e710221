"""Starting values for GMM, from a plain or nested logit."""

import numpy as np
import torch
from torch import Tensor

from torchproxy.estimation.optimize.newton import Vector
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.start import SMALLEST_LOGNORMAL, block_diag, scale_start
from torchproxy.models.base import RHO_UNIT
from torchproxy.models.integration.selector import RANGE_IN_SD, RuleSelector
from torchproxy.models.marginal import Marginal
from torchproxy.models.markets.derivatives import MarketDirections
from torchproxy.models.markets.linear import DemandEquation
from torchproxy.models.markets.supply import price_column
from torchproxy.models.markets.system import MarketSystem

_LEAST_SIZE = 1e-200

_ELASTICITY = 3.0
"""With a supply side, a search starts at about this own elasticity if the logit's demand is inelastic."""


def gmm_start(
    system: MarketSystem, demand: DemandEquation, parameter_map: ParameterMap, selector: RuleSelector, searched: Tensor
) -> tuple[Vector, Vector]:
    """For the layout's ``searched`` parameters: values, and a map from coordinates in which a unit step moves utility
    by about one."""
    spec = system.specification
    units = selector.ranges.numpy() / RANGE_IN_SD
    names = [
        name for name, is_mean in zip(parameter_map.names, searched & parameter_map.is_mean, strict=True) if is_mean
    ]
    means = np.zeros(len(names))
    for name, sign in spec.signs.items():
        row = spec.random.index(name)
        if name not in spec.held:
            means[names.index(name)] = np.log(max(sign * demand.logit[name], SMALLEST_LOGNORMAL / units[row]))
        units[row] = 1.0
    scales, by_scale = parameter_map.free_scales(
        *scale_start(parameter_map.model, units, parameter_map.proxies.numpy())
    )
    rho = [] if spec.nests is None else [demand.logit[name] for name in spec.nests.names if name not in spec.held]
    steps = np.zeros(0)
    if names:
        values = torch.from_numpy(np.concatenate([means, scales, rho]))
        system = system.moved(
            parameter_map.offset + parameter_map.basis[:, searched] @ values - system.composite.vector(),
            values.new_zeros(()),
        )
        changes = MarketDirections(system, parameter_map.basis[:, searched & parameter_map.is_mean]).changes(system)
        sizes = (changes.features * system.available).square().mean((1, 2))
        steps = (sizes * changes.draws.square().mean((1, 2))[changes.group]).clamp(min=_LEAST_SIZE).rsqrt().numpy()
    if spec.supply is not None:
        for name, (value, step) in _price_start(system, demand, names).items():
            means[names.index(name)] = value
            steps[names.index(name)] = step
    return np.concatenate([means, scales, rho]), block_diag(np.diag(steps), by_scale, RHO_UNIT * np.eye(len(rho)))


def _price_start(system: MarketSystem, demand: DemandEquation, names: list[str]) -> dict[str, tuple[float, float]]:
    """A value and a step for the coefficients on price. Margins exist only where demand falls with it."""
    spec = system.specification
    batch = system.batch
    price = price_column(spec)
    prices = batch.variables[:, :-1, price][batch.offered]
    by_term = spec.terms.slopes(batch.variables[:, :-1], batch.offered, price)
    slopes = [torch.ones_like(prices)] if price in Marginal(system, price).columns else []
    slopes += [slope[batch.offered] for slope in by_term]
    # What one unit of each column's coefficient adds to each row's own elasticity.
    columns = (spec.columns[column] for column in Marginal(system, price).columns)
    per_unit = {name: slope * prices for name, slope in zip(columns, slopes, strict=True)}
    agents = (batch.weights[..., None] * batch.demographics).sum((0, 1)) / batch.weights.sum()
    for demographic, name in spec.interactions:
        if name in per_unit:
            per_unit[f"{demographic}:{name}"] = per_unit[name] * agents[spec.consumer_columns.index(demographic)]
    searched = [spec.variables[column] for column in demand.searched]
    values = {name: demand.logit[name] for name in searched}
    elasticities = sum((value * per_unit[name] for name, value in values.items()), torch.zeros_like(prices))
    is_given = any(name in spec.held or name in spec.signs for name in per_unit)
    if not is_given and (elasticities.mean() > -1 or elasticities.max() >= 0):
        # The first term that reaches every row leads, and failing that they all do.
        means = {name: float(per_row.mean()) for name, per_row in per_unit.items() if name in names and per_row.mean()}
        whole = [name for name in means if (per_unit[name] * means[name] > 0).all()]
        leads = whole[:1] or list(means)
        values = dict.fromkeys(searched, 0.0) | {name: -_ELASTICITY / len(leads) / means[name] for name in leads}
    spread = {name: float(batch.variables[:, :-1, spec.columns.index(name)][batch.offered].std()) for name in searched}
    return {name: (value, abs(value) / 4 or 1 / max(spread[name], _LEAST_SIZE)) for name, value in values.items()}
