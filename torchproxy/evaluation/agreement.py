"""Test a fit against observed second choices: are they within its intervals, and nearer to it than to plain logit?

People who name a second choice after ``A`` chose ``A``. So the prediction is always ``SecondChoice(aggregate=True)``,
whichever mean the user asked for.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from torchproxy.correction.correct import correct
from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.hit_rate import substitution_matrix
from torchproxy.inference.naive import Naive
from torchproxy.inference.result import Result

FALSE_ALARMS = 0.01
"""A bound on the chance that any pair at all contradicts a right model, in large samples."""

_MOST_FIRST_CHOICES = 50
_MOST_PAIRS = 50_000
_PERCENT_ROUNDING = 3
"""How far from 100 a row of whole percentages may add up."""

_ROUNDING = 1e-4
"""A difference between two probabilities that means nothing."""


@dataclass(frozen=True)
class Pair:
    """A first and a second choice. ``allowed`` is the largest gap that chance explains."""

    first: Hashable
    second: Hashable
    observed: float
    predicted: float
    allowed: float


@dataclass(frozen=True, eq=False)
class Agreement:
    """Observed second choices beside the corrected ones.

    Attributes:
        result: The prediction.
        shares: The observed shares, with a row for each first choice that was tested.
        answers: Each row's number of answers. None if only shares were given.
        left_out: How many observed first choices were not tested.
        pairs: How many pairs were tested.
        contradicted: How many of them are further apart than is allowed.
        doubtful: How many would be, if the answers were known to come from other people than the fit's.
        worst: The pair with the largest gap for what is allowed.
    """

    result: Result
    shares: pd.DataFrame
    answers: np.ndarray | None
    left_out: int
    pairs: int
    contradicted: int
    doubtful: int
    worst: Pair

    @property
    def lacks_outside(self) -> bool:
        """Whether the model has an outside option that no answer names."""
        return self.result.fit.data.outside_option and not self.shares[OUTSIDE].any()


@dataclass(frozen=True)
class Contest:
    """Root mean square errors in the observed shares, with rows weighted by their answers if those are known.

    Attributes:
        z: The model's gain in squared error over its standard error, for these predictions. None without counts.
    """

    model: float
    logit: float
    z: float | None


def agreement(fit: Fit, observed: np.ndarray, market: Hashable | None = None) -> Agreement:
    """Test each pair of the ``[J, O]`` counts or shares, for the first choices with the most answers."""
    products = fit.model.products
    totals = observed.sum(1)
    most = max(min(_MOST_FIRST_CHOICES, _MOST_PAIRS // len(products)), 1)
    tested = [products[row] for row in np.argsort(-totals, kind="stable")[:most] if totals[row]]
    result = correct(fit, SecondChoice(tested, aggregate=True, market=market))
    predicted = substitution_matrix(result, "corrected")
    rows = np.array(locate(predicted.index, products, "product", "the model"))
    shares = observed[rows] / totals[rows, None]
    answers = totals[rows] if are_counts(observed) else None

    pairs = shares.size - len(rows)
    tail = FALSE_ALARMS / (2 * pairs)  # Bonferroni's, on each side.
    gap = shares - predicted.to_numpy()
    lower, upper = (substitution_matrix(result, limit, 1 - 2 * tail) - predicted for limit in ("lower", "upper"))
    model_margin = np.where(gap > 0, upper, -lower)
    sample_margin = 0.0 if answers is None else _sampling_margin(observed[rows], gap > 0, tail)
    # If the same people gave both choices, the two errors can pull apart. The sum holds at any correlation.
    allowed = model_margin + sample_margin + _ROUNDING
    allowed_if_independent = np.hypot(model_margin, sample_margin) + _ROUNDING
    excess = np.abs(gap) / allowed

    at = np.unravel_index(excess.argmax(), excess.shape)
    worst = Pair(
        first=predicted.index[at[0]],
        second=predicted.columns[at[1]],
        observed=float(shares[at]),
        predicted=float(predicted.to_numpy()[at]),
        allowed=float(allowed[at]),
    )
    return Agreement(
        result=result,
        shares=pd.DataFrame(shares, predicted.index, predicted.columns),
        answers=answers,
        left_out=int((totals > 0).sum()) - len(rows),
        pairs=pairs,
        contradicted=int((excess > 1).sum()),
        doubtful=int((np.abs(gap) > allowed_if_independent).sum()),
        worst=worst,
    )


def contest(found: Agreement, logit: Naive) -> Contest:
    """Compare the corrected second choices with plain logit's, answer by answer, by Brier's score."""
    shares = found.shares.to_numpy()
    predicted = substitution_matrix(found.result, "corrected").to_numpy()
    plain = substitution_matrix(logit, "naive").to_numpy()
    if np.abs(predicted - plain).max() < _ROUNDING:
        predicted = plain
    own_error = float(np.average(((predicted - shares) ** 2).mean(1), weights=found.answers))
    plain_error = float(np.average(((plain - shares) ** 2).mean(1), weights=found.answers))
    if found.answers is None:
        return Contest(own_error**0.5, plain_error**0.5, None)

    gains = (plain**2 - predicted**2).sum(1, keepdims=True) + 2 * (predicted - plain)  # For an answer in each cell.
    counts = shares * found.answers[:, None]
    total = (counts * gains).sum()
    # Squares about zero, which is the mean under a tie, keep a few like answers from looking certain.
    spread = np.sqrt((counts * gains**2).sum())
    return Contest(own_error**0.5, plain_error**0.5, float(total / spread) if spread else 0.0)


def are_counts(observed: np.ndarray) -> bool:
    """Whole numbers are counts, unless every row adds up to about 100, as percentages do."""
    totals = observed.sum(1)
    percentages = (np.abs(totals[totals > 0] - 100) <= _PERCENT_ROUNDING).all()
    return bool((observed == observed.round()).all() and not percentages)


def _sampling_margin(counts: np.ndarray, downward: np.ndarray, tail: float) -> np.ndarray:
    """From each observed share to its exact binomial (Clopper-Pearson) limit, on the side of the prediction."""
    answers = counts.sum(1, keepdims=True)
    moving = np.where(downward, counts, answers - counts)  # An upper limit is the lower limit of the other answers.
    lowest = np.where(moving > 0, betaincinv(moving.clip(min=1), answers - moving + 1, tail), 0.0)
    return moving / answers - lowest
