"""PyBLP's micro moments, linearised in their parts at the estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.data.ids import locate
from torchproxy.data.markets.batch import Micro, Survey
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, listing
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.micro import surveyed
from torchproxy.models.markets.model import BLP


def attach_micro(
    model: BLP,
    data: MarketData,
    proxies: pd.DataFrame,
    estimates: Mapping[str, float],
    results: Any,
    moments: Sequence[Any],
    rows: pd.MultiIndex,
) -> MarketData:
    """The data with the moments, and with the covariance that PyBLP used for them."""
    if len(moments) != len(results.micro):
        raise InputError(
            f"The results used {len(results.micro)} micro moments, which PyBLP does not keep. "
            f"Pass the same ones as micro_moments=; {len(moments)} were given."
        )
    datasets: dict[Any, list[Any]] = {}
    for part in dict.fromkeys(part for moment in moments for part in moment.parts):
        datasets.setdefault(part.dataset, []).append(part)
    if any(getattr(dataset, "eliminated_product_ids_index", None) is not None for dataset in datasets):
        raise InputError("Cannot import second choices among groups of products (eliminated_product_ids_index).")
    batch = data.batch(model)
    parts = [part for group in datasets.values() for part in group]
    shape = (batch.weights.shape[1], batch.available.shape[1])
    surveys = tuple(_survey(dataset, group, results.problem, data, rows, shape) for dataset, group in datasets.items())
    empty = Micro(tuple(moment.name for moment in moments), surveys, *torch.zeros(3, 0))
    parameter_map = ParameterMap.of(model, batch, proxy_tensor(proxies), list(map(str, proxies)))
    composite = parameter_map.composite(
        torch.tensor([estimates[name] for name in parameter_map.names], dtype=torch.float64)
    )
    found = surveyed(solved(model.system(replace(batch, micro=empty), composite)))
    means = torch.cat([each.mean for each in found])
    matrix = means.new_zeros(len(moments), len(parts))
    values = means.new_zeros(len(moments))
    for row, moment in enumerate(moments):
        columns = [parts.index(part) for part in moment.parts]
        values[row] = float(np.squeeze(moment.compute_value(means[columns].numpy())))
        matrix[row, columns] = torch.tensor(
            np.ravel(moment.compute_gradient(means[columns].numpy())), dtype=torch.float64
        )
    observed = torch.tensor([float(moment.value) for moment in moments], dtype=torch.float64)
    differs = ~np.isclose(
        (observed - values).numpy(), results.micro.ravel(), rtol=1e-4, atol=1e-6 * (1 + observed.abs().numpy())
    )
    if differs.any():
        raise InputError(f"Micro moment {listing(np.array(empty.names)[differs])} is not the one in the results.")
    covariance = torch.tensor(results.micro_covariances, dtype=torch.float64)
    return replace(
        data, _micro=replace(empty, matrix=matrix, target=observed - values + matrix @ means, covariance=covariance)
    )


def _survey(
    dataset: Any, parts: list[Any], problem: Any, data: MarketData, rows: pd.MultiIndex, shape: tuple[int, int]
) -> Survey:
    markets = [
        market_id
        for market_id in problem.unique_market_ids
        if dataset.market_ids is None or market_id in dataset.market_ids
    ]
    arrays = []
    for market in markets:
        in_market = problem.products.market_ids.ravel() == market
        arguments = market, problem.products[in_market], problem.agents[problem.agents.market_ids.ravel() == market]
        columns = locate(rows[in_market].get_level_values(1), data.products, "product", "the data")
        given = [dataset.compute_weights(*arguments), *(part.compute_values(*arguments) for part in parts)]
        arrays.append(np.stack([_laid_out(np.asarray(each, dtype=np.float64), columns, shape) for each in given], -1))
    values = torch.from_numpy(np.stack(arrays))
    flat = values.flatten(2, -2)
    positions = torch.tensor(locate(markets, data.markets, "market", "the data"))
    return Survey(positions, flat[..., 0].clone(), flat[..., 1:].clone(), second=values.dim() == 5)


def _laid_out(given: np.ndarray, columns: list[int], shape: tuple[int, int]) -> np.ndarray:
    """By agent, first choice and any second. PyBLP puts the outside option first, or leaves it out."""
    agents, options = shape
    grid = np.zeros((agents, *[options] * (given.ndim - 1)))
    grid[np.ix_(range(len(given)), *([options - 1, *columns][-size:] for size in given.shape[1:]))] = given
    return grid
