"""Market shares at new prices, with other assortments, or in new markets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.ids import id_key
from torchproxy.data.market_batch import MarketBatch
from torchproxy.data.markets import MarketData
from torchproxy.data.products import proxy_tensor
from torchproxy.data.reader import Source
from torchproxy.data.table import Table
from torchproxy.errors import InputError, listing
from torchproxy.estimation.checks import require_same_attributes
from torchproxy.estimation.result import Fit
from torchproxy.models.markets.model import BLP


@torch.no_grad()
def predict_shares(fit: Fit, table: Table, names: Mapping[str, str | None], agents: Source | None) -> pd.Series:
    """A share for each row. A product keeps its xi in a market where it was sold, and elsewhere has none."""
    model, data = fit.model, fit.data
    assert isinstance(model, BLP) and isinstance(data, MarketData)
    new = data.to_predict(table, str(names["market"]), names["product"], agents, model.consumer_columns)
    fitted, batch, proxies = data.batch(model), new.batch(model), proxy_tensor(fit.proxies)
    position = {id_key(market): row for row, market in enumerate(data.markets)}
    source = torch.tensor([position.get(id_key(market), -1) for market in new.markets])
    _require_known(model, data, fitted, batch, source)
    delta = _explained(fit, model, batch) + _unexplained(fit, model, fitted, source)
    system = model.system(fitted, model.composite(proxies))
    system = replace(system, batch=batch, delta=delta * batch.offered)
    shares = torch.cat([part.kernel.mean() for part in system.chunks()])
    return pd.Series(shares.numpy()[new.cells], name="share")


def _explained(fit: Fit, model: BLP, batch: MarketBatch) -> Tensor:
    """``[N, J]``: the mean utility of the variables and, without product effects, of the proxies."""
    utility = batch.variables[:, :-1, : len(model.coefficients)] @ model.coefficients
    if "product" in model.absorbed:
        return utility
    means = fit.parameters[[str(name) for name in fit.proxies.columns]].to_numpy()
    return utility + torch.tensor(fit.proxies.to_numpy(dtype=np.float64) @ means)


def _unexplained(fit: Fit, model: BLP, fitted: MarketBatch, source: Tensor) -> Tensor:
    """``[N, J]``: the fixed effects and xi. ``source`` is each market's row in the fit's data, or minus one."""
    offered = fitted.offered.double()
    delta, xi = (
        offered.masked_scatter(fitted.offered, torch.tensor(own.to_numpy())) for _, own in fit.mean_utilities.items()
    )
    effects = (delta - _explained(fit, model, fitted) - xi) * offered
    by_market, by_product = torch.zeros_like(offered[:, 0]), torch.zeros_like(offered[0])
    if "product" in model.absorbed:
        # Least squares for the product effects, with the market effects partialled out if there are any.
        within = offered / offered.sum(1, keepdim=True) * ("market" in model.absorbed)
        normal = offered.sum(0).diag() - offered.T @ within
        by_product = torch.linalg.pinv(normal, rtol=1e-11, hermitian=True) @ (effects.sum(0) - effects.sum(1) @ within)
    if "market" in model.absorbed:
        by_market = (effects.sum(1) - offered @ by_product) / offered.sum(1)
    return by_product + (by_market[:, None] + xi)[source] * (source >= 0)[:, None]


def _require_known(model: BLP, data: MarketData, fitted: MarketBatch, batch: MarketBatch, source: Tensor) -> None:
    def markets(rows: Tensor) -> str:
        return listing(batch.markets[row] for row in rows.nonzero()[:, 0].tolist())

    if "market" in model.absorbed and (source < 0).any():
        raise InputError(f"Market {markets(source < 0)} is not in the fit's data, so it has no market effect.")
    sold = fitted.offered.any(0)
    if "product" in model.absorbed and (unsold := batch.offered.any(0) & ~sold).any():
        products = (model.products[own] for own in unsold.nonzero()[:, 0].tolist())
        raise InputError(f"Product {listing(products)} is in none of the fit's markets, so it has no effect.")
    other_rows = (batch.offered != fitted.offered[source]).any(1) & (source >= 0)
    if not data.has_product_ids and other_rows.any():
        raise InputError(
            f"The fit's data has no product ids, so rows are matched by their order, and market {markets(other_rows)} "
            "has another number of them. Give it the same rows, or a new market id."
        )
    row, product = (batch.offered & sold).nonzero(as_tuple=True)
    require_same_attributes(model, fitted, product, batch.variables[row, product])
