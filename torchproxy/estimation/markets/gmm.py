"""One- and two-step GMM for market shares."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import IdentificationError, InputError, listing, warn
from torchproxy.estimation.bounds import rho_at_bounds
from torchproxy.estimation.checks import check_proxies, require_informative_nests, require_lognormal_signs
from torchproxy.estimation.covariance import collapsed_parameters, require_identified
from torchproxy.estimation.estimator import GIVEN_TOLERANCE, SEARCH_TOLERANCE, Estimator, Solution
from torchproxy.estimation.given import assign
from torchproxy.estimation.markets.moments import centred_sums, moment_whitening
from torchproxy.estimation.markets.objective import GMMObjective, Moments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.markets.start import gmm_start
from torchproxy.estimation.optimize.newton import LOOSE, Outcome, Point, Vector, is_concave, maximise, spectrum
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.reports import IntegrationReport
from torchproxy.estimation.result import Fit
from torchproxy.estimation.start import block_diag
from torchproxy.estimation.tastes import require_distinct_tastes
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.models.markets.inversion import ROUGH, solved
from torchproxy.models.markets.micro import micro_whitening
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.supply import cost_levels, transformed

TOLERANCE = 1e-9
_FLAT_SLOPE = 1e-2
"""Under agents' own nodes a zero variance can still move the moments. It is a boundary only if it hardly does."""


class GeneralisedMoments(Estimator[BLP, MarketData]):
    """Newton's method on the non-linear parameters, with the linear ones concentrated out."""

    def __init__(self, model: BLP, data: MarketData, proxies: pd.DataFrame, settings: GMM) -> None:
        super().__init__(model, data, proxies)
        if not data.has_product_ids and (model.rank or "product" in model.absorbed):
            raise InputError("Product effects and proxies need product ids. Give product= to from_long, or effects=[].")
        check_proxies(proxies, model.rank, outside_option=True)
        self.settings = settings
        self.batch = data.batch(model)
        data.to_frame(list(settings.expected.values()))
        values = proxy_tensor(proxies)
        system = self.model.system(self.batch, self.model.composite(values), 0)
        if model.specification.nests is not None:
            row = self.batch.available.nonzero()[:, 0]
            require_informative_nests(
                model.specification, row, system.nest.expand_as(system.available)[system.available]
            )
        self.conditions = self.model.conditions(system, values)
        self.parameter_map = ParameterMap.of(self.model, self.batch, values, [str(name) for name in proxies.columns])
        self.selector = RuleSelector.measure(model.specification, model.integration, self.batch)
        self.linear_names = [name for name in self.conditions.names if name in self.parameter_map.names]
        self.is_linear = torch.tensor(
            [name in self.linear_names for name in self.parameter_map.names], dtype=torch.bool
        )
        self.basis = self.parameter_map.basis[:, ~self.is_linear]
        self.symmetric = self.batch.nodes is None
        self.other_names = [name for name in self.parameter_map.names if name not in self.linear_names]
        means = map(str, proxies.columns)
        self.names = [name if name in self.linear_names else next(means) for name in self.conditions.names]
        self.names += self.other_names
        self._is_imported = False
        self._micro_weighting: Tensor | None = None
        self.start, self.transform = gmm_start(
            system, self.conditions.demand, self.parameter_map, self.selector, ~self.is_linear
        )
        self.weighting = self.conditions.one_step_weighting(settings.initial_weights != "unscaled")
        self._variance = float(self.weighting[0, 0]) ** -2 if len(self.weighting) else 1.0
        size = len(self.weighting)
        if size + len(self.batch.micro.names if self.batch.micro else ()) < len(self.names):
            raise IdentificationError(
                f"There are {len(self.names)} parameters ({listing(self.names)}) and only {size} instruments, the "
                "exogenous variables included. Add tp.differentiation_instruments, or drop random coefficients."
            )
        require_distinct_tastes(model.specification, self.batch, proxies)

    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        if overridden := self.model.own_methods():
            raise InputError(
                f"GMM has hand-derived derivatives, which leave out {type(self.model).__name__}'s own "
                f"{listing(overridden)}. Minimise it in your own loop, and then call tp.fit_at."
            )
        for equation, names in zip(
            self.conditions.equations, (self.data.instruments, self.data.supply_instruments), strict=False
        ):
            if idle := [names[index] for index in equation.redundant]:
                warn(f"Instrument {listing(idle)} adds nothing to the other instruments and the effects.")
        self.write(self.start)
        if start is not None:
            assign(self.model, self.parameter_map.all_names, self._without_means(start), required=())
        self._iterations = 0
        self._max_iterations = max_iterations
        integration = self.model.integration
        solve = partial(self._solve, tolerance=LOOSE if integration.loose else TOLERANCE)
        level = integration.first_level
        if self.settings.initial_weights == "updated":
            self._update_weighting(self._objective(self.position(), level).point(self.position(), False).detail)
        if self.symmetric and not integration.fixed:
            searched = self._solve(0, SEARCH_TOLERANCE)
            if not searched.converged:
                report = self._check(searched.point, self._finer(searched.point, 0))
                return self._finish(Solution(searched, 0, report), given=False)
            level = level if self._affordable(self.position(), level) else min(level, 1)
        solution = self._refine(solve, level)
        if self.settings.steps == 2 and solution.outcome.converged:
            self._update_weighting(solution.outcome.point.detail)
            solution = self._refine(solve, solution.level)
        return self._finish(solution, given=False)

    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        given = None
        if parameters is not None:
            some = any(name in parameters for name in self.linear_names)
            required = self.parameter_map.names if some else self.other_names
            assign(self.model, self.parameter_map.all_names, self._without_means(parameters), required)
            if some:
                given = self.basis.new_tensor(
                    [parameters[name] if name in self.linear_names else np.nan for name in self.conditions.names]
                )
        self.parameter_map.hold(self.model)
        self.model.composite(self.parameter_map.proxies)  # It refuses a rho of one or more.
        position = self.position()

        def evaluate_at(level: int) -> Point:
            return self._objective(position, level, given).point(position, True)

        solution = self._refine_at(evaluate_at, self.model.integration.first_level)
        point = solution.outcome.point
        if not self._is_one_step and not self._is_imported:
            self._update_weighting(point.detail)
            point = evaluate_at(solution.level)
        values, _, _, decrement = spectrum(point)
        found: Moments = point.detail
        decrement += float(
            (found.residual @ torch.linalg.qr(found.slopes[:, : len(found.coefficients)]).Q).square().sum()
        )
        minimum = decrement < GIVEN_TOLERANCE and is_concave(values)
        message = "given values, at the minimum" if minimum else "given values, not a minimum"
        return self._finish(replace(solution, outcome=Outcome(point, minimum, 0, decrement, message)), given=True)

    def weigh_as(self, instruments: list[Tensor], matrix: Tensor) -> None:
        """Take another library's weighting ``matrix`` for each equation's ``[N J, L]`` instruments times its errors.

        Any micro moments follow them. It then serves ``at``, in place of this estimator's own.
        """
        size = sum(each.shape[1] for each in instruments)
        lengths = matrix.diagonal().sqrt()
        values, vectors = torch.linalg.eigh(matrix / lengths / lengths[:, None])
        root = (vectors * values.clamp(min=0).sqrt()).T * lengths
        pairs = zip(instruments, self.conditions.equations, strict=True)
        change = torch.block_diag(*(theirs.T @ ours.instruments for theirs, ours in pairs))
        aggregate = torch.linalg.qr(root[:, :size] @ change, mode="r").R
        self.weighting = aggregate / self._scale() ** 0.5
        self._is_imported = True
        if self.batch.micro is not None:
            root = torch.linalg.cholesky(matrix[size:, size:]).T
            self._micro_weighting = root @ micro_whitening(self.batch.micro).inverse()

    def position(self) -> Vector:
        """The model's present non-linear parameters, in the optimiser's coordinates."""
        return np.linalg.solve(
            self.transform, self.parameter_map.read(self.model, self.symmetric)[~self.is_linear].numpy()
        )

    def write(self, values: Vector) -> None:
        free = self.parameter_map.read(self.model, symmetric=False)
        self.parameter_map.write(self.model, free.masked_scatter(~self.is_linear, torch.from_numpy(values)))

    def objective_in(self, basis: Tensor, transform: Vector, position: Vector, level: int) -> GMMObjective:
        """The objective over any non-linear directions of the composite parameter, with nodes for ``position``."""
        composite = self.parameter_map.template.like(
            self.parameter_map.offset + basis @ torch.from_numpy(transform @ position)
        )
        objective = GMMObjective(
            self.model.system(self.batch, composite, level),
            self.conditions,
            basis,
            transform,
            self.parameter_map.offset,
            self.weighting,
            micro_weighting=self._micro_weighting,
        )
        return objective if level else replace(objective, tolerance=ROUGH)

    def _solve(self, level: int, tolerance: float) -> Outcome:
        """Go on from the model's values under the rule at ``level``, and leave the estimates in the model."""
        position = self.position()
        objective = self._objective(position, level)
        left = self._max_iterations - self._iterations
        outcome = maximise(objective, objective.point(position, True), tolerance, left)
        self._iterations += outcome.iterations
        self.write(self.transform @ outcome.point.position)
        self.batch.guess.copy_(outcome.point.detail.system.delta)
        return replace(outcome, iterations=self._iterations)

    def _without_means(self, values: Mapping[str, float]) -> dict[str, float]:
        """The proxies' mean coefficients are always concentrated out."""
        means = set(self.names) - set(self.parameter_map.names)
        return {name: value for name, value in values.items() if name not in means}

    def _objective(self, position: Vector, level: int, given: Tensor | None = None) -> GMMObjective:
        return replace(self.objective_in(self.basis, self.transform, position, level), given=given)

    def _update_weighting(self, found: Moments) -> None:
        clustered = self.settings.covariance == "clustered"
        unit = "row" if not clustered else "market" if self.batch.clusters is None else "cluster"
        advice = "Use tp.GMM(steps=1), fewer instruments, or tp.GMM(covariance='robust') if the rows are independent."
        self.weighting = moment_whitening(self._moment_root(found), "Two-step GMM", unit, advice)

    def _moment_root(self, found: Moments) -> Tensor:
        """Rows whose squares add up to the covariance of the moments."""
        if self.settings.covariance != "unadjusted":
            return centred_sums(self.conditions.by_row(found.errors), self.batch, self.settings.covariance)
        errors = torch.stack(found.errors, 1)[self.batch.offered.flatten()]
        root = torch.linalg.qr((errors - errors.mean(0)) / len(errors) ** 0.5, mode="r").R
        return torch.cat([self.conditions.by_row(list(row[:, None])).flatten(0, 1) for row in root])

    def _node_count(self, position: Vector, level: int) -> int | None:
        rule = self._objective(position, level).system.rule
        return None if rule is None else len(rule)

    def _nodes_used(self, point: Point) -> int:
        return len(point.detail.system.rule or ())

    @torch.no_grad()
    def _check(self, point: Point, finer: int) -> IntegrationReport:
        found: Moments = point.detail
        system = found.system
        if system.rule is None:
            return IntegrationReport(self.batch.weights.shape[1], False, 0.0, 0.0, 0.0)
        refined = solved(replace(system, rule=self.selector.nodes(system.composite, finer)))
        delta = refined.delta
        changes = [delta - system.delta]
        if (supply := system.specification.supply) is not None:
            changes.append(cost_levels(refined) - transformed(supply, found.costs))
        change = self.weighting @ self.conditions.totals([each.flatten() for each in changes])
        slopes = found.slopes[: len(change)]
        span = torch.linalg.qr(slopes[:, : len(found.coefficients)]).Q
        moved = change - span @ (span.T @ change)
        return IntegrationReport(
            nodes=len(system.rule),
            simulated=system.rule.simulated,
            error=float((delta - system.delta)[self.batch.offered].square().mean().sqrt()),
            objective_error=abs(float((2 * found.residual[: len(change)] + moved) @ moved)) * self._scale(),
            shift=float((change @ torch.linalg.qr(slopes).Q).norm()),
        )

    @property
    def objective_unit(self) -> float:
        return 2 * self._scale()

    @property
    def _is_one_step(self) -> bool:
        return self.settings.steps == 1 and self.settings.initial_weights != "updated"

    def _scale(self) -> float:
        """One-step objectives without microdata are reported as ``xi' Z (Z'Z)^-1 Z' xi``, as in PyBLP."""
        return self._variance if self._is_one_step and self.batch.micro is None else 1.0

    def _finish(self, solution: Solution, given: bool) -> Fit:
        outcome = solution.outcome
        found: Moments = outcome.point.detail
        concentrated = dict(zip(self.names, found.coefficients.tolist(), strict=False))
        assign(self.model, self.parameter_map.all_names, self._without_means(concentrated), required=())
        values = self.parameter_map.read(self.model, self.symmetric)[~self.is_linear].numpy()
        signs = np.append(
            np.ones(len(found.coefficients)), np.where(values * (self.transform @ outcome.point.position) < 0, -1, 1)
        )
        require_lognormal_signs(self.selector, found.system.composite)
        collapsed, boundary = collapsed_parameters(self.selector, found.system.composite, self.proxies, self.names)
        boundary &= self.symmetric | (np.linalg.norm(found.slopes.numpy() @ self._units(), axis=0) < _FLAT_SLOPE)
        at_bound = np.isin(self.names, list(rho_at_bounds(self.model.specification, found.system.composite)))
        boundary = boundary & ~at_bound if self._is_imported else boundary | at_bound  # PyBLP takes rho as free.
        covariance = np.full((len(self.names), len(self.names)), np.nan)
        if outcome.converged or given:
            covariance[np.ix_(~boundary, ~boundary)] = self._covariance(found, boundary)
        offered = self.batch.offered
        columns = {"delta": found.system.delta, "xi": found.errors[0]}
        if self.conditions.costs is not None:
            columns |= {"cost": found.costs, "omega": found.errors[1]}
        utilities = self.data.to_frame([]).assign(
            **{name: column.view_as(offered)[offered].numpy() for name, column in columns.items()}
        )
        order = self._reported_order()
        return self._result(
            solution,
            given,
            pd.Series(np.append(found.coefficients.numpy(), values), self.names).iloc[order],
            (covariance * signs * signs[:, None])[np.ix_(order, order)],
            objective=-2 * outcome.point.value * self._scale(),
            collapsed=collapsed,
            gmm=self.settings,
            _utilities=utilities,
        )

    def _reported_order(self) -> list[int]:
        """The mean coefficients in the model's order, then the other parameters of demand, and costs last."""
        spec = self.model.specification
        first = [name for name in spec.variables if name in self.names and name not in spec.signs]
        last = [] if self.conditions.costs is None else self.conditions.costs.names
        return [
            self.names.index(name)
            for name in (*first, *(other for other in self.names if other not in first + last), *last)
        ]

    def _units(self) -> Vector:
        return block_diag(np.eye(len(self.names) - len(self.transform)), self.transform)

    def _covariance(self, found: Moments, boundary: np.ndarray) -> Vector:
        """The GMM sandwich."""
        require_identified((found.slopes.T @ found.slopes).numpy(), self.names, boundary)
        slopes = found.slopes[:, ~boundary]
        bread = torch.linalg.pinv(slopes / slopes.norm(dim=0)) / slopes.norm(dim=0)[:, None]
        if self.settings.covariance == "unadjusted" and self.settings.steps == 2:  # The weights count as efficient.
            return (bread @ bread.T).numpy()
        aggregate, micro = bread.tensor_split([len(self.weighting)], 1)
        root = self._moment_root(found)
        if self.settings.covariance == "clustered" and not self._is_imported:  # An import keeps its own.
            root = root * max(each.absorb.inflation(self.batch.units) for each in self.conditions.equations)
        micro = micro if self._micro_weighting is None else micro @ self._micro_weighting
        influence = torch.cat([root @ (aggregate @ self.weighting).T, micro.T])
        return (influence.T @ influence).numpy() if len(root) > 1 else np.full((len(bread), len(bread)), np.nan)
