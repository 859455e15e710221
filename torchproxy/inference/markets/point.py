"""A fit to market shares as a point in the composite parameter's space, and the optimal instruments there."""

from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError
from torchproxy.estimation.markets.instruments import expected_values
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.markets.strength import OPTIMAL
from torchproxy.estimation.result import Fit
from torchproxy.inference.identified import lift_collapsed
from torchproxy.inference.markets.demands import absorbed_attributes
from torchproxy.inference.space import identified_directions
from torchproxy.models.integration.spreads import Spreads, collapsed_tastes
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.derivatives import MarketDirections, delta_jacobian
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.specification import require_among


class MarketPoint:
    """A fit's demand system, its identified directions, and the paper's optimal instruments for them.

    Attributes:
        expected: The system at expected prices and at xi = 0.
        absorbed: The columns whose mean coefficient is lost in the correction's effects.
        dummies: How many of the identified directions are fixed effects that the model has as variables.
        linear_basis: The part of ``basis`` that moves xi through the variables' mean coefficients.
        entries: The entries of the composite parameter that move mean utilities.
    """

    @torch.no_grad()
    def __init__(self, fit: Fit, level: int | None = None) -> None:
        model = fit.model
        data = fit.data
        assert isinstance(model, BLP) and isinstance(data, MarketData) and fit.gmm is not None
        batch = data.batch(model)
        proxies = proxy_tensor(fit.proxies)
        spec = model.specification
        composite = model.composite(proxies)
        self.model = model
        self.level = model.level if level is None else level
        self.spreads = Spreads.measure(spec, model.integration, batch)
        # The user's own nodes need not be symmetric, so their axes are kept unless a variance is zero.
        if batch.nodes is None or any(flat.any() for flat in collapsed_tastes(self.spreads, composite)):
            composite = lift_collapsed(self.spreads, composite, proxies)
        batch.guess[batch.offered] = torch.tensor(fit.mean_utilities["delta"].to_numpy())
        effects = {*model.absorbed, *["product"] * (model.rank > 0)}
        self.absorb = Absorber.of(batch, effects)
        raw = batch.variables[:, :-1, : len(spec.variables)]
        within = self.absorb(raw)
        linear = [index for index, name in enumerate(spec.variables) if name not in spec.signs | spec.held]
        lost = [
            linear[index] for index in dependent_columns(*(each[..., linear].flatten(0, 1) for each in (within, raw)))
        ]
        self.system = solved(model.system(batch, composite, self.level))
        self.absorbed = [spec.variables[index] for index in lost] + absorbed_attributes(self.system, self.absorb)
        self.xi = (
            self.absorb(self.system.delta[..., None])[..., 0] - within @ self.system.mean_coefficients[: raw.shape[2]]
        )
        self.basis, self.flats = identified_directions(model, batch, composite, self.spreads, lost)
        self.linear_basis = self.basis[: raw.shape[2]] * torch.tensor(spec.is_linear)[:, None]
        moved = torch.cat([self.basis, *(flat[:, None] for _, flat in self.flats)], 1).ne(0).any(1)
        moved[: len(spec.variables)] &= ~torch.tensor(spec.is_linear, dtype=torch.bool)
        self.entries = moved.nonzero()[:, 0]
        selection = torch.eye(len(moved), dtype=torch.float64)[:, self.entries]
        self.directions = MarketDirections(self.system, selection) if len(self.entries) else None
        exogenous = [index for index in range(len(spec.variables)) if index not in model.endogenous_columns]
        self.original = torch.cat([raw[..., exogenous], batch.instruments], 2)
        self.dummies = _count_dummies(raw[..., [index for index in linear if index in exogenous and index not in lost]])
        variables = self._expected_variables(fit.gmm, data, tuple(effects))
        self.expected = replace(self.system, delta=self.system.delta - self.xi).changed(variables, batch.available)

    def _expected_variables(self, settings: GMM, data: MarketData, effects: tuple[str, ...]) -> Tensor:
        """Each endogenous term is predicted itself, unless the user has predicted what it is computed from."""
        batch = self.system.batch
        spec = self.model.specification
        columns = self.model.endogenous_columns
        require_among(
            settings.expected, "expected_prices", tuple(self.model.endogenous_names), "the endogenous variables"
        )
        method = "auto" if settings.expected else str(settings.expected_prices)
        inside = batch.variables[:, :-1].clone()
        inside[..., columns] = expected_values(inside[..., columns], self.original, batch, effects, method)
        for name, own in settings.expected.items():
            given = batch.shares.masked_scatter(batch.offered, torch.tensor(data.to_frame([own])[own].to_numpy()))
            inside = spec.terms.replaced(inside, batch.offered, spec.columns.index(name), given)
        return torch.cat([inside, batch.variables[:, -1:]], 1)

    def delta_slopes(self, system: MarketSystem) -> Tensor:
        """``[N, J, entries]``."""
        if (directions := self.directions) is None:
            return system.delta.new_zeros(*system.delta.shape, 0)
        return torch.cat([delta_jacobian(part, directions.changes(part)) for part in system.chunks(len(self.entries))])

    def xi_slopes(self, system: MarketSystem, delta_slopes: Tensor) -> Tensor:
        """``[N, J, basis]``. At ``expected`` these are the optimal instruments."""
        offered = system.batch.offered
        by_variables = system.variables[:, :-1, : len(self.linear_basis)][offered] @ self.linear_basis
        rows = self.absorb.solve(by_variables.neg_().addmm_(delta_slopes[offered], self.basis[self.entries]))[0]
        return rows.new_zeros(*offered.shape, rows.shape[1]).index_put_((offered,), rows)

    def optimal_instruments(self) -> Tensor:
        return self.xi_slopes(self.expected, self.delta_slopes(self.expected))


def _count_dummies(values: Tensor) -> int:
    """Among ``[N, J, K]`` variables, the indicators that exclude another, as the levels of a category do."""
    rows = values.flatten(0, 1)
    indicators = rows[:, ((rows == 0) | (rows == 1)).all(0)]
    return int((indicators.T @ indicators == 0).any(0).sum())


def optimal_instruments(fit: Fit) -> pd.DataFrame:
    """The paper's optimal instruments at a fit to market shares, for ``data.with_instruments``.

    They are the derivatives of xi in the composite parameter's non-linear directions, at expected prices and
    ``xi = 0``. Those that the data's own instruments already span are left out.
    """
    if not isinstance(fit, Fit) or not isinstance(data := fit.data, MarketData):
        raise InputError("Optimal instruments need a fit to market shares.")
    point = MarketPoint(fit)
    known = point.original.shape[2]
    raw = torch.cat([point.original, point.optimal_instruments()], 2)
    idle = dependent_columns(point.absorb(raw).flatten(0, 1), raw.flatten(0, 1))
    nonlinear = (~point.linear_basis.any(0)).nonzero()[:, 0] + known
    new = [index for index in nonlinear.tolist() if index not in idle]
    names = [f"{OPTIMAL} {index})" for index in new]
    return pd.DataFrame(raw[point.system.batch.offered][:, new].numpy(), data.to_frame([]).index, names)
