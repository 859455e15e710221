"""Bias and coverage of the defaults, and the size of LM1 and LM2, in designs that are drawn at random.

python recipes/studies/random_designs.py [--designs 40] [--first 40] [--replications 20] [--out out/studies]

Half of the designs have each kind of data. Some have poor proxies, few clusters or random agents. With --first 1000 or
more, they have nests, a supply side or both instead.
"""

import argparse
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from economies import Design, simulate
from summary import replicate, show

import torchproxy as tp

LEAST_COVERAGE = 0.85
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


def with_troubles(design: Design, number: int) -> Design:
    """Poor proxies, few clusters and random agents. Noise of 1 leaves a proxy correlated 0.7 with its attribute."""
    random = np.random.default_rng([30, number])
    noise, clusters, agents = random.choice([0.1, 0.6, 1.0]), random.integers(2, 21), random.choice([20, 200])
    design = replace(design, proxy_noise=float(noise))
    if random.random() < 1 / 3:
        design = replace(design, clustered=True, clusters=int(clusters))
    return replace(design, agents=int(agents)) if design.shares and design.taste and random.random() < 1 / 2 else design


def true_values(design: Design, attribute: np.ndarray) -> dict[str, float]:
    rows = TRUE_CELLS[design.supply] // design.products // design.choices
    return simulate(replace(design, clusters=None), attribute, rows, np.random.default_rng(29))[1]


@cache
def economy(number: int) -> tuple[Design, np.ndarray, dict[str, float]]:
    """The design, the products' attribute, and the true values."""
    design = draw(number) if number >= NESTS_AND_SUPPLY else with_troubles(draw(number), number)
    attribute = np.random.default_rng([27, number]).normal(size=design.products)
    return design, attribute, true_values(design, attribute)


def model_and_data(design: Design, table: pd.DataFrame, random: np.random.Generator | None = None) -> tuple:
    cluster = "group" if design.clustered else None
    if design.shares:
        agents = None
        if design.agents:
            agents = pd.DataFrame({"market_ids": np.arange(design.rows).repeat(design.agents)})
            agents = agents.assign(weights=1 / design.agents, nodes0=random.normal(size=len(agents)))
        instruments = list(table.filter(regex="^z"))
        data = tp.MarketData.from_long(table, instruments=instruments, cluster=cluster, agents=agents)
        return tp.BLP(data.products, **design.terms), data
    roles = {"panel": "person", "cluster": cluster, "weight": "w" if design.weighted else None}
    data = tp.ChoiceData.from_long(table, outside_option=design.outside, **roles)
    return tp.MixedLogit(data.products, **design.terms), data


def replication(number: int, seed: int) -> dict[str, float]:
    (design, attribute, truth), random = economy(number), np.random.default_rng([28, number, seed])
    model, data = model_and_data(design, simulate(design, attribute, design.rows, random)[0], random)
    proxies = pd.DataFrame({"e": attribute + random.normal(0, design.proxy_noise, design.products)}).iloc[
        :, : model.rank
    ]
    try:
        fit = tp.fit(model, data, proxies)
        rows = {name: tp.correct(fit, asked).to_frame().iloc[0] for name, asked in ASKED.items()}
    except tp.InputError as refusal:
        return {"refusal": str(refusal)}
    found = {name: (row["corrected"] - truth[name]) / row["se"] for name, row in rows.items()}
    found["covered"] = np.mean([row["lower"] <= truth[name] <= row["upper"] for name, row in rows.items()])
    if not model.rank or design.proxy_noise == Design.proxy_noise:  # LM1 is meant to reject poor proxies.
        found["LM1 rejects"] = not tp.lm1(fit).passed
    with suppress(tp.IdentificationError):
        found["LM2 rejects"] = not tp.lm2(fit, seed, draws=100, max_dim=3).passed
    return found


def summary(tables: list[pd.DataFrame]) -> dict[str, float]:
    """A failure counts as a miss, and a refusal gives no interval. One that warned counts like any other.

    A design is short if its coverage is more than two Monte Carlo errors below the least that is allowed.
    """
    rows = pd.concat(tables)
    covered = [hits for table in tables if len(hits := table.loc[table["refusal"].isna(), "covered"].fillna(0))]
    margins = (2 * (LEAST_COVERAGE * (1 - LEAST_COVERAGE) / len(hits)) ** 0.5 for hits in covered)
    found = {"Designs": len(tables), "Refused": rows["refusal"].notna().mean(), "Failed": (rows["error"] != "").mean()}
    found["Coverage"] = pd.concat(covered).mean() if covered else np.nan
    found["Short"] = sum(hits.mean() < LEAST_COVERAGE - margin for hits, margin in zip(covered, margins, strict=True))
    found |= {f"Bias in {name}": rows[name].median() for name in ASKED}
    return found | rows[["LM1 rejects", "LM2 rejects"]].astype(float).mean().to_dict()


def kinds(design: Design) -> list[str]:
    has = {
        "Individual choices": not design.shares,
        "Market shares": design.shares,
        "Poor proxies": design.taste and design.proxy_noise > Design.proxy_noise,
        "Two to twenty clusters": design.clusters,
        "Random agents": design.agents,
    }
    return [*(name for name, present in has.items() if present), "All"]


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
        table = table.reindex(columns=[*ASKED, "covered", "refusal", "LM1 rejects", "LM2 rejects", "error"])
        design = economy(number)[0]
        print(number, design, pd.Series(summary([table])).round(2).tolist()[1:], sep="; ", flush=True)
        print(*table["refusal"].dropna().head(1))
        for name in kinds(design):
            groups.setdefault(name, []).append(table)
    show(
        pd.DataFrame.from_dict({name: summary(groups[name]) for name in sorted(groups)}, orient="index"),
        "Random designs" if options.first < NESTS_AND_SUPPLY else "Random designs with nests or supply",
    )
