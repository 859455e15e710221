"""A fit to market shares as a point in the composite parameter's space, and the optimal instruments there."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.markets import MarketData
from torchproxy.data.products import proxy_tensor
from torchproxy.errors import InputError
from torchproxy.estimation.markets.instruments import expected_values
from torchproxy.estimation.result import Fit
from torchproxy.inference.identified import lift_collapsed
from torchproxy.inference.space import identified_directions
from torchproxy.models.markets.derivatives import MarketDirections, delta_jacobian
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.linear import Absorber, dependent_columns
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.specification import require_among
from torchproxy.models.spreads import Spreads, collapsed_tastes


class MarketPoint:
    """A fit's demand system, its identified directions, and the paper's optimal instruments for them.

    Attributes:
        expected: The system at expected prices and at xi = 0.
        entries: The entries of the composite parameter that move mean utilities.
    """

    @torch.no_grad()
    def __init__(self, fit: Fit, level: int | None = None) -> None:
        model, data = fit.model, fit.data
        assert isinstance(model, BLP) and isinstance(data, MarketData) and fit.gmm is not None
        batch, proxies = data.batch(model), proxy_tensor(fit.proxies)
        spec, composite = model.specification, model.composite(proxies)
        self.model, self.level = model, model.level if level is None else level
        self.spreads = Spreads.measure(spec, model.integration, batch)
        # The user's own nodes need not be symmetric, so their axes are kept unless a variance is zero.
        if batch.nodes is None or any(flat.any() for flat in collapsed_tastes(self.spreads, composite)):
            composite = lift_collapsed(self.spreads, composite, proxies)
        batch.guess[batch.offered] = torch.tensor(fit.mean_utilities["delta"].to_numpy())
        effects = {*model.absorbed, *["product"] * (model.rank > 0)}
        self.absorb, raw = Absorber(batch.offered, effects), batch.variables[:, :-1, : len(spec.variables)]
        self.regressors = self.absorb(raw)
        fixed = dependent_columns(self.regressors.flatten(0, 1), raw.flatten(0, 1))
        system = replace(
            model.system(batch, composite, self.level), fixed_by_product=tuple(spec.variables[index] for index in fixed)
        )
        self.system = solved(system)
        self.xi = self.absorb(self.system.delta[..., None])[..., 0] - self.regressors @ composite.coefficients
        self.basis, self.flats = identified_directions(model, batch, composite, self.spreads, fixed)
        moved = torch.cat([self.basis, *(flat[:, None] for _, flat in self.flats)], 1).ne(0).any(1)
        moved[: len(spec.variables)] = False
        self.entries = moved.nonzero()[:, 0]
        selection = torch.eye(len(moved), dtype=torch.float64)[:, self.entries]
        self.directions = MarketDirections(self.system, selection) if len(self.entries) else None
        exogenous = [index for index, name in enumerate(spec.variables) if name not in model.endogenous]
        self.original = torch.cat([raw[..., exogenous], batch.instruments], 2)
        require_among(fit.gmm.expected, "expected_prices", model.endogenous, "the endogenous variables")
        variables, columns = batch.variables.clone(), [spec.columns.index(name) for name in model.endogenous]
        method = "auto" if fit.gmm.expected else str(fit.gmm.expected_prices)
        variables[:, :-1, columns] = expected_values(
            variables[:, :-1, columns], self.original, batch.offered, tuple(effects), method
        )
        for name, own in fit.gmm.expected.items():
            variables[:, :-1, spec.columns.index(name)][batch.offered] = torch.tensor(
                data.to_frame([own])[own].to_numpy()
            )
        self.expected = replace(self.system, delta=self.system.delta - self.xi).changed(variables, batch.available)

    def delta_slopes(self, system: MarketSystem) -> Tensor:
        """``[N, J, entries]``."""
        if (directions := self.directions) is None:
            return system.delta.new_zeros(*system.delta.shape, 0)
        return torch.cat([delta_jacobian(part, directions.changes(part)) for part in system.chunks(len(self.entries))])

    def xi_slopes(self, system: MarketSystem, delta_slopes: Tensor) -> Tensor:
        """``[N, J, basis]``. At ``expected`` these are the optimal instruments."""
        size = len(system.composite.coefficients)
        return self.absorb(
            delta_slopes @ self.basis[self.entries] - system.variables[:, :-1, :size] @ self.basis[:size]
        )

    def optimal_instruments(self) -> Tensor:
        return self.xi_slopes(self.expected, self.delta_slopes(self.expected))


def optimal_instruments(fit: Fit) -> pd.DataFrame:
    """The paper's optimal instruments at a fit to market shares, for ``data.with_instruments``.

    They are the derivatives of xi in the composite parameter's non-linear directions, at expected prices and
    ``xi = 0``. Those that the data's own instruments already span are left out.
    """
    if not isinstance(fit, Fit) or not isinstance(data := fit.data, MarketData):
        raise InputError("Optimal instruments need a fit to market shares.")
    point = MarketPoint(fit)
    known, raw = point.original.shape[2], torch.cat([point.original, point.optimal_instruments()], 2)
    idle = dependent_columns(point.absorb(raw).flatten(0, 1), raw.flatten(0, 1))
    linear = len(point.model.specification.variables) - len(point.system.fixed_by_product)
    new = [index for index in range(known + linear, raw.shape[2]) if index not in idle]
    columns = {f"(optimal instrument {index})": raw[..., index][point.system.batch.offered].numpy() for index in new}
    return data.to_frame([]).assign(**columns)
