"""Recall at 20 on Online Retail: the demand model given a person's history, beside two standard recommenders.

Each held-out person's purchases of the products that were sold in training are split in time. Every method gets the
first four fifths, and lists 20 other products. Recall is the share of the last fifth that it lists, out of 20 at most.
All learn from the same purchases. ALS and EASE take their settings from a fifth of the training people, scored in the
same way, and are then fitted to all of them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

import torchproxy as tp

LISTED = 20
EARLIER = 0.8
FEWEST = 5

Scorer = Callable[[np.ndarray], np.ndarray]
"""From people's earlier purchases to their scores, both with a column for each product."""


def as_matrix(purchases: pd.DataFrame, products: pd.Index) -> np.ndarray:
    table = pd.crosstab(purchases["customer"], purchases["product_id"])
    return table.reindex(columns=products, fill_value=0).to_numpy(np.float32)


@dataclass(frozen=True)
class Task:
    history: pd.DataFrame
    earlier: np.ndarray
    later: np.ndarray

    @classmethod
    def of(cls, purchases: pd.DataFrame, products: pd.Index) -> "Task":
        purchases = purchases[purchases["product_id"].isin(products)]
        purchases = purchases[purchases.groupby("customer").transform("size") >= FEWEST]
        people = purchases.groupby("customer")
        early = people.cumcount() + 1 <= EARLIER * people.transform("size")
        return cls(purchases[early], as_matrix(purchases[early], products), as_matrix(purchases[~early], products))

    def recall(self, scores: np.ndarray) -> float:
        listed = np.argpartition(np.where(self.earlier > 0, np.inf, -scores), LISTED, axis=1)[:, :LISTED]
        return float((np.take_along_axis(self.later, listed, 1).sum(1) / self.later.sum(1).clip(max=LISTED)).mean())


def ease(bought: np.ndarray, ridge: float) -> Scorer:
    """Steck (2019): a ridge regression of each product on all the others."""
    inverse = np.linalg.inv(bought.T @ bought + ridge * np.eye(bought.shape[1], dtype=np.float32))
    return lambda earlier: earlier - earlier @ (inverse / np.diag(inverse))


def als(bought: np.ndarray, factors: int, regularization: float, alpha: float) -> Scorer:
    from implicit.als import AlternatingLeastSquares
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):  # It has threads of its own.
        model = AlternatingLeastSquares(factors, regularization, alpha, use_gpu=False, random_state=0)
        model.fit(csr_matrix(bought), show_progress=False)
    return lambda earlier: model.recalculate_user(np.arange(len(earlier)), csr_matrix(earlier)) @ model.item_factors.T


GRIDS = {
    "ALS, from implicit": (als, list(product((64, 192), (100, 300, 1000), (10, 30, 100)))),
    "EASE": (ease, list(product((10, 30, 100, 300, 1000)))),
}


def baselines(training: pd.DataFrame, products: pd.Index) -> Iterator[tuple[str, Scorer]]:
    aside = training["customer"].isin(training["customer"].drop_duplicates().sample(frac=0.2, random_state=0))
    trial, some, everyone = (
        Task.of(training[aside], products),
        *(as_matrix(purchases, products) for purchases in (training[~aside], training)),
    )
    for name, (method, grid) in GRIDS.items():
        best = max(grid, key=lambda settings: trial.recall(method(some, *settings)(trial.earlier)))
        print(name, "takes", best, flush=True)
        yield name, method(everyone, *best)
    yield "Best sellers", lambda earlier: np.broadcast_to(everyone.sum(0), earlier.shape)


def recall_rows(split: "tp.datasets.retail.RetailSplit", fit: tp.Fit) -> dict[str, float]:
    products = pd.Index(split.data.products, name="product_id")
    task = Task.of(split.held_out, products)
    catalogue = products.to_frame(index=False)
    history = tp.ChoiceData.from_purchases(task.history, catalogue, panel="customer")
    shares = fit.predict(history.people.to_frame(index=False).merge(catalogue, how="cross"), history=history)
    rows = {"Tuned, rank 32 (the defaults)": task.recall(shares.to_numpy().reshape(task.earlier.shape))}
    return rows | {name: task.recall(scorer(task.earlier)) for name, scorer in baselines(split.purchases, products)}
