"""What the warnings catch and miss, where a town's choice set depends on its tastes.

python recipes/studies/local_tastes.py [--replications 10] [--out out/studies]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from summary import replicate, show

import torchproxy as tp

PRODUCTS, SHELF, CHOICES, RANK = 10, 5, 6000, 2
TOWN_SD, OWN_SD = 1.0, 0.5
RULE = tp.Integration(order=11)  # Where tastes run away, refining it would take many minutes.
DESIGNS = {  # towns, choices each, how far a town's tastes decide what it is offered
    "20 towns, sets at random": (20, 1, 0.0),
    "20 towns, sets that follow tastes": (20, 1, 2.0),
    "600 towns, sets at random": (600, 1, 0.0),
    "600 towns, sets that follow tastes": (600, 1, 2.0),
    "20 towns, sets that follow tastes, 4 choices each": (20, 4, 2.0),
}


def replication(towns: int, choices: int, following: float, seed: int) -> dict[str, float]:
    random = np.random.default_rng([25, seed])
    attributes, local = random.normal(size=(PRODUCTS, RANK)), random.normal(0, TOWN_SD, (towns, RANK))
    offered = (following * local @ attributes.T + random.gumbel(size=(towns, PRODUCTS))).argsort(1)[:, -SHELF:]
    person = np.arange(CHOICES) // choices
    tastes = local[person % towns] + random.normal(0, OWN_SD, (CHOICES, RANK))[person]
    shelves = offered[person % towns]
    utility = np.take_along_axis(tastes @ attributes.T, shelves, 1) + random.gumbel(size=shelves.shape)
    place = (-utility).argsort(1).argsort(1).ravel()
    table = pd.DataFrame({"choice_id": np.arange(CHOICES).repeat(SHELF), "person": person.repeat(SHELF)})
    table = table.assign(product_id=shelves.ravel(), choice=place == 0)
    data = tp.ChoiceData.from_long(table, panel="person")
    second = table[place == 1].set_index("choice_id")["product_id"]
    ranked = tp.ChoiceData.from_long(table.drop(columns="person")).with_second_choices(second)
    proxies = pd.DataFrame(attributes + random.normal(0, 0.5, attributes.shape)).add_prefix("e")
    model = tp.MixedLogit(data.products, rank=RANK, integration=RULE)
    fit = tp.finetune(model, data, None, proxies.loc[list(data.products)], trainer={"enable_progress_bar": False})
    scores = tp.score(fit, ranked).filter(like="second", axis=0).iloc[0]
    return {"Warned": bool(fit.cautions), "Gain": 1000 * scores["gain"]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    rows = {}
    for name, design in DESIGNS.items():
        folder = options.out / "local_tastes" / name
        table = replicate(partial(replication, *design), options.replications, folder, jobs=options.jobs)
        done = table[table["error"] == ""]
        rows[name] = {"Refused": len(table) - len(done), "Warned": int(done["Warned"].sum())}
        rows[name] |= {"Mean gain": done["Gain"].mean(), "Lowest gain": done["Gain"].min()}
    show(pd.DataFrame.from_dict(rows, orient="index"), "Choice sets", digits=0)
