"""The linear part of a model of shares: fixed effects, instruments, and the coefficients that are concentrated out."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchproxy.data.market_batch import MarketBatch
from torchproxy.errors import IdentificationError, listing
from torchproxy.models.specification import Specification


class Absorber:
    """Removes product effects, market effects or both from ``[N, J, C]`` values, exactly, in unbalanced panels too."""

    def __init__(self, offered: Tensor, effects: Collection[str]) -> None:
        self._mask, self._by_market, self._by_product = offered.double(), "market" in effects, "product" in effects
        if self._by_market and self._by_product:
            overlap = self._mask.T @ (self._mask / self._mask.sum(1, keepdim=True))
            self._inverse = torch.linalg.pinv(self._mask.sum(0).diag() - overlap, rtol=1e-11, hermitian=True)

    def __call__(self, values: Tensor) -> Tensor:
        mask = self._mask[..., None]
        values = self._within_markets(values * mask)
        if not self._by_product:
            return values
        totals = values.sum(0)
        effects = self._inverse @ totals if self._by_market else totals / mask.sum(0).clamp(min=1)
        return values - self._within_markets(effects * mask)

    def _within_markets(self, values: Tensor) -> Tensor:
        mask = self._mask[..., None]
        return values - mask * values.sum(1, keepdim=True) / mask.sum(1, keepdim=True) if self._by_market else values


def dependent_columns(values: Tensor, before: Tensor | None = None) -> list[int]:
    """The columns of a matrix that earlier ones span. ``before`` is the matrix before effects were removed."""
    lengths = (values if before is None else before).norm(dim=0).clamp(min=1e-300)
    reduced = torch.linalg.qr(values / lengths, mode="r").R
    basis, dependent = reduced[:, :0], []
    for index, column in enumerate(reduced.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if column.norm() < 1e-9:
            dependent.append(index)
        else:
            basis = torch.cat([basis, (column / column.norm())[:, None]], 1)
    return dependent


class LinearPart:
    """Everything here has effects removed, and has a row for each market and product.

    Attributes:
        regressors: ``[N J, K]``: the variables, then the proxies if there are no product effects.
        instruments: ``[N J, L]`` orthonormal columns that span the exogenous regressors and instruments.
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
        self.absorb, self.shape = Absorber(batch.offered, effects), batch.offered.shape
        raw = batch.variables[:, :-1, : len(spec.variables)]
        names = list(spec.variables)
        if "product" not in effects:
            raw = torch.cat([raw, proxies * batch.offered[..., None]], 2)
            names += [f"proxy {index + 1}" for index in range(proxies.shape[1])]
        self.regressors = self.absorb(raw).flatten(0, 1)
        if idle := dependent_columns(self.regressors.detach(), raw.detach().flatten(0, 1)):
            raise IdentificationError(
                f"Variable {listing(names[index] for index in idle)} is collinear with earlier variables or the "
                "fixed effects. Drop it or, if it only has a random coefficient, list it in attributes."
            )
        exogenous = [index for index, name in enumerate(names) if name not in endogenous]
        raw = torch.cat([raw[..., exogenous].detach(), batch.instruments], 2)
        instruments = self.absorb(raw).flatten(0, 1)
        idle = dependent_columns(instruments, raw.flatten(0, 1))
        self.redundant = [batch.instrument_names[index - len(exogenous)] for index in idle]
        self.instruments = torch.linalg.qr(
            instruments[:, [index for index in range(raw.shape[2]) if index not in idle]]
        ).Q
        self.projected = self.instruments.T @ self.regressors
        if dependent_columns(self.projected.detach(), self.regressors.detach()):
            raise IdentificationError(
                f"The excluded instruments ({listing(batch.instrument_names) or 'none'}) do not move "
                f"{listing(endogenous)}. Give instruments= to MarketData.from_long, or endogenous=[] to the model."
            )
        shares = batch.shares
        logit = torch.where(batch.offered, shares / (1 - shares.sum(1, keepdim=True)), 1.0).log()
        self.variance = max(float(self.residual(logit)[1].detach().square().sum() / batch.offered.sum()), 1e-12)

    def residual(
        self, delta: Tensor, weighting: Tensor | None = None, given: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The coefficients that minimise ``|weighting Z' xi|``, and xi. The first coefficients may be ``given``."""
        target, known = self.absorb(delta[..., None]).flatten(), delta.new_zeros(0) if given is None else given
        target = target - self.regressors[:, : len(known)] @ known
        left, right = self.projected[:, len(known) :], self.instruments.T @ target
        left, right = (left, right) if weighting is None else (weighting @ left, weighting @ right)
        factors = torch.linalg.qr(left)
        rest = torch.linalg.solve_triangular(factors.R, (factors.Q.T @ right)[:, None], upper=True)[:, 0]
        return torch.cat([known, rest]), target - self.regressors[:, len(known) :] @ rest

    def by_market(self, xi: Tensor) -> Tensor:
        """``[N, L]``: each market's moments."""
        return (self.instruments * xi[:, None]).unflatten(0, self.shape).sum(1)
