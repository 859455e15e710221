"""A small simulated economy of markets, with endogenous prices, a demographic and microdata."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchproxy.data.markets.data import MarketData
from torchproxy.errors import require_count
from torchproxy.models.markets.model import BLP

_ATTRIBUTES = pd.DataFrame({"e1": [1.3, 0.8, 0.1, -0.4, -1.0], "e2": [0.9, -1.2, 0.2, -0.9, 1.1]}, list("abcde"))
_INCOMES = np.array([-1.2, 0.0, 1.2])


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedMarkets:
    """Five products, some absent from each market, with a normal taste for one attribute that rises with income.

    Attributes:
        products: The table of shares, with PyBLP's column names and the true attribute ``e1``.
        agents: Three incomes by eleven Gauss-Hermite nodes in each market.
        micro: Surveyed consumers in the first markets: market_ids, product_ids and income.
        data: The shares and agents as ``MarketData``, without the microdata.
        attributes: The true ``e1``, and the ``e2`` that ``missing`` gives a taste for.
        model: The right model if ``missing`` is zero, unfitted.
        parameters: Its true parameters.
    """

    products: pd.DataFrame
    agents: pd.DataFrame
    micro: pd.DataFrame
    data: MarketData
    attributes: pd.DataFrame
    model: BLP
    parameters: dict[str, float]


def simulate_markets(
    n_markets: int = 400, seed: int = 0, *, surveyed: int = 3, missing: float = 0.0
) -> SimulatedMarkets:
    """Five products' shares in many markets, with agents and microdata.

    Args:
        n_markets: The number of markets.
        seed: For the random draws.
        surveyed: So many of the first markets each have 1,000 consumers' microdata.
        missing: The standard deviation of a taste for a second attribute.

    Returns:
        The tables, the right model and its true parameters.

    Example:
        >>> tp.datasets.simulate_markets(50).data
        MarketData(50 markets, 5 products, 5 instruments, up to 33 agents a market)
    """
    require_count("n_markets", n_markets, max(surveyed, 1))
    random = np.random.default_rng([4, seed])
    first, second = _ATTRIBUTES.to_numpy().T
    shape = (n_markets, len(first))
    costs = random.standard_normal((2, *shape))
    xi = random.normal(0, 0.2, shape)
    prices = 2.5 + 0.6 * costs[0] + 0.3 * costs[1] + 0.8 * xi + random.normal(0, 0.1, shape)
    offered = random.random(shape).argsort(1) < random.integers(3, 6, (n_markets, 1))
    line, weights = np.polynomial.hermite_e.hermegauss(11)
    taste = np.tile(line, 3)
    weights = np.tile(weights / weights.sum() / 3, 3)
    incomes = _INCOMES.repeat(len(line)) + random.normal(0, 0.5, (n_markets, 1))
    utility = (
        (1.5 - prices + xi)[:, None, None]
        + (taste + 0.6 * incomes)[..., None, None] * first
        + missing * line[:, None] * second
    )
    odds = np.exp(utility) * offered[:, None, None]
    probabilities = np.einsum("tiqj,q->tij", odds / (1 + odds.sum(3, keepdims=True)), 3 * weights[: len(line)])
    market, product = np.nonzero(offered)
    columns = {
        "shares": weights @ probabilities,
        "prices": prices,
        "demand_instruments0": costs[0],
        "demand_instruments1": costs[1],
    }
    for power in (1, 2):
        cheapness = offered * (1 - 0.3 * costs[0]) * np.abs(first[:, None] - first)[:, None] ** power
        columns[f"demand_instruments{power + 1}"] = cheapness.sum(2).T
    columns["demand_instruments4"] = incomes.mean(1, keepdims=True) * first
    table = {
        "market_ids": market,
        "product_ids": _ATTRIBUTES.index[product],
        "firm_ids": product // 2,
        "e1": first[product],
    }
    products = pd.DataFrame(table | {name: values[market, product] for name, values in columns.items()})
    agents = pd.DataFrame({"market_ids": np.arange(n_markets).repeat(len(taste)), "income": incomes.ravel()})
    agents = agents.assign(weights=np.tile(weights, n_markets), nodes0=np.tile(taste, n_markets))
    where = np.arange(surveyed).repeat(1000)
    who = random.choice(len(taste), len(where), p=weights)
    chosen = (probabilities[where, who].cumsum(1) < random.random((len(where), 1))).sum(1)
    options = np.array([*_ATTRIBUTES.index, "outside"])
    micro = pd.DataFrame({"market_ids": where, "product_ids": options[chosen], "income": incomes[where, who]})
    data = MarketData.from_long(products, agents=agents)
    model = BLP(_ATTRIBUTES.index, rank=1, demographics=["income"])
    return SimulatedMarkets(
        products, agents, micro, data, _ATTRIBUTES.copy(), model, {"prices": -1.0, "income:e1": 0.6, "sd.e1": 1.0}
    )
