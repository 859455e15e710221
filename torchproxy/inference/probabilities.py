"""Predictions and intervals for probabilities, from corrected values that need not lie between 0 and 1."""

import torch
from torch import Tensor

from torchproxy.tolerances import TINY

_ROUNDING = 1e-6
"""Sums in single precision miss one by about this."""


def are_probabilities(values: Tensor) -> bool:
    return bool(((values >= -_ROUNDING) & (values <= 1 + _ROUNDING)).all())


def step_weight(statistic: float, freedom: float) -> float:
    """James and Stein's estimate of the part of the step that is not noise. Noise alone gives about ``freedom``."""
    return 1 - freedom / statistic if statistic > freedom else 0.0


def projected(start: Tensor, corrected: Tensor, distribution: Tensor, weight: float) -> Tensor:
    """Probabilities between the model's at ``start`` and the ``corrected`` ones, positive wherever the model's are.

    The values with one number in ``distribution`` sum to one. A value that is alone there is one of two outcomes.
    """
    moved = _moved(start, corrected, weight)
    is_alone = distribution.bincount()[distribution] == 1
    totals = distribution.bincount(moved)[distribution] + is_alone * _moved(1 - start, 1 - corrected, weight)
    return moved / totals.clamp(min=TINY)


def _moved(start: Tensor, corrected: Tensor, weight: float) -> Tensor:
    """``start * x``, for the x that minimises ``weight (x - corrected / start)^2 / 2 + (1 - weight) (x - log x)``.

    A small step is shortened by ``weight``, and the logarithm keeps a large one from reaching zero.
    """
    start = start.clamp(min=0)
    linear = (1 - weight) * start - weight * corrected
    root = (linear.square() + 4 * weight * (1 - weight) * start.square()).sqrt()
    # Each form of the quadratic's root loses its digits where the other keeps them.
    moved = torch.where(linear > 0, 2 * (1 - weight) * start.square() / (root + linear), (root - linear) / (2 * weight))
    return torch.where(start > 0, moved, 0.0)


def within_bounds(corrected: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """An interval around a value outside 0 to 1 is first moved to the nearest bound, so that it never is empty."""
    move = corrected.clamp(0, 1) - corrected
    return (lower + move).clamp(0, 1), (upper + move).clamp(0, 1)


def on_logit_scale(corrected: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
    """Symmetric on that scale. A value that has no logit gets the interval of ``within_bounds``."""
    has_logit = (corrected > 0) & (corrected < 1)
    reach = margin / (corrected * (1 - corrected))
    lower, upper = within_bounds(corrected, corrected - margin, corrected + margin)
    centre = corrected.logit()
    return (centre - reach).sigmoid().where(has_logit, lower), (centre + reach).sigmoid().where(has_logit, upper)
