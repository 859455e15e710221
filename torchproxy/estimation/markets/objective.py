"""The GMM objective as a function of the non-linear parameters, with its exact Hessian."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchproxy.errors import NumericalError
from torchproxy.estimation.bounds import rho_bounds
from torchproxy.estimation.optimize.newton import Point, Vector
from torchproxy.models.markets.conditions import Conditions
from torchproxy.models.markets.implicit import Implicit, Scalar
from torchproxy.models.markets.inversion import TOLERANCE, invert
from torchproxy.models.markets.micro import micro_derivative, micro_residual, micro_whitening, surveyed
from torchproxy.models.markets.share_jacobian import ShareJacobian
from torchproxy.models.markets.supply import Margins, marginal_costs, transformed, transformed_slope
from torchproxy.models.markets.system import MarketSystem

_CHEAP_HESSIAN = 150
"""Parameters."""


@dataclass(frozen=True, eq=False)
class Moments:
    """``residual`` stacks the weighted aggregate moments and the whitened micro moments.

    ``slopes`` is its derivative in the linear coefficients and then the non-linear parameters.
    ``errors`` has xi and, with a supply side, omega. ``jacobians`` and ``margins`` have an entry for each chunk of
    markets, the second with its slopes.
    """

    system: MarketSystem
    coefficients: Tensor
    errors: list[Tensor]
    delta_slopes: Tensor
    residual: Tensor
    slopes: Tensor
    jacobians: list[ShareJacobian]
    margins: list[tuple[Margins, Tensor]]

    @property
    def costs(self) -> Tensor:
        return marginal_costs(self.system, torch.cat([each.values for each, _ in self.margins]))


@dataclass(eq=False)
class GMMObjective:
    """Minus half of ``|weighting moments|^2 + |micro residual|^2``. The parameters are ``transform @ position``.

    Attributes:
        offset: The composite parameter's fixed part.
        given: The linear coefficients that are not to be concentrated out, and NaN for the others.
        tolerance: For inverting shares.
        exact: If False, with many parameters the curvature is Gauss-Newton's.
        micro_weighting: For the whitened micro moments, if another library's weights are to be used.
    """

    system: MarketSystem
    conditions: Conditions
    basis: Tensor
    transform: Vector
    offset: Tensor
    weighting: Tensor
    given: Tensor | None = None
    tolerance: float = TOLERANCE
    exact: bool = True
    micro_weighting: Tensor | None = None

    def __post_init__(self) -> None:
        self._implicit = Implicit(self.system, self.basis)
        self._bounds = rho_bounds(self.system.composite, self.basis, self.transform) if self.basis.shape[1] else None
        self._last: tuple[Tensor, Moments] | None = None

    def __call__(self, position: Vector, with_curvature: bool) -> Point:
        try:
            return self.point(position, with_curvature)
        except (NumericalError, torch.linalg.LinAlgError):
            return Point(position, np.nan, position)

    def limits(self, tolerance: float, steps: int) -> dict[str, Any]:
        """Arguments of ``maximise``."""
        return {"tolerance": tolerance, "max_iterations": steps}

    @torch.no_grad()
    def point(self, position: Vector, with_curvature: bool) -> Point:
        """Raises if the shares cannot be inverted."""
        found = self._moments(torch.from_numpy(self.transform @ position))
        by_linear, by_rest = found.slopes.tensor_split([len(found.coefficients)], 1)
        hessian = None
        if with_curvature:
            span = torch.linalg.qr(by_linear).Q
            concentrated = by_rest - span @ (span.T @ by_rest)
            matrix = concentrated.T @ concentrated
            if self.exact or len(matrix) <= _CHEAP_HESSIAN:
                matrix += self._second_order(found)
            hessian = self.transform.T @ matrix.numpy() @ self.transform
        gradient = -(found.residual @ by_rest).numpy() @ self.transform
        value = -float(found.residual @ found.residual) / 2
        return Point(position, value, gradient, hessian, detail=found, bounds=self._bounds)

    def _moments(self, values: Tensor) -> Moments:
        conditions = self.conditions
        implicit = self._implicit
        supply = self.system.specification.supply
        system = replace(self.system, composite=self.system.composite.like(self.offset + self.basis @ values))
        nearby: Iterable[ShareJacobian | None] = repeat(None)
        if self._last is not None:
            before, last = self._last
            move = last.delta_slopes @ (values - before)
            nearby = last.jacobians
            system = replace(
                system, delta=last.system.delta + move * (2 / move.abs().amax(1, keepdim=True)).clamp(max=1)
            )
        deltas = []
        slopes = []
        jacobians = []
        margins = []
        for part, jacobian in zip(system.chunks(len(values)), nearby, strict=False):
            part = part.with_delta(invert(part, jacobian, self.tolerance))
            jacobians.append(part.share_jacobian)
            deltas.append(part.delta)
            slopes.append(implicit.delta_slopes(part))
            if supply is not None:
                margins.append((part_margins := Margins(part), implicit.margin_slopes(part, part_margins, slopes[-1])))
        system = replace(system, delta=torch.cat(deltas))
        delta_slopes = torch.cat(slopes)
        sides = [conditions.less_searched(system, system.delta, system.composite.coefficients)]
        side_slopes = [conditions.less_searched(system, delta_slopes, self.basis)]
        if supply is not None:
            costs = marginal_costs(system, torch.cat([each.values for each, _ in margins]))
            sides.append(transformed(supply, costs))
            side_slopes.append(
                -transformed_slope(supply, costs)[..., None] * torch.cat([margin_slope for _, margin_slope in margins])
            )
        coefficients, errors = conditions.residuals(sides, self.weighting, self.given)
        micro = micro_residual(system)
        by_micro = micro_derivative(
            system, len(values), lambda each: implicit.survey_slopes(each, delta_slopes[each.system.batch.row])
        )
        if self.micro_weighting is not None:
            micro, by_micro = self.micro_weighting @ micro, self.micro_weighting @ by_micro
        by_moment = torch.cat([-conditions.projected, conditions.moments(side_slopes)], 1)
        residual = torch.cat([self.weighting @ conditions.totals(errors), micro])
        stacked = torch.cat([self.weighting @ by_moment, torch.nn.functional.pad(by_micro, (len(coefficients), 0))])
        found = Moments(system, coefficients, errors, delta_slopes, residual, stacked, jacobians, margins)
        if not (residual.isfinite().all() and stacked.isfinite().all()):
            raise NumericalError("The GMM objective is not finite. Try smaller starting values.")
        self._last = values, found
        return found

    def _second_order(self, found: Moments) -> Tensor:
        """The part of the Hessian that Gauss-Newton leaves out. It is all there is where a variance is zero."""
        system = found.system
        total = self.basis.new_zeros(2 * self.basis.shape[1:])
        if not len(total):
            return total
        aggregate, micro = found.residual.tensor_split([len(self.weighting)])
        pulls = self.conditions.pulls(aggregate @ self.weighting)
        for index, part in enumerate(system.chunks(len(total))):
            vars(part)["share_jacobian"] = found.jacobians[index]
            rows = part.batch.row
            of_costs = _weighted_costs(*found.margins[index], pulls[1][rows]) if found.margins else None
            total += self._implicit.curvature(part, found.delta_slopes[rows], pulls[0][rows], of_costs)
        if system.batch.micro is not None:
            surveys = list(surveyed(system))
            micro = micro if self.micro_weighting is None else micro @ self.micro_weighting
            by_part = micro @ micro_whitening(system.batch.micro) @ system.batch.micro.matrix
            for each, survey_parts in zip(surveys, by_part.split([len(each.mean) for each in surveys]), strict=True):
                total += self._implicit.survey_curvature(each, found.delta_slopes[each.system.batch.row], survey_parts)
        return total


def _weighted_costs(margins: Margins, slopes: Tensor, pull: Tensor) -> Scalar:
    """``sum(pull * f(c))``, right to second order."""

    def total(system: MarketSystem, step: Tensor) -> Tensor:
        assert system.specification.supply is not None
        costs = marginal_costs(system, margins.near(system, margins.values + slopes @ step))
        return (pull * transformed(system.specification.supply, costs)).sum()

    return total
