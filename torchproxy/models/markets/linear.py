"""The linear part of a model of shares: fixed effects, instruments, and the coefficients that are concentrated out."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import IdentificationError, listing
from torchproxy.models.kernels.nested import log_within
from torchproxy.models.marginal import Marginal
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.supply import marginal_costs, price_column, transformed
from torchproxy.models.markets.system import MarketSystem
from torchproxy.tolerances import ROUNDING, TINY

_DEPENDENT = 1e-9
"""A column counts as spanned by others if they leave less than this part of it."""

_FIRST_RHO = (0.05, 0.9)
"""The range of a starting value."""


def dependent_columns(values: Tensor, before: Tensor | None = None) -> list[int]:
    """The columns of a matrix that earlier ones span. ``before`` is the matrix before effects were removed."""
    return _dependent(torch.linalg.qr(values[values.any(1)] / _lengths(values, before), mode="r").R)[0]


def independent_columns(values: Tensor, before: Tensor | None = None) -> Tensor:
    """Orthonormal columns, one for each that is not among the ``dependent_columns``, in order."""
    return _independent(values, before)[0]


def _independent(values: Tensor, before: Tensor | None) -> tuple[Tensor, list[int]]:
    """With the dependent columns' positions. Rows of zeros, as for what is not on offer, cost nothing."""
    used = values.any(1)
    factors = torch.linalg.qr(values[used] / _lengths(values, before))
    dependent, basis = _dependent(factors.R)
    rows = factors.Q @ basis if dependent else factors.Q
    return rows.new_zeros(len(values), rows.shape[1]).index_put_((used,), rows), dependent


def _lengths(values: Tensor, before: Tensor | None) -> Tensor:
    return (values if before is None else before).norm(dim=0).clamp(min=TINY)


def _dependent(reduced: Tensor) -> tuple[list[int], Tensor]:
    """From a triangular factor, and with a basis of the other columns."""
    basis = reduced.new_zeros(len(reduced), len(reduced))
    dependent: list[int] = []
    for index, column in enumerate(reduced.T):
        known = basis[: index - len(dependent)]
        for _ in range(2):
            column = column - known @ column @ known
        if column.norm() < _DEPENDENT or len(known) == len(basis):
            dependent.append(index)
        else:
            basis[len(known)] = column / column.norm()
    return dependent, basis[: reduced.shape[1] - len(dependent)].T


class Equation:
    """``values = regressors @ coefficients + effects + residual``, with the residual orthogonal to the instruments.

    Everything here has the effects removed, and has a row for each market and product.

    Args:
        raw: ``[N, J, K]``, with a name for each column.
        known: The coefficients that are not concentrated out. Any that the optimiser moves counts as zero here.

    Attributes:
        names: The coefficients that are concentrated out, in the order of ``regressors``.
        instruments: ``[N J, L]`` orthonormal columns that span the exogenous regressors and the excluded instruments.
        redundant: The positions of the excluded instruments that add nothing.
        variance: About the residual's, which puts the objective on a chi-squared scale.
    """

    variance: float

    def __init__(
        self,
        batch: MarketBatch,
        effects: Sequence[str],
        raw: Tensor,
        names: Sequence[str],
        known: Mapping[str, float],
        exogenous: Sequence[int],
        excluded: Tensor,
    ) -> None:
        self.absorb = Absorber.of(batch, effects)
        self.shape = batch.offered.shape
        self._offered = batch.offered
        within = self.absorb(raw).flatten(0, 1)
        estimated = [index for index, name in enumerate(names) if name not in known]
        self.names = [names[index] for index in estimated]
        self.regressors = within[:, estimated]
        self._offset = within @ within.new_tensor([known.get(name, 0.0) for name in names])
        if idle := dependent_columns(self.regressors.detach(), raw.detach().flatten(0, 1)[:, estimated]):
            raise IdentificationError(self._collinear(listing(self.names[index] for index in idle)))
        raw = torch.cat([raw[..., list(exogenous)].detach(), excluded], 2)
        self.instruments, idle = _independent(self.absorb(raw).flatten(0, 1), raw.flatten(0, 1))
        self.redundant = [index - len(exogenous) for index in idle if index >= len(exogenous)]
        self.projected = self.instruments.T @ self.regressors

    def _collinear(self, names: str) -> str:
        raise NotImplementedError

    def target(self, values: Tensor) -> Tensor:
        """``[N, J]`` values, less the effects and what has known coefficients."""
        return self.absorb(values[..., None]).flatten() - self._offset

    def moments(self, values: Tensor) -> Tensor:
        """``[L, F]``: the instruments times ``[N, J, F]`` values."""
        return self._offered_instruments.T @ values[self._offered]

    @cached_property
    def _offered_instruments(self) -> Tensor:
        return self.instruments[self._offered.flatten()]

    def by_row(self, residual: Tensor) -> Tensor:
        """``[N, J, L]``: each row's moments."""
        return (self.instruments * residual[:, None]).unflatten(0, self.shape)

    def _mean_square(self, residual: Tensor) -> float:
        return max(float(residual.detach().square().sum() / self._offered.sum()), ROUNDING)


class DemandEquation(Equation):
    """For mean utilities. Its regressors are the variables, and then the proxies if there are no product effects.

    Attributes:
        searched: The variables that margins depend on, whose coefficients a supply side leaves to the optimiser.
        logit: The coefficients and any rho of a plain or nested logit, by two-stage least squares.
    """

    def __init__(
        self, system: MarketSystem, effects: Sequence[str], endogenous: Sequence[str], proxies: Tensor
    ) -> None:
        spec = system.specification
        batch = system.batch
        raw = batch.variables[:, :-1, : len(spec.variables)]
        names = list(spec.variables)
        if "product" not in effects:
            raw = torch.cat([raw, proxies * batch.offered[..., None]], 2)
            names += [f"proxy {index + 1}" for index in range(proxies.shape[1])]
        fixed = {name: spec.held[name] * (name not in spec.signs) for name in spec.variables if name in spec.held}
        of_price = [] if spec.supply is None else Marginal(system, price_column(spec)).columns
        free = (column for column, name in enumerate(spec.variables) if name not in spec.signs | spec.held)
        self.searched = [column for column in free if column in of_price]
        nonlinear = dict.fromkeys([*(names[column] for column in self.searched), *spec.signs], 0.0)
        exogenous = [index for index, name in enumerate(names) if name not in endogenous]
        super().__init__(batch, effects, raw, names, nonlinear | fixed, exogenous, batch.instruments)
        if dependent_columns(self.projected.detach(), self.regressors.detach()):
            raise IdentificationError(
                f"The excluded instruments ({listing(batch.instrument_names) or 'none'}) do not move "
                f"{listing(endogenous)}. Give instruments= to MarketData.from_long, or endogenous=[] to the model."
            )
        shares = batch.shares
        logit = torch.where(batch.offered, shares / (1 - shares.sum(1, keepdim=True)), 1.0).log()
        used = [*self.names, *nonlinear]
        raw = raw.detach()[..., [names.index(name) for name in used]]
        rho = {}
        if spec.nests is not None:
            within = shares_within_nests(system)
            estimates = self._two_stage(logit, torch.cat([raw, within], 2))[0][len(used) :].clamp(*_FIRST_RHO).tolist()
            rho = {
                name: spec.held.get(name, estimate) for name, estimate in zip(spec.nests.names, estimates, strict=True)
            }
            logit = logit - within @ within.new_tensor(list(rho.values()))
        coefficients, residual = self._two_stage(logit, raw)
        self.logit = dict(zip(used, coefficients.tolist(), strict=True)) | rho
        self.variance = self._mean_square(residual)

    def _two_stage(self, values: Tensor, raw: Tensor) -> tuple[Tensor, Tensor]:
        """The effects may absorb a column, such as a lognormal coefficient's, which then gets no weight."""
        regressors = self.absorb(raw).flatten(0, 1)
        target = self.target(values).detach()
        lengths = _lengths(raw.flatten(0, 1), None)
        solver = torch.linalg.pinv(self.instruments.T @ regressors / lengths, atol=_DEPENDENT)
        coefficients = solver @ (self.instruments.T @ target) / lengths
        return coefficients, target - regressors @ coefficients

    def _collinear(self, names: str) -> str:
        return (
            f"Variable {names} is collinear with earlier variables or the fixed effects. Drop it or, if it only has "
            "a random coefficient, list it in attributes."
        )


class CostEquation(Equation):
    """For marginal costs or their logs. Its ``variance`` is that of prices, as if there were no margins."""

    def __init__(self, system: MarketSystem) -> None:
        spec = system.specification
        supply = spec.supply
        batch = system.batch
        assert supply is not None and batch.cost_variables is not None and batch.supply_instruments is not None
        fixed = {name: spec.held[name] for name in supply.names if name in spec.held}
        exogenous = range(len(supply.names))
        super().__init__(
            batch, supply.effects, batch.cost_variables, supply.names, fixed, exogenous, batch.supply_instruments
        )
        target = self.target(transformed(supply, marginal_costs(system, torch.zeros_like(batch.shares))))
        span = torch.linalg.qr(self.regressors).Q
        self.variance = self._mean_square(target - span @ (span.T @ target))

    def _collinear(self, names: str) -> str:
        return f"The variable of {names} is collinear with earlier ones or with cost_effects. Drop it from costs."


def shares_within_nests(system: MarketSystem) -> Tensor:
    """``[N, J, rho]``: the log of each observed share within its nest, in the column of that nest's rho."""
    nests = system.specification.nests
    assert nests is not None
    count = len(nests.levels)
    offered = system.batch.offered
    nest = torch.where(offered, system.nest[:, :-1], count)
    logs = log_within(torch.where(offered, system.batch.shares, 1.0).log()[..., None], nest, count)
    return logs if nests.common else logs * one_hot(nest, count + 1)[..., :count]
