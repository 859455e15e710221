"""Score predicted substitution against observed second choices."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.choices.second_choices import second_choice_matrix
from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError, warn
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.baseline import logit_second_choices
from torchproxy.inference.correction import correct
from torchproxy.inference.naive import Naive
from torchproxy.inference.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class HitRate:
    """How often each estimator names a product's closest substitute, and how far off it is overall."""

    _scores: pd.DataFrame
    _closest: pd.DataFrame

    @property
    def naive(self) -> float:
        """The share of products whose closest substitute the naive estimator gets right."""
        return float(self._scores.loc["naive", "hit_rate"])

    @property
    def corrected(self) -> float:
        return float(self._scores.loc["corrected", "hit_rate"])

    @property
    def logit(self) -> float:
        """The same for a plain logit fitted to the same data. NaN if that could not be fitted."""
        return float(self._scores["hit_rate"].get("logit", math.nan))

    @property
    def closest(self) -> pd.DataFrame:
        """Each scored product's closest substitute: observed, and by each estimator."""
        return self._closest.copy()

    def to_frame(self) -> pd.DataFrame:
        """Rows naive, corrected, projected and logit; columns hits, products, hit_rate and rmse."""
        return self._scores.copy()

    def __repr__(self) -> str:
        return self._scores.to_string(float_format="{:.4f}".format)


def substitution_matrix(result: Result | Naive, column: str) -> pd.DataFrame:
    """A column of a ``SecondChoice`` result with a row for each first choice, and zeros on the diagonal."""
    frame = result.to_frame() if isinstance(result, Result | Naive) else pd.DataFrame()
    if not {"from_product", "to_product", column} <= set(frame.columns):
        raise InputError("This needs the result of tp.correct(fit, tp.SecondChoice()).")
    products = result.fit.model.products
    options = [*products, OUTSIDE] if result.fit.data.outside_option else list(products)
    rows, first = pd.factorize(frame["from_product"])
    matrix = np.zeros((len(first), len(options)))
    matrix[rows, locate(frame["to_product"], options, "product", "the model")] = frame[column]
    return pd.DataFrame(matrix, first.rename("from_product"), pd.Index(options, name="to_product"))


def hit_rate(result: Result, observed: Source) -> HitRate:
    """Compare a ``SecondChoice`` result with observed second choices.

    A hit is a product whose predicted closest substitute, among products, is its most frequent second
    choice or ties for it. The RMSE is over the cells of the matrix of second-choice shares, its zero diagonal
    included. Only products with an observed second choice are scored; ``products`` counts them.

    The row ``logit`` is for a plain logit with the same variables and effects, fitted to the same data. If that
    cannot be fitted, a warning says why and the row is left out.

    Args:
        observed: A matrix of counts or shares, with first choices as the index and second choices as columns.
            Or a table, or its path, with the columns ``first`` and ``second`` and a row for each person.
    """
    predicted = _predictions(result)
    counts = _observed_rows(result, predicted["naive"].index, observed)
    try:
        predicted["logit"] = substitution_matrix(logit_second_choices(result), "naive")
    except (InputError, NumericalError) as error:
        warn(f"The hit rates have no row for plain logit. {error}")
    return _score(result, predicted, counts)


def second_choice_scores(fit: Fit, observed: Source, *, logit: bool = False) -> dict[str, float]:
    """``hit_rate_naive``, ``hit_rate_corrected``, ``rmse_naive`` and ``rmse_corrected``.

    With ``logit``, which costs a fit, also ``hit_rate_logit`` and ``rmse_logit``.
    """
    result = correct(fit, SecondChoice())
    if logit:
        hits = hit_rate(result, observed)
    else:
        predicted = _predictions(result)
        hits = _score(result, predicted, _observed_rows(result, predicted["naive"].index, observed))
    scores = hits.to_frame().drop(index="projected")
    return {f"{score}_{name}": scores.loc[name, score] for score in ("hit_rate", "rmse") for name in scores.index}


def _predictions(result: Result) -> dict[str, pd.DataFrame]:
    return {name: substitution_matrix(result, name) for name in ("naive", "corrected", "projected")}


def _observed_rows(result: Result, first: pd.Index, observed: Source) -> np.ndarray:
    """The observed counts or shares, with a row for each of the ``first`` choices."""
    products = result.fit.model.products
    matrix = second_choice_matrix(observed, products, result.fit.data.outside_option)
    counts = matrix[np.array(locate(first, products, "product", "the model"))]
    if not counts.any():
        raise InputError("None of the result's products has an observed second choice.")
    return counts


def _score(result: Result, predicted: dict[str, pd.DataFrame], counts: np.ndarray) -> HitRate:
    products = result.fit.model.products
    scored = counts.sum(1) > 0
    first = predicted["naive"].index[scored]
    own = np.array(locate(first, products, "product", "the model"))
    shares = counts[scored] / counts[scored].sum(1, keepdims=True)
    rows = np.arange(len(first))

    def closest(matrix: np.ndarray) -> np.ndarray:
        rivals = matrix[:, : len(products)].copy()
        rivals[rows, own] = -np.inf
        return rivals.argmax(1)

    best = {"observed": closest(shares)}
    scores = {}
    for name, matrix in predicted.items():
        values = matrix.to_numpy()[scored]
        best[name] = closest(values) if name != "projected" else best["corrected"]
        named = shares[rows, best[name]]
        hits = int(((named == shares[rows, best["observed"]]) & (named > 0)).sum())
        rmse = float(np.sqrt(np.mean((values - shares) ** 2)))
        scores[name] = {"hits": hits, "products": len(rows), "hit_rate": hits / len(rows), "rmse": rmse}
    labels = {name: [products[option] for option in chosen] for name, chosen in best.items() if name != "projected"}
    return HitRate(pd.DataFrame.from_dict(scores, orient="index").rename_axis("estimator"), pd.DataFrame(labels, first))
