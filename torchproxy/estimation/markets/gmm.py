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
from torchproxy.estimation.checks import check_proxies, require_lognormal_signs
from torchproxy.estimation.covariance import collapsed_parameters, require_identified
from torchproxy.estimation.estimator import GIVEN_TOLERANCE, SEARCH_TOLERANCE, Estimator, Solution
from torchproxy.estimation.given import assign
from torchproxy.estimation.layout import Layout
from torchproxy.estimation.markets.moments import centred_sums, moment_whitening
from torchproxy.estimation.markets.objective import GMMObjective, Moments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.optimize.newton import LOOSE, Outcome, Point, Vector, is_concave, maximise, spectrum
from torchproxy.estimation.reports import IntegrationReport
from torchproxy.estimation.result import Fit
from torchproxy.estimation.start import SMALLEST_LOGNORMAL, block_diag, scale_start
from torchproxy.models.integration.spreads import RANGE_IN_SD, Spreads
from torchproxy.models.markets.derivatives import MarketDirections
from torchproxy.models.markets.inversion import ROUGH, solved
from torchproxy.models.markets.micro import micro_whitening
from torchproxy.models.markets.model import BLP

TOLERANCE = 1e-9
_LEAST_SIZE = 1e-200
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
        self.linear = self.model.linear(self.batch, values)
        self.layout = Layout.of(self.model, self.batch, values, [str(name) for name in proxies.columns])
        self.spreads = Spreads.measure(model.specification, model.integration, self.batch)
        self.linear_names = [model.columns[column] for column in self.linear.columns]
        self.is_linear = torch.tensor([name in self.linear_names for name in self.layout.names], dtype=torch.bool)
        self.basis = self.layout.basis[:, ~self.is_linear]
        self.symmetric = self.batch.nodes is None
        means = [] if model.has_product_effects else [str(name) for name in proxies.columns]
        self.other_names = [name for name in self.layout.names if name not in self.linear_names]
        self.names = self.linear_names + means + self.other_names
        self._given_weighting: Tensor | None = None
        self.start, self.transform = self._start(values)
        size = self.linear.instruments.shape[1]
        self.weighting = torch.eye(size, dtype=torch.float64) / self.linear.variance**0.5
        if size + len(self.batch.micro.names if self.batch.micro else ()) < len(self.names):
            raise IdentificationError(
                f"There are {len(self.names)} parameters ({listing(self.names)}) and only {size} instruments, the "
                "exogenous variables included. Add tp.differentiation_instruments, or drop random coefficients."
            )

    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        if own := self.model.own_methods():
            raise InputError(
                f"GMM has hand-derived derivatives, which leave out {type(self.model).__name__}'s own {listing(own)}. "
                "Minimise it in your own loop, and then call tp.fit_at."
            )
        if self.linear.redundant:
            warn(f"Instrument {listing(self.linear.redundant)} adds nothing to the other instruments and the effects.")
        self.write(self.start)
        if start is not None:
            assign(self.model, self.layout.all_names, self._without_means(start), required=())
        self._iterations = 0
        self._max_iterations = max_iterations
        integration = self.model.integration
        solve = partial(self._solve, tolerance=LOOSE if integration.loose else TOLERANCE)
        level = integration.first_level
        if self.symmetric and not integration.fixed:
            searched = self._solve(0, SEARCH_TOLERANCE)
            if not searched.converged:
                return self._conclude(
                    Solution(searched, 0, self._check(searched.point, self._finer(searched.point, 0)))
                )
            level = level if self._affordable(self.position(), level) else min(level, 1)
        solution = self._refine(solve, level)
        if self.settings.steps == 2 and solution.outcome.converged:
            self._update_weighting(solution.outcome.point.detail)
            solution = self._refine(solve, solution.level)
        return self._conclude(solution)

    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        given = None
        if parameters is not None:
            some = any(name in parameters for name in self.linear_names)
            required = self.layout.names if some else self.other_names
            assign(self.model, self.layout.all_names, self._without_means(parameters), required)
            given = self.model.coefficients[self.linear.columns] if some else None
        self.layout.hold(self.model)
        position = self.position()

        def evaluate_at(level: int) -> Point:
            return self._objective(position, level, given).point(position, True)

        solution = self._refine_at(evaluate_at, self.model.integration.first_level)
        point = solution.outcome.point
        if self.settings.steps == 2 and self._given_weighting is None:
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

    def weigh_as(self, instruments: Tensor, matrix: Tensor) -> None:
        """Take another library's weighting ``matrix`` for the sums of its ``[N J, L]`` instruments times xi.

        Any micro moments follow them. It then serves ``at``, in place of this estimator's own.
        """
        size = instruments.shape[1]
        lengths = matrix.diagonal().sqrt()
        values, vectors = torch.linalg.eigh(matrix / lengths / lengths[:, None])
        root = (vectors * values.clamp(min=0).sqrt()).T * lengths
        aggregate = torch.linalg.qr(root[:, :size] @ instruments.T @ self.linear.instruments, mode="r").R
        self.weighting = aggregate / self._scale() ** 0.5
        self._given_weighting = matrix[size:, size:]

    def position(self) -> Vector:
        """The model's present non-linear parameters, in the optimiser's coordinates."""
        return np.linalg.solve(self.transform, self.layout.read(self.model, self.symmetric)[~self.is_linear].numpy())

    def write(self, values: Vector) -> None:
        free = self.layout.read(self.model, symmetric=False)
        self.layout.write(self.model, free.masked_scatter(~self.is_linear, torch.from_numpy(values)))

    def objective_in(self, basis: Tensor, transform: Vector, position: Vector, level: int) -> GMMObjective:
        """The objective over any non-linear directions of the composite parameter, with nodes for ``position``."""
        composite = self.layout.template.like(self.layout.offset + basis @ torch.from_numpy(transform @ position))
        objective = GMMObjective(
            self.model.system(self.batch, composite, level),
            self.linear,
            basis,
            transform,
            self.layout.offset,
            self.weighting,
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

    def _conclude(self, solution: Solution) -> Fit:
        if not solution.outcome.converged:
            warn(f"The fit did not converge: {solution.outcome.message}. Try other starting values or a simpler model.")
        return self._finish(solution, given=False)

    def _without_means(self, values: Mapping[str, float]) -> dict[str, float]:
        """The proxies' mean coefficients are always concentrated out."""
        means = set(self.names) - set(self.layout.names)
        return {name: value for name, value in values.items() if name not in means}

    def _start(self, proxies: Tensor) -> tuple[Vector, Vector]:
        """Starting values, and a map from coordinates in which a unit step moves utility by about one."""
        spec = self.model.specification
        units = self.spreads.ranges.numpy() / RANGE_IN_SD
        count = len(self.other_names) - int(self.layout.is_scale.sum())
        means = np.zeros(count)
        basis = self.basis[:, :count]
        whitening = np.zeros((0, 0))
        for name, sign in spec.signs.items():
            row = spec.random.index(name)
            if name not in spec.held:
                size = max(sign * self.linear.logit[name], SMALLEST_LOGNORMAL / units[row])
                means[self.other_names.index(name)] = np.log(size)
            units[row] = 1.0
        scales, by_scale = self.layout.free_scales(*scale_start(self.model, units, proxies.numpy()))
        if count:
            composite = self.layout.template
            if spec.lognormal:
                composite = composite.like(self.layout.offset + self.basis @ torch.from_numpy(np.append(means, scales)))
            system = self.model.system(self.batch, composite, 0)
            changes = MarketDirections(system, basis).changes(system)
            features = changes.features * system.available
            sizes = features.square().mean((1, 2)) * changes.draws.square().mean((1, 2))[changes.group]
            whitening = np.diag(sizes.clamp(min=_LEAST_SIZE).rsqrt().numpy())
        return np.concatenate([means, scales]), block_diag(whitening, by_scale)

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
            return centred_sums(self.linear.by_row(found.xi), self.batch, self.settings.covariance)
        return self.linear.instruments * found.xi[self.batch.offered.flatten()].std(correction=0)

    def _node_count(self, position: Vector, level: int) -> int | None:
        rule = self._objective(position, level).system.rule
        return None if rule is None else len(rule)

    def _nodes_used(self, point: Point) -> int:
        return len(point.detail.system.rule or ())

    def _check(self, point: Point, finer: int) -> IntegrationReport:
        found: Moments = point.detail
        system = found.system
        if system.rule is None:
            return IntegrationReport(self.batch.weights.shape[1], False, 0.0, 0.0, 0.0)
        delta = solved(replace(system, rule=self.spreads.nodes(system.composite, finer))).delta
        change = self.weighting @ self.linear.instruments.T @ (delta - system.delta).flatten()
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

    def _scale(self) -> float:
        """One-step objectives without microdata are reported as ``xi' Z (Z'Z)^-1 Z' xi``, as in PyBLP."""
        return self.linear.variance if self.settings.steps == 1 and self.batch.micro is None else 1.0

    def _finish(self, solution: Solution, given: bool) -> Fit:
        outcome = solution.outcome
        found: Moments = outcome.point.detail
        self.model.coefficients[self.linear.columns] = found.coefficients[: len(self.linear_names)]
        values = self.layout.read(self.model, self.symmetric)[~self.is_linear].numpy()
        signs = np.append(
            np.ones(len(found.coefficients)), np.where(values * (self.transform @ outcome.point.position) < 0, -1, 1)
        )
        require_lognormal_signs(self.spreads, found.system.composite)
        collapsed, boundary = collapsed_parameters(self.spreads, found.system.composite, self.proxies, self.names)
        boundary &= self.symmetric | (np.linalg.norm(found.slopes.numpy() @ self._units(), axis=0) < _FLAT_SLOPE)
        covariance = np.full((len(self.names), len(self.names)), np.nan)
        if outcome.converged or given:
            covariance[np.ix_(~boundary, ~boundary)] = self._covariance(found, boundary)
        offered = self.batch.offered
        utilities = self.data.to_frame([]).assign(
            delta=found.system.delta[offered].numpy(), xi=found.xi[offered.flatten()].numpy()
        )
        return self._result(
            solution,
            given,
            pd.Series(np.append(found.coefficients.numpy(), values), self.names),
            covariance * signs * signs[:, None],
            objective=-2 * outcome.point.value * self._scale(),
            collapsed=collapsed,
            gmm=self.settings,
            _utilities=utilities,
        )

    def _units(self) -> Vector:
        return block_diag(np.eye(len(self.names) - len(self.transform)), self.transform)

    def _covariance(self, found: Moments, boundary: np.ndarray) -> Vector:
        """The GMM sandwich."""
        require_identified((found.slopes.T @ found.slopes).numpy(), self.names, boundary)
        by_moment, by_micro = found.slopes[:, ~boundary].tensor_split([len(self.weighting)])
        micro_weighting = torch.eye(len(by_micro), dtype=torch.float64)
        if self._given_weighting is not None and self.batch.micro is not None:
            micro_weighting = (
                torch.linalg.cholesky(self._given_weighting).T @ micro_whitening(self.batch.micro).inverse()
            )
        slopes = torch.cat([by_moment, micro_weighting @ by_micro])
        bread = torch.linalg.pinv(slopes / slopes.norm(dim=0)) / slopes.norm(dim=0)[:, None]
        if self.settings.covariance == "unadjusted" and self.settings.steps == 2:  # The weights count as efficient.
            return (bread @ bread.T).numpy()
        aggregate, micro = bread.tensor_split([len(self.weighting)], 1)
        root = self._moment_root(found)
        if self.settings.covariance == "clustered" and self._given_weighting is None:  # An import keeps its own.
            root = root * self.linear.absorb.inflation(self.batch.units)
        influence = torch.cat([root @ (aggregate @ self.weighting).T, (micro @ micro_weighting).T])
        return (influence.T @ influence).numpy() if len(root) > 1 else np.full((len(bread), len(bread)), np.nan)
