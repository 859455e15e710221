"""The aggregate moments: ``Z_D' xi`` and, with a supply side, ``Z_S' omega`` below them."""

import torch
from torch import Tensor

from torchproxy.models.markets.linear import CostEquation, DemandEquation, Equation
from torchproxy.models.markets.system import MarketSystem


class Conditions:
    """The equations together. Their coefficients are concentrated out jointly, since a weighting may couple them.

    Attributes:
        names: Those coefficients, demand's first.
        projected: ``[L, names]``, minus the moments' derivatives in them.
        sizes: Each equation's number of moments.
    """

    def __init__(self, demand: DemandEquation, costs: CostEquation | None) -> None:
        self.demand = demand
        self.costs = costs
        self.equations: list[Equation] = [demand] if costs is None else [demand, costs]
        self.names = [name for each in self.equations for name in each.names]
        self.projected = torch.block_diag(*(each.projected for each in self.equations))
        self.sizes = [each.instruments.shape[1] for each in self.equations]

    def one_step_weighting(self, scaled: bool = True) -> Tensor:
        """Two-stage least squares, with each equation ``scaled`` by its own variance or all by the largest."""
        variances = self.projected.new_tensor([each.variance for each in self.equations])
        variances = variances if scaled else variances.max().expand_as(variances)
        return variances.rsqrt().repeat_interleave(torch.tensor(self.sizes, device=variances.device)).diag()

    def less_searched(self, system: MarketSystem, delta: Tensor, coefficients: Tensor) -> Tensor:
        """``[N, J, ...]`` mean utilities, less the part of those ``coefficients [K, ...]`` that the optimiser moves."""
        columns = self.demand.searched
        return delta - system.variables[:, :-1, columns] @ coefficients[columns] if columns else delta

    def residuals(
        self, values: list[Tensor], weighting: Tensor, given: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """The coefficients that minimise ``|weighting @ moments|``, and each equation's ``[N J]`` residuals.

        ``values`` has each equation's left side. Where ``given`` is not NaN, it has the coefficient to use.
        """
        targets = [each.target(side_values) for each, side_values in zip(self.equations, values, strict=True)]
        given = weighting.new_full((len(self.names),), torch.nan) if given is None else given
        free = given.isnan()
        known = given.nan_to_num()
        factors = torch.linalg.qr(weighting @ self.projected[:, free])
        right = factors.Q.T @ (weighting @ (self.totals(targets) - self.projected @ known))
        coefficients = known.masked_scatter(free, torch.linalg.solve_triangular(factors.R, right[:, None], upper=True))
        parts = zip(
            self.equations, targets, coefficients.split([len(each.names) for each in self.equations]), strict=True
        )
        return coefficients, [target - each.regressors @ side_coefficients for each, target, side_coefficients in parts]

    def totals(self, residuals: list[Tensor]) -> Tensor:
        """``[L]``."""
        return torch.cat(
            [each.instruments.T @ residual for each, residual in zip(self.equations, residuals, strict=True)]
        )

    def moments(self, values: list[Tensor]) -> Tensor:
        """``[L, F]``, from each equation's ``[N, J, F]`` values."""
        return torch.cat([each.moments(side_values) for each, side_values in zip(self.equations, values, strict=True)])

    def by_row(self, residuals: list[Tensor]) -> Tensor:
        """``[N, J, L]``. A row has both equations' moments, so their covariance counts."""
        return torch.cat([each.by_row(residual) for each, residual in zip(self.equations, residuals, strict=True)], 2)

    def pulls(self, multipliers: Tensor) -> list[Tensor]:
        """Each equation's ``[N, J]`` derivative of ``multipliers @ totals``."""
        parts = zip(self.equations, multipliers.split(self.sizes), strict=True)
        return [(each.instruments @ weighted).view(each.shape) for each, weighted in parts]
