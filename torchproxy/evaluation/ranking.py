"""Scores of predicted second choices, gathered a block of first choices at a time."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import digamma

from torchproxy.data.choices.second_choices import second_choice_counts
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, require_count

_INDIVIDUAL = ["hit_rate_at_k", "mrr", "log_score", "ruled_out"]
_TIE = 1e-12
"""Probabilities that differ by less, in proportion, are equal but for rounding."""


@dataclass(frozen=True, eq=False, repr=False)
class HitRate:
    """How often each estimator names a product's closest substitute, and how it ranks each person's second choice."""

    _scores: pd.DataFrame
    _closest: pd.DataFrame
    _individual: pd.DataFrame
    k: int

    @property
    def naive(self) -> float:
        """The share of products whose closest substitute the naive estimator gets right."""
        return float(self._scores.loc["naive", "hit_rate"])

    @property
    def corrected(self) -> float:
        if "corrected" not in self._scores.index:
            raise InputError("These second choices were not corrected. Use tp.hit_rate(fit, observed, corrected=True).")
        return float(self._scores.loc["corrected", "hit_rate"])

    @property
    def logit(self) -> float:
        """The same for a plain logit fitted to the same data. NaN if that could not be fitted."""
        return float(self._scores["hit_rate"].get("logit", math.nan))

    @property
    def closest(self) -> pd.DataFrame:
        """Each scored product's closest substitute: observed, and by each estimator."""
        return self._closest.copy()

    @property
    def individual(self) -> pd.DataFrame:
        """Means over people, with a row for each estimator. Options that tie count as if in a random order.

        The columns are hit_rate_at_k, mrr (the reciprocal of the second choice's rank), log_score (of its probability)
        and ruled_out (the share whose probability is not positive). If any is, the log score is minus infinity.
        """
        return self._individual.copy()

    def to_frame(self) -> pd.DataFrame:
        """Rows naive, corrected, projected and logit; columns hits, products, hit_rate and rmse."""
        return self._scores.copy()

    def by_name(
        self, scores: Sequence[str] = ("hit_rate", "rmse", "hit_rate_at_k", "mrr", "log_score")
    ) -> dict[str, float]:
        """For a logger, with names such as ``mrr_naive``. The corrected log score is that of the projected values."""
        table = self._scores.join(self._individual)
        if "projected" in table.index:
            table.loc["corrected", "log_score"] = table.loc["projected", "log_score"]
            table = table.drop(index="projected")
        return {f"{score}_{name}": float(table.loc[name, score]) for score in scores for name in table.index}

    def __repr__(self) -> str:
        individual = self._individual.drop(columns="ruled_out").rename(
            columns={"hit_rate_at_k": f"hit_rate_at_{self.k}"}
        )
        return self._scores.join(individual).to_string(float_format="{:.4f}".format)


class Scorer:
    """``first`` has the positions of the products with an observed second choice."""

    def __init__(self, observed: Source, products: Sequence[Hashable], outside_option: bool, k: int) -> None:
        require_count("k", k)
        self.products = products
        self._counts = second_choice_counts(observed, products, outside_option)
        self._k = k
        self.first: list[int] = np.flatnonzero(np.diff(self._counts.indptr)).tolist()
        self._rows: dict[str, dict[int, dict[str, float]]] = {}

    @property
    def has_scores(self) -> bool:
        return bool(self._rows)

    def add(self, estimator: str, first: np.ndarray, values: np.ndarray) -> None:
        """``[first, O]`` probabilities."""
        starts = self._counts.indptr
        for product, row in zip(first.tolist(), values, strict=True):
            if starts[product] < starts[product + 1]:
                self._rows.setdefault(estimator, {})[product] = self._score(product, row)

    def result(self) -> HitRate:
        scores = {}
        individual = {}
        closest: dict[str, pd.Series] = {}
        for estimator, rows in self._rows.items():
            table = pd.DataFrame.from_dict(rows, "index")
            hits = int(table["hit"].sum())
            rmse = math.sqrt(table["squared_error"].mean())
            scores[estimator] = {"hits": hits, "products": len(table), "hit_rate": hits / len(table), "rmse": rmse}
            individual[estimator] = table[_INDIVIDUAL].sum() / table["people"].sum()
            labels = table[["observed", "named"]].map(lambda position: self.products[position])
            labels.index = pd.Index([self.products[position] for position in table.index], name="from_product")
            closest |= {"observed": labels["observed"], estimator: labels["named"]}
        closest.pop("projected", None)
        by_product, by_person = (pd.DataFrame.from_dict(each, "index") for each in (scores, individual))
        return HitRate(
            by_product.rename_axis("estimator"), pd.DataFrame(closest), by_person.rename_axis("estimator"), self._k
        )

    def _score(self, product: int, values: np.ndarray) -> dict[str, float]:
        cells = slice(*self._counts.indptr[product : product + 2])
        second = self._counts.indices[cells]
        counts = self._counts.data[cells]
        shares = np.bincount(second, counts / counts.sum(), len(values))
        is_first = np.arange(len(values)) == product
        observed, named = (
            np.where(is_first, -np.inf, each)[: len(self.products)].argmax() for each in (shares, values)
        )
        descending = np.sort(-values[~is_first])
        margin = _TIE * np.abs(values[second])
        better = np.searchsorted(descending, -values[second] - margin)
        ties = np.searchsorted(descending, -values[second] + margin, "right") - better
        ruled_out = float(counts @ (values[second] <= 0))
        return {
            "observed": observed,
            "named": named,
            "hit": shares[named] == shares[observed] > 0,
            "squared_error": float(np.mean((values - shares) ** 2)),
            "people": counts.sum(),
            "hit_rate_at_k": counts @ ((self._k - better) / ties).clip(0, 1),
            "mrr": counts @ ((digamma(better + ties + 1) - digamma(better + 1)) / ties),
            "log_score": -math.inf if ruled_out else counts @ np.log(values[second]),
            "ruled_out": ruled_out,
        }
