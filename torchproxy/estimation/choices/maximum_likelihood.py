"""Maximum likelihood for individual choices, refining the integration rule until it holds."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.data.choices import ChoiceData
from torchproxy.data.products import proxy_tensor
from torchproxy.errors import NumericalError, warn
from torchproxy.estimation.checks import check_proxies
from torchproxy.estimation.choices.checks import check_choices, check_clusters
from torchproxy.estimation.choices.objective import Objective, evaluate
from torchproxy.estimation.choices.start import logit_start
from torchproxy.estimation.covariance import cluster_sums, collapsed_parameters, inverse_curvature, require_identified
from torchproxy.estimation.given import assign
from torchproxy.estimation.layout import Layout
from torchproxy.estimation.newton import LOOSE, Outcome, Point, Vector, is_concave, maximise, spectrum
from torchproxy.estimation.result import Fit, IntegrationReport
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration import Nodes
from torchproxy.models.spreads import Spreads

TOLERANCE = 1e-8
"""At convergence the next Newton step is shorter than the square root of this, in standard errors."""


class MaximumLikelihood:
    """One estimation problem. It works on its own copy of the model, on the CPU."""

    def __init__(self, model: MixedLogit, data: ChoiceData, proxies: pd.DataFrame) -> None:
        self.model, self.data, self.proxies = copy.deepcopy(model).cpu().requires_grad_(False), data, proxies
        check_proxies(proxies, model.rank, data.outside_option)
        batch, values = data.batch(model), proxy_tensor(proxies)
        check_choices(self.model, batch)
        check_clusters(self.model, batch, data.person_clusters())
        self.layout = Layout.of(self.model, batch, values, [str(name) for name in proxies.columns])
        self.spreads = Spreads.measure(model.specification, model.integration, batch)
        self.basis = self.layout.basis
        self.logit, self.transform = logit_start(self.model, data, self.layout, batch, values, self.spreads)
        template = self.layout.composite(torch.from_numpy(self.logit))
        system = ChoiceSystem(model.specification, template, self.spreads.nodes(template, 0), batch)
        self.objective = Objective(system, self.basis, self.transform)

    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        self.write(self.logit)
        if start is not None:
            assign(self.model, self.layout.all_names, start, required=())
        position, iterations = self.position(), 0
        for attempt in range(4):
            composite = self.objective.at(position).composite
            room = 2 ** (2 / max(len(composite.scales) + self.model.rank, 2)) if start is None else 1
            wider = replace(composite, scales=room * composite.scales, loadings=room * composite.loadings)
            objective = self.objective.with_nodes(self.spreads.nodes(wider, 0))
            first = (
                self._match_means(objective, position) if start is None and not attempt else objective(position, True)
            )
            outcome = maximise(objective, first, 0.1, max_iterations - iterations)
            position, iterations = outcome.point.position, iterations + outcome.iterations
            if not outcome.converged or len(self._nodes(position, 0)) <= 1.5 * len(objective.system.nodes):
                break
        level, rebuilt = self._first_level(position), 0
        tolerance = LOOSE if self.model.integration.loose else TOLERANCE
        while True:
            position, curvature = self._positive(outcome.point)
            first, nodes = outcome.point, self._nodes(position, level)
            if not (np.allclose(position, first.position, 0, 1e-12) and nodes.same_as(objective.system.nodes)):
                objective = self.objective.with_nodes(nodes)
                first = replace(objective(position, False), curvature=curvature, exact=False)
            outcome = maximise(objective, first, tolerance, max_iterations - iterations)
            iterations += outcome.iterations
            if outcome.converged and rebuilt < 2 and self._outgrown(objective, outcome.point.position, level):
                rebuilt += 1
                continue
            report = self._check(outcome.point, objective, level)
            if not outcome.converged or self._settled(report, outcome.point.position, level):
                break
            level += 1
        while not outcome.point.exact:
            outcome = maximise(
                objective, objective(outcome.point.position, True), tolerance, max_iterations - iterations
            )
            iterations += outcome.iterations
        fit = self._finish(replace(outcome, iterations=iterations), objective, level, report, given=False)
        if not fit.converged:
            warn(f"The fit did not converge: {outcome.message}. Try a larger max_iterations or a simpler model.")
        return fit

    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        if parameters is not None:
            self.write(0 * self.logit)
            assign(self.model, self.layout.all_names, parameters, required=self._required(parameters))
        position = self.position()
        level = self._first_level(position)
        while True:
            objective = self.objective.with_nodes(self._nodes(position, level))
            point = objective(position, True)
            if not np.isfinite(point.value):
                raise NumericalError("The log-likelihood is not finite at the given parameters. Check their units.")
            report = self._check(point, objective, level)
            if self._settled(report, position, level):
                break
            level += 1
        values, _, _, decrement = spectrum(point)
        maximum = decrement < 1e-4 and is_concave(values)
        message = "given values, at the maximum" if maximum else "given values, not a maximum"
        return self._finish(Outcome(point, maximum, 0, decrement, message), objective, level, report, given=True)

    def position(self) -> Vector:
        """The model's present values, in the optimiser's coordinates."""
        return np.linalg.solve(self.transform, self.layout.read(self.model).numpy())

    def write(self, values: Vector) -> None:
        self.layout.write(self.model, torch.from_numpy(values))

    def objective_in(self, basis: Tensor, transform: Vector, position: Vector, level: int) -> Objective:
        """The log-likelihood over any directions of the composite parameter, with nodes for ``position``."""
        objective = Objective(self.objective.system, basis, transform)
        return objective.with_nodes(self.spreads.nodes(objective.at(position).composite, level))

    def _match_means(self, objective: Objective, position: Vector) -> Point:
        """Adjust the logit's coefficients to the starting variances. Its curvature here is the sample size."""
        point = objective(position, False)
        for last in (False, True):
            step = np.where(self.layout.is_scale.numpy(), 0.0, point.gradient / len(self.data))
            trial = objective(point.position + step, last)
            if not trial.value > point.value:
                return objective(point.position, True)
            point = trial
        return point

    def _required(self, parameters: Mapping[str, float]) -> list[str]:
        """Every free parameter, but any one product may serve as the base of a normalised row."""
        required = self.layout.names
        for row in self.layout.normalised_rows:
            missing = [name for name in row if name not in parameters]
            if len(missing) == 1 and missing[0] in required:
                required.remove(missing[0])
        return required

    def _positive(self, point: Point) -> tuple[Vector, Vector]:
        """The same point with positive standard deviations, and its curvature there."""
        assert point.curvature is not None
        self.write(self.transform @ point.position)
        position = self.position()
        signs = np.where(self.layout.is_scale.numpy() & (position * point.position < 0), -1.0, 1.0)
        return position, point.curvature * signs * signs[:, None]

    def _nodes(self, position: Vector, level: int) -> Nodes:
        return self.spreads.nodes(self.objective.at(position).composite, level)

    def _outgrown(self, objective: Objective, position: Vector, level: int) -> bool:
        """Whether the estimates call for another product rule than the one that they were found with."""
        used, wanted = objective.system.nodes, self._nodes(position, level)
        if used.simulated and wanted.simulated:
            return False
        return len(used) != len(wanted) or not torch.allclose(used.points.abs(), wanted.points.abs(), atol=1e-3)

    def _first_level(self, position: Vector) -> int:
        usual = self.model.integration.first_level
        fitting = (level for level in range(usual, 0, -1) if self._affordable(position, level))
        return usual if self.model.integration.fixed else next(fitting, 0)

    def _affordable(self, position: Vector, level: int) -> bool:
        return level <= 12 and len(self._nodes(position, level)) <= self.model.integration.max_nodes

    def _check(self, point: Point, objective: Objective, level: int) -> IntegrationReport:
        finer = objective.with_nodes(self._nodes(point.position, level + 1))(point.position, False)
        values, vectors, _, _ = spectrum(point)
        curved = np.abs(values) > 1e-9 * np.abs(values).max()
        root = objective.transform @ vectors[:, curved] / np.sqrt(np.abs(values[curved]))
        move = root @ ((finer.gradient - point.gradient) @ vectors[:, curved] / np.sqrt(np.abs(values[curved])))
        nodes = objective.system.nodes
        return IntegrationReport(
            nodes=len(nodes),
            simulated=nodes.simulated,
            error=float((finer.detail.values - point.detail.values).square().mean().sqrt()),
            objective_error=abs(finer.value - point.value),
            shift=float(np.max(np.abs(move) / np.maximum(np.linalg.norm(root, axis=1), 1e-300))),
        )

    def _settled(self, report: IntegrationReport, position: Vector, level: int) -> bool:
        return report.holds(self.model.integration) or not self._affordable(position, level + 1)

    def _finish(
        self, outcome: Outcome, objective: Objective, level: int, report: IntegrationReport, given: bool
    ) -> Fit:
        point, names = outcome.point, self.layout.names
        position, _ = self._positive(point)
        self.model.level = level
        collapsed, boundary = collapsed_parameters(
            self.spreads, self.objective.at(position).composite, self.proxies, names
        )
        covariance = np.full((len(names), len(names)), np.nan)
        values = spectrum(point)[0]
        if outcome.converged or (given and values[0] > 1e-6 * values[-1]):
            signs = np.where(self.layout.is_scale.numpy() & (position * point.position < 0), -1.0, 1.0)
            covariance = self._covariance(point, objective, boundary) * signs * signs[:, None]
            covariance[boundary], covariance[:, boundary] = np.nan, np.nan
        report.warn_unless_holds(self.model.integration)
        index = pd.Index(names, name="parameter")
        return Fit(
            _model=self.model,
            data=self.data,
            _proxies=self.proxies,
            _estimates=pd.Series(self.layout.read(self.model).numpy(), index, name="estimate"),
            _covariance=pd.DataFrame(covariance, index, index),
            status="converged" if outcome.converged else "given" if given else "failed",
            message=outcome.message if outcome.converged or given else f"NOT converged, {outcome.message}",
            iterations=outcome.iterations,
            objective=-point.value,
            integration=report,
            collapsed=collapsed,
        )

    def _covariance(self, point: Point, objective: Objective, boundary: NDArray[np.bool_]) -> Vector:
        assert point.curvature is not None
        require_identified(point.detail.outer.numpy(), self.layout.names, boundary)
        inverse = inverse_curvature(point.curvature, objective.transform)
        clusters = self.data.person_clusters()
        if clusters is None:
            return inverse
        system = objective.at(point.position)
        scores = evaluate(system, objective.basis, scores=True).scores
        assert scores is not None
        influence = cluster_sums(scores * system.batch.person_weight[:, None], clusters).numpy() @ inverse
        return influence.T @ influence
