"""One- and two-step GMM for market shares."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.markets import MarketData
from torchproxy.data.products import proxy_tensor
from torchproxy.errors import IdentificationError, InputError, listing, warn
from torchproxy.estimation.checks import check_proxies
from torchproxy.estimation.covariance import collapsed_parameters, require_identified
from torchproxy.estimation.given import assign
from torchproxy.estimation.layout import Layout
from torchproxy.estimation.markets.objective import GMMObjective, Moments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.newton import LOOSE, Outcome, Point, Vector, is_concave, maximise, spectrum
from torchproxy.estimation.result import Fit, IntegrationReport
from torchproxy.estimation.start import block_diag, scale_start
from torchproxy.models.markets.derivatives import MarketDirections
from torchproxy.models.markets.inversion import ROUGH, solved
from torchproxy.models.markets.model import BLP
from torchproxy.models.spreads import Spreads

TOLERANCE = 1e-9


def moment_whitening(by_market: Tensor, purpose: str, advice: str) -> Tensor:
    """``W`` that gives ``W @ sum_t g_t`` the identity as its covariance, clustered by market."""
    markets, moments = by_market.shape
    centred = by_market - by_market.mean(0)
    lengths = centred.norm(dim=0).clamp(min=1e-300)
    factor = torch.linalg.qr(centred / lengths, mode="r").R
    if markets <= moments or factor.diagonal().abs().min() < 1e-10:
        raise IdentificationError(
            f"{purpose} clusters {moments} moments by market, so it needs more markets than that in which they vary, "
            f"and there are {markets} markets. {advice}"
        )
    return torch.linalg.inv(factor).T / lengths


class GeneralisedMoments:
    """One estimation problem. It works on its own copy of the model, on the CPU."""

    def __init__(self, model: BLP, data: MarketData, proxies: pd.DataFrame, settings: GMM) -> None:
        self.model, self.data, self.proxies = copy.deepcopy(model).cpu().requires_grad_(False), data, proxies
        if not data.has_product_ids and (model.rank or "product" in model.absorbed):
            raise InputError("Product effects and proxies need product ids. Give product= to from_long, or effects=[].")
        check_proxies(proxies, model.rank, outside_option=True)
        self.settings, self.batch = settings, data.batch(model)
        data.to_frame(list(settings.expected.values()))
        values = proxy_tensor(proxies)
        self.linear = self.model.linear(self.batch, values)
        self.layout = Layout.of(self.model, self.batch, values, [str(name) for name in proxies.columns])
        self.spreads = Spreads.measure(model.specification, model.integration, self.batch)
        self.n_linear = len(model.specification.variables)
        self.basis, self.symmetric = self.layout.basis[:, self.n_linear :], self.batch.nodes is None
        means = [] if "product" in model.absorbed else [str(name) for name in proxies.columns]
        self.names = self.layout.names[: self.n_linear] + means + self.layout.names[self.n_linear :]
        self.start, self.transform = self._start(values)
        size = self.linear.instruments.shape[1]
        self.weighting = torch.eye(size, dtype=torch.float64) / self.linear.variance**0.5
        if size + len(self.batch.micro.names if self.batch.micro else ()) < len(self.names):
            raise IdentificationError(
                f"There are {len(self.names)} parameters ({listing(self.names)}) and only {size} instruments, the "
                "exogenous variables included. Add tp.differentiation_instruments, or drop random coefficients."
            )

    def run(self, start: Mapping[str, float] | None, max_iterations: int) -> Fit:
        if self.linear.redundant:
            warn(f"Instrument {listing(self.linear.redundant)} adds nothing to the other instruments and the effects.")
        self.write(self.start)
        if start is not None:
            assign(self.model, self.layout.all_names, self._without_means(start), required=())
        position, iterations = self.position(), 0
        usual, searching = self.model.integration.first_level, self.symmetric and not self.model.integration.fixed
        level, tolerance = 0 if searching else usual, LOOSE if self.model.integration.loose else TOLERANCE
        for step in range(self.settings.steps):
            for _ in range(16):
                objective = self._objective(position, level)
                outcome = maximise(
                    objective,
                    objective.point(position, True),
                    0.1 if searching else tolerance,
                    max_iterations - iterations,
                )
                self.write(self.transform @ outcome.point.position)
                position, iterations = self.position(), iterations + outcome.iterations
                self.batch.guess.copy_(outcome.point.detail.system.delta)
                if searching and outcome.converged:
                    searching, level = False, usual if self._affordable(position, usual) else min(usual, 1)
                    continue
                report = self._check(outcome.point, level)
                if not outcome.converged or self._settled(report, position, level):
                    break
                level += 1
            if not outcome.converged:
                warn(f"The fit did not converge: {outcome.message}. Try other starting values or a simpler model.")
                break
            if step + 1 < self.settings.steps:
                self._update_weighting(outcome.point.detail)
        return self._finish(replace(outcome, iterations=iterations), level, report, given=False)

    def at(self, parameters: Mapping[str, float] | None) -> Fit:
        linear_names, given = self.names[: self.n_linear], None
        if parameters is not None:
            some = any(name in parameters for name in linear_names)
            assign(
                self.model,
                self.layout.all_names,
                self._without_means(parameters),
                self.layout.names[0 if some else self.n_linear :],
            )
            given = self.model.coefficients.clone() if some else None
        position, level = self.position(), self.model.integration.first_level
        while True:
            point = self._objective(position, level, given).point(position, True)
            report = self._check(point, level)
            if self._settled(report, position, level):
                break
            level += 1
        if self.settings.steps == 2:
            self._update_weighting(point.detail)
            point = self._objective(position, level, given).point(position, True)
        values, _, _, decrement = spectrum(point)
        found: Moments = point.detail
        decrement += float(
            (found.residual @ torch.linalg.qr(found.slopes[:, : len(found.coefficients)]).Q).square().sum()
        )
        minimum = decrement < 1e-4 and is_concave(values)
        message = "given values, at the minimum" if minimum else "given values, not a minimum"
        return self._finish(Outcome(point, minimum, 0, decrement, message), level, report, given=True)

    def position(self) -> Vector:
        """The model's present non-linear parameters, in the optimiser's coordinates."""
        return np.linalg.solve(self.transform, self.layout.read(self.model, self.symmetric)[self.n_linear :].numpy())

    def write(self, values: Vector) -> None:
        self.layout.write(self.model, torch.cat([self.model.coefficients, torch.from_numpy(values)]))

    def objective_in(self, basis: Tensor, transform: Vector, position: Vector, level: int) -> GMMObjective:
        """The objective over any non-linear directions of the composite parameter, with nodes for ``position``."""
        composite = self.layout.template.like(basis @ torch.from_numpy(transform @ position))
        objective = GMMObjective(
            self.model.system(self.batch, composite, level), self.linear, basis, transform, self.weighting
        )
        return objective if level else replace(objective, tolerance=ROUGH)

    def _without_means(self, values: Mapping[str, float]) -> dict[str, float]:
        """The proxies' mean coefficients are always concentrated out."""
        means = set(self.names) - set(self.layout.names)
        return {name: value for name, value in values.items() if name not in means}

    def _start(self, proxies: Tensor) -> tuple[Vector, Vector]:
        """Starting values, and a map from coordinates in which a unit step moves utility by about one."""
        scales, by_scale = scale_start(self.model, self.spreads.ranges.numpy() / 2.5, proxies.numpy())
        basis, whitening = self.basis[:, : self.basis.shape[1] - len(scales)], np.zeros((0, 0))
        if basis.shape[1]:
            system = self.model.system(self.batch, self.layout.template, 0)
            changes = MarketDirections(system, basis).changes(system)
            features = changes.features * system.available
            sizes = features.square().mean((1, 2)) * changes.draws.square().mean((1, 2))[changes.group]
            whitening = np.diag(sizes.clamp(min=1e-200).rsqrt().numpy())
        transform = block_diag(whitening, by_scale)
        return np.concatenate([np.zeros(len(whitening)), scales]), transform

    def _objective(self, position: Vector, level: int, given: Tensor | None = None) -> GMMObjective:
        return replace(self.objective_in(self.basis, self.transform, position, level), given=given)

    def _update_weighting(self, found: Moments) -> None:
        self.weighting = moment_whitening(
            self.linear.by_market(found.xi), "Two-step GMM", "Use tp.GMM(steps=1), or fewer instruments."
        )

    def _affordable(self, position: Vector, level: int) -> bool:
        rule = self._objective(position, level).system.rule
        return rule is not None and level <= 12 and len(rule) <= self.model.integration.max_nodes

    def _check(self, point: Point, level: int) -> IntegrationReport:
        found: Moments = point.detail
        system = found.system
        if system.rule is None:
            return IntegrationReport(self.batch.weights.shape[1], False, 0.0, 0.0, 0.0)
        delta = solved(replace(system, rule=self.spreads.nodes(system.composite, level + 1))).delta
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

    def _settled(self, report: IntegrationReport, position: Vector, level: int) -> bool:
        return report.holds(self.model.integration) or not self._affordable(position, level + 1)

    def _scale(self) -> float:
        """One-step objectives without microdata are reported as ``xi' Z (Z'Z)^-1 Z' xi``, as in PyBLP."""
        return self.linear.variance if self.settings.steps == 1 and self.batch.micro is None else 1.0

    def _finish(self, outcome: Outcome, level: int, report: IntegrationReport, given: bool) -> Fit:
        found: Moments = outcome.point.detail
        self.model.level = level
        self.model.coefficients.copy_(found.coefficients[: self.n_linear])
        values = self.layout.read(self.model, self.symmetric)[self.n_linear :].numpy()
        signs = np.append(
            np.ones(len(found.coefficients)), np.where(values * (self.transform @ outcome.point.position) < 0, -1, 1)
        )
        collapsed, boundary = collapsed_parameters(self.spreads, found.system.composite, self.proxies, self.names)
        boundary &= self.symmetric | (np.linalg.norm(found.slopes.numpy() @ self._units(), axis=0) < 1e-2)
        covariance = np.full((len(self.names), len(self.names)), np.nan)
        if outcome.converged or given:
            covariance[np.ix_(~boundary, ~boundary)] = self._covariance(found, boundary)
        report.warn_unless_holds(self.model.integration)
        index, offered = pd.Index(self.names, name="parameter"), self.batch.offered
        utilities = self.data.to_frame([]).assign(
            delta=found.system.delta[offered].numpy(), xi=found.xi[offered.flatten()].numpy()
        )
        return Fit(
            _model=self.model,
            data=self.data,
            _proxies=self.proxies,
            _estimates=pd.Series(np.append(found.coefficients.numpy(), values), index, name="estimate"),
            _covariance=pd.DataFrame(covariance * signs * signs[:, None], index, index),
            status="converged" if outcome.converged else "given" if given else "failed",
            message=outcome.message if outcome.converged or given else f"NOT converged, {outcome.message}",
            iterations=outcome.iterations,
            objective=-2 * outcome.point.value * self._scale(),
            integration=report,
            collapsed=collapsed,
            gmm=self.settings,
            _utilities=utilities,
        )

    def _units(self) -> Vector:
        return block_diag(np.eye(len(self.names) - len(self.transform)), self.transform)

    def _covariance(self, found: Moments, boundary: np.ndarray) -> Vector:
        """The GMM sandwich, clustered by market."""
        require_identified((found.slopes.T @ found.slopes).numpy(), self.names, boundary)
        slopes = found.slopes[:, ~boundary]
        bread = torch.linalg.pinv(slopes / slopes.norm(dim=0)) / slopes.norm(dim=0)[:, None]
        by_market = self.linear.by_market(found.xi) @ self.weighting.T
        aggregate, micro = bread.tensor_split([len(self.weighting)], 1)
        influence = (by_market - by_market.mean(0)) @ aggregate.T
        covariance = influence.T @ influence + micro @ micro.T
        return covariance.numpy() if len(by_market) > 1 else np.full(covariance.shape, np.nan)
