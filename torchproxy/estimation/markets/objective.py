"""The GMM objective as a function of the non-linear parameters, with its exact Hessian."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchproxy.errors import NumericalError
from torchproxy.estimation.optimize.newton import Point, Vector
from torchproxy.models.markets.derivatives import MarketDirections, curvature, delta_jacobian
from torchproxy.models.markets.inversion import TOLERANCE, invert
from torchproxy.models.markets.linear import LinearPart
from torchproxy.models.markets.micro import micro_derivative, micro_residual, micro_whitening, surveyed
from torchproxy.models.markets.share_jacobian import ShareJacobian
from torchproxy.models.markets.system import MarketSystem

_CHEAP_HESSIAN = 150
"""Parameters."""


@dataclass(frozen=True, eq=False)
class Moments:
    """``residual`` stacks the weighted aggregate moments and the whitened micro moments.

    ``slopes`` is its derivative in the linear coefficients and then the non-linear parameters.
    ``jacobians`` has an entry for each chunk of markets.
    """

    system: MarketSystem
    coefficients: Tensor
    xi: Tensor
    delta_slopes: Tensor
    residual: Tensor
    slopes: Tensor
    jacobians: list[ShareJacobian]


@dataclass(eq=False)
class GMMObjective:
    """Minus half of ``|weighting Z' xi|^2 + |micro residual|^2``. The parameters are ``transform @ position``.

    Attributes:
        offset: The composite parameter's fixed part.
        given: The first linear coefficients, if they are not to be concentrated out.
        tolerance: For inverting shares.
        exact: If False, with many parameters the curvature is Gauss-Newton's.
    """

    system: MarketSystem
    linear: LinearPart
    basis: Tensor
    transform: Vector
    offset: Tensor
    weighting: Tensor
    given: Tensor | None = None
    tolerance: float = TOLERANCE
    exact: bool = True

    def __post_init__(self) -> None:
        self._directions = MarketDirections(self.system, self.basis) if self.basis.shape[1] else None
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
        return Point(position, -float(found.residual @ found.residual) / 2, gradient, hessian, detail=found)

    def _moments(self, values: Tensor) -> Moments:
        linear = self.linear
        directions = self._directions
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
        for part, jacobian in zip(system.chunks(len(values)), nearby, strict=False):
            part = part.with_delta(invert(part, jacobian, self.tolerance))
            jacobians.append(part.share_jacobian)
            deltas.append(part.delta)
            slopes.append(
                part.delta[..., None][..., :0] if directions is None else delta_jacobian(part, directions.changes(part))
            )
        system = replace(system, delta=torch.cat(deltas))
        delta_slopes = torch.cat(slopes)
        coefficients, xi = linear.residual(system.delta, self.weighting, self.given)
        micro = micro_residual(system)
        by_micro = micro.new_zeros(len(micro), 0)
        if directions is not None:
            by_micro = micro_derivative(
                system,
                len(values),
                lambda each: each.along(directions.changes(each.system), delta_slopes[each.system.batch.row]),
            )
        by_moment = torch.cat([-linear.projected, linear.moments(delta_slopes)], 1)
        residual = torch.cat([self.weighting @ (linear.instruments.T @ xi), micro])
        stacked = torch.cat([self.weighting @ by_moment, torch.nn.functional.pad(by_micro, (len(coefficients), 0))])
        found = Moments(system, coefficients, xi, delta_slopes, residual, stacked, jacobians)
        if not (residual.isfinite().all() and stacked.isfinite().all()):
            raise NumericalError("The GMM objective is not finite. Try smaller starting values.")
        self._last = values, found
        return found

    def _second_order(self, found: Moments) -> Tensor:
        """The part of the Hessian that Gauss-Newton leaves out. It is all there is where a variance is zero."""
        system = found.system
        directions = self._directions
        total = self.basis.new_zeros(2 * self.basis.shape[1:])
        if directions is None:
            return total
        aggregate, micro = found.residual.tensor_split([len(self.weighting)])
        pull = (self.linear.instruments @ (aggregate @ self.weighting)).view(self.linear.shape)
        for part, jacobian in zip(system.chunks(len(total)), found.jacobians, strict=True):
            vars(part)["share_jacobian"] = jacobian
            total += curvature(
                part, directions.changes(part), found.delta_slopes[part.batch.row], pull[part.batch.row], None
            )
        if system.batch.micro is not None:
            surveys = list(surveyed(system))
            by_part = micro @ micro_whitening(system.batch.micro) @ system.batch.micro.matrix
            for each, own in zip(surveys, by_part.split([len(each.mean) for each in surveys]), strict=True):
                rows = each.system.batch.row
                direct = torch.einsum("mpoq,p->moq", each.centred, own)
                total += curvature(
                    each.system, directions.changes(each.system), found.delta_slopes[rows], 0 * pull[rows], direct
                )
        return total
