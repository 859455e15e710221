"""How well ``projected``, and other rules that it was chosen over, predict the true second choices, in simulations.

python recipes/studies/predictions.py [--replications 12] [--out out/studies]
"""

import argparse
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax
from summary import replicate, show

import torchproxy as tp

TRUE_PEOPLE = 40_000
LEAST_PROBABILITY = 1e-9
CORRELATIONS = (1.0, 0.85, 0.6, 0.3)
TASTES = (0.4, 0.8, 1.2)


@dataclass(frozen=True)
class Design:
    products: int
    shelf: int
    people: int
    choices: int
    attributes: int
    rank: int
    method: str = "auto"


DESIGNS = {
    "8 products, 3,000 people": Design(8, 8, 3000, 1, 2, 2),
    "10 products, 8,000 people, two tastes missing": Design(10, 10, 8000, 1, 3, 1),
    "6 products on shelves of 4, 15,000 people": Design(6, 4, 15_000, 1, 1, 1),
    "12 products, 300 people, 8 choices each": Design(12, 6, 300, 8, 2, 2),
    "30 products, 600 people, 6 choices each, regularised": Design(30, 8, 600, 6, 3, 2, "regularised"),
}


def sample(design: Design, seed: int) -> tuple[tp.Fit, np.ndarray]:
    """A fit with frozen proxies, and the true aggregate second choices. The seed picks the proxies' quality too."""
    random = np.random.default_rng([31, design.products, seed])
    attributes = random.normal(size=(design.products, design.attributes))
    loadings = attributes * TASTES[seed % len(TASTES)]
    effects = random.normal(0, 0.6, design.products)
    rows = design.people * design.choices
    price = random.uniform(1, 3, (rows, design.products))
    offered = random.random(price.shape).argsort(1) < design.shelf
    mean = np.where(offered, effects - 1.5 * price, -np.inf)

    person = np.arange(design.people).repeat(design.choices)
    utility = mean + random.normal(size=(design.people, design.attributes))[person] @ loadings.T
    chosen = (utility + random.gumbel(size=utility.shape)).argmax(1)
    row, product = offered.nonzero()
    table = pd.DataFrame({"choice_id": row, "product_id": product, "choice": chosen[row] == product})
    data = tp.ChoiceData.from_long(
        table.assign(price=price[offered], person=person[row]), panel="person" if design.choices > 1 else None
    )

    correlation = CORRELATIONS[seed % len(CORRELATIONS)]
    proxies = correlation * attributes + (1 - correlation**2) ** 0.5 * random.normal(size=attributes.shape)
    model = tp.MixedLogit(data.products, ["price"], rank=design.rank)
    fit = tp.fit(model, data, pd.DataFrame(proxies[:, : design.rank]).add_prefix("e"), starts=1)

    tastes = random.normal(size=(TRUE_PEOPLE, design.attributes))
    shares = softmax(mean[np.arange(TRUE_PEOPLE) % rows] + tastes @ loadings.T, 1)
    return fit, (shares / (1 - shares)).T @ shares / shares.sum(0)[:, None]


def predictions(fit: tp.Fit, design: Design) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    asked = tp.SecondChoice(aggregate=True)
    frame = tp.correct(fit, asked, method=design.method, recentre=False).to_frame().query("naive > 0")
    naive, corrected, se = (frame[name] for name in ("naive", "corrected", "se"))
    found = {"Naive": naive, "Corrected": corrected, "Projected": frame["projected"]}
    for spread in (0.25, 0.5, 1):
        tilted = naive * np.exp((corrected / naive - 1) / (1 + (se / naive / spread) ** 2))
        found[f"Shrunk by se, prior {spread}"] = tilted / tilted.groupby(frame["from_product"]).transform("sum")
    if design.method == "auto":  # Re-centring a large catalogue takes a tuning by gradients.
        default = tp.correct(fit, asked).to_frame().loc[frame.index]
        found |= {"Corrected, re-centred": default["corrected"], "Projected, re-centred": default["projected"]}
    return frame, found


def replication(design: Design, seed: int) -> dict[str, float]:
    """The loss is the true log score less the prediction's."""
    fit, truth = sample(design, seed)
    frame, found = predictions(fit, design)
    true = truth[frame["from_product"].astype(int), frame["to_product"].astype(int)]
    row = {}
    for rule, values in found.items():
        row[f"RMSE: {rule}"] = ((values - true) ** 2).mean() ** 0.5
        row[f"Loss: {rule}"] = true @ np.log(true / values.clip(LEAST_PROBABILITY)) / design.products
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=12)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    tables = {
        name: replicate(
            partial(replication, design), options.replications, options.out / "predictions" / name, jobs=options.jobs
        )
        for name, design in DESIGNS.items()
    }
    for measure in ("RMSE", "Loss"):
        scores = pd.concat(tables).filter(regex=f"^{measure}: ").rename(columns=lambda name: name.partition(": ")[2])
        with_true_proxies = scores[scores.index.get_level_values(1) % len(CORRELATIONS) == 0].dropna(axis=1).mean()
        means = scores.groupby(level=0, sort=False).mean()
        means.loc["True proxies, all designs"] = with_true_proxies
        show(means.div(means["Naive"], axis=0).drop(columns="Naive"), f"{measure} over the naive one", digits=2)
