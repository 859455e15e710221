"""Newton's method on the fine-tuning objective, for proxies that are linear in what is tuned.

The loadings are ``proxies @ scale + change``, and the loss adds ``penalty / 2 * |change|^2``. The composite
parameter is linear in all of that, so the likelihood and the GMM objective serve as they are.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import caution
from torchproxy.estimation.choices.autograd import AutogradLikelihood
from torchproxy.estimation.choices.checks import all_chosen
from torchproxy.estimation.choices.objective import Objective
from torchproxy.estimation.fit import is_large, problem
from torchproxy.estimation.given import assign, set_scale
from torchproxy.estimation.markets.gmm import GeneralisedMoments
from torchproxy.estimation.markets.objective import GMMObjective
from torchproxy.estimation.optimize.newton import Outcome, Point, Vector, maximise
from torchproxy.estimation.optimize.starts import behind
from torchproxy.estimation.start import block_diag
from torchproxy.inference.centre import NO_DIRECTION
from torchproxy.models.base import DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import LOW_RANK

USUAL_STEPS = 100

_TOLERANCE = 0.1
"""On the squared length of the next step, in standard errors. The correction takes that step."""

_ROUGH_TOLERANCE = 2.0
_ROUGH_STEPS = 12

_SAME_OPTIMUM = 1.0
"""A coarse rule and the tolerance above leave about this much noise in the loss."""

_SMALLEST_START = 0.3
"""Proxies get no gradient when their variance is zero, so training starts at least at this much, in utility."""

_SINGLE_CHOICE_SIZE = 500
"""With one choice a person, Hessians need few nodes, and are affordable up to this many product parameters."""


@dataclass(frozen=True, eq=False)
class Solved:
    """The optimum under a penalty. ``point`` has the fit to the data there, without the penalty."""

    penalty: float
    outcome: Outcome
    point: Point

    @property
    def loss(self) -> float:
        return -self.point.value


class FreeLoadings:
    """One tuning problem, from the values that ``model`` holds.

    Args:
        span: ``[J, m]`` orthonormal columns that span the changes allowed to a proxy.
        steps: The most Newton steps to take.
        slopes: Whether the demographics' slopes on the proxies may change too. No proxies can then give the result.

    Attributes:
        known: The number of the model's own parameters. The changes in the loadings come after them.
        penalty_hessian: The curvature of a penalty of one, for each coordinate.
        design_effect: What weights and clusters do to the score's variance. The objective is divided by it.
    """

    design_effect = 1.0

    def __init__(
        self,
        model: DemandModel,
        data: ChoiceData | MarketData,
        proxies: pd.DataFrame,
        span: Tensor,
        steps: int,
        slopes: bool = False,
    ) -> None:
        task = problem(model, data, proxies, None, "exact")
        assert not isinstance(task, AutogradLikelihood)
        self._task = task
        self._proxies = proxies
        self._steps = steps
        self._span = span
        products, width = span.shape
        at = task.parameter_map.template.positions()
        columns = [(entries, 1.0) for entries in at.loadings.T]
        if slopes:
            sizes = _demographic_sizes(model, data)
            columns += [(at.slopes[row], 1 / sizes[row]) for row in range(len(model.specification.demographics))]
        changes = span.new_zeros(len(task.basis), len(columns), width)
        for column, (entries, unit) in enumerate(columns):
            changes[entries, column] = span * unit
        self._basis = torch.cat([task.basis, changes.flatten(1)], 1)
        self._transform = block_diag(task.transform, products**0.5 * np.eye(len(columns) * width))
        self._level = min(model.integration.first_level, 1)
        self.known = len(task.transform)
        self.first = self.position_of(model)
        self.penalty_hessian = np.where(np.arange(len(self.first)) < self.known, 0.0, float(products))

    def frozen(self) -> "FreeLoadings":
        """The same problem in the model's own parameters alone."""
        other = copy.copy(self)
        other._basis = self._basis[:, : self.known]
        other._transform = self._transform[: self.known, : self.known]
        other.penalty_hessian = self.penalty_hessian[: self.known]
        return other

    def position_of(self, model: DemandModel) -> Vector:
        """The model's values, with no change in the loadings."""
        self._task.model.load_state_dict(model.state_dict())
        return np.append(self._task.position(), np.zeros(len(self._transform) - self.known))

    def loss_at(self, position: Vector) -> float:
        return -self._objective(position, self._level, exact=True)(position, False).value / self.design_effect

    def solve(self, penalty: float, position: Vector, near: bool = False) -> Solved:
        """The optimum from ``position``. Unless that is ``near`` it, the coarsest rule goes first."""
        if not near:
            position = self._search(penalty, position, 0, _ROUGH_TOLERANCE, exact=False).point.position
        # The scores' squares are a cheap curvature, but they fail where a variance is zero.
        solved = self._search(penalty, position, self._level, _TOLERANCE, exact=False)
        if solved.outcome.converged:
            return solved
        return self._search(penalty, solved.point.position, self._level, _TOLERANCE, exact=True)

    def best(self, penalty: float, starts: int, seed: int) -> tuple[Solved, tuple[float, ...]]:
        """The best optimum of several starts, and how far each ended behind it."""
        tried = [self.solve(penalty, self.first)]
        tried += [self.solve(penalty, self._scattered(seed, index)) for index in range(1, starts)]
        losses = [-each.outcome.point.value if each.outcome.converged else np.inf for each in tried]
        best = next(index for index, loss in enumerate(losses) if loss <= min(losses) + _SAME_OPTIMUM)
        return tried[best], behind(losses, losses[best], _SAME_OPTIMUM)

    def _scattered(self, seed: int, index: int) -> Vector:
        """A start whose loadings are random, and as large as the first start's."""
        loadings = self._loadings(self.first)
        size = float(loadings.std(0).square().mean().sqrt())
        wanted = size * torch.from_numpy(np.random.default_rng([6, seed, index]).standard_normal(loadings.shape))
        change = (self._span.T @ (wanted - loadings)).T / len(loadings) ** 0.5
        position = self.first.copy()
        position[self.known : self.known + change.numel()] = change.flatten().numpy()
        return position

    def finish(self, solved: Solved) -> tuple[DemandModel, Tensor]:
        """A model and ``[J, r]`` proxies at the optimum."""
        if not solved.outcome.converged:
            caution(f"Newton's method did not converge: {solved.outcome.message}. Try a larger penalty or max_epochs.")
        task = self._task
        position = solved.point.position
        task.write(task.transform @ position[: self.known])
        return task.model, _as_proxies(task.model, self._loadings(position), proxy_tensor(self._proxies))

    def composite(self, solved: Solved) -> Composite:
        """At the optimum, with any coefficients that GMM concentrates out."""
        task = self._task
        values = self._transform @ solved.point.position
        task.write(values[: self.known])
        if isinstance(task, GeneralisedMoments):
            linear = zip(task.conditions.names, solved.point.detail.coefficients.tolist(), strict=True)
            assign(task.model, task.parameter_map.all_names, dict(linear), required=())
        tied = task.model.composite(proxy_tensor(self._proxies))
        return tied.like(tied.vector() + self._basis[:, self.known :] @ torch.from_numpy(values[self.known :]))

    def _loadings(self, position: Vector) -> Tensor:
        return self._task.parameter_map.template.like(
            self._basis @ torch.from_numpy(self._transform @ position)
        ).loadings

    def _objective(self, position: Vector, level: int, exact: bool) -> Objective | GMMObjective:
        return replace(self._task.objective_in(self._basis, self._transform, position, level), exact=exact)

    def _search(self, penalty: float, position: Vector, level: int, tolerance: float, exact: bool) -> Solved:
        objective = self._objective(position, level, exact)
        penalty_hessian = penalty * self.penalty_hessian

        def evaluate(position: Vector, with_curvature: bool) -> Point:
            return _penalised(objective(position, with_curvature), penalty_hessian, self.design_effect)

        steps = self._steps if exact else min(self._steps, _ROUGH_STEPS)
        outcome = maximise(evaluate, evaluate(position, True), radius=0.5, **objective.limits(tolerance, steps))
        return Solved(penalty, outcome, _penalised(outcome.point, -penalty_hessian))


def suits_newton(model: DemandModel, data: ChoiceData | MarketData) -> bool:
    """Whether Hessians are affordable and every effect is finite. Market shares and nests have no other solver."""
    if isinstance(data, MarketData) or model.specification.nests is not None:
        return True
    affordable = not is_large(model) or (
        data.n_people == len(data) and model.rank <= LOW_RANK and model.n_product_parameters <= _SINGLE_CHOICE_SIZE
    )
    return affordable and all_chosen(model, data.batch(model))


def with_room(model: DemandModel, proxies: Tensor) -> DemandModel:
    """A copy, in which any scale that is too small to start from is raised."""
    model = copy.deepcopy(model)
    scale = model.proxy_scale if model.proxy_scale.dim() == 1 else model.proxy_scale.diagonal()
    if model.rank:
        scale.clamp_(min=_SMALLEST_START / proxies.std(0).cpu())
    return model


def _demographic_sizes(model: DemandModel, data: ChoiceData | MarketData) -> list[float]:
    """What a unit slope does to utility: each demographic's standard deviation, or a constant's own size."""
    batch = data.batch(model)
    values = batch.demographics[batch.weights != 0] if isinstance(batch, MarketBatch) else batch.demographics
    return [float(column.std() or column[0].abs() or 1) for column in values.T]


def _penalised(point: Point, penalty_hessian: Vector, divisor: float = 1.0) -> Point:
    pull = penalty_hessian * point.position
    curvature = None if point.curvature is None else point.curvature / divisor + np.diag(penalty_hessian)
    value = point.value / divisor - float(pull @ point.position) / 2
    return Point(
        point.position, value, point.gradient / divisor - pull, curvature, detail=point.detail, bounds=point.bounds
    )


def _as_proxies(model: DemandModel, loadings: Tensor, start: Tensor) -> Tensor:
    """Split the loadings into proxies of the starting ones' size and sign, and the model's scale."""
    sign = 1 - 2 * ((loadings * (start - start.mean(0))).sum(0) < 0)
    scale = sign * loadings.std(0) / start.std(0)
    set_scale(model, scale)
    return torch.where(loadings.std(0) > NO_DIRECTION, loadings / scale, start)
