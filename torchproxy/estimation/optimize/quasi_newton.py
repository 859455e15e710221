"""Limited-memory BFGS, for objectives with too many parameters for a Hessian.

It expects parameters scaled so that a unit step is about one standard error.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from torchproxy.estimation.optimize.newton import Outcome, Point, Vector
from torchproxy.progress import advance

_MEMORY = 30
_SUFFICIENT = 1e-4
"""The part of the gain that the slope promises which a step must deliver."""

_BACKTRACKS = 25

Memory = deque[tuple[Vector, Vector]]
"""Recent steps, each with the fall in the gradient over it."""

_CUTS = (0.05, 0.5)
"""The least and the most of a failed step that the next try keeps."""


def new_memory() -> Memory:
    return deque(maxlen=_MEMORY)


def ascend(
    evaluate: Callable[[Vector], Point],
    position: Vector,
    tolerance: float,
    max_iterations: int,
    memory: Memory,
    longest: float,
    rounding: float,
) -> Outcome:
    """Maximise. The outcome's ``decrement`` is the square of the next step's largest entry.

    Args:
        memory: What is known of the curvature. It is added to, so that a finer rule can go on with it.
        longest: No entry of a step is larger than this.
        rounding: The relative error of the objective's value.
    """
    point = evaluate(position)
    if not np.isfinite(point.value):
        return Outcome(point, False, 0, np.inf, "the objective is not finite at the start")
    for iteration in range(max_iterations + 1):
        advance()
        step = direction(point.gradient, memory)
        # One stiff direction makes the memory propose short steps in all, so the gradient must be small too.
        decrement = float(np.abs(np.append(step, point.gradient)).max(initial=0.0) ** 2)
        if decrement < tolerance:
            return Outcome(point, True, iteration, decrement, "converged")
        if iteration == max_iterations:
            break
        trial = _line_search(evaluate, point, step * min(1.0, longest / np.abs(step).max()), rounding)
        if trial is None:
            return Outcome(point, False, iteration, decrement, "no step improves the objective")
        moved = trial.position - point.position
        fall = point.gradient - trial.gradient
        if moved @ fall > 0:
            memory.append((moved, fall))
        else:  # The objective is convex along this step, which the memory cannot represent.
            memory.clear()
        point = trial
    return Outcome(point, False, max_iterations, decrement, "stopped at the limit on iterations")


def direction(gradient: Vector, memory: Memory) -> Vector:
    """The step that a gradient calls for, by the two-loop recursion."""
    step = gradient.copy()
    weights = []
    for moved, fall in reversed(memory):
        weights.append(moved @ step / (moved @ fall))
        step -= weights[-1] * fall
    if memory:
        moved, fall = memory[-1]
        step *= moved @ fall / (fall @ fall)
    for (moved, fall), weight in zip(memory, reversed(weights), strict=True):
        step += (weight - fall @ step / (moved @ fall)) * moved
    return step


def _line_search(evaluate: Callable[[Vector], Point], point: Point, step: Vector, rounding: float) -> Point | None:
    for _ in range(_BACKTRACKS):
        trial = evaluate(point.position + step)
        slope = float(point.gradient @ step)
        gain = trial.value - point.value
        if abs(gain) <= rounding * abs(point.value):  # The values cannot tell, but the slopes at both ends can.
            gain = (slope + float(trial.gradient @ step)) / 2
        if gain >= _SUFFICIENT * slope:
            return trial
        to_peak = slope / (2 * (slope - gain)) if np.isfinite(gain) else 0.0  # Of the parabola through what is known.
        step = step * np.clip(to_peak, *_CUTS)
    return None
