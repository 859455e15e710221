"""Whether the instruments are strong, and whether they agree with each other."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.special import chdtrc
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.covariance import collapsed_parameters
from torchproxy.estimation.markets.moments import centred_sums
from torchproxy.estimation.markets.objective import GMMObjective
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.linear import independent_columns, shares_within_nests
from torchproxy.models.markets.model import BLP

OPTIMAL = "(optimal instrument"
"""How the names of added optimal instruments begin. They are made from the others, so they say nothing more."""

WEAK = 10
"""Staiger and Stock's rule for the first-stage F."""

_FEWEST_CLUSTERS = 20


@dataclass(frozen=True)
class Overidentification:
    """Hansen's test. A small ``p_value`` says that some instrument is invalid, or that the model is wrong."""

    statistic: float
    freedom: int

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.freedom, self.statistic))

    def __str__(self) -> str:
        return f"Overidentification: J({self.freedom}) = {self.statistic:.1f} (p = {self.p_value:.3f})"


def first_stage(model: BLP, batch: MarketBatch, proxies: Tensor) -> dict[str, float]:
    """Montiel Olea and Pflueger's effective F for each endogenous variable, clustered if there are enough clusters.

    With several, each is first purged of what the others explain, as Sanderson and Windmeijer do.
    """
    spec = model.specification
    absorb = Absorber.of(batch, model.absorbed)
    raw = batch.variables[:, :-1, : len(spec.variables)]
    estimated = [name for name in spec.variables if name not in spec.held]
    endogenous = [name for name in estimated if name in model.endogenous_names]
    controls = raw[..., [index for index, name in enumerate(spec.variables) if name not in model.endogenous_names]]
    if not model.has_product_effects:
        controls = torch.cat([controls, proxies * batch.offered[..., None]], 2)
    given = batch.instruments[..., [not name.startswith(OPTIMAL) for name in batch.instrument_names]]
    known, both = (
        independent_columns(absorb(each).flatten(0, 1), each.flatten(0, 1))
        for each in (controls, torch.cat([controls, given], 2))
    )
    excluded = both[:, known.shape[1] :]
    values = raw[..., [spec.variables.index(name) for name in endogenous]]
    if spec.nests is not None:  # Rho is the coefficient on the log share within a nest.
        free = [index for index, name in enumerate(spec.nests.names) if name not in spec.held]
        values = torch.cat(
            [values, shares_within_nests(model.system(batch, model.composite(proxies), 0))[..., free]], 2
        )
        endogenous += [spec.nests.names[index] for index in free]
    if not endogenous or excluded.shape[1] < len(endogenous):
        return {}
    values = absorb(values).flatten(0, 1)
    values = values - known @ (known.T @ values)
    fitted = excluded.T @ values
    found = {}
    for index, name in enumerate(endogenous):
        others = torch.arange(len(endogenous)) != index
        residual = values[:, index] - values[:, others] @ (torch.linalg.pinv(fitted[:, others]) @ fitted[:, index])
        explained = excluded.T @ residual
        noise = _root(excluded * (residual - excluded @ explained)[:, None], batch, 0).square().sum()
        found[name] = float(explained.square().sum() / noise) * len(explained) / (len(explained) - int(others.sum()))
    return {name: value for name, value in found.items() if not math.isnan(value)}


def overidentification(model: BLP, batch: MarketBatch, proxies: pd.DataFrame) -> Overidentification | None:
    """The least that an efficiently weighted objective can be, to first order, so any consistent estimate serves."""
    by_row, rest, slopes = _moments(model, batch, proxies)
    size = by_row.shape[1]
    freedom = len(slopes) - slopes.shape[1]
    root = _root(by_row, batch, 2 * size)
    factor, singular = torch.linalg.cholesky_ex(root.T @ root)
    if freedom < 1 or singular or len(root) <= size:
        return None
    stacked = torch.cat([torch.cat([by_row.sum(0), rest])[:, None], slopes], 1)
    stacked[:size] = torch.linalg.solve_triangular(factor, stacked[:size], upper=False)
    span = torch.linalg.qr(stacked[:, 1:]).Q
    residual = stacked[:, 0] - span @ (span.T @ stacked[:, 0])
    statistic = float(residual.square().sum())
    # Without centring, a covariance from few clusters does not inflate the statistic.
    return Overidentification(statistic / (1 + statistic / len(root)) if not len(rest) else statistic, freedom)


def _moments(model: BLP, batch: MarketBatch, proxies: pd.DataFrame) -> tuple[Tensor, Tensor, Tensor]:
    """``[N J, L]`` aggregate moments, any whitened micro moments, and the slopes of both in the free parameters."""
    values = proxy_tensor(proxies)
    conditions = model.conditions(model.system(batch, model.composite(values), 0), values)
    parameter_map = ParameterMap.of(model, batch, values, [str(name) for name in proxies.columns])
    others = [index for index, name in enumerate(parameter_map.names) if name not in conditions.names]
    position = parameter_map.read(model, batch.nodes is None)[others]
    basis = parameter_map.basis[:, others]
    composite = parameter_map.template.like(parameter_map.offset + basis @ position)
    weighting = conditions.one_step_weighting()
    size = len(weighting)
    objective = GMMObjective(
        model.system(batch, composite), conditions, basis, np.eye(len(others)), parameter_map.offset, weighting
    )
    found = objective.point(position.numpy(), False).detail
    selector = RuleSelector.measure(model.specification, model.integration, batch)
    at_zero = collapsed_parameters(selector, composite, proxies, [parameter_map.names[index] for index in others])[1]
    free = torch.tensor([True] * len(found.coefficients) + (~at_zero).tolist())
    return conditions.by_row(found.errors).flatten(0, 1) @ weighting, found.residual[size:], found.slopes[:, free]


def _root(by_row: Tensor, batch: MarketBatch, fewest: int) -> Tensor:
    """By cluster or market, or by row if there are too few of those."""
    rows = by_row.unflatten(0, batch.offered.shape)
    sums = centred_sums(rows, batch, "clustered")
    return sums if len(sums) >= max(fewest, _FEWEST_CLUSTERS) else centred_sums(rows, batch, "robust")
