"""A counterfactual's mean over consumers or markets, and the mean's gradient in the composite parameter."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.counterfactuals.base import Counterfactual, Labelled, Output, as_labelled
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.errors import IdentificationError, InputError, NumericalError, listing
from torchproxy.inference.estimator import Blocks, DebiasedEstimator, Demands, Part
from torchproxy.models.differentiate import jacobian
from torchproxy.progress import tracked
from torchproxy.tolerances import ROUNDING

Function = Callable[[Demand], Output]

_PROBE_ROWS = 400

KEPT_VALUES = 2**25
"""Each row's values are kept if there are at most this many in all, and otherwise computed again on demand."""

_LABEL_ROWS = 8
_CHECKED_ROWS = 32
_DIFFERENCE = 1e-5
_MISMATCH = 0.01
"""A cut graph misses far more than this share of a derivative. The rest of the bound allows for rounding."""


@dataclass(frozen=True, eq=False)
class Average:
    """``gradient`` is in the estimator's coordinates. ``deviations`` has each unit's part in the mean's error.

    ``applies`` marks which of the counterfactual's own values are here.
    """

    labels: pd.Index
    mean: Tensor
    gradient: Tensor
    deviations: Blocks
    applies: Tensor


def weighted(output: Labelled, part: Part) -> tuple[Tensor, Tensor]:
    """``[N, V]`` values, zero where they do not apply, and ``[N, V or 1]`` weights."""
    if output.weights is None:
        return output.values, part.weights[:, None]
    return torch.where(output.weights != 0, output.values, 0.0), output.weights * part.weights[:, None]


def call(function: Function, part: Part, vector: Tensor) -> Labelled:
    return as_labelled(function(part.demand(vector)), len(part.weights))


def labels_of(function: Function, demands: Demands) -> pd.Index:
    """From a few rows, so that a counterfactual that cannot be had fails before any work."""
    part = next(demands.probe(finer=False, rows=_LABEL_ROWS))
    known = function._known_labels(part.demand(demands.vector)) if isinstance(function, Counterfactual) else None
    labels: pd.Index = call(function, part, demands.vector).labels if known is None else known
    if labels.has_duplicates:
        raise InputError(f"The counterfactual has the label {listing(labels[labels.duplicated()])} more than once.")
    return labels


def totals(function: Function, parts: Iterable[Part], vector: Tensor) -> tuple[Tensor, Tensor]:
    """The ``[V]`` weighted sums of the values, and the sums of their weights."""
    total, mass = vector.new_zeros(2, 1)
    for part in parts:
        values, weights = weighted(call(function, part, vector), part)
        total = total + (values * weights).sum(0).detach()
        mass = mass + weights.sum(0).detach()
    return total, mass.expand_as(total)


def ratio(total: Tensor, mass: Tensor) -> Tensor:
    """Zero for a value that applies to no row."""
    return total / torch.where(mass == 0, 1.0, mass)


class CounterfactualMean:
    """By autograd, for any counterfactual."""

    def __init__(self, function: Function, demands: Demands, built_in: bool) -> None:
        self.function = function
        self.demands = demands
        self.built_in = built_in
        self.labels = labels_of(function, demands)

    def totals(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        return totals(self.function, _all_parts(self.demands, len(self.labels), "values"), vector)

    def probe_means(self, vector: Tensor, finer: bool = False) -> Tensor:
        """``[V]``: the means over a few rows. A value that applies to none of them is zero."""
        return ratio(*totals(self.function, self.demands.probe(finer, _PROBE_ROWS), vector))

    def in_float64(self) -> "CounterfactualMean":
        """For finite differences."""
        return self

    def integration_error(self) -> Tensor:
        """``[V]``: the change in the means of some rows under a finer rule."""
        if not self.demands.has_finer:
            return self.demands.vector.new_zeros(len(self.labels))
        return self.probe_means(self.demands.vector, finer=True) - self.probe_means(self.demands.vector)

    def gradient_work(self) -> float:
        """About how many multiplications ``average`` takes."""
        return min(len(self.labels), len(self.demands.vector)) * self.demands.work

    def average(self, estimator: DebiasedEstimator) -> Average:
        """``kappa = sum_i k_i / n``, the naive estimate, and by autograd its gradient, the paper's ``k``."""
        return _average(self.function, self.labels, self.demands, estimator, self.built_in)


def _all_parts(demands: Demands, values: int, name: str) -> Iterator[Part]:
    return tracked(name, demands.parts(values), demands.rows, lambda part: len(part.weights))


def _average(
    function: Function, labels: pd.Index, demands: Demands, estimator: DebiasedEstimator, built_in: bool
) -> Average:
    vector = estimator.vector
    moves = estimator.size + len(estimator.null_directions)
    total, mass = vector.new_zeros(2, len(labels))
    total_gradient = vector.new_zeros(len(labels), moves)
    mass_gradient = 0.0
    directions = estimator.directions() if isinstance(function, SecondChoice) else None
    aggregate = directions is not None and isinstance(function, SecondChoice) and function.aggregate
    centre = ratio(*totals(function, _all_parts(demands, len(labels), "values"), vector)) if aggregate else None
    kept: list[tuple[Tensor, Tensor, Part]] | None = []
    count = 0
    for part in _all_parts(demands, len(labels), "gradients"):
        if directions is not None:
            assert isinstance(function, SecondChoice)
            output, gradient = function.with_gradient(part.demand(vector), directions, part.weights, centre)
            values, weights = weighted(output, part)
            total_gradient[:, : estimator.size] += gradient
        else:
            step = vector.new_zeros(moves, requires_grad=True)
            with torch.enable_grad():
                output = call(function, part, vector + estimator.move(step))
                values, weights = weighted(output, part)
                total_gradient += _jacobian((values * weights).sum(0), step)
                if weights.requires_grad:
                    mass_gradient += _jacobian(weights.sum(0), step)  # type: ignore[assignment]
            values = values.detach()
            weights = weights.detach()
        if not labels.equals(output.labels):
            raise InputError(
                "The counterfactual's labels differ between chunks of rows. They must be the same for all."
            )
        total = total + (values * weights).sum(0)
        mass = mass + weights.sum(0)
        count = count + values.numel()
        kept = kept if count <= KEPT_VALUES else None
        if kept is not None:
            kept.append((values, weights, part))
    applies = applicable(mass, labels, explicit=not built_in)
    mass = torch.where(applies, mass, 1.0)
    mean = total / mass
    gradient = (total_gradient - mean[:, None] * mass_gradient) / mass[:, None]
    check_gradient(mean, gradient, labels, estimator)

    def deviations() -> Iterator[Tensor]:
        again = ((*weighted(call(function, part, vector), part), part) for part in demands.parts(len(labels)))
        for values, weights, part in again if kept is None else kept:
            rows = (values.detach() - mean).mul_(weights.detach()).div_(mass)
            rows = rows if applies.all() else rows[:, applies]
            units = int(part.unit[-1]) + 1
            yield (rows if units == len(rows) else rows.new_zeros(units, rows.shape[1]).index_add_(0, part.unit, rows))

    shown = labels if applies.all() else labels[applies.numpy()]
    return Average(shown, mean[applies], gradient[applies, : estimator.size], deviations, applies)


def applicable(mass: Tensor, labels: pd.Index, explicit: bool) -> Tensor:
    """A built-in counterfactual has no row for products that are never on offer together."""
    applies = mass != 0
    if not applies.any() or (explicit and not applies.all()):
        which = "" if len(labels) == 1 else f" for {listing(labels[~applies.numpy()])}"
        raise IdentificationError(f"The counterfactual{which} applies to no consumer or market in the data.")
    return applies


def _jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    if not outputs.requires_grad:
        raise InputError(
            "The counterfactual does not depend on the model's parameters through torch operations. "
            "Avoid .detach(), .item(), .numpy() and torch.no_grad() in it."
        )
    return jacobian(outputs, inputs)


def check_gradient(
    mean: Tensor, gradient: Tensor, labels: pd.Index, estimator: DebiasedEstimator, tolerance: float = 1e-6
) -> None:
    bad = ~(mean.isfinite() & gradient.isfinite().all(1))
    if bad.any():
        which = "" if len(labels) == 1 else f" for {listing(labels[bad.numpy()])}"
        raise NumericalError(
            f"The counterfactual or its derivative is not finite{which}. If it divides by the share of a product "
            "that some consumers lack, keep the divisor away from zero there and pass weights in tp.Labelled."
        )
    inside, along_flats = gradient.tensor_split([estimator.size], 1)
    scale = inside.norm(dim=1) + mean.abs()
    for (reason, _), slope in zip(estimator.null_directions, along_flats.T, strict=True):
        if (slope.abs() > tolerance * scale + ROUNDING).any():
            raise IdentificationError(f"The counterfactual is not identified: it depends on {reason}.")


def check_derivative(function: Function, estimator: DebiasedEstimator) -> None:
    """Compare autograd with a finite difference, to catch a user's function that cuts part of the graph."""
    part = next(estimator.demands.probe(finer=False, rows=_CHECKED_ROWS))
    vector = estimator.vector
    move = (
        estimator.move(
            pad(torch.arange(1.0, estimator.size + 1, dtype=vector.dtype).cos(), (0, len(estimator.null_directions)))
        )
        * _DIFFERENCE
    )

    def total(step: Tensor) -> Tensor:
        values, weights = weighted(call(function, part, vector + step * move), part)
        return (values * weights).sum(0)

    with torch.enable_grad():
        zero = vector.new_zeros(1, requires_grad=True)
        middle = total(zero)
        slope = _jacobian(middle, zero)[:, 0]
    difference = (total(zero.detach() + 1) - total(zero.detach() - 1)).detach() / 2
    if ((slope - difference).abs() > _MISMATCH * difference.abs() + 1e-10 * (middle.detach().abs() + 1e-3)).any():
        raise InputError(
            "The counterfactual's autograd derivative disagrees with finite differences, so its correction would "
            "be wrong. Look for .detach(), .item(), .numpy(), random numbers or a step in it."
        )
