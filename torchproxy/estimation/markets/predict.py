"""Market shares at new prices, with other assortments, or in new markets."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.ids import id_index, positions
from torchproxy.data.io.reader import Source
from torchproxy.data.io.table import Table
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import IdentificationError, InputError, listing
from torchproxy.estimation.checks import require_same_attributes
from torchproxy.estimation.estimates import Estimates
from torchproxy.models.binding import require_known_levels
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.model import BLP

_LINKED = 1e-6
"""Random effects come back to within this from their sums, in the rows that the data determines."""


@torch.no_grad()
def predict_shares(fit: Estimates, table: Table, names: Mapping[str, Any], agents: Source | None) -> pd.Series:
    """A share for each row. A product keeps its xi in a market where it was sold, and elsewhere has none."""
    model = fit.model
    data = fit.data
    assert isinstance(model, BLP) and isinstance(data, MarketData)
    new = data.to_predict(table, names["market"], names["product"], agents)
    require_known_levels(model.specification, data.product_columns, new.product_columns)
    if data.consumer_columns is not None and new.consumer_columns is not None:
        require_known_levels(model.specification, data.consumer_columns, new.consumer_columns)
    fitted = data.batch(model)
    batch = new.batch(model)
    proxies = proxy_tensor(fit.proxies)
    source = torch.tensor(positions(new.markets, data.markets))
    _require_known(model, data, fitted, batch, source)
    delta = _explained(fit, model, batch) + _unexplained(fit, model, fitted, source, data, new)
    system = model.system(fitted, model.composite(proxies))
    system = replace(system, batch=batch, delta=delta * batch.offered)
    shares = torch.cat([part.kernel.mean() for part in system.chunks()])
    return pd.Series(shares.numpy()[new.cells], name="share")


def _explained(fit: Estimates, model: BLP, batch: MarketBatch) -> Tensor:
    """``[N, J]``: the mean utility of the variables and, without product effects, of the proxies."""
    utility = batch.variables[:, :-1, : len(model.coefficients)] @ (
        model.coefficients * torch.tensor(model.specification.is_linear)
    )
    if "product" in model.absorbed:
        return utility
    means = fit.parameters[[str(name) for name in fit.proxies.columns]].to_numpy()
    return utility + torch.tensor(fit.proxies.to_numpy(dtype=np.float64) @ means)


def _unexplained(
    fit: Estimates, model: BLP, fitted: MarketBatch, source: Tensor, data: MarketData, new: MarketData
) -> Tensor:
    """``[N, J]``: the fixed effects and xi. ``source`` is each market's row in the fit's data, or minus one."""
    delta, xi = (
        fitted.offered.double().masked_scatter(fitted.offered, torch.tensor(column.to_numpy()))
        for _, column in fit.mean_utilities[["delta", "xi"]].items()
    )
    utility = xi[source] * (source >= 0)[:, None]
    if model.absorbed:
        effects = (delta - _explained(fit, model, fitted) - xi)[data.cells]
        utility[new.cells] += _carried_effects(effects, model.absorbed, data, new)
    return utility


def _carried_effects(effects: Tensor, names: tuple[str, ...], data: MarketData, new: MarketData) -> Tensor:
    """The sum of the fixed effects in each new row, from their sum in each of the fit's."""
    fitted = []
    wanted = []
    for name in names:
        group_ids = data.group_labels(name)
        labels = new.group_labels(name)
        codes, levels = pd.factorize(id_index(group_ids))
        places = positions(labels, levels.tolist())
        if unknown := [":".join(label) for label, place in zip(labels, places, strict=True) if place < 0]:
            raise InputError(
                f"The fit's data has no {name} {listing(dict.fromkeys(unknown))}, so its effect is not known."
            )
        fitted.append(torch.from_numpy(codes))
        wanted.append(torch.tensor(places))
    # Arbitrary effects go along, to show whether the fit's rows determine a new combination of levels.
    generator = torch.Generator().manual_seed(0)
    trial = [
        torch.randn(int(level_codes.max()) + 1, generator=generator, dtype=torch.float64) for level_codes in fitted
    ]

    def total(by_level: list[Tensor], levels: list[Tensor]) -> Tensor:
        return torch.stack([values[level_codes] for values, level_codes in zip(by_level, levels, strict=True)]).sum(0)

    absorber = Absorber(torch.ones(len(effects), dtype=torch.bool), fitted)
    found = total(absorber.solve(torch.stack([effects, total(trial, fitted)], 1))[1], wanted)
    if (loose := (found[:, 1] - total(trial, wanted)).abs() > _LINKED).any():
        raise IdentificationError(
            f"The fit's data does not link the effects ({listing(names)}) that meet in "
            f"{new.product_columns.name_rows(loose.numpy())}, so their sum is not known."
        )
    return found[:, 0]


def _require_known(model: BLP, data: MarketData, fitted: MarketBatch, batch: MarketBatch, source: Tensor) -> None:
    def markets(rows: Tensor) -> str:
        return listing(batch.markets[row] for row in rows.nonzero()[:, 0].tolist())

    if "market" in model.absorbed and (source < 0).any():
        raise InputError(f"Market {markets(source < 0)} is not in the fit's data, so it has no market effect.")
    sold = fitted.offered.any(0)
    if "product" in model.absorbed and (unsold := batch.offered.any(0) & ~sold).any():
        products = (model.products[place] for place in unsold.nonzero()[:, 0].tolist())
        raise InputError(f"Product {listing(products)} is in none of the fit's markets, so it has no effect.")
    other_rows = (batch.offered != fitted.offered[source]).any(1) & (source >= 0)
    if not data.has_product_ids and other_rows.any():
        raise InputError(
            f"The fit's data has no product ids, so rows are matched by their order, and market {markets(other_rows)} "
            "has another number of them. Give it the same rows, or a new market id."
        )
    row, product = (batch.offered & sold).nonzero(as_tuple=True)
    require_same_attributes(model, fitted, product, batch.variables[row, product])
