"""Estimation by autograd alone: for large catalogues, high ranks, penalised effects and users' subclasses."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch.nn.utils import parameters_to_vector

from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import NumericalError
from torchproxy.estimation.checks import require_lognormal_signs
from torchproxy.estimation.choices.checks import require_parameters
from torchproxy.estimation.choices.coordinates import proxy_units, share_effects
from torchproxy.estimation.choices.loss import Evaluated
from torchproxy.estimation.choices.prepared import Prepared
from torchproxy.estimation.covariance import collapsed_parameters
from torchproxy.estimation.estimator import GIVEN_TOLERANCE, SEARCH_TOLERANCE, Estimator, Solution
from torchproxy.estimation.given import assign, clear, set_values
from torchproxy.estimation.optimize.newton import LOOSE, Outcome, Point, Vector
from torchproxy.estimation.optimize.quasi_newton import ascend, direction, new_memory
from torchproxy.estimation.reports import IntegrationReport, OptimizerReport
from torchproxy.estimation.result import Fit
from torchproxy.estimation.start import SMALLEST_LOGNORMAL, START
from torchproxy.estimation.tastes import require_distinct_tastes
from torchproxy.models.base import PARAMETERS
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Nodes

TOLERANCE = 1e-8
"""At convergence the next step moves no estimate by the square root of this, in standard errors."""

_ROUNDING = {torch.float64: 1e-13, torch.float32: 1e-6}
_LOGIT_ITERATIONS = 200

_FEW_PARAMETERS = 200
"""With a subclass's own objective, which a saved fit cannot rebuild, a covariance this small is worked out at once."""


class AutogradLikelihood(Estimator[MixedLogit, ChoiceData]):
    """L-BFGS on ``model.loss``. No matrix over the parameters is formed, and the covariance is left for later.

    Args:
        held: The names of the module's parameters that keep their values.
    """

    def __init__(
        self,
        model: MixedLogit,
        data: ChoiceData,
        proxies: pd.DataFrame,
        effect_penalty: float = 0.0,
        held: tuple[str, ...] = (),
    ) -> None:
        super().__init__(model, data, proxies)
        advice = "Use method='exact', with no effect_penalty and no subclass."
        model.specification.require_logit("A fit by autograd", advice)
        prepared = Prepared.of(self.model, data, proxies, effect_penalty, held + frozen_additions(model))
        self.batch = prepared.loss.batch
        if not set(model.own_methods()) - {"loss"}:  # Otherwise the tastes may act in any way.
            require_distinct_tastes(model.specification, self.batch, proxies)
        self.parameter_map = prepared.parameter_map
        self.selector = prepared.selector
        self.coordinates = prepared.coordinates
        self.loss = prepared.loss
        self._moving = (
            torch.tensor([name is not None for name in self.parameter_map.all_names]) & ~self.parameter_map.is_fixed
        )
        self._memory = new_memory()
        self._iterations = 0

    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        require_parameters(self.parameter_map)
        if start is None or any(name not in start for name in self.parameter_map.names):
            self.start_from_logit()
            self.parameter_map.read(
                self.model
            )  # Given effects are measured from the base product's, so these must be too.
        else:
            clear(self.model)
        if start is not None:
            assign(self.model, self.parameter_map.all_names, start, required=())
        self._begin(max_iterations)
        self._solve(0, SEARCH_TOLERANCE)
        return self._conclude()

    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        require_parameters(self.parameter_map)
        if parameters is not None:
            clear(self.model)
            assign(
                self.model, self.parameter_map.all_names, parameters, required=self.parameter_map.required(parameters)
            )
        self._begin(0)

        def evaluate_at(level: int) -> Point:
            self._nodes = self._rule(self._position, level)
            point = self._evaluate(self._position, self._nodes)
            if not np.isfinite(point.value):
                raise NumericalError("The log-likelihood is not finite at the given parameters. Check their units.")
            return point

        solution = self._refine_at(evaluate_at, self._first_level(self._position))
        point = solution.outcome.point
        decrement = float(np.abs(point.gradient).max() ** 2)
        maximum = decrement < GIVEN_TOLERANCE
        message = "given values, at the maximum" if maximum else "given values, not a maximum"
        return self._finish(replace(solution, outcome=Outcome(point, maximum, 0, decrement, message)), given=True)

    def start_from_logit(self) -> None:
        """Put a plain logit's estimates in the model, with a moderate variance for each random taste."""
        model = self.model
        spec = self.model.specification
        clear(self.model)
        model.effects.copy_(share_effects(model, self.batch))
        if not (spec.random or spec.rank or model.own_methods()):
            return
        logit = AutogradLikelihood(model.plain(), self.data, self.proxies.iloc[:, :0], self.loss.ridge.strength)
        start_from(model, logit.solve_roughly(), proxy_units(model, self.batch, self.loss.proxies), self.batch.ranges)

    def solve_roughly(self) -> MixedLogit:
        """The model near its optimum, with no check and no ``Fit``: a start or a baseline."""
        self.start_from_logit()
        self._begin(_LOGIT_ITERATIONS)
        if self.parameter_map.free.any():
            self._solve(0, SEARCH_TOLERANCE)
        return self.model

    def _begin(self, max_iterations: int) -> None:
        """Measure steps from the values that the model holds."""
        self.parameter_map.hold(self.model)
        self._origin = parameters_to_vector(self.model.parameters())
        self._position = np.zeros(len(self._origin))
        self._max_iterations = max_iterations

    def _conclude(self) -> Fit:
        return self._finish(self._refine(self._solve, self._first_level(self._position)), given=False)

    def _write(self, position: Vector) -> None:
        set_values(self.model, self._origin + self.coordinates.change(torch.from_numpy(position)))

    def _rule(self, position: Vector, level: int) -> Nodes:
        self._write(position)
        return self.selector.nodes(self.model.composite(self.loss.proxies), level, mirrored=False).in_float32()

    def _evaluate(self, position: Vector, nodes: Nodes) -> Point:
        self._write(position)
        found = self.loss(nodes)
        gradient = (-self.coordinates.slope(found.gradient) * self._moving).numpy()
        return Point(position, -found.total if np.isfinite(gradient).all() else np.nan, gradient, detail=found)

    def _tolerance(self, nodes: Nodes) -> float:
        return LOOSE if nodes.simulated or self.model.integration.loose else TOLERANCE

    def _solve(self, level: int, tolerance: float | None = None) -> Outcome:
        nodes = self._nodes = self._rule(self._position, level)
        outcome = ascend(
            lambda position: self._evaluate(position, nodes),
            self._position,
            tolerance or self._tolerance(nodes),
            self._max_iterations - self._iterations,
            self._memory,
            longest=len(self.batch) ** 0.5,  # That many standard errors move utility by about one.
            rounding=_ROUNDING[nodes.precision],
        )
        self._position = outcome.point.position
        self._iterations += outcome.iterations
        self._write(self._position)
        return replace(outcome, iterations=self._iterations)

    def _node_count(self, position: Vector, level: int) -> int:
        return len(self._rule(position, level))

    def _nodes_used(self, point: Point) -> int:
        return len(self._nodes)

    def _check(self, point: Point, finer: int) -> IntegrationReport:
        nodes = self._rule(point.position, finer)
        again = point if nodes.same_as(self._nodes) else self._evaluate(point.position, nodes)
        return IntegrationReport(
            nodes=len(self._nodes),
            simulated=self._nodes.simulated,
            error=float((again.detail.values - point.detail.values).square().mean().sqrt()),
            objective_error=abs(again.value - point.value),
            shift=float(np.abs(direction(again.gradient - point.gradient, self._memory)).max()),
        )

    def _finish(self, solution: Solution, given: bool) -> Fit:
        outcome = solution.outcome
        names = self.parameter_map.names
        found: Evaluated = outcome.point.detail
        self._write(outcome.point.position)
        estimates = pd.Series(self.parameter_map.read(self.model).numpy(), names)
        require_lognormal_signs(self.selector, self.model.composite(self.loss.proxies))
        collapsed, _ = collapsed_parameters(self.selector, self.model.composite(self.loss.proxies), self.proxies, names)
        descent = OptimizerReport(
            next_step=outcome.decrement**0.5,
            effect_penalty=self.loss.ridge.strength,
            penalty=found.total + found.log_likelihood,
            held=self.loss.held,
        )
        fit = self._result(
            solution, given, estimates, None, objective=found.total, collapsed=collapsed, descent=descent
        )
        at_once = self.model.own_methods() and len(names) <= _FEW_PARAMETERS
        return replace(fit, _covariance=fit._worked_out) if at_once else fit


def frozen_additions(model: MixedLogit) -> tuple[str, ...]:
    """The parameters that a subclass added and froze. In a fit's copy of a model, all are frozen and none count."""
    frozen = (name for name, value in model.named_parameters() if name not in PARAMETERS and not value.requires_grad)
    return tuple(frozen) if model.effects.requires_grad else ()


@torch.no_grad()
def start_from(model: MixedLogit, logit: MixedLogit, units: dict[str, torch.Tensor], ranges: tuple[float, ...]) -> None:
    """Give the model a plain logit's estimates, and a moderate variance for each random taste."""
    spec = model.specification
    clear(model)
    model.effects.copy_(logit.effects)
    model.coefficients.copy_(logit.coefficients)
    for name, sign in spec.signs.items():
        row = spec.variables.index(name)
        model.coefficients[row] = (sign * logit.coefficients[row]).clamp(min=SMALLEST_LOGNORMAL / ranges[row]).log()
    for name in ("random_scale", "proxy_scale"):
        scale = model.get_parameter(name)
        deviations = START / max(len(scale), 1) ** 0.5 * units[name].flatten()
        scale.copy_(deviations if scale.dim() == 1 else deviations.diag())
