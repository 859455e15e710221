"""The paper's simulation design for market shares (its Case 1), calibrated to the cereal data."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.names import Names
from torchproxy.counterfactuals.substitution import Diversion
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.datasets.cereal import load_cereal
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.markets.instruments import differentiation_instruments
from torchproxy.estimation.result import Fit
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.system import MarketSystem

_TRUTH = {"prices": -30.1587, "sd.1": 0.0303, "sd.prices": 0.1431, "sd.sugar": 0.0365, "sd.mushy": 2.0}
_COMMON = 0.8
"""The share of each instrument's variance that is common to the mushy, or the other, cereals of a market."""


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedCereal:
    """One replication of the paper's Case 1 design.

    Attributes:
        products: The simulated table, with PyBLP's column names. ``mushy`` there is the proxy.
        model: The right model, unfitted.
        diversions: ``"all"`` and ``"mushy"``: from firm 1's products to firm 2's.
        n_agents: The number of agents who make up a market, or None for a continuum.
    """

    products: pd.DataFrame
    data: MarketData
    model: BLP
    proxies: pd.DataFrame
    diversions: dict[str, Diversion]
    n_agents: int | None = None

    @property
    def parameters(self) -> dict[str, float]:
        """The true parameters."""
        return dict(_TRUTH)

    @property
    def truth(self) -> dict[str, float]:
        """The diversions at the true parameters, over 12,000 other simulated markets."""
        return dict(_true_diversions(self.n_agents))


def simulate_cereal(
    proxy_error: float = 0.0,
    n_markets: int = 1200,
    seed: int = 0,
    proxy_instruments: bool = False,
    n_agents: int | None = None,
) -> SimulatedCereal:
    """Draw markets calibrated to the cereal data, with a beta-distributed proxy for being mushy.

    Args:
        proxy_error: The paper's rho, from 0 (none) to 1 (a uniform proxy).
        n_markets: The number of markets.
        seed: For the random draws.
        proxy_instruments: Add the paper's two instruments that are built from the proxy.
        n_agents: Make each market of this many agents with random tastes, which the data then includes. The paper's
            calibration has 50. By default tastes are integrated accurately.

    Returns:
        The data, the right model, the proxies and the truth.

    Example:
        >>> tp.datasets.simulate_cereal(proxy_error=0.3, n_markets=50).data
        MarketData(50 markets, 24 products, 22 instruments)
    """
    if not 0 <= proxy_error <= 1:
        raise InputError(f"proxy_error must lie between 0 and 1, not {proxy_error!r}.")
    require_count("n_markets", n_markets, 50)
    if n_agents is not None:
        require_count("n_agents", n_agents, 2)
    random = np.random.default_rng([1, seed])
    calibration = _calibration()
    table, agents, system = _draw(n_markets, n_agents, random)
    table["shares"] = torch.cat([part.kernel.mean()[:, :-1] for part in system.chunks()]).flatten().numpy()
    proxies = calibration.fit.proxies
    if proxy_error:
        noise = random.beta(proxy_error, 2 - proxy_error, proxies.shape)
        proxies = proxies * (1 - noise) + (1 - proxies) * noise
    table["mushy"] = np.tile(proxies["mushy"], n_markets)
    plain = MarketData.from_long(table.assign(looks_mushy=table["mushy"] > 0.5))
    extra = differentiation_instruments(plain, ["sugar", *(["looks_mushy"] if proxy_instruments else [])], "price")
    for index, values in enumerate(extra.to_numpy().T, len(plain.instruments)):
        table[f"demand_instruments{index}"] = values
    data = MarketData.from_long(table, agents=agents)
    return SimulatedCereal(table, data, _model(plain), proxies, _diversions(), n_agents)


def _model(data: MarketData) -> BLP:
    return BLP(data.products, ["prices"], ["1", "prices", "sugar"], rank=1, attributes=["1", "sugar"])


@dataclass(frozen=True, eq=False)
class _Calibration:
    """The real data at the true parameters. Arrays are by market and product, or by product."""

    fit: Fit
    fixed: pd.DataFrame
    effects: NDArray[np.float64]
    means: NDArray[np.float64]
    covariance: NDArray[np.float64]
    price_slopes: NDArray[np.float64]
    xi_sd: float
    price_sd: float


@cache
def _calibration() -> _Calibration:
    cereal = load_cereal()
    data = MarketData.from_long(cereal.products)
    fit = fit_at(_model(data), data, cereal.proxies, _TRUTH)
    table = data.to_frame(["prices", *data.instruments]).join(fit.mean_utilities)
    means = table.groupby("product").mean()
    centred = table - means
    regressors = centred[[*data.instruments, "xi"]].to_numpy()
    slopes = np.linalg.lstsq(regressors, centred["prices"])[0]
    return _Calibration(
        fit=fit,
        fixed=cereal.products.groupby("product_ids")[["firm_ids", "sugar", "mushy"]].first(),
        effects=(means["delta"] - _TRUTH["prices"] * means["prices"]).to_numpy(),
        means=means[["prices", *data.instruments]].to_numpy(),
        covariance=np.cov(regressors[:, :-1].T),
        price_slopes=slopes,
        xi_sd=float(table["xi"].std()),
        price_sd=float((centred["prices"] - regressors @ slopes).std()),
    )


def _draw(
    n_markets: int, n_agents: int | None, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame | None, MarketSystem]:
    """The table, with placeholder shares, any agents, and the true demand system."""
    known = _calibration()
    shape = (n_markets, len(known.fixed))
    covariance = known.covariance
    idiosyncratic = random.multivariate_normal(np.zeros(len(covariance)), covariance, shape)
    common = random.standard_normal((n_markets, 2))[:, known.fixed["mushy"], None] * np.sqrt(covariance.diagonal())
    shocks = np.sqrt(1 - _COMMON) * idiosyncratic + np.sqrt(_COMMON) * common
    xi = random.normal(0, known.xi_sd, shape)
    prices = known.means[:, 0] + np.dstack([shocks, xi]) @ known.price_slopes + random.normal(0, known.price_sd, shape)
    table = known.fixed.iloc[np.tile(np.arange(shape[1]), n_markets)].reset_index()
    table = table.assign(market_ids=np.arange(n_markets).repeat(shape[1]), prices=prices.ravel(), shares=1e-3)
    instruments = (known.means[:, 1:] + shocks).reshape(len(table), -1)
    table = table.join(pd.DataFrame(instruments).add_prefix("demand_instruments"))
    agents = None
    model = known.fit.model
    if n_agents is not None:
        agents = pd.DataFrame(random.standard_normal((n_markets * n_agents, 4))).add_prefix("nodes")
        agents = agents.assign(market_ids=np.arange(n_markets).repeat(n_agents), weights=1 / n_agents)
    assert isinstance(model, BLP)
    composite = model.composite(proxy_tensor(known.fit.proxies))
    needed = table[["market_ids", "product_ids", "shares", "prices", "sugar"]]
    system = model.system(MarketData.from_long(needed, agents=agents).batch(model), composite, level=3)
    return table, agents, replace(system, delta=torch.from_numpy(known.effects + _TRUTH["prices"] * prices + xi))


def _diversions() -> dict[str, Diversion]:
    fixed = _calibration().fixed
    groups = {"all": fixed, "mushy": fixed[fixed["mushy"] == 1]}
    by_firm = {name: members.groupby("firm_ids").groups for name, members in groups.items()}
    return {name: Diversion(tuple(firms[1]), tuple(firms[2])) for name, firms in by_firm.items()}


@cache
def _true_diversions(n_agents: int | None) -> dict[str, float]:
    system = _draw(12_000, n_agents, np.random.default_rng(0))[2]
    diversions = _diversions()
    demands = (Demand(part, Names({}, [], [], [])) for part in system.chunks())
    values = torch.cat([torch.cat([each(demand).values for each in diversions.values()], 1) for demand in demands])
    return dict(zip(diversions, values.mean(0).tolist(), strict=True))
