"""The random-coefficients logit for market shares."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.data.terms.columns import is_price
from torchproxy.data.terms.formulas import written_out
from torchproxy.data.terms.ready_made import ready_made
from torchproxy.data.terms.term import looks_like_a_term
from torchproxy.errors import InputError, listing
from torchproxy.models.base import DemandModel
from torchproxy.models.binding import bound, with_agents_terms
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import Integration
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.models.markets.conditions import Conditions
from torchproxy.models.markets.inversion import differentiable_delta, solved
from torchproxy.models.markets.linear import CostEquation, DemandEquation
from torchproxy.models.markets.micro import micro_residual
from torchproxy.models.markets.supply import cost_levels, price_column
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.nests import Nests
from torchproxy.models.specification import Specification, Supply, names, require_among

_FLOOR = 1e-3
"""By default log costs stop at this part of the mean price."""


class BLP(DemandModel):
    """``u_ijt = delta_jt + nu_i' x_jt + beta_i' e_j + y_i' Pi (x_jt, e_j) + epsilon_ijt``, and ``u_i0t = epsilon_i0t``.

    The mean utility is ``delta_jt = alpha' x_jt + effects + xi_jt``, with ``xi`` orthogonal to the instruments.
    The column ``"1"`` is a constant for the inside goods.

    Args:
        products, variables, random, rank, covariance, random_covariance: As for ``MixedLogit``.
        attributes, demographics, interactions, fixed: As there too.
        integration: How to integrate over tastes. It is not used if the agents have their own nodes.
        effects: Any number of ``"product"``, ``"market"``, columns, and combinations such as ``"product:store"``.
            Without product effects the proxies get mean coefficients, and the correction still frees a mean for each
            product.
        endogenous: The columns or terms that are not their own instruments; by default ``prices`` or ``price``. Any
            term of an endogenous column is endogenous too.
        lognormal: As for ``MixedLogit``, but interactions act on the coefficient's log, so everyone has its sign.
        nests, rho: As for ``MixedLogit``. A column may put a product in different nests in different markets.
        costs: The columns or terms that shift marginal cost. With them, firms set Nash-Bertrand prices, and
            ``cost = gamma' w_jt + effects + omega_jt`` is estimated jointly with demand.
        log_costs: Put the log of marginal cost on the left.
        cost_effects: The fixed effects in costs; by default ``effects``.
        cost_floor: Implied costs below it are raised to it, with a warning. By default there is none for linear costs,
            and for log costs it is a thousandth of the mean price.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> model = tp.BLP(markets.data.products, ["prices"], rank=1, demographics=["income"])
        >>> tp.fit(model, markets.data, markets.attributes[["e1"]], starts=1).parameters.round(1).to_dict()
        {'prices': -1.0, 'income:e1': 0.6, 'sd.e1': 1.1}
    """

    def __init__(
        self,
        products: Iterable[Hashable],
        variables: Iterable[str] = ("prices",),
        random: Iterable[str] = (),
        rank: int = 0,
        covariance: str = "diagonal",
        *,
        random_covariance: str | None = None,
        attributes: Iterable[str] = (),
        demographics: Iterable[str] = (),
        interactions: Iterable[Iterable[str]] = (),
        effects: Iterable[str] = ("product",),
        endogenous: Iterable[str] | None = None,
        integration: Integration | None = None,
        lognormal: Mapping[str, str] | None = None,
        fixed: Mapping[str, float] | None = None,
        nests: Mapping[Hashable, Hashable] | str | None = None,
        rho: str = "common",
        costs: Iterable[str] | None = None,
        log_costs: bool = False,
        cost_effects: Iterable[str] | None = None,
        cost_floor: float | None = None,
    ) -> None:
        columns = {"variables": variables, "random": random, "attributes": attributes, "demographics": demographics}
        spec = Specification.of(
            products,
            rank,
            covariance,
            random_covariance,
            interactions,
            lognormal,
            None,
            fixed,
            product_specific=(),
            **columns,
        )
        effects = names(effects, "effects")
        supply = _supply(costs, log_costs, effects if cost_effects is None else cost_effects, cost_floor)
        if supply is None and (log_costs or cost_effects is not None or cost_floor is not None):
            raise InputError("log_costs, cost_effects and cost_floor describe a supply side, so they need costs=.")
        spec = replace(spec, nests=Nests.of(nests, rho, spec.products), supply=supply)
        super().__init__(spec, 0, integration)
        self.check_exact_size("A model of market shares")
        self.absorbed = effects
        self._prices_by_default = endogenous is None
        words = dict.fromkeys(word for name in spec.columns for word in (name, *re.findall(r"\w+", name)))
        self.endogenous = self._prices(words) if endogenous is None else names(endogenous, "endogenous")
        unseen = (name for name in self.endogenous if not any(name in column for column in spec.columns))
        require_among(unseen, "endogenous", spec.columns, "variables or attributes")

    @staticmethod
    def _prices(columns: Iterable[str]) -> tuple[str, ...]:
        if not (prices := tuple(filter(is_price, columns))):
            raise InputError("No variable is called prices, so name the endogenous ones with endogenous=, or pass [].")
        return prices

    def _bind(self, data: MarketData) -> None:
        table = data.product_columns
        agents = data.consumer_columns
        self.absorbed = _named_effects(self.absorbed, data)
        spec = with_agents_terms(self.specification, table, agents)
        entries = [name for name in self.endogenous if name in spec.variables]
        if spec.nests is not None:
            spec = replace(spec, nests=spec.nests.bound(table, spec.products, data.has_product_ids, by_row=True))
        spec = bound(spec, table, agents, outside_option=True, constant=bool(self.absorbed))
        self.specification = spec if spec.supply is None else replace(spec, supply=_bound_supply(spec, data))
        columns = self.specification.columns
        if self._prices_by_default:
            self.endogenous = self._prices(columns)
        else:  # An endogenous category has become its levels.
            levels = written_out(entries, table, constant=False)
            listed = (
                level
                for name in self.endogenous
                for level in levels.get(name, [name])
                if level in columns or name not in levels
            )
            self.endogenous = tuple(dict.fromkeys(listed))
        require_among(self.endogenous, "endogenous", columns, "variables, attributes or their terms")
        for name in self.specification.variables + self.specification.attributes:
            data.check_not_an_outcome(name, "A counterfactual would hold it fixed, so leave it out.")

    @property
    def endogenous_columns(self) -> list[int]:
        """The positions of ``endogenous``, and of their terms."""
        spec = self.specification
        named = [column for column, name in enumerate(spec.columns) if name in self.endogenous]
        return sorted({*named, *(each.column for column in named for each in spec.terms.using(column))})

    @property
    def endogenous_names(self) -> list[str]:
        return [self.columns[column] for column in self.endogenous_columns]

    @property
    def concentrated(self) -> tuple[str, ...]:
        if self.specification.supply is not None:  # Margins depend on the price coefficient, so it is trained.
            return ("cost_coefficients",)
        return () if self.specification.lognormal else ("coefficients",)

    def arguments(self) -> dict[str, Any]:
        shared = ("products", "variables", "random", "rank", "covariance", "random_covariance", "attributes")
        terms = {name: getattr(self.specification, name) for name in (*shared, "demographics", "interactions")}
        terms |= {name: dict(given) for name in ("lognormal", "fixed") if (given := getattr(self.specification, name))}
        if self.specification.nests is not None:
            terms |= self.specification.nests.arguments(self.products)
        terms |= {"effects": self.absorbed, "endogenous": self.endogenous, "integration": self.integration}
        return terms | self._supply_arguments()

    def _supply_arguments(self) -> dict[str, Any]:
        supply = self.specification.supply
        if supply is None:
            return {}
        return {
            "costs": supply.variables,
            "log_costs": supply.log,
            "cost_effects": supply.effects,
            "cost_floor": supply.floor,
        }

    def forward(self, batch: MarketBatch, proxies: Tensor | None = None) -> Tensor:
        """The ``[N, J]`` mean utilities that give the observed shares; zero where a product is not offered.

        Args:
            batch: From ``data.batch(model)``.
            proxies: ``[J, r]``, in the order of ``products``. None at rank 0.
        """
        return self._inverted(batch, proxies).delta

    def loss(self, batch: MarketBatch, proxies: Tensor | None = None) -> Tensor:
        """Half the one-step GMM objective on a chi-squared scale, with the linear coefficients concentrated out.

        Args:
            batch: From ``data.batch(model)``.
            proxies: ``[J, r]``, in the order of ``products``. None at rank 0.
        """
        terms = (name for name in self.columns if name not in self.endogenous and looks_like_a_term(name))
        if not self.specification.is_bound and any(
            endogenous in name for name in terms for endogenous in self.endogenous
        ):
            raise InputError("The model does not yet know which terms are endogenous. Use model.for_data(data).")
        if not self.specification.is_bound and self.specification.supply is not None:
            raise InputError("A supply side must first read its columns. Use model.for_data(data).")
        system = self._inverted(batch, proxies)
        conditions = self.conditions(
            system, system.composite.loadings[:, :0] if proxies is None else proxies.to(self.effects)
        )
        values = [conditions.less_searched(system, system.delta, system.composite.coefficients)]
        if conditions.costs is not None:
            values.append(cost_levels(system))
        weighting = conditions.one_step_weighting()
        moments = weighting @ conditions.totals(conditions.residuals(values, weighting)[1])
        return (moments @ moments + micro_residual(system).square().sum()) / 2

    def plain(self) -> "BLP":
        """It keeps a supply side, if price has a mean coefficient, so that both losses have the same moments."""
        spec = self.specification
        endogenous = [name for name in self.endogenous_names if name in spec.variables]
        fixed = {name: value for name, value in spec.fixed if name in spec.variables and name not in spec.signs}
        supply = self._supply_arguments() if endogenous else {}
        return BLP(self.products, spec.variables, effects=self.absorbed, endogenous=endogenous, fixed=fixed, **supply)

    def own_methods(self) -> list[str]:
        return self._overridden(BLP, ("loss", "composite"))

    def conditions(self, system: MarketSystem, proxies: Tensor) -> Conditions:
        demand = DemandEquation(system, self.absorbed, self.endogenous_names, proxies)
        return Conditions(demand, None if self.specification.supply is None else CostEquation(system))

    def system(self, batch: MarketBatch, composite: Composite, level: int | None = None) -> MarketSystem:
        """The system before its shares are inverted."""
        if not isinstance(batch, MarketBatch):
            raise InputError(f"The model takes a batch from MarketData.batch(model), not a {type(batch).__name__}.")
        selector = RuleSelector.measure(self.specification, self.integration, batch)
        rule = None if batch.nodes is not None else selector.nodes(composite, self.level if level is None else level)
        return MarketSystem(self.specification, composite, rule, batch, batch.guess)

    def _inverted(self, batch: MarketBatch, proxies: Tensor | None) -> MarketSystem:
        system = solved(self.system(batch, self.composite(proxies)))
        with torch.inference_mode(False), torch.no_grad():
            batch.guess.data.copy_(system.delta)
        return replace(system, delta=differentiable_delta(system)) if torch.is_grad_enabled() else system


def _supply(costs: Iterable[str] | None, log: bool, effects: Iterable[str], floor: float | None) -> Supply | None:
    if costs is None:
        return None
    if floor is not None and not (isinstance(floor, Real) and math.isfinite(floor) and (floor > 0 or not log)):
        raise InputError(f"cost_floor must be a finite number, and positive for log costs, not {floor!r}.")
    return Supply(
        names(costs, "costs"), names(effects, "cost_effects"), bool(log), None if floor is None else float(floor)
    )


def _bound_supply(spec: Specification, data: MarketData) -> Supply:
    """With its categories written out, and its floor set."""
    supply = spec.supply
    assert supply is not None
    table = data.product_columns
    effects = _named_effects(supply.effects, data)
    if "product" in effects and not data.has_product_ids:
        raise InputError("Product effects in costs need product ids. Give product= to from_long, or cost_effects=[].")
    variables = tuple(
        name for written in written_out(supply.variables, table, bool(effects)).values() for name in written
    )
    if outcomes := {source for source in table.sources(variables) if is_price(source) or source == data.share_column}:
        raise InputError(f"Marginal costs are constant and exogenous, so costs cannot use {listing(sorted(outcomes))}.")
    for name in variables:
        data.check_not_an_outcome(name, "Marginal costs are constant and exogenous, so leave it out of costs.")
    for name, term in ready_made(table.sources(variables), table).items():
        if any(is_price(each.column) for each in term.inputs):
            problem = f"Column {name!r} is {term.name}. Marginal costs are exogenous, so costs cannot use the price."
            table.as_given.doubt(name, problem, "the price is computed from it")
    prices = table.numbers(spec.columns[price_column(spec)])
    floor = _FLOOR * float(np.abs(prices).mean()) if supply.log and supply.floor is None else supply.floor
    return Supply(variables, effects, supply.log, floor)


def _named_effects(effects: tuple[str, ...], data: MarketData) -> tuple[str, ...]:
    """A column that is the product or the market goes by that name. Effects within products imply the product's."""
    built_in = {name: data.groups(name) for name in ("product", "market")[not data.has_product_ids :]}
    named = []
    for effect in effects:
        labels = data.groups(effect)
        levels = labels.max() + 1
        found = {}
        for name, other in built_in.items():
            if len(np.unique(labels * (other.max() + 1) + other)) == levels:
                found[name] = levels == other.max() + 1
        same = [name for name, is_same in found.items() if is_same]
        named += [effect] if effect in built_in else same[:1] or [effect, *(["product"] if "product" in found else [])]
    return tuple(dict.fromkeys(named))
