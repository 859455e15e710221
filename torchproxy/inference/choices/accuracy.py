"""Choose the integration rule for one counterfactual: the coarsest whose error its standard errors would not notice.

Both are judged on a few rows, before any gradient is computed, so the rule is the same with ``se=False``.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.inference.averaging import CounterfactualMean
from torchproxy.inference.choices.estimator import ChoiceEstimator

_DIFFERENCE = 1e-6
"""The most that a finite difference moves utility. It is far below the size of a collapsed taste."""


@dataclass(frozen=True, eq=False)
class Rule:
    """``error [V]`` is what the next finer rule would change in the corrected values."""

    estimator: ChoiceEstimator
    averaging: CounterfactualMean
    error: Tensor
    holds: bool


def sufficient_rule(
    estimator: ChoiceEstimator,
    averaging: CounterfactualMean,
    under: Callable[[ChoiceEstimator], CounterfactualMean],
    is_small: Callable[[Tensor, Tensor, Tensor], bool],
) -> Rule:
    """``under`` averages with another estimator's rule, and ``is_small`` takes errors, standard errors and values."""
    probe = averaging.in_float64().probe_means
    values = probe(estimator.vector)

    def slope(step: Tensor) -> Tensor:
        move, length = small_move(estimator, step)
        return (probe(estimator.vector + move) - values) * length

    se = torch.stack([slope(step) for step in estimator.noise.T]).square().mean(0).sqrt()
    while True:
        error = averaging.integration_error() + slope(estimator.score_error)
        holds = is_small(error, se, values)
        finer = None if holds else estimator.refined()
        if finer is None:
            return Rule(estimator, averaging, error, holds)
        estimator = finer
        averaging = under(finer)


def small_move(estimator: ChoiceEstimator, step: Tensor) -> tuple[Tensor, float]:
    """The change in the composite parameter for a finite difference along ``step``, and ``step``'s length in those."""
    move = estimator.move(pad(step, (0, len(estimator.null_directions))))
    length = float((move / estimator.entry_units).abs().max()) / _DIFFERENCE
    return (move / length if length else move), length
