"""What every estimator shares: its own copy of the model, and the loop that refines the integration rule."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.estimation.choices.feedback import require_histories
from torchproxy.estimation.optimize.newton import Outcome, Point, Vector
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.reports import IntegrationReport
from torchproxy.estimation.result import Fit
from torchproxy.models.base import DemandModel
from torchproxy.models.integration.rules import FINEST_LEVEL, USUAL_TOLERANCE, Integration, finer_level
from torchproxy.models.integration.selector import RuleSelector

Model = TypeVar("Model", bound=DemandModel)
Data = TypeVar("Data", ChoiceData, MarketData)

SEARCH_TOLERANCE = 0.1
"""On the coarsest rule, stop when the squared length of the next step is this small, in standard errors."""

GIVEN_TOLERANCE = 1e-4
"""Given values count as an optimum when that squared length is this small."""

_FAR_SHIFT = 1.0
"""In standard errors."""

_SMALL_WORK = 2_000_000
"""Up to this many rows times nodes, accuracy is nearly free."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimiser's outcome under the rule at ``level``, and what a finer rule changes."""

    outcome: Outcome
    level: int
    report: IntegrationReport


class Estimator(ABC, Generic[Model, Data]):
    """One estimation problem. It works on its own copy of the model, on the CPU."""

    parameter_map: ParameterMap
    selector: RuleSelector

    def __init__(self, model: Model, data: Data, proxies: pd.DataFrame) -> None:
        self.model = copy.deepcopy(model).cpu().requires_grad_(False)
        self.model.relative_effects = False
        self.data: Data = data
        self.proxies = proxies
        require_histories(model, data)

    @abstractmethod
    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        """Optimise, from the named starting values and the estimator's own for the rest."""

    @abstractmethod
    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        """The fit at the named values, or at those that the module holds."""

    @abstractmethod
    def _check(self, point: Point, finer: int) -> IntegrationReport:
        """What changes at ``point`` under the rule at the level ``finer``."""

    @abstractmethod
    def _nodes_used(self, point: Point) -> int:
        """The size of the rule that gave ``point``, which was built before the last steps."""

    @abstractmethod
    def _node_count(self, position: Vector, level: int) -> int | None:
        """None if the user's own nodes leave no rule to refine."""

    def _refine(self, solve: Callable[[int], Outcome], level: int) -> Solution:
        """Solve under ever finer rules, until one holds, the next is too large, or the optimiser fails."""
        while True:
            outcome = solve(level)
            finer = self._finer(outcome.point, level)
            solution = Solution(outcome, level, self._check(outcome.point, finer))
            if not outcome.converged or self._settled(solution, finer):
                return solution
            affordable = (
                candidate
                for candidate in range(finer, level, -1)
                if self._affordable(outcome.point.position, candidate)
            )
            level = next(affordable, level)
            if level == solution.level:
                return solution

    def _settled(self, solution: Solution, finer: int) -> bool:
        """By default a product rule that holds is still refined to the usual tolerance, while that is nearly free."""
        report = solution.report
        integration = self.model.integration
        rough = integration.by_estimates and not report.simulated and report.error > USUAL_TOLERANCE
        return report.holds(integration) and not (
            rough and self._work(solution.outcome.point.position, finer) <= _SMALL_WORK
        )

    def _finer(self, point: Point, level: int) -> int:
        used = self._nodes_used(point)
        return finer_level(lambda candidate: self._node_count(point.position, candidate) or 2 * used, level, used)

    def _refine_at(self, evaluate: Callable[[int], Point], level: int) -> Solution:
        """The same for given values, which no optimiser moves."""
        return self._refine(lambda candidate: Outcome(evaluate(candidate), True, 0, np.nan, "given values"), level)

    def _affordable(self, position: Vector, level: int) -> bool:
        count = self._node_count(position, level) if level <= FINEST_LEVEL else None
        return count is not None and count <= self._most_nodes

    @property
    def objective_unit(self) -> float:
        """The change in a fit's objective that stands for one point of log-likelihood."""
        return 1.0

    @property
    def _most_nodes(self) -> int:
        return self.model.integration.max_nodes

    def _first_level(self, position: Vector) -> int:
        """The usual level at which to begin checking, or the finest below it that is not too large."""
        usual = self.model.integration.first_level
        fitting = (level for level in range(usual, 0, -1) if self._affordable(position, level))
        if self.model.integration.by_estimates:
            fitting = (level for level in fitting if level == 1 or self._work(position, level) <= _SMALL_WORK)
        return usual if self.model.integration.fixed else next(fitting, 0)

    def _work(self, position: Vector, level: int) -> int:
        return len(self.data) * (self._node_count(position, level) or 1)

    def _needs_more_nodes(self, report: IntegrationReport) -> bool:
        """Whether the default limit on nodes left an estimate far from where an accurate rule would put it."""
        integration = self.model.integration
        return integration == Integration() and not report.holds(integration) and report.shift > _FAR_SHIFT

    def _result(
        self, solution: Solution, given: bool, estimates: pd.Series, covariance: Vector | None, **fields: Any
    ) -> Fit:
        """The ``Fit`` at what the model holds. Without a ``covariance``, it works that out when asked."""
        outcome = solution.outcome
        self.model.level = solution.level
        if outcome.converged and not given and self._needs_more_nodes(solution.report):
            outcome = replace(outcome, converged=False, message=solution.report.shortfall(self.model.integration))
            covariance = None if covariance is None else np.full_like(covariance, np.nan)
        index = estimates.index.rename("parameter")
        return Fit(
            _model=self.model,
            data=self.data,
            _proxies=self.proxies,
            _estimates=estimates.set_axis(index).rename("estimate"),
            _covariance=None if covariance is None else pd.DataFrame(covariance, index, index),
            status="converged" if outcome.converged else "given" if given else "failed",
            message=outcome.message if outcome.converged or given else f"NOT converged, {outcome.message}",
            iterations=outcome.iterations,
            integration=solution.report,
            **fields,
        )
