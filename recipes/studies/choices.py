"""Coverage of intervals, and the size and power of LM2, for individual choices.

python recipes/studies/choices.py [--replications 300] [--out out/studies]
"""

import argparse
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from summary import replicate, show_rates

import torchproxy as tp

PRODUCTS = list("abcdef")
ATTRIBUTES = pd.DataFrame({"e1": [1.3, 0.8, 0.1, -0.4, -1.0, -1.4], "e2": [0.9, -1.2, 1.1, -1.0, 0.8, -0.6]}, PRODUCTS)
OWNERS = dict(zip(PRODUCTS, "ABCCDD", strict=True))
ASKED = {
    "elasticity": (tp.Elasticities(products=["a", "b"]), 1),
    "surplus change": (tp.SurplusChange(tp.Scenario(without=["a"])), 0),
    "merger price": (tp.EquilibriumPrices(owners=OWNERS, merge=["A", "B"], products=["a"], change=True), 0),
}
DESIGNS = {  # people, choices each, the standard deviation of a taste that the model lacks
    "demographics": (4000, 1, 0.0),
    "panel": (800, 5, 0.0),
    "500 counted second choices": (4000, 1, 0.0),
    "missing taste, sd 0.5": (4000, 1, 0.5),
    "missing taste, sd 0.75": (4000, 1, 0.75),
}
PROXY_NOISE = 0.1


def model(rank: int) -> tp.MixedLogit:
    return tp.MixedLogit(PRODUCTS, ["price"], rank=rank, demographics=["income"])


@cache
def economy(design: str) -> tuple[tp.Fit, dict[str, float]]:
    """The true model on a population of consumers, and its counterfactuals. The choices here are placeholders."""
    (people, tasks, missing), random = DESIGNS[design], np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(people * tasks), PRODUCTS], names=["choice_id", "product_id"])
    table = table.to_frame(index=False).assign(person=lambda rows: rows["choice_id"] // tasks)
    table["price"], table["income"] = random.uniform(1, 5, len(table)), random.normal(size=people)[table["person"]]
    table["choice"] = table["choice_id"] % 7 == table["product_id"].map(PRODUCTS.index)
    data = tp.ChoiceData.from_long(table, outside_option=True, panel="person" if tasks > 1 else None)
    values = {"price": -1.0, "sd.e1": 1.0, "income:e1": 0.5} | {f"effect.{product}": 1.5 for product in PRODUCTS}
    values |= {"sd.e2": missing, "income:e2": 0.0} if missing else {}
    truth = tp.fit_at(model(1 + bool(missing)), data, ATTRIBUTES.iloc[:, : 1 + bool(missing)], values)
    return truth, {name: tp.naive(truth, asked).to_frame()["naive"][row] for name, (asked, row) in ASKED.items()}


def replication(design: str, seed: int) -> dict[str, float]:
    truth, targets = economy(design)
    data, ranked = tp.datasets.redraw(truth, seed)
    if "counted" in design:
        data = data.with_second_choices(ranked[ranked["first"] != "outside"].head(500).reset_index(drop=True))
    proxies = ATTRIBUTES[["e1"]] + np.random.default_rng(seed).normal(0, PROXY_NOISE, (len(PRODUCTS), 1))
    fit = tp.fit(model(1), data, proxies)
    test = tp.lm2(fit, seed, draws=200)
    row = {"LM2 rejects": not test.passed, "p": test.p_value}
    for name, (asked, index) in ASKED.items() if not DESIGNS[design][2] else ():
        estimate = tp.correct(fit, asked).to_frame().iloc[index]
        row[name] = estimate["lower"] <= targets[name] <= estimate["upper"]
        row[f"t of {name}"] = (estimate["corrected"] - targets[name]) / estimate["se"]
    return row


if __name__ == "__main__":
    from choices import replication  # Workers can then import the study, and keep its cache between replications.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    rows = {}
    for name, (_, _, missing) in DESIGNS.items():
        count = options.replications // (2 if missing else 1)
        rows[name] = replicate(partial(replication, name), count, options.out / "choices" / name)
    show_rates(rows, list(ASKED), "Individual choices")
