"""The size and power of LM2 in a panel where three of 100 households make 185 choices, and the others 15.

python recipes/studies/heavy_buyers.py [--replications 300] [--out out/studies]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from summary import replicate, show_rates

import torchproxy as tp

PROXIES = pd.DataFrame({"e": [0.0, 0.3, -1.0, 1.0]}, list("abcd"))
CHOICES = np.repeat([185, 15], [3, 97])
TASTE_SD = 1.5
LOYALTY = {"right rank": 0.0, "loyalty to each brand, sd 0.5": 0.5, "loyalty to each brand, sd 2.5": 2.5}


def panel(loyalty: float, seed: int) -> tp.ChoiceData:
    """Everyone has a taste for the proxy, and one for each brand that a model of rank 1 lacks."""
    random, person = np.random.default_rng([10, seed]), np.arange(len(CHOICES)).repeat(CHOICES)
    tastes = random.normal(0, TASTE_SD, (len(CHOICES), 1)) * PROXIES["e"].to_numpy()
    tastes += random.normal(0, loyalty, tastes.shape)
    price = random.uniform(1, 3, (len(person), len(PROXIES)))
    utility = tastes[person] - price + random.gumbel(size=price.shape)
    table = pd.MultiIndex.from_product([range(len(person)), PROXIES.index], names=["choice_id", "product_id"])
    table = table.to_frame(index=False).assign(price=price.ravel(), person=person.repeat(len(PROXIES)))
    return tp.ChoiceData.from_long(
        table.assign(choice=(utility == utility.max(1, keepdims=True)).ravel()), panel="person"
    )


def replication(loyalty: float, seed: int) -> dict[str, bool]:
    fit = tp.fit(tp.MixedLogit(PROXIES.index, ["price"], rank=1), panel(loyalty, seed), PROXIES, starts=1)
    return {"LM2 rejects": not tp.lm2(fit, seed).passed}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300, help="at the right rank; the others get a sixth")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    rows = {}
    for name, loyalty in LOYALTY.items():
        count = options.replications // (6 if loyalty else 1)
        folder = options.out / "heavy_buyers" / name
        rows[name] = replicate(partial(replication, loyalty), count, folder, jobs=options.jobs)
    show_rates(rows, [], "Heavy buyers")
