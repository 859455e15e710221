"""Coverage with log price: for individual choices, and for shares with store and week effects and store clusters.

python recipes/studies/terms.py [--replications 300] [--out out/studies]

The samples and the true values are computed here, without the package.
"""

from functools import cache

import numpy as np
import pandas as pd
from summary import Study, arguments, columns, run, show, summarise

import torchproxy as tp

STUDIES = {"choices": Study((0.1,), 300), "stores": Study((0.1,), 300)}
TITLES = {
    "Individual choices": ("choices", ""),
    "Shares, clustered by store": ("stores", ""),
    "The same shares, not clustered": ("stores", ", by market"),
}
ATTRIBUTE = np.array([-1.0, -0.6, 0.1, 0.7, 1.2])
EFFECTS = np.array([1.2, 0.8, 1.0, 0.6, 0.9])
WEEK_EFFECTS = np.array([0.0, 0.3, -0.2, 0.1, 0.4, -0.3, 0.2, -0.1])
LOG_PRICE, TASTE_SD = -2.5, 1.0
CONSUMERS, STORES = 4000, 150
ASKED = {"elasticity": tp.Elasticities("prices", [0], own=True), "diversion": tp.Diversion([0], [1])}

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS /= WEIGHTS.sum()


def probabilities(mean_utility: np.ndarray) -> np.ndarray:
    """``[rows, products, nodes]``, beside an outside option."""
    weight = np.exp(mean_utility[..., None] + TASTE_SD * ATTRIBUTE[:, None] * NODES)
    return weight / (1 + weight.sum(1, keepdims=True))


def consumers(count: int, random: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    prices = random.uniform(1, 4, (count, len(EFFECTS)))
    return EFFECTS + LOG_PRICE * np.log(prices), {"prices": prices}


def stores(count: int, random: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A product's cost and its unobserved appeal both persist within a store, so its weeks are not independent."""
    shape = (count, len(WEEK_EFFECTS), len(EFFECTS))

    def persistent() -> np.ndarray:
        return (random.normal(size=(count, 1, len(EFFECTS))) + random.normal(size=shape)) / np.sqrt(2)

    cost, xi = persistent(), 0.15 * persistent()
    level = random.normal(0, 0.3, (count, 1, 1)) + WEEK_EFFECTS[:, None]
    prices = np.exp(0.8 + 0.3 * cost + 0.3 * xi + 0.1 * level)
    store, week, _ = np.indices(shape)
    rivals = cost.sum(2, keepdims=True) - cost
    neighbours = cost @ (np.eye(len(EFFECTS), k=1) + np.eye(len(EFFECTS), k=-1))
    table = {"prices": prices, "store": store, "week": week, "cost": cost, "rivals": rivals, "neighbours": neighbours}
    return (EFFECTS + level + xi + LOG_PRICE * np.log(prices)).reshape(-1, len(EFFECTS)), table


@cache
def true_values(study: str) -> dict[str, float]:
    random = np.random.default_rng(1_000_000)
    chances = probabilities((consumers(400_000, random) if study == "choices" else stores(50_000, random))[0])
    first, other = chances[:, 0], chances[:, 1]
    return {
        "elasticity": (LOG_PRICE * (first * (1 - first)) @ WEIGHTS / (first @ WEIGHTS)).mean(),
        "diversion": ((first * other / (1 - first)) @ WEIGHTS / (first @ WEIGHTS)).mean(),
    }


def fits(study: str, proxy_error: float, seed: int) -> dict[str, tp.Fit]:
    random = np.random.default_rng([14, seed])
    mean_utility, given = consumers(CONSUMERS, random) if study == "choices" else stores(STORES, random)
    row, product = np.indices(mean_utility.shape)
    shares = probabilities(mean_utility) @ WEIGHTS
    table = pd.DataFrame({name: values.ravel() for name, values in (given | {"row": row, "id": product}).items()})
    proxies = pd.DataFrame({"e": ATTRIBUTE + random.normal(0, proxy_error, len(ATTRIBUTE))})
    if study == "choices":
        chosen = (shares.cumsum(1) < random.random((len(shares), 1))).sum(1, keepdims=True) == product
        data = tp.ChoiceData.from_long(table.assign(choice=chosen.ravel()), "row", "id", outside_option=True)
        return {"": tp.fit(tp.MixedLogit(proxies.index, ["log(prices)"], rank=1), data, proxies, starts=1)}
    model = tp.BLP(proxies.index, ["log(prices)"], rank=1, effects=["product", "store", "week"])
    table, instruments = table.assign(shares=shares.ravel()), ["cost", "rivals", "neighbours"]
    found = {}
    for label, cluster in (("", "store"), (", by market", None)):
        data = tp.MarketData.from_long(table, ["store", "week"], "id", instruments=instruments, cluster=cluster)
        found[label] = tp.fit(model, data, proxies, starts=1)
    return found


def replication(study: str, proxy_error: float, seed: int) -> dict[str, float]:
    row = {}
    for label, fit in fits(study, proxy_error, seed).items():
        for name, asked in ASKED.items():
            row |= columns(name + label, tp.correct(fit, asked).to_frame().iloc[0], true_values(study)[name])
        row |= {f"LM2 rejects{label}": not tp.lm2(fit, seed, draws=200).passed}
    return row


if __name__ == "__main__":
    from terms import replication  # Workers can then import the study, and keep its true values.

    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "terms")
    table = summarise(rows, {})[["replications", "failed", "bias", "rmse", "mean se", "coverage", "its error"]]
    print(table.round(4).to_string())
    rejects = rows.filter(like="LM2").astype(float).groupby(rows["study"]).mean()
    coverage = table["coverage"].groupby(["study", "target"]).mean()
    shown = {
        title: {name.capitalize(): coverage[study, name + label] for name in ASKED}
        | {"LM2 rejects": rejects.loc[study, f"LM2 rejects{label}"]}
        for title, (study, label) in TITLES.items()
        if study in options.studies
    }
    show(pd.DataFrame.from_dict(shown, orient="index"), "With log price")
