"""A trust-region Newton method that spares curvature evaluations, and tells why it stopped.

It expects parameters scaled so that a unit step moves utility by about one.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchproxy.progress import advance

Vector = NDArray[np.float64]

LOOSE = 1e-4
"""The tolerance that goes with a loose integration rule: the next step is under 0.01 standard errors."""


@dataclass(frozen=True, eq=False)
class Point:
    """An objective to maximise, at ``position``. ``curvature`` is minus the Hessian, or a stand-in for it."""

    position: Vector
    value: float
    gradient: Vector
    curvature: Vector | None = None
    exact: bool = True
    detail: Any = None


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
        predicted = pull @ step - values @ step**2 / 2
        length = float(np.linalg.norm(step))
        reuse = length < 0.2 * radius and values[0] > 0 and decrement < previous / 10
        trial = evaluate(point.position + vectors @ step, not reuse)
        slack = noise + 1e-13 * max(abs(point.value), 1.0)
        ratio = (trial.value - point.value + slack) / (predicted + slack) if np.isfinite(trial.value) else -1.0
        if ratio > 0.01:
            point = trial if trial.curvature is not None else _secant_update(point, trial)
            previous = decrement
        elif not point.exact:
            point = evaluate(point.position, True)
            previous = 0.0
            continue
        if ratio < 0.25:
            radius = length / 4
        elif ratio > 0.75 and length > 0.9 * radius:
            radius *= 2.5
        if radius < 1e-11:
            return Outcome(point, False, iteration, decrement, "no step improves the objective")
    return Outcome(point, False, max_iterations, decrement, f"stopped at the limit of {max_iterations} iterations")


def spectrum(point: Point) -> tuple[Vector, Vector, Vector, float]:
    """The curvature's eigenvalues and vectors, the gradient in that basis, and the Newton decrement."""
    assert point.curvature is not None
    values, vectors = np.linalg.eigh(point.curvature)
    pull = vectors.T @ point.gradient
    floor = 1e-12 * max(np.abs(values).max(initial=0.0), 1e-100)
    return values, vectors, pull, float(np.sum(pull**2 / np.maximum(np.abs(values), floor)))


def is_concave(values: Vector) -> bool:
    return bool(values.min(initial=0.0) >= -1e-7 * values.max(initial=0.0))


def _trust_step(values: Vector, pull: Vector, radius: float) -> Vector:
    """Maximise the quadratic model within the radius, in the eigenvector basis."""
    low = max(-values[0], 0.0) + 1e-12 * max(abs(values[-1]), 1e-100)
    step = pull / (values + low)
    if np.linalg.norm(step) <= radius:
        if not is_concave(values):
            step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), pull[0])
        return step
    high = low + np.linalg.norm(pull) / radius
    for _ in range(60):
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
