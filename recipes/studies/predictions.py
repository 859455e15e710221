"""How well each rule for ``projected`` predicts the true second choices, in simulations.

python recipes/studies/predictions.py [--replications 16] [--out out/studies]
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
