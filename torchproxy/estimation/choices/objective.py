"""The log-likelihood of a whole sample as a function of the free parameters, summed over chunks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchproxy.estimation.bounds import rho_bounds
from torchproxy.estimation.optimize.newton import Point, Vector
from torchproxy.models.choices.adaptive import AdaptiveSystem, likelihood_system
from torchproxy.models.choices.counts import CountedTerm
from torchproxy.models.choices.directions import Directions
from torchproxy.models.choices.hessian import add_hessian, hessian_chunks
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.nested import likelihood_along, nested_hessian
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.selector import RuleSelector

_FOLLOWING_TOLERANCE = 0.3
"""With nodes that follow the parameters, the squared length of the last step for each of them, in standard errors."""

_FOLLOWING_STEPS = 15
_FOLLOWING_NOISE = 1.0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """``values [P]`` and ``scores [P, F]`` are unweighted. ``hessian`` is that of the weighted sum.

    ``outer`` is the sum of squared scores, which is singular exactly where the likelihood is flat.
    """

    values: Tensor
    total: float
    gradient: Tensor
    scores: Tensor | None
    hessian: Tensor | None
    outer: Tensor | None


@torch.no_grad()
def evaluate(
    system: ChoiceSystem, basis: Tensor, curvature: bool = False, scores: bool = False, squares: bool = False
) -> Evaluation:
    """The log-likelihood and its derivatives along the columns of ``basis``. ``squares`` asks for ``outer`` alone."""
    directions = Directions(system.sample(), basis)
    size = basis.shape[1]
    values = basis.new_empty(system.batch.n_people)
    gradient = basis.new_zeros(size)
    all_scores = basis.new_zeros(len(values), size) if scores else None
    hessian = basis.new_zeros(size, size) if curvature else None
    outer = basis.new_zeros(size, size) if curvature or squares else None
    nested = system.specification.nests is not None
    start = 0
    for part in hessian_chunks(system, directions) if curvature else chunks(system):
        likelihood = likelihood_along(part, directions)
        index = likelihood.index
        people = slice(start, start + part.batch.n_people)
        values[people] = likelihood.values
        start = people.stop
        gradient[index] += part.batch.person_weight @ likelihood.scores
        if all_scores is not None:
            all_scores[people, index] = likelihood.scores
        if outer is not None:
            outer[index[:, None], index] += (likelihood.scores.T * part.batch.person_weight) @ likelihood.scores
        if hessian is not None and nested:
            hessian += nested_hessian(part, basis)
        elif hessian is not None:
            add_hessian(hessian, likelihood)
    total = float(system.batch.person_weight @ values)
    if hessian is not None and outer is not None and not nested:
        hessian -= outer
    if system.batch.counts is not None:
        counted = CountedTerm(system, directions)
        total = total + counted.value
        gradient = gradient + counted.gradient
        hessian = None if hessian is None else hessian + counted.hessian(basis)
        outer = None if outer is None else outer + counted.information()
    return Evaluation(values, total, gradient, all_scores, hessian, outer)


@dataclass(frozen=True, eq=False)
class Objective:
    """What the optimiser maximises. The composite parameter is ``offset + basis @ transform @ position``.

    Unless ``exact``, the scores' squares stand in for the curvature, at a third of the cost.
    """

    system: ChoiceSystem
    basis: Tensor
    transform: Vector
    offset: Tensor
    exact: bool = True
    follows: RuleSelector | None = None

    def at(self, position: Vector) -> ChoiceSystem:
        composite = self.system.composite.like(self.offset + self.basis @ torch.from_numpy(self.transform @ position))
        return replace(self.system, composite=composite)

    def with_rule(self, selector: RuleSelector, position: Vector, level: int, follow: bool = False) -> "Objective":
        """With the rule at ``level`` that ``position`` calls for. If ``follow``, people's own nodes move with it."""
        system = likelihood_system(self.at(position), selector, level)
        return replace(self, system=system, follows=selector if follow and isinstance(system, AdaptiveSystem) else None)

    def limits(self, tolerance: float, steps: int) -> dict[str, Any]:
        """Arguments of ``maximise``. Nodes that follow the parameters are noisy, so it only gets near."""
        if self.follows is None:
            return {"tolerance": tolerance, "max_iterations": steps}
        tolerance = _FOLLOWING_TOLERANCE * len(self.transform)
        return {"tolerance": tolerance, "max_iterations": min(steps, _FOLLOWING_STEPS), "noise": _FOLLOWING_NOISE}

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.system, AdaptiveSystem)

    def __call__(self, position: Vector, with_curvature: bool) -> Point:
        system = self.at(position)
        if self.follows is not None:
            system = likelihood_system(system, self.follows, 0)
        found = evaluate(system, self.basis, with_curvature and self.exact, squares=not self.exact)
        gradient = found.gradient.numpy() @ self.transform
        matrix = found.outer if found.hessian is None else -found.hessian
        curvature = None if matrix is None else self.transform.T @ matrix.numpy() @ self.transform
        finite = np.isfinite(gradient).all() and (curvature is None or np.isfinite(curvature).all())
        bounds = rho_bounds(system.composite, self.basis, self.transform)
        return Point(position, found.total if finite else np.nan, gradient, curvature, detail=found, bounds=bounds)
