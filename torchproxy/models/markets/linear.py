"""The linear part of a model of shares: fixed effects, instruments, and the coefficients that are concentrated out."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import IdentificationError, listing
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.specification import Specification
from torchproxy.tolerances import ROUNDING, TINY

_DEPENDENT = 1e-9
"""A column counts as spanned by others if they leave less than this part of it."""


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


class LinearPart:
    """Everything here has effects removed, and has a row for each market and product.

    Attributes:
        columns: The variables whose coefficients are concentrated out: those that are neither lognormal nor fixed.
        regressors: ``[N J, K]``: those, then the proxies if there are no product effects.
        instruments: ``[N J, L]`` orthonormal columns that span the exogenous regressors and instruments.
        logit: The variables' coefficients in a plain logit, where they are not fixed.
        variance: The variance of xi in a plain logit, which puts the objective on a chi-squared scale.
    """

    def __init__(
        self,
        spec: Specification,
        effects: Sequence[str],
        endogenous: Sequence[str],
        batch: MarketBatch,
        proxies: Tensor,
    ) -> None:
        self.absorb = Absorber.of(batch, effects)
        self.shape = batch.offered.shape
        raw = batch.variables[:, :-1, : len(spec.variables)]
        names = list(spec.variables)
        if "product" not in effects:
            raw = torch.cat([raw, proxies * batch.offered[..., None]], 2)
            names += [f"proxy {index + 1}" for index in range(proxies.shape[1])]
        within = self.absorb(raw).flatten(0, 1)
        sizes = _lengths(raw.detach().flatten(0, 1), None)
        self.columns = [index for index, name in enumerate(spec.variables) if name not in spec.signs | spec.held]
        estimated = [*self.columns, *range(len(spec.variables), len(names))]
        known = [spec.held.get(name, 0.0) * (name not in spec.signs) for name in spec.variables]
        self.regressors = within[:, estimated]
        self._offset = within[:, : len(known)] @ within.new_tensor(known)
        if idle := dependent_columns(self.regressors.detach(), raw.detach().flatten(0, 1)[:, estimated]):
            raise IdentificationError(
                f"Variable {listing(names[estimated[index]] for index in idle)} is collinear with earlier variables "
                "or the fixed effects. Drop it or, if it only has a random coefficient, list it in attributes."
            )
        exogenous = [index for index, name in enumerate(names) if name not in endogenous]
        raw = torch.cat([raw[..., exogenous].detach(), batch.instruments], 2)
        self.instruments, idle = _independent(self.absorb(raw).flatten(0, 1), raw.flatten(0, 1))
        self.redundant = [batch.instrument_names[index - len(exogenous)] for index in idle if index >= len(exogenous)]
        self._offered = batch.offered
        self.projected = self.instruments.T @ self.regressors
        if dependent_columns(self.projected.detach(), self.regressors.detach()):
            raise IdentificationError(
                f"The excluded instruments ({listing(batch.instrument_names) or 'none'}) do not move "
                f"{listing(endogenous)}. Give instruments= to MarketData.from_long, or endogenous=[] to the model."
            )
        shares = batch.shares
        logit = torch.where(batch.offered, shares / (1 - shares.sum(1, keepdim=True)), 1.0).log()
        lognormal = [spec.variables.index(name) for name in spec.signs]
        regressors = within.detach()[:, estimated + lognormal]
        target = self.absorb(logit[..., None]).flatten() - self._offset.detach()
        lengths = sizes[estimated + lognormal]
        # The effects may absorb a lognormal coefficient's column, which then gets no weight.
        solver = torch.linalg.pinv(self.instruments.T @ regressors / lengths, atol=_DEPENDENT)
        coefficients = solver @ (self.instruments.T @ target) / lengths
        self.logit = dict(zip((names[index] for index in estimated + lognormal), coefficients.tolist(), strict=True))
        self.variance = max(float((target - regressors @ coefficients).square().sum() / batch.offered.sum()), ROUNDING)

    def residual(
        self, delta: Tensor, weighting: Tensor | None = None, given: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The coefficients that minimise ``|weighting Z' xi|``, and xi. The first coefficients may be ``given``."""
        target = self.absorb(delta[..., None]).flatten()
        known = delta.new_zeros(0) if given is None else given
        target = target - self._offset - self.regressors[:, : len(known)] @ known
        left = self.projected[:, len(known) :]
        right = self.instruments.T @ target
        left, right = (left, right) if weighting is None else (weighting @ left, weighting @ right)
        factors = torch.linalg.qr(left)
        rest = torch.linalg.solve_triangular(factors.R, (factors.Q.T @ right)[:, None], upper=True)[:, 0]
        return torch.cat([known, rest]), target - self.regressors[:, len(known) :] @ rest

    def moments(self, values: Tensor) -> Tensor:
        """``[L, F]``: the instruments times ``[N, J, F]`` values."""
        return self._offered_instruments.T @ values[self._offered]

    @cached_property
    def _offered_instruments(self) -> Tensor:
        return self.instruments[self._offered.flatten()]

    def by_row(self, xi: Tensor) -> Tensor:
        """``[N, J, L]``: each row's moments."""
        return (self.instruments * xi[:, None]).unflatten(0, self.shape)
