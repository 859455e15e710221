"""Score predicted substitution against observed second choices."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from torchproxy.correction.correct import correct
from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError, held_warnings, warn
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.baseline import logit_second_choices, plain_logit
from torchproxy.evaluation.ranking import HitRate, Scorer
from torchproxy.evaluation.substitutes import diversion_blocks
from torchproxy.inference.naive import Naive
from torchproxy.inference.result import Result
from torchproxy.limits import LIMITS
from torchproxy.progress import showing, tracked


def substitution_matrix(result: Result | Naive, column: str, level: float = 0.95) -> pd.DataFrame:
    """A column of a ``SecondChoice`` result with a row for each first choice, and zeros on the diagonal."""
    frame = pd.DataFrame()
    if isinstance(result, Result | Naive):
        frame = result.to_frame(level) if isinstance(result, Result) else result.to_frame()
    if not {"from_product", "to_product", column} <= set(frame.columns):
        raise InputError("This needs the result of tp.correct(fit, tp.SecondChoice()).")
    products = result.fit.model.products
    options = [*products, OUTSIDE] if result.fit.data.outside_option else list(products)
    rows, first = pd.factorize(frame["from_product"])
    matrix = np.zeros((len(first), len(options)))
    matrix[rows, locate(frame["to_product"], options, "product", "the model")] = frame[column]
    return pd.DataFrame(matrix, first.rename("from_product"), pd.Index(options, name="to_product"))


@showing("Scoring")
def hit_rate(result: Result | Naive | Fit, observed: Source, k: int = 10, *, corrected: bool = False) -> HitRate:
    """Compare predicted second choices with observed ones, by product and by person.

    A hit is a product whose predicted closest substitute, among products, is its most frequent second
    choice or ties for it. The RMSE is over the cells of the matrix of second-choice shares, its zero diagonal
    included. Only products with an observed second choice are scored; ``products`` counts them. ``individual`` has the
    hit rate at ``k``, the mean reciprocal rank and the log score.

    The row ``logit`` is for a plain logit with the same variables and effects, fitted to the same data. If that
    cannot be fitted, a warning says why and the row is left out.

    Args:
        result: What ``correct`` or ``naive`` gave for a ``SecondChoice``. Or a fit of any size, whose aggregate second
            choices are then worked out a block at a time.
        observed: A matrix of counts or shares, with first choices as the index and second choices as columns.
            Or a table, or its path, with the columns ``first`` and ``second`` and a row for each person.
        k: A person's second choice is a hit if it is among so many of the most likely.
        corrected: For a fit, whether to score the corrected values too.

    Returns:
        A ``HitRate``.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> scores = tp.hit_rate(shop.true_fit(), shop.second_choices)
        >>> round(scores.naive, 2), round(scores.logit, 2)
        (0.67, 0.17)
    """
    if isinstance(result, Fit):
        scorer = _of_fit(result, observed, k, corrected, aggregate=True)
    elif corrected and not isinstance(result, Result):
        raise InputError("corrected=True needs a fit, or the result of tp.correct.")
    else:
        scorer = _of_result(result, observed, k)
    try:
        if isinstance(result, Fit):
            with held_warnings():  # They are about the data, and the model's own fit gave them.
                _add_naive(scorer, "logit", plain_logit(result))
        else:
            _add(scorer, "logit", substitution_matrix(logit_second_choices(result), "naive"))
    except (InputError, NumericalError) as error:
        warn(f"The hit rates have no row for plain logit. {error}")
    return scorer.result()


def score_fit(fit: Fit, observed: Source, k: int, corrected: bool, aggregate: bool, recentre: bool) -> HitRate:
    """Without plain logit's row, which costs a fit. Naive values on their own are always ``aggregate``."""
    return _of_fit(fit, observed, k, corrected, aggregate, recentre).result()


def second_choice_scores(fit: Fit, observed: Source, *, logit: bool = False) -> dict[str, float]:
    """``hit_rate_naive``, ``hit_rate_corrected``, ``rmse_naive`` and ``rmse_corrected``.

    With ``logit``, which costs a fit, also ``hit_rate_logit`` and ``rmse_logit``.
    """
    result = correct(fit, SecondChoice(), se=not isinstance(fit.data, ChoiceData))
    hits = hit_rate(result, observed) if logit else _of_result(result, observed, 1).result()
    return hits.by_name(("hit_rate", "rmse"))


def _of_result(result: Result | Naive, observed: Source, k: int) -> Scorer:
    substitution_matrix(result, "naive")  # It refuses any other kind of result.
    scorer = Scorer(observed, result.fit.model.products, result.fit.data.outside_option, k)
    _add_result(scorer, result)
    if not scorer.has_scores:
        raise InputError("None of the result's products has an observed second choice.")
    return scorer


def _of_fit(fit: Fit, observed: Source, k: int, corrected: bool, aggregate: bool, recentre: bool = True) -> Scorer:
    scorer = Scorer(observed, fit.model.products, fit.data.outside_option, k)
    if not corrected:
        _add_naive(scorer, "naive", fit)
        return scorer
    first: Sequence[Hashable] = [fit.model.products[row] for row in scorer.first]
    size = max(LIMITS["values in a counterfactual"] // len(fit.proxies), 1)
    blocks = [first[start : start + size] for start in range(0, len(first), size)]
    for block in tracked("corrected second choices", blocks, len(first), len):
        se = not isinstance(fit.data, ChoiceData)
        _add_result(scorer, correct(fit, SecondChoice(block, aggregate), se=se, recentre=recentre))
    return scorer


def _add_naive(scorer: Scorer, name: str, fit: Fit) -> None:
    for rows, values in diversion_blocks(fit, scorer.first):
        scorer.add(name, rows.numpy(), values.numpy())


def _add_result(scorer: Scorer, result: Result | Naive) -> None:
    _add(scorer, "naive", substitution_matrix(result, "naive"))
    if isinstance(result, Result):
        for name in ("corrected", "projected"):
            _add(scorer, name, substitution_matrix(result, name))


def _add(scorer: Scorer, name: str, matrix: pd.DataFrame) -> None:
    scorer.add(name, np.array(locate(matrix.index, scorer.products, "product", "the model")), matrix.to_numpy())
