"""A fit to market shares as a point in the composite parameter's space, and the optimal instruments there."""

from dataclasses import replace
from itertools import count, islice

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.markets.data import MarketData
from torchproxy.data.markets.tastes import without_noise
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError
from torchproxy.estimation.markets.instruments import expected_values
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.markets.strength import OPTIMAL
from torchproxy.estimation.result import Fit
from torchproxy.inference.centre import composite_of
from torchproxy.inference.identified import embed, lift_collapsed
from torchproxy.inference.markets.demands import absorbed_attributes
from torchproxy.inference.space import identified_directions
from torchproxy.models.integration.selector import RuleSelector, collapsed_tastes
from torchproxy.models.marginal import Marginal
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.implicit import Implicit
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.supply import Margins, cost_levels, marginal_costs, price_column, transformed_slope
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.specification import require_among


class MarketPoint:
    """A fit's demand system, its identified directions, and the paper's optimal instruments for them.

    Attributes:
        expected: The system at expected prices and at xi = 0.
        absorbed: The columns whose mean coefficient is lost in the correction's effects.
        dummies: How many of the identified directions are fixed effects that the model has as variables.
        linear_basis: The part of ``basis`` that moves xi through the variables' mean coefficients.
        entries: The entries of the composite parameter that move mean utilities or margins.
        supply: The supply side, if the correction uses it.
        errors: ``[N, J]`` xi or, with ``supply``, ``[N, 2 J]`` with omega after it. What has that axis is "stacked".
    """

    @torch.no_grad()
    def __init__(self, fit: Fit, level: int | None = None, demand_only: bool = False) -> None:
        model = fit.model
        data = fit.data
        assert isinstance(model, BLP) and isinstance(data, MarketData) and fit.gmm is not None
        batch = data.batch(model)
        proxies = proxy_tensor(fit.proxies)
        spec = model.specification
        composite = composite_of(fit)
        self.model = model
        self.level = model.level if level is None else level
        self.selector = RuleSelector.measure(spec, model.integration, batch)
        # The user's own nodes need not be symmetric, so their axes are kept unless a variance is zero.
        if batch.nodes is None or any(flat.any() for flat in collapsed_tastes(self.selector, composite)):
            composite = lift_collapsed(self.selector, composite, proxies)
        batch.guess[batch.offered] = torch.tensor(fit.mean_utilities["delta"].to_numpy())
        effects = {*model.absorbed, *(["product"] if model.rank > 0 else [])}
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
        self.supply = None if demand_only or fit.gmm.correct_from == "demand" else spec.supply
        self.basis, self.null_directions = identified_directions(model, batch, composite, self.selector, lost)
        of_costs = composite.positions().costs
        if self.supply is None and len(of_costs):
            self.basis = self.basis[:, ~self.basis[of_costs].any(0)]
            reason = "a cost coefficient, which a correction from demand alone leaves out"
            self.null_directions += [(reason, flat) for flat in embed(len(self.basis), of_costs).T]
        self.linear_basis = self.basis[: raw.shape[2]] * torch.tensor(spec.is_linear)[:, None]
        moved = torch.cat([self.basis, *(flat[:, None] for _, flat in self.null_directions)], 1).ne(0).any(1)
        moved[of_costs] = False
        of_price = [] if self.supply is None else Marginal(self.system, price_column(spec)).columns
        moved[[column for column, is_linear in enumerate(spec.is_linear) if is_linear and column not in of_price]] = (
            False
        )
        self.entries = moved.nonzero()[:, 0]
        selection = torch.eye(len(moved), dtype=torch.float64)[:, self.entries]
        self.implicit = Implicit(self.system, selection)
        exogenous = [index for index in range(len(spec.variables)) if index not in model.endogenous_columns]
        self.original = torch.cat([raw[..., exogenous], batch.instruments], 2)
        self.dummies = _count_dummies(raw[..., [index for index in linear if index in exogenous and index not in lost]])
        self.errors = self.xi
        self._absorbers = [self.absorb]
        self._exogenous = [self.original]
        if self.supply is not None:
            assert batch.cost_variables is not None and batch.supply_instruments is not None
            self._absorbers.append(Absorber.of(batch, self.supply.effects))
            self._exogenous.append(torch.cat([batch.cost_variables, batch.supply_instruments], 2))
            self._cost_levels = cost_levels(self.system)
            unexplained = self._cost_levels - batch.cost_variables @ composite.costs
            self._omega = self._absorbers[1](unexplained[..., None])[..., 0]
            self.errors = torch.cat([self.xi, self._omega], 1)
            self.dummies += _count_dummies(batch.cost_variables)
        self.offered = batch.offered.repeat(1, len(self._absorbers))
        self.inflation = max(each.inflation(batch.units) for each in self._absorbers)
        variables = self._expected_variables(fit.gmm, data, tuple(effects))
        self.expected = replace(self.system, delta=self.system.delta - self.xi).changed(variables, batch.available)
        if fit.gmm.correction_nodes != "given":  # An instrument must not share the noise that xi has from the agents.
            self.expected = self.expected.with_demographics(without_noise(batch))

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
        regressors = torch.cat(self._exogenous, 2)
        inside[..., columns] = expected_values(inside[..., columns], regressors, batch, effects, method)
        for name, expected in settings.expected.items():
            given = batch.shares.masked_scatter(
                batch.offered, torch.tensor(data.to_frame([expected])[expected].to_numpy())
            )
            inside = spec.terms.replaced(inside, batch.offered, spec.columns.index(name), given)
        return torch.cat([inside, batch.variables[:, -1:]], 1)

    def delta_slopes(self, system: MarketSystem) -> Tensor:
        """``[N, J, entries]``."""
        return torch.cat([self.implicit.delta_slopes(part) for part in system.chunks(len(self.entries))])

    def error_slopes(self, system: MarketSystem, delta_slopes: Tensor, costs: Tensor | None = None) -> Tensor:
        """``[N, stacked, basis]``. The slope of a log is taken at ``costs``, by default the system's own."""
        offered = system.batch.offered
        by_variables = system.variables[:, :-1, : len(self.linear_basis)][offered] @ self.linear_basis
        rows = self.absorb.solve(by_variables.neg_().addmm_(delta_slopes[offered], self.basis[self.entries]))[0]
        of_xi = rows.new_zeros(*offered.shape, rows.shape[1]).index_put_((offered,), rows)
        if self.supply is None:
            return of_xi
        assert system.batch.cost_variables is not None
        parts = []
        for part in system.chunks(len(self.entries)):
            margins = Margins(part)
            at = marginal_costs(part, margins.values) if costs is None else costs[part.batch.row]
            slopes = self.implicit.margin_slopes(part, margins, delta_slopes[part.batch.row])
            parts.append(-transformed_slope(self.supply, at)[..., None] * slopes)
        by_shifters = system.batch.cost_variables @ self.basis[system.composite.positions().costs]
        return torch.cat([of_xi, self._absorbers[1](torch.cat(parts) @ self.basis[self.entries] - by_shifters)], 1)

    def optimal_instruments(self) -> Tensor:
        """``E[d errors / d gamma | z] Sigma^-1``, stacked, where ``Sigma`` is the covariance of xi and omega."""
        if self.supply is None:
            return self.error_slopes(self.expected, self.delta_slopes(self.expected))
        fitted = self._cost_levels - self._omega
        slopes = self.error_slopes(
            self.expected, self.delta_slopes(self.expected), fitted.exp() if self.supply.log else fitted
        )
        errors = torch.stack([self.xi, self._omega])[:, self.system.batch.offered]
        return torch.einsum("ab,nbjf->najf", (errors @ errors.T).inverse(), slopes.unflatten(1, (2, -1))).flatten(1, 2)

    def original_instruments(self) -> Tensor:
        """Stacked, with each equation's own in columns of their own."""
        if self.supply is None:
            return self.original
        demand, supply = self._exogenous
        return torch.cat([pad(demand, (0, supply.shape[2])), pad(supply, (demand.shape[2], 0))], 1)

    def within(self, stacked: Tensor) -> Tensor:
        """``[N, stacked, C]`` values, less each equation's effects."""
        parts = stacked.chunk(len(self._absorbers), 1)
        return torch.cat([absorb(part) for absorb, part in zip(self._absorbers, parts, strict=True)], 1)

    def by_row(self, instruments: Tensor) -> Tensor:
        """``[N, J, L]`` moments from stacked instruments, inflated for their variance."""
        moments = instruments * (self.inflation * self.errors[..., None])
        return moments if self.supply is None else moments.unflatten(1, (2, -1)).sum(1)

    def change_to(self, system: MarketSystem) -> Tensor:
        """``[N, stacked]``: what another integration rule adds to the errors."""
        change = system.delta - self.system.delta
        return change if self.supply is None else torch.cat([change, cost_levels(system) - self._cost_levels], 1)


def _count_dummies(values: Tensor) -> int:
    """Among ``[N, J, K]`` variables, the indicators that exclude another, as the levels of a category do."""
    rows = values.flatten(0, 1)
    indicators = rows[:, ((rows == 0) | (rows == 1)).all(0)]
    return int((indicators.T @ indicators == 0).any(0).sum())


@torch.no_grad()
def optimal_instruments(fit: Fit) -> pd.DataFrame:
    """The paper's optimal instruments at a fit to market shares, for ``data.with_instruments``.

    They are the derivatives of xi in the composite parameter's non-linear directions, at expected prices and
    ``xi = 0``. Those that the data's own instruments already span are left out. A supply side plays no part.

    Args:
        fit: A fit to market shares.

    Returns:
        A column for each instrument, indexed by market and product.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> fit = tp.fit(markets.model, markets.data, markets.attributes[["e1"]], starts=1)
        >>> sharper = markets.data.with_instruments(tp.optimal_instruments(fit))
        >>> len(sharper.instruments) - len(markets.data.instruments)
        10
    """
    if not isinstance(fit, Fit) or not isinstance(data := fit.data, MarketData):
        raise InputError("Optimal instruments need a fit to market shares.")
    point = MarketPoint(fit, demand_only=True)
    known = point.original.shape[2]
    raw = torch.cat([point.original, point.optimal_instruments()], 2)
    idle = dependent_columns(point.absorb(raw).flatten(0, 1), raw.flatten(0, 1))
    nonlinear = (~point.linear_basis.any(0)).nonzero()[:, 0] + known
    new = [index for index in nonlinear.tolist() if index not in idle]
    unused = (name for index in count(known) if (name := f"{OPTIMAL} {index})") not in data.instruments)
    names = list(islice(unused, len(new)))
    return pd.DataFrame(raw[point.system.batch.offered][:, new].numpy(), data.to_frame([]).index, names)
