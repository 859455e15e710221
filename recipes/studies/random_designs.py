"""Bias and coverage of the defaults, and the size of LM1 and LM2, in designs that are drawn at random.

python recipes/studies/random_designs.py [--designs 40] [--first 40] [--replications 20] [--out out/studies]

Half of the designs have each kind of data. With --first 1000 or more, they have nests, a supply side or both.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from economies import Design, simulate
from summary import CRITICAL, replicate, show

import torchproxy as tp

PROXY_NOISE, LEAST_COVERAGE = 0.1, 0.85
TRUE_CELLS = {False: 1_000_000, True: 200_000}
"""Rows times products for the true values, without and with equilibrium prices to solve for."""

NESTS_AND_SUPPLY = 1000
"""Designs from this number on have nests, a supply side or both."""

ASKED = {"price": tp.Parameter("price"), "diversion": tp.Diversion([0], [1, 2], aggregate=True)}


def draw(number: int) -> Design:
    random = np.random.default_rng([26, number])

    def one_of(*options: object) -> object:
        return options[random.integers(len(options))]

    common = {"on_offer": one_of(1.0, 0.7), "taste": one_of(0.0, 0.7, 1.2), "clustered": one_of(False, False, True)}
    if number % 2:
        choices = one_of(1, 1, 3, 8)
        particular = {"choices": choices, "outside": one_of(False, True), "weighted": one_of(False, False, True)}
        design = Design(False, one_of(5, 8, 12), one_of(2400, 4800) // choices, **common, **particular)
        return design if number < NESTS_AND_SUPPLY else replace(design, rho=one_of(0.3, 0.6))
    effects = one_of(("product",), ("product",), ("product", "market"), ("product:quarter",))
    particular = {"instruments": one_of(1, 3, 10), "strength": one_of(0.03, 0.3, 0.6, 0.6), "effects": effects}
    design = Design(True, one_of(5, 15, 40), one_of(32, 60, 200), **common, **particular)
    rho, supply = one_of((0.3, False), (0.6, False), (0.0, True), (0.0, True), (0.5, True))
    return design if number < NESTS_AND_SUPPLY else replace(design, rho=rho, supply=supply)


def true_values(design: Design, attribute: np.ndarray) -> dict[str, float]:
    rows = TRUE_CELLS[design.supply] // design.products // design.choices
    return simulate(design, attribute, rows, np.random.default_rng(29))[1]


@cache
def economy(number: int) -> tuple[Design, np.ndarray, dict[str, float]]:
    """The design, the products' attribute, and the true values."""
    design = draw(number)
    attribute = np.random.default_rng([27, number]).normal(size=design.products)
    return design, attribute, true_values(design, attribute)


def model_and_data(design: Design, table: pd.DataFrame) -> tuple:
    cluster = "pair" if design.clustered else None
    if design.shares:
        data = tp.MarketData.from_long(table, instruments=list(table.filter(regex="^z")), cluster=cluster)
        return tp.BLP(data.products, **design.terms), data
    roles = {"panel": "person", "cluster": cluster, "weight": "w" if design.weighted else None}
    data = tp.ChoiceData.from_long(table, outside_option=design.outside, **roles)
    return tp.MixedLogit(data.products, **design.terms), data


def replication(number: int, seed: int) -> dict[str, float]:
    (design, attribute, truth), random = economy(number), np.random.default_rng([28, number, seed])
    model, data = model_and_data(design, simulate(design, attribute, design.rows, random)[0])
    proxies = pd.DataFrame({"e": attribute + random.normal(0, PROXY_NOISE, design.products)}).iloc[:, : model.rank]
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
    found |= {"Lowest": min(hits.mean() for hits in covered)}
    found |= {"Short": sum(bool(hits.mean() < LEAST_COVERAGE - 2 * error) for hits in covered)}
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
        table = replicate(partial(replication, number), options.replications, folder, jobs=options.jobs)
        table = table.reindex(columns=[*ASKED, "LM1 rejects", "LM2 rejects", "warned", "error"])
        design, warned = draw(number), table["warned"].astype(float).fillna(1).mean() > 0.5
        print(number, design, warned, pd.Series(summary([table])).round(2).tolist()[1:], sep="; ", flush=True)
        kind = "Market shares" if design.shares else "Individual choices"
        for name in (f"{kind}, {'mostly warned' if warned else 'no warning'}", "All"):
            groups.setdefault(name, []).append(table)
    show(
        pd.DataFrame.from_dict({name: summary(groups[name]) for name in sorted(groups)}, orient="index"),
        "Random designs" if options.first < NESTS_AND_SUPPLY else "Random designs with nests or supply",
    )
