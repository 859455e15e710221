"""Each cluster's part in what determines a fit to market shares, as if it were two-stage least squares."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.leverage import Leverage, Reliability, by_cluster
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.linear import independent_columns
from torchproxy.models.markets.model import BLP


def left_by_effects(inflation: float, clusters: int) -> float:
    """The part of a variance that absorbed effects leave in an inflated sandwich.

    ``inflation`` allows for the rows that they use up. But the moments' total is fitted already, so the loss falls
    wholly on the ``clusters - 1`` differences between clusters. With product effects, two markets leave nothing.
    """
    lost = 1 - inflation**-2
    return max(1 - lost * clusters / max(clusters - 1, 1), 0.0) * inflation**2


@torch.no_grad()
def market_reliability(fit: Estimates) -> Reliability:
    """Of the standard errors in a fit's table. Rows inform equally about what is no linear coefficient."""
    model = fit.model
    names = fit.parameters.index
    assert isinstance(model, BLP) and isinstance(fit.data, MarketData) and fit.gmm is not None
    if fit.gmm.covariance != "clustered":
        return Reliability.usual(len(names))
    batch = fit.data.batch(model)
    clusters = batch.units[batch.offered]
    sizes = clusters.bincount().double()
    scale = left_by_effects(Absorber.of(batch, model.absorbed).inflation(batch.units), len(sizes))
    by_size = Leverage.of(sizes[:, None], sizes, scale).of_parameters()
    shown, freedom = by_size.shown.repeat(len(names)), by_size.freedom.repeat(len(names))
    for variables, effects, raw, instruments in _equations(model, batch):
        places = torch.from_numpy(names.get_indexer(list(variables)))
        if not (estimated := places >= 0).any():
            continue
        absorb = Absorber.of(batch, effects)
        span = independent_columns(absorb(instruments)[batch.offered], instruments[batch.offered])
        fitted = span @ (span.T @ absorb(raw[..., estimated])[batch.offered])
        scale = left_by_effects(absorb.inflation(batch.units), len(sizes))
        found = Leverage.of(by_cluster(fitted, clusters, len(sizes)), sizes, scale).of_parameters()
        shown[places[estimated]] = found.shown
        freedom[places[estimated]] = found.freedom
    return Reliability(shown, freedom)


def _equations(model: BLP, batch: MarketBatch) -> Iterator[tuple[Sequence[str], Sequence[str], Tensor, Tensor]]:
    """For demand and for any costs: the coefficients' names, the effects, the variables and all the instruments."""
    spec = model.specification
    raw = batch.variables[:, :-1, : len(spec.variables)]
    exogenous = [name not in model.endogenous_names for name in spec.variables]
    yield spec.variables, model.absorbed, raw, torch.cat([raw[..., exogenous], batch.instruments], 2)
    if spec.supply is not None:
        assert batch.cost_variables is not None and batch.supply_instruments is not None
        instruments = torch.cat([batch.cost_variables, batch.supply_instruments], 2)
        yield spec.supply.names, spec.supply.effects, batch.cost_variables, instruments
