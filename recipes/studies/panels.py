"""Coverage of the default correction in simulated panels, and its intervals' width beside the paper's.

python recipes/studies/panels.py [--replications 60] [--out out/studies]
"""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax
from summary import replicate, show
from torch import nn

import torchproxy as tp

WEEKS, TRUE_PEOPLE, PROXY_NOISE, COMPARED = 100, 100_000, 0.1, 5


@dataclass(frozen=True)
class Design:
    products: int
    people: int
    choices: int
    deviations: tuple[float, ...]
    tuned_rank: int = 0


DESIGNS = {
    "6 products, 800 people, 5 choices each": Design(6, 800, 5, (1.0,)),
    "8 products, 150 people, 30 choices each": Design(8, 150, 30, (0.8,)),
    "13 products, 400 people, 12 choices each, strong tastes": Design(13, 400, 12, (1.5, 1.0)),
    "60 products, 800 people, 12 choices each, tuned at rank 8": Design(60, 800, 12, (1.0, 1.0, 1.0), 8),
}


def shop(design: Design, seed: int) -> tuple[tp.ChoiceData, pd.DataFrame, np.ndarray]:
    """The purchases, the true attributes, and the true aggregate second choices."""
    random = np.random.default_rng([23, seed])
    attributes = random.normal(size=(design.products, len(design.deviations)))
    loadings, price = attributes * design.deviations, random.uniform(1, 3, (WEEKS, design.products))
    person = np.arange(design.people).repeat(design.choices)
    week = random.integers(WEEKS, size=len(person))
    utility = random.normal(size=(design.people, loadings.shape[1]))[person] @ loadings.T - 1.5 * price[week]
    sales = pd.DataFrame(
        {"person": person, "week": week, "sku": (utility + random.gumbel(size=utility.shape)).argmax(1)}
    )
    offers = pd.DataFrame(price).rename_axis(index="week", columns="sku").stack().rename("price").reset_index()
    tastes = random.normal(size=(TRUE_PEOPLE, loadings.shape[1]))
    shares = softmax(tastes @ loadings.T - 1.5 * price[np.resize(week, TRUE_PEOPLE)], 1)
    truth = (shares / (1 - shares)).T @ shares / shares.sum(0)[:, None]
    return tp.ChoiceData.from_purchases(sales, offers, "sku", ["week"], panel="person"), pd.DataFrame(attributes), truth


def replication(design: Design, seed: int) -> dict[str, float]:
    (data, attributes, truth), random = shop(design, seed), np.random.default_rng([24, seed])
    model = tp.MixedLogit(data.products, ["price"], rank=design.tuned_rank or attributes.shape[1])
    if design.tuned_rank:
        embeddings = attributes @ random.normal(size=(attributes.shape[1], 32)) + random.normal(size=(len(truth), 32))
        fit = tp.finetune(model, data, nn.Identity(), embeddings, trainer={"enable_progress_bar": False})
    else:
        proxies = attributes + random.normal(0, PROXY_NOISE, attributes.shape)
        fit = tp.fit(model, data, proxies.add_prefix("e"), starts=1)
    asked = tp.SecondChoice(aggregate=True)
    found = tp.correct(fit, asked).to_frame()
    true = truth[found["from_product"].astype(int), found["to_product"].astype(int)]
    row = {"Coverage": ((found["lower"] <= true) & (true <= found["upper"])).mean()}
    if seed < COMPARED and not design.tuned_rank:
        row["Width over the paper's"] = (found["se"] / tp.correct(fit, asked, method="exact").to_frame()["se"]).mean()
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=60, help="a tuned design gets a sixth")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    rows = {}
    for name, design in DESIGNS.items():
        count = options.replications // (6 if design.tuned_rank else 1)
        table = replicate(partial(replication, design), count, options.out / "panels" / name, jobs=options.jobs)
        coverage = table["Coverage"].fillna(0)
        rows[name] = {"Replications": count, "Coverage": coverage.mean(), "Its error": coverage.sem()}
        rows[name] |= table.reindex(columns=["Width over the paper's"]).mean().to_dict()
    show(pd.DataFrame.from_dict(rows, orient="index"), "Panel")
