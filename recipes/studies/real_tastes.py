"""Errors and coverage of diversions between groups of products, where the tastes are real.

python recipes/studies/real_tastes.py [--studies cuisines candy polis] [--replications 20] [--out out/studies]

A survey's people are the population, so the true diversions are known. A replication draws people from it with
replacement. The shelves are drawn here, and there are no prices.
"""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from summary import Study, arguments, columns, run, show, summarise
from torch import nn

import torchproxy as tp

STUDIES = {name: Study((0.0,), 20) for name in ("cuisines", "candy", "polis")}
GROUPS, RANK, SHELF = 4, 16, 8
TRUE_SHELVES, AT_A_TIME = 6_000_000, 100_000


def random_places(counts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """For each count, ``SHELF`` different numbers below it, by Floyd's algorithm."""
    places = np.empty((len(counts), SHELF), int)
    for slot in range(SHELF):
        last = counts - SHELF + slot
        drawn = random.integers(last + 1)
        places[:, slot] = np.where((places[:, :slot] == drawn[:, None]).any(1), last, drawn)
    return places


@cache
def population(name: str) -> tuple["tp.datasets.tastes.Tastes", pd.DataFrame, list[tuple[tp.Diversion, float]]]:
    """The survey, its embeddings, and each diversion between two groups of like texts, with its true value."""
    tastes = tp.datasets.load_tastes(name)
    embeddings = tp.TextEncoder("sentence-transformers/all-MiniLM-L6-v2").embed(tastes.texts)
    group = KMeans(GROUPS, n_init=10, random_state=0).fit_predict(embeddings)
    ratings, random, moves = tastes.ratings.to_numpy(), np.random.default_rng(0), np.zeros((GROUPS, GROUPS))
    rated, counts = np.isnan(ratings).argsort(1, kind="stable"), (~np.isnan(ratings)).sum(1)
    for _ in range(TRUE_SHELVES // AT_A_TIME):
        person = random.integers(len(ratings), size=AT_A_TIME)
        shelves = rated[person[:, None], random_places(counts[person], random)]
        utility = ratings[person[:, None], shelves] + random.uniform(0, 0.5, shelves.shape)  # It only breaks ties.
        ranked = group[np.take_along_axis(shelves, (-utility).argsort(1), 1)]
        next_group = ranked[np.arange(AT_A_TIME), (ranked != ranked[:, :1]).argmax(1)]
        np.add.at(moves, (ranked[:, 0], next_group), 1)
    np.fill_diagonal(moves, 0)  # Those shelves had one group alone.
    members = [tastes.texts.index[group == index].tolist() for index in range(GROUPS)]
    targets = [
        (tp.Diversion(members[first], members[second], aggregate=True), moves[first, second] / moves[first].sum())
        for first, second in permutations(range(GROUPS), 2)
    ]
    return tastes, embeddings, targets


def replication(name: str, level: float, seed: int) -> dict[str, float]:
    tastes, embeddings, targets = population(name)
    people = tastes.ratings.sample(frac=1, replace=True, random_state=seed).reset_index(drop=True)
    data, model = replace(tastes, ratings=people).training(seed), tp.MixedLogit(tastes.products, rank=RANK)
    fits = {
        "logit": tp.fit(model.plain(), data, effect_penalty=1),
        "tuned": tp.finetune(model, data, nn.Identity(), embeddings, trainer={"enable_progress_bar": False}),
    }
    row = {}
    for kind, fit in fits.items():
        for index, (asked, truth) in enumerate(targets):
            row |= columns(f"{kind} {index}", tp.correct(fit, asked).to_frame().iloc[0], truth)
    return row


if __name__ == "__main__":
    from real_tastes import replication  # Workers can then import the study, and keep each population.

    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "real_tastes")
    rows["target"] = rows["target"].str.split().str[0]
    table = summarise(rows, {})[["replications", "failed", "naive rmse", "rmse", "mean se", "coverage"]]
    naive_covers = (rows["naive"] - rows["truth"]).abs() <= 1.96 * rows["se"]
    table["around the naive"] = naive_covers.groupby([rows["study"], rows["target"], rows["level"]]).mean()
    print(table.rename(columns={"replications": "intervals"}).round(4).to_string())
    names = {"naive rmse": "Naive RMSE", "rmse": "Corrected RMSE", "mean se": "Standard error", "coverage": "Coverage"}
    show(table.droplevel("level")[list(names)].rename(index=str.capitalize, columns=names), "Set", "Fit")
