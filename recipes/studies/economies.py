"""Shares, choices, equilibrium prices and true values for one random taste, computed without the package.

Products with even and odd numbers form two nests, and each firm has two consecutive products.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
MEAN_COST = 4.0
SHARED_TASTE = 0.2


@dataclass(frozen=True)
class Design:
    """``rows`` are markets or people. ``taste`` is the standard deviation of the one random taste, if there is one.

    A design that is ``clustered`` has pairs of rows, or else this many ``clusters`` of unequal size. ``agents`` is the
    number of random draws that a market is fitted with, if any.
    """

    shares: bool
    products: int
    rows: int
    on_offer: float
    taste: float
    clustered: bool
    instruments: int = 0
    strength: float = 0.0
    effects: tuple[str, ...] = ("product",)
    choices: int = 1
    outside: bool = True
    weighted: bool = False
    rho: float = 0.0
    supply: bool = False
    clusters: int | None = None
    proxy_noise: float = 0.1
    agents: int | None = None

    def cluster_of(self, rows: int) -> np.ndarray:
        if self.clusters is None:
            return np.arange(rows) // 2
        return (self.clusters * (np.arange(rows) / rows) ** 1.3).astype(int)

    @property
    def nest(self) -> np.ndarray:
        return np.arange(self.products) % 2

    @property
    def firm(self) -> np.ndarray:
        return np.arange(self.products) // 2

    @property
    def terms(self) -> dict:
        """The arguments of the right model."""
        terms = {"variables": ["price"], "rank": int(self.taste > 0), "effects": self.effects}
        if self.rho:
            terms["nests"] = dict(enumerate(self.nest))
        if self.supply:
            terms |= {"costs": [f"z{index}" for index in range(self.instruments)], "cost_effects": ["product"]}
        return terms


def probabilities(design: Design, utility: np.ndarray, offered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows by products by nodes: of each product, and of it within its nest."""
    odds = np.exp(utility / (1 - design.rho)) * offered[..., None]
    sums = np.stack([odds[:, design.nest == nest].sum(1) for nest in (0, 1)], 1).clip(1e-300)
    within = odds / sums[:, design.nest]
    by_nest = sums ** (1 - design.rho)
    return within * (by_nest / (design.outside + by_nest.sum(1, keepdims=True)))[:, design.nest], within


def true_diversion(design: Design, utility: np.ndarray, offered: np.ndarray, weights: np.ndarray) -> float:
    """From product 0 to products 1 and 2."""
    before, after = (
        weights @ (probabilities(design, utility, choice_set)[0] @ WEIGHTS)
        for choice_set in (offered, offered & (np.arange(design.products) > 0))
    )
    return float((after - before)[1:3].sum() / before[0])


def bertrand(
    design: Design, utility: np.ndarray, costs: np.ndarray, offered: np.ndarray, firm: np.ndarray
) -> np.ndarray:
    """Equilibrium prices, by Morrow and Skerlos's iteration. The price coefficient is minus one."""
    same_firm = (firm[:, None] == firm).astype(float)
    same_both = same_firm * (design.nest[:, None] == design.nest)
    margins = np.ones_like(costs)
    for _ in range(500):
        chances, within = probabilities(design, utility - (costs + margins)[..., None], offered)
        kept = (1 - design.rho) * same_firm @ (chances * margins[..., None])
        kept += design.rho * same_both @ (within * margins[..., None])
        step = 1 - design.rho + (chances * kept) @ WEIGHTS / (chances @ WEIGHTS).clip(1e-300) - margins
        margins += step
        if np.abs(step).max() < 1e-10:
            return costs + margins
    raise RuntimeError("The prices did not settle.")


def offers(design: Design, rows: int, random: np.random.Generator) -> np.ndarray:
    offered = random.random((rows, design.products)) < design.on_offer
    offered[offered.sum(1) < 3] = True
    return offered


def markets(
    design: Design, attribute: np.ndarray, rows: int, random: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Costs move together for like products. Within a cluster, shocks and costs are correlated."""
    shape, cluster = (rows, design.products), design.cluster_of(rows)

    def shocks(*extra: int) -> np.ndarray:
        noise = random.normal(size=(*shape, *extra))
        return (noise + random.normal(size=noise.shape)[cluster]) / 2**0.5 if design.clustered else noise

    costs = shocks(design.instruments) + attribute[:, None] * random.normal(size=(rows, 1, design.instruments))
    xi, offered = 0.3 * shocks(), offers(design, rows, random)
    cost = design.strength * costs.sum(2) / design.instruments**0.5
    price = 3 + cost + 0.6 * xi + random.normal(0, 0.2, shape)
    quality = (3 - np.log(design.products) + xi)[..., None] + design.taste * attribute[:, None] * NODES
    truth = {"price": -1.0, "rho": design.rho}
    if design.supply:
        quality += MEAN_COST - 1.5
        marginal = price + MEAN_COST - 3
        price, merged = (
            bertrand(design, quality, marginal, offered, owners) for owners in (design.firm, design.firm.clip(1))
        )
        truth["merger"] = float((merged - price)[offered[:, 0], 0].mean())
    utility = quality - price[..., None]
    market, product = offered.nonzero()
    table = pd.DataFrame(costs[offered]).add_prefix("z")
    appeal = offered * (1 - cost)
    if design.taste:
        table["z rivals"] = np.outer(appeal @ attribute, attribute)[offered]
    if design.rho:
        table["z nest"] = (appeal @ (design.nest[:, None] == design.nest) - appeal)[offered]
    if design.supply:
        table["supply_instruments0"] = (appeal @ (design.firm[:, None] == design.firm) - appeal)[offered]
        table["supply_instruments1"] = (appeal @ (design.firm[:, None] != design.firm))[offered]
    shares = probabilities(design, utility, offered)[0] @ WEIGHTS
    table = table.assign(market_ids=market, product_ids=product, price=price[offered], shares=shares[offered])
    table = table.assign(group=cluster[market], quarter=market // 4, firm_ids=design.firm[product])
    return table, truth | {"diversion": true_diversion(design, utility, offered, np.ones(rows))}


def choices(
    design: Design, attribute: np.ndarray, people: int, random: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A pair of people has one taste, and a larger cluster shares a part of it."""
    person = np.arange(people).repeat(design.choices)
    price, offered = random.uniform(1, 4, (len(person), design.products)), offers(design, len(person), random)
    cluster, taste = design.cluster_of(people), random.normal(size=people)
    if design.clusters is not None:
        taste = SHARED_TASTE**0.5 * random.normal(size=people)[cluster] + (1 - SHARED_TASTE) ** 0.5 * taste
    elif design.clustered:
        taste = taste[cluster]
    mean = 3 - np.log(design.products) - price
    utility = mean + np.outer(taste[person], design.taste * attribute)
    # A nested logit's probabilities are a logit's in these utilities.
    utility += design.rho * np.log(probabilities(design, utility[..., None], offered)[1][..., 0].clip(1e-300))
    utility = np.where(offered, utility + random.gumbel(size=price.shape), -np.inf)
    nothing = random.gumbel(size=len(person)) if design.outside else -np.inf
    weight = random.uniform(0.3, 2, people)[person] if design.weighted else np.ones(len(person))
    row, product = offered.nonzero()
    table = pd.DataFrame({"choice_id": row, "product_id": product, "price": price[offered], "person": person[row]})
    chosen = utility == np.maximum(utility.max(1), nothing)[:, None]
    table = table.assign(choice=chosen[offered], group=cluster[person[row]], w=weight[row])
    diversion = true_diversion(design, mean[..., None] + design.taste * attribute[:, None] * NODES, offered, weight)
    return table, {"price": -1.0, "rho": design.rho, "diversion": diversion}


def simulate(
    design: Design, attribute: np.ndarray, rows: int, random: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    """A table, and the true values in its rows."""
    return (markets if design.shares else choices)(design, attribute, rows, random)
