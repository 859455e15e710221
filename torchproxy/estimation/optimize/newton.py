"""A trust-region Newton method that spares curvature evaluations, and tells why it stopped.

It expects parameters scaled so that a unit step moves utility by about one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchproxy.progress import advance
from torchproxy.tolerances import ROUNDING

Vector = NDArray[np.float64]

LOOSE = 1e-4
"""The tolerance that goes with a loose integration rule: the next step is under 0.01 standard errors."""

_ACCEPTED = 0.01
"""A step is taken if it gains this share of what the quadratic model predicts."""

_POOR = 0.25
_GOOD = 0.75
"""Below the poor share the radius shrinks. Above the good one it grows, if the step came near its edge."""

_NEAR_EDGE = 0.9
_GROWTH = 2.5
_SMALLEST_RADIUS = 1e-11
_SHORT_STEP = 0.2
_FAST_FALL = 10
"""After a short step, with the decrement falling by this factor, a BFGS update does as well as a new Hessian."""

_SUM_ROUNDING = 1e-13
"""The relative error of an objective that is a long sum. Near the maximum it exceeds the true gain."""

_CONCAVE = 1e-7
"""A negative eigenvalue of this relative size is taken for a flat direction, not a saddle."""

_ON_BOUND = 1e-9
_BISECTIONS = 60
_LEAST_SCALE = 1e-100
"""Keeps the floor under the eigenvalues positive when they are all zero."""


@dataclass(frozen=True, eq=False)
class Point:
    """An objective to maximise, at ``position``. ``curvature`` is minus the Hessian, or a stand-in for it.

    ``bounds`` has the lowest and the highest value of each coordinate, if any has one.
    """

    position: Vector
    value: float
    gradient: Vector
    curvature: Vector | None = None
    exact: bool = True
    detail: Any = None
    bounds: tuple[Vector, Vector] | None = None

    def within_bounds(self) -> tuple[Vector, Vector]:
        """The gradient and the curvature, with each coordinate that presses on a bound cut off from the others."""
        assert self.curvature is not None
        if self.bounds is None:
            return self.gradient, self.curvature
        room = np.where(self.gradient > 0, self.bounds[1] - self.position, self.position - self.bounds[0])
        free = room > _ON_BOUND
        scale = np.abs(self.curvature.diagonal()).max()
        return self.gradient * free, self.curvature * free * free[:, None] + np.diag(scale * ~free)


@dataclass(frozen=True, eq=False)
class Outcome:
    """``decrement`` is the squared length of the next Newton step, in standard errors for a log-likelihood."""

    point: Point
    converged: bool
    iterations: int
    decrement: float
    message: str


def maximise(
    evaluate: Callable[[Vector, bool], Point],
    start: Point,
    tolerance: float,
    max_iterations: int,
    radius: float = 1.0,
    noise: float = 0.0,
) -> Outcome:
    """``evaluate(position, with_curvature)`` gives the objective. ``start`` must have a curvature.

    A step may lose up to ``noise``, the error in the objective's values.
    """
    point = start
    previous = np.inf
    for iteration in range(max_iterations + 1):
        advance()
        values, vectors, pull, decrement = spectrum(point)
        if decrement < tolerance and is_concave(values):
            return Outcome(point, True, iteration, decrement, "converged")
        if iteration == max_iterations:
            break
        step = _trust_step(values, pull, radius)
        length = float(np.linalg.norm(step))
        position = point.position + vectors @ step
        if point.bounds is not None:
            position = position.clip(*point.bounds)
            step = vectors.T @ (position - point.position)
        predicted = pull @ step - values @ step**2 / 2
        reuse = length < _SHORT_STEP * radius and values[0] > 0 and decrement < previous / _FAST_FALL
        trial = evaluate(position, not reuse)
        slack = noise + _SUM_ROUNDING * max(abs(point.value), 1.0)
        usable = np.isfinite(trial.value) and predicted + slack > 0  # A step that a bound cut short may gain nothing.
        ratio = (trial.value - point.value + slack) / (predicted + slack) if usable else -1.0
        if ratio > _ACCEPTED:
            point = trial if trial.curvature is not None else _secant_update(point, trial)
            previous = decrement
        elif not point.exact:
            # The updated curvature may be to blame, so try the true one before shrinking the radius.
            point = evaluate(point.position, True)
            previous = 0.0
            continue
        if ratio < _POOR:
            radius = length / 4
        elif ratio > _GOOD and length > _NEAR_EDGE * radius:
            radius *= _GROWTH
        if radius < _SMALLEST_RADIUS:
            return Outcome(point, False, iteration, decrement, "no step improves the objective")
    return Outcome(point, False, max_iterations, decrement, "stopped at the limit on iterations")


def spectrum(point: Point) -> tuple[Vector, Vector, Vector, float]:
    """The curvature's eigenvalues and vectors, the gradient in that basis, and the Newton decrement."""
    gradient, curvature = point.within_bounds()
    values, vectors = np.linalg.eigh(curvature)
    pull = vectors.T @ gradient
    floor = ROUNDING * max(np.abs(values).max(initial=0.0), _LEAST_SCALE)
    return values, vectors, pull, float(np.sum(pull**2 / np.maximum(np.abs(values), floor)))


def is_concave(values: Vector) -> bool:
    return bool(values.min(initial=0.0) >= -_CONCAVE * values.max(initial=0.0))


def _trust_step(values: Vector, pull: Vector, radius: float) -> Vector:
    """Maximise the quadratic model within the radius, in the eigenvector basis."""
    low = max(-values[0], 0.0) + ROUNDING * max(abs(values[-1]), _LEAST_SCALE)
    step = pull / (values + low)
    if np.linalg.norm(step) <= radius:
        if not is_concave(values):
            # At a saddle the gradient gives no lead, so go to the edge along the most convex direction.
            step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), pull[0])
        return step
    # The step shortens as the shift of the eigenvalues grows. Find the shift that puts it on the edge.
    high = low + np.linalg.norm(pull) / radius
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(pull / (values + middle)) > radius else (low, middle)
    return pull / (values + high)


def _secant_update(before: Point, after: Point) -> Point:
    """Carry the curvature to the new point with a BFGS update."""
    assert before.curvature is not None
    step = after.position - before.position
    change = before.gradient - after.gradient
    curvature = before.curvature
    if step @ change > 0:
        moved = curvature @ step
        curvature = curvature - np.outer(moved, moved) / (step @ moved) + np.outer(change, change) / (step @ change)
    return replace(after, curvature=curvature, exact=False)
