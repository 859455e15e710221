"""Bias and coverage of the defaults, and the size of LM1 and LM2, in designs that are drawn at random.

python recipes/studies/random_designs.py [--designs 40] [--first 40] [--replications 20] [--out out/studies]

The shares, choices and true values are computed here, without the package. Half of the designs have each kind of data.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from summary import CRITICAL, show

import torchproxy as tp

PROXY_NOISE, LEAST_COVERAGE, TRUE_CELLS = 0.1, 0.85, 1_000_000
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
ASKED = {"price": tp.Parameter("price"), "diversion": tp.Diversion([0], [1, 2], aggregate=True)}


@dataclass(frozen=True)
class Design:
    """``rows`` are markets or people. ``taste`` is the standard deviation of the one random taste, if there is one."""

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

    @classmethod
    def draw(cls, number: int) -> "Design":
        random = np.random.default_rng([26, number])

        def one_of(*options: object) -> object:
            return options[random.integers(len(options))]

        common = {"on_offer": one_of(1.0, 0.7), "taste": one_of(0.0, 0.7, 1.2), "clustered": one_of(False, False, True)}
        if number % 2:
            choices = one_of(1, 1, 3, 8)
            own = {"choices": choices, "outside": one_of(False, True), "weighted": one_of(False, False, True)}
            return cls(False, one_of(5, 8, 12), one_of(2400, 4800) // choices, **common, **own)
        effects = one_of(("product",), ("product",), ("product", "market"), ("product:quarter",))
        own = {"instruments": one_of(1, 3, 10), "strength": one_of(0.03, 0.3, 0.6, 0.6), "effects": effects}
        return cls(True, one_of(5, 15, 40), one_of(32, 60, 200), **common, **own)


def probabilities(mean: np.ndarray, loadings: np.ndarray, offered: np.ndarray, outside: bool) -> np.ndarray:
    """Rows by products by nodes."""
    odds = np.exp(mean[..., None] + loadings[:, None] * NODES) * offered[..., None]
    return odds / (outside + odds.sum(1, keepdims=True))


def true_diversion(shares: np.ndarray, weights: np.ndarray) -> float:
    leaving, arriving = shares[:, 0], shares[:, 1:3].sum(1)
    return float(weights @ (leaving * arriving / (1 - leaving)) @ WEIGHTS / (weights @ leaving @ WEIGHTS))


def offers(design: Design, rows: int, random: np.random.Generator) -> np.ndarray:
    offered = random.random((rows, design.products)) < design.on_offer
    offered[offered.sum(1) < 3] = True
    return offered


def markets(
    design: Design, attribute: np.ndarray, rows: int, random: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """Costs move together for like products. Clusters are pairs of markets, whose shocks and costs are correlated."""
    shape = (rows, design.products)

    def shocks(*extra: int) -> np.ndarray:
        own = random.normal(size=(*shape, *extra))
        return (own + random.normal(size=own.shape)[np.arange(rows) // 2]) / 2**0.5 if design.clustered else own

    costs = shocks(design.instruments) + attribute[:, None] * random.normal(size=(rows, 1, design.instruments))
    xi, offered = 0.3 * shocks(), offers(design, rows, random)
    cost = costs.sum(2) / design.instruments**0.5
    price = 3 + design.strength * cost + 0.6 * xi + random.normal(0, 0.2, shape)
    shares = probabilities(3 - np.log(design.products) - price + xi, design.taste * attribute, offered, True)
    market, product = offered.nonzero()
    table = pd.DataFrame(costs[offered]).add_prefix("z")
    if design.taste:
        table["z rivals"] = np.outer((offered * (1 - design.strength * cost)) @ attribute, attribute)[offered]
    table = table.assign(
        market_ids=market, product_ids=product, price=price[offered], shares=(shares @ WEIGHTS)[offered]
    )
    return table.assign(pair=market // 2, quarter=market // 4), true_diversion(shares, np.ones(rows))


def choices(
    design: Design, attribute: np.ndarray, people: int, random: np.random.Generator
) -> tuple[pd.DataFrame, float]:
    """Clusters are pairs of people with one taste."""
    person = np.arange(people).repeat(design.choices)
    price, offered = random.uniform(1, 4, (len(person), design.products)), offers(design, len(person), random)
    owner = person // 2 if design.clustered else person
    mean = 3 - np.log(design.products) - price
    utility = mean + np.outer(random.normal(size=people)[owner], design.taste * attribute)
    utility = np.where(offered, utility + random.gumbel(size=price.shape), -np.inf)
    nothing = random.gumbel(size=len(person)) if design.outside else -np.inf
    weight = random.uniform(0.3, 2, people)[person] if design.weighted else np.ones(len(person))
    row, product = offered.nonzero()
    table = pd.DataFrame({"choice_id": row, "product_id": product, "price": price[offered], "person": person[row]})
    chosen = utility == np.maximum(utility.max(1), nothing)[:, None]
    table = table.assign(choice=chosen[offered], pair=person[row] // 2, w=weight[row])
    return table, true_diversion(probabilities(mean, design.taste * attribute, offered, design.outside), weight)


@cache
def economy(number: int) -> tuple[Design, np.ndarray, dict[str, float]]:
    """The design, the products' attribute, and the true values."""
    design = Design.draw(number)
    attribute, random = np.random.default_rng([27, number]).normal(size=design.products), np.random.default_rng(29)
    rows = TRUE_CELLS // design.products // design.choices
    diversion = (markets if design.shares else choices)(design, attribute, rows, random)[1]
    return design, attribute, {"price": -1.0, "diversion": diversion}


def replication(number: int, seed: int) -> dict[str, float]:
    (design, attribute, truth), random = economy(number), np.random.default_rng([28, number, seed])
    table = (markets if design.shares else choices)(design, attribute, design.rows, random)[0]
    cluster, rank = "pair" if design.clustered else None, int(design.taste > 0)
    if design.shares:
        data = tp.MarketData.from_long(table, instruments=list(table.filter(regex="^z")), cluster=cluster)
        model = tp.BLP(data.products, ["price"], rank=rank, effects=design.effects)
    else:
        roles = {"panel": "person", "cluster": cluster, "weight": "w" if design.weighted else None}
        data = tp.ChoiceData.from_long(table, outside_option=design.outside, **roles)
        model = tp.MixedLogit(data.products, ["price"], rank=rank)
    proxies = pd.DataFrame({"e": attribute + random.normal(0, PROXY_NOISE, design.products)}).iloc[:, :rank]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = tp.fit(model, data, proxies)
        rows = {name: tp.correct(fit, asked).to_frame().iloc[0] for name, asked in ASKED.items()}
    found = {name: (row["corrected"] - truth[name]) / row["se"] for name, row in rows.items()}
    found |= {"LM1 rejects": not tp.lm1(fit).passed, "LM2 rejects": not tp.lm2(fit, seed, draws=100, max_dim=3).passed}
    return found | {"warned": bool(said)}


def summary(tables: list[pd.DataFrame]) -> dict[str, float]:
    """A design is short if its coverage is more than two Monte Carlo errors below the least that is allowed."""
    rows = pd.concat(tables)
    covered = [(table[list(ASKED)].abs() <= CRITICAL).mean(axis=1) for table in tables]
    error = (LEAST_COVERAGE * (1 - LEAST_COVERAGE) / len(tables[0])) ** 0.5
    found = {"Designs": len(tables), "Failed": int((rows["error"] != "").sum()), "Coverage": pd.concat(covered).mean()}
    found |= {"Lowest": min(own.mean() for own in covered)}
    found |= {"Short": sum(bool(own.mean() < LEAST_COVERAGE - 2 * error) for own in covered)}
    found |= {f"Bias in {name}": rows[name].median() for name in ASKED}
    return found | rows[["LM1 rejects", "LM2 rejects"]].astype(float).mean().to_dict()


if __name__ == "__main__":
    from random_designs import replication  # Workers can then import the study, and keep each economy.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", type=int, default=40)
    parser.add_argument("--first", type=int, default=40, help="lower numbers were used to find faults")
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    groups: dict[str, list[pd.DataFrame]] = {}
    for number in range(options.first, options.first + options.designs):
        folder = options.out / "random_designs" / str(number)
        table = tp.replicate(partial(replication, number), options.replications, folder, jobs=options.jobs)
        table = table.reindex(columns=[*ASKED, "LM1 rejects", "LM2 rejects", "warned", "error"])
        design, warned = Design.draw(number), table["warned"].astype(float).fillna(1).mean() > 0.5
        print(number, design, warned, pd.Series(summary([table])).round(2).tolist()[1:], sep="; ", flush=True)
        kind = "Market shares" if design.shares else "Individual choices"
        for name in (f"{kind}, {'mostly warned' if warned else 'no warning'}", "All"):
            groups.setdefault(name, []).append(table)
    show(
        pd.DataFrame.from_dict({name: summary(groups[name]) for name in sorted(groups)}, orient="index"),
        "Random designs",
    )
