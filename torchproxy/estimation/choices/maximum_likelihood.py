"""Maximum likelihood for individual choices, refining the integration rule until it holds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import NumericalError
from torchproxy.estimation.checks import check_proxies, require_lognormal_signs
from torchproxy.estimation.choices.checks import check_choices, require_parameters
from torchproxy.estimation.choices.objective import Objective, evaluate
from torchproxy.estimation.choices.start import logit_start
from torchproxy.estimation.covariance import cluster_sums, collapsed_parameters, inverse_curvature, require_identified
from torchproxy.estimation.estimator import GIVEN_TOLERANCE, SEARCH_TOLERANCE, Estimator, Solution
from torchproxy.estimation.given import assign
from torchproxy.estimation.optimize.newton import LOOSE, Outcome, Point, Vector, is_concave, maximise, spectrum
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.reports import IntegrationReport
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tastes import require_distinct_tastes
from torchproxy.models.choices.adaptive import likelihood_nodes
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.tolerances import ROUNDING, TINY

TOLERANCE = 1e-8
"""At convergence the next Newton step is shorter than the square root of this, in standard errors."""

_SEARCHES = 4
"""The most times that the search starts again because the tastes outgrew its rule."""

_OUTGROWN = 1.5
"""They have outgrown it when they call for this many times its nodes."""

_REBUILDS = 2
"""The most times that a product rule is built again at the estimates that it gave."""

_MOVED = 5.0
"""People's own nodes are placed again when the log-likelihood has gained this much on them."""

_SAME_POINT = 1e-3
_CURVED = 1e-9
"""A direction with less curvature, beside the most, has no standard error to measure a move in."""

_INVERTIBLE = 1e-6
"""Given values that are not a maximum get standard errors only if the curvature is this well conditioned."""


class MaximumLikelihood(Estimator[MixedLogit, ChoiceData]):
    """Newton's method, with the hand-derived Hessian."""

    def __init__(self, model: MixedLogit, data: ChoiceData, proxies: pd.DataFrame) -> None:
        super().__init__(model, data, proxies)
        check_proxies(proxies, model.rank, data.outside_option)
        model.check_exact_size("This fit")
        batch = data.batch(model)
        values = proxy_tensor(proxies)
        check_choices(self.model, batch)
        batch = batch.dense()
        self.parameter_map = ParameterMap.of(self.model, batch, values, [str(name) for name in proxies.columns])
        require_parameters(self.parameter_map)
        self.selector = RuleSelector.measure(model.specification, model.integration, batch)
        self.basis = self.parameter_map.basis
        self.logit, self.transform = logit_start(self.model, data, self.parameter_map, batch, values, self.selector)
        require_distinct_tastes(model.specification, batch, proxies)
        template = self.parameter_map.composite(torch.from_numpy(self.logit))
        system = ChoiceSystem(model.specification, template, self.selector.nodes(template, 0), batch)
        self.objective = Objective(system, self.basis, self.transform, self.parameter_map.offset)

    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        self.write(self.logit)
        if start is not None:
            assign(self.model, self.parameter_map.all_names, start, required=())
        self._iterations = 0
        self._max_iterations = max_iterations
        self._rebuilds = 0
        self._search(cold=start is None)
        solution = self._refine(self._solve, self._first_level(self._latest.point.position))
        while not self._latest.point.exact:  # Standard errors need the Hessian itself, not its secant update.
            self._maximise(self.objective(self._latest.point.position, True), self._tolerance)
        return self._finish(replace(solution, outcome=replace(self._latest, iterations=self._iterations)), given=False)

    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        if parameters is not None:
            self.write(0 * self.logit)
            assign(
                self.model, self.parameter_map.all_names, parameters, required=self.parameter_map.required(parameters)
            )
        self.model.composite(self.parameter_map.proxies)  # It refuses a rho of one or more.
        position = self.position()

        def evaluate_at(level: int) -> Point:
            self.objective = self.objective.with_rule(self.selector, position, level)
            point = self.objective(position, True)
            if not np.isfinite(point.value):
                raise NumericalError("The log-likelihood is not finite at the given parameters. Check their units.")
            return point

        solution = self._refine_at(evaluate_at, self._first_level(position))
        values, _, _, decrement = spectrum(solution.outcome.point)
        maximum = decrement < GIVEN_TOLERANCE and is_concave(values)
        message = "given values, at the maximum" if maximum else "given values, not a maximum"
        outcome = Outcome(solution.outcome.point, maximum, 0, decrement, message)
        return self._finish(replace(solution, outcome=outcome), given=True)

    def position(self) -> Vector:
        """The model's present values, in the optimiser's coordinates."""
        return np.linalg.solve(self.transform, self.parameter_map.read(self.model).numpy())

    def write(self, values: Vector) -> None:
        self.parameter_map.write(self.model, torch.from_numpy(values))

    def objective_in(self, basis: Tensor, transform: Vector, position: Vector, level: int) -> Objective:
        """The log-likelihood over any directions of the composite parameter, with nodes for ``position``."""
        return replace(self.objective, basis=basis, transform=transform).with_rule(
            self.selector, position, level, not level
        )

    @property
    def _tolerance(self) -> float:
        return LOOSE if self.model.integration.loose or self.objective.is_adaptive else TOLERANCE

    def _maximise(self, first: Point, tolerance: float) -> Outcome:
        left = self._max_iterations - self._iterations
        self._latest = maximise(self.objective, first, **self.objective.limits(tolerance, left))
        self._iterations += self._latest.iterations
        return self._latest

    def _search(self, cold: bool) -> None:
        """Get near the maximum on the coarsest rule. From a cold start, that rule leaves the tastes room to grow."""
        position = self.position()
        dimensions = len(self.model.specification.random) + self.model.rank
        room = 2 ** (2 / max(dimensions, 2)) if cold else 1
        for attempt in range(_SEARCHES):
            wider = np.where(self.parameter_map.is_scale.numpy(), room, 1.0) * position
            objective = self.objective = self.objective.with_rule(self.selector, wider, 0, follow=True)
            first = self._match_means(objective, position) if cold and not attempt else objective(position, True)
            outcome = self._maximise(first, SEARCH_TOLERANCE)
            position = outcome.point.position
            shared = self.selector.nodes(objective.at(position).composite, 0)
            if objective.is_adaptive or not outcome.converged or len(shared) <= _OUTGROWN * len(objective.system.nodes):
                return

    def _solve(self, level: int) -> Outcome:
        """Go on from the latest point, under the rule at ``level``."""
        while True:
            first = self._latest.point
            position, curvature = self._positive(first)
            before = self.objective
            self.objective = self.objective.with_rule(self.selector, position, level)
            same = not self.objective.is_adaptive and self.objective.system.nodes.same_as(before.system.nodes)
            if not (same and np.allclose(position, first.position, 0, ROUNDING)):
                first = replace(self.objective(position, False), curvature=curvature, exact=False)
            outcome = self._maximise(first, self._tolerance)
            rebuild = outcome.converged and self._rebuilds < _REBUILDS
            if not (rebuild and self._outgrown(first, outcome.point, level)):
                return outcome
            self._rebuilds += 1

    def _match_means(self, objective: Objective, position: Vector) -> Point:
        """Adjust the logit's coefficients to the starting variances. Its curvature here is the sample size."""
        point = objective(position, False)
        for last in (False, True):
            step = np.where(self.parameter_map.is_mean.numpy(), point.gradient / len(self.data), 0.0)
            trial = objective(point.position + step, last)
            if not trial.value > point.value:
                return objective(point.position, True)
            point = trial
        return point

    def _positive(self, point: Point) -> tuple[Vector, Vector]:
        """The same point with positive standard deviations, and its curvature there."""
        assert point.curvature is not None
        self.write(self.transform @ point.position)
        position = self.position()
        signs = np.where(self.parameter_map.is_scale.numpy() & (position * point.position < 0), -1.0, 1.0)
        return position, point.curvature * signs * signs[:, None]

    def _outgrown(self, first: Point, last: Point, level: int) -> bool:
        """Whether the estimates call for another rule than the one that they were found with."""
        if self.objective.is_adaptive:
            return last.value - first.value > _MOVED
        used = self.objective.system.nodes
        wanted = self.objective.with_rule(self.selector, last.position, level).system.nodes
        if used.simulated and wanted.simulated:
            return False
        return len(used) != len(wanted) or not torch.allclose(used.points.abs(), wanted.points.abs(), atol=_SAME_POINT)

    def _node_count(self, position: Vector, level: int) -> int:
        return likelihood_nodes(self.objective.at(position), self.selector, level)

    def _nodes_used(self, point: Point) -> int:
        return len(self.objective.system.nodes)

    def _check(self, point: Point, finer: int) -> IntegrationReport:
        objective = self.objective
        again = objective.with_rule(self.selector, point.position, finer)(point.position, False)
        values, vectors, _, _ = spectrum(point)
        curved = np.abs(values) > _CURVED * np.abs(values).max()
        root = objective.transform @ vectors[:, curved] / np.sqrt(np.abs(values[curved]))
        move = root @ ((again.gradient - point.gradient) @ vectors[:, curved] / np.sqrt(np.abs(values[curved])))
        nodes = objective.system.nodes
        return IntegrationReport(
            nodes=len(nodes),
            simulated=nodes.simulated,
            error=float((again.detail.values - point.detail.values).square().mean().sqrt()),
            objective_error=abs(again.value - point.value),
            shift=float(np.max(np.abs(move) / np.maximum(np.linalg.norm(root, axis=1), TINY))),
        )

    def _finish(self, solution: Solution, given: bool) -> Fit:
        outcome = solution.outcome
        point = outcome.point
        names = self.parameter_map.names
        position, _ = self._positive(point)
        require_lognormal_signs(self.selector, self.objective.at(position).composite)
        collapsed, boundary = collapsed_parameters(
            self.selector, self.objective.at(position).composite, self.proxies, names
        )
        covariance = np.full((len(names), len(names)), np.nan)
        values = spectrum(point)[0]
        if outcome.converged or (given and values[0] > _INVERTIBLE * values[-1]):
            signs = np.where(self.parameter_map.is_scale.numpy() & (position * point.position < 0), -1.0, 1.0)
            covariance = self._covariance(point, self.objective, boundary) * signs * signs[:, None]
            covariance[boundary] = np.nan
            covariance[:, boundary] = np.nan
        estimates = pd.Series(self.parameter_map.read(self.model).numpy(), names)
        return self._result(solution, given, estimates, covariance, objective=-point.value, collapsed=collapsed)

    def _covariance(self, point: Point, objective: Objective, boundary: NDArray[np.bool_]) -> Vector:
        require_identified(point.detail.outer.numpy(), self.parameter_map.names, boundary)
        inverse = inverse_curvature(point.within_bounds()[1], objective.transform)
        clusters = self.data.person_clusters()
        if clusters is None:
            return inverse
        system = objective.at(point.position)
        scores = evaluate(system, objective.basis, scores=True).scores
        assert scores is not None
        influence = cluster_sums(scores * system.batch.person_weight[:, None], clusters).numpy() @ inverse
        return influence.T @ influence
