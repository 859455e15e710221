"""Markups, and prices and welfare after a merger or another change, under Nash-Bertrand competition.

With market shares each market is solved at its own prices. With individual choices, firms set one price for all
consumers in a market, and the present price is the mean of those shown.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import (
    Counterfactual,
    Labelled,
    Sample,
    in_market,
    per_product,
    product_labels,
    selected,
    within_market,
)
from torchproxy.counterfactuals.bertrand import Game, Mean, Solution, slopes_in_unknowns
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario
from torchproxy.data.ids import id_key, locate, unique_ids
from torchproxy.errors import InputError, listing


@dataclass(frozen=True, kw_only=True)
class _Pricing(Counterfactual):
    owners: Mapping[Hashable, Hashable] | pd.DataFrame | None = None
    price: str | None = None
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        if not demand.system.rows_are_markets:
            raise InputError(
                f"With individual choices {type(self).__name__} needs the whole sample. Pass it to tp.correct."
            )

        def solve(markets: Demand) -> Tensor:
            fixed = markets.detached()
            return self._solved(markets, lambda function: list(function(fixed)))(markets).values

        return within_market(
            solve, demand, self.market, *self._layout(demand, self._game(demand).changed(demand).available)
        )

    def _known_labels(self, demand: Demand) -> pd.Index | None:
        return self._layout(demand, demand.available)[0] if type(self).__call__ is _Pricing.__call__ else None

    def prepare(self, sample: Sample) -> Callable[[Demand], Labelled]:
        first, _ = next(sample())
        if first.system.rows_are_markets:
            return self
        if self.market is None and len(first.system.markets[0] or ()) > 1:
            raise InputError("Each market has its own prices and costs. Name one with market=.")

        def mean(function: Callable[[Demand], Iterable[Tensor]]) -> list[Tensor]:
            sums = []
            mass = 0.0
            for demand, weights in sample():
                weights = weights if self.market is None else weights * demand.in_market(self.market)
                if weights.any():
                    sums.append([torch.tensordot(weights, each, 1) for each in function(demand)])
                    mass += float(weights.sum())
            return [torch.stack(column).sum(0, keepdim=True) / mass for column in zip(*sums, strict=True)]

        return self._solved(first, mean)

    def _solved(self, first: Demand, mean: Mean) -> Callable[[Demand], Labelled]:
        solution = self._game(first).solve(mean, first.system.rows_are_markets)
        linearised = self._linearise(solution, mean)

        def values(demand: Demand) -> Labelled:
            labels, weights = self._layout(demand, solution.offered.expand(len(demand), -1))
            return in_market(Labelled(linearised(demand), labels, weights), demand, self.market)

        return values

    def _layout(self, demand: Demand, offered: Tensor) -> tuple[pd.Index, Tensor | None]:
        """The labels, and the rows that each value applies to."""
        raise NotImplementedError

    def _linearise(self, solution: Solution, mean: Mean) -> Callable[[Demand], Tensor]:
        """Gives ``[N, V]`` values, to first order in each row's step from the solution."""
        raise NotImplementedError

    def _game(self, demand: Demand) -> Game:
        zeros = per_product(demand, 0.0, 0.0)
        return Game(demand.price_name(self.price), self._conduct(demand), None, zeros + 1, zeros)

    def _conduct(self, demand: Demand) -> Tensor:
        """An ownership matrix if there is one, and otherwise each product's firm."""
        if isinstance(self.owners, pd.DataFrame):
            return _matrix(self.owners, demand.products)
        in_data = demand.system.ownership if self.owners is None else None
        return self._firms(demand)[1] if in_data is None else in_data

    def _firms(self, demand: Demand) -> tuple[Sequence[Hashable], Tensor]:
        """The firms' ids, and ``[N or 1, J]`` positions among them."""
        if self.owners is None or isinstance(self.owners, pd.DataFrame):
            return demand.system.firms or (demand.products, torch.arange(len(demand.products))[None])
        if not hasattr(self.owners, "items") or not len(self.owners):
            raise InputError(f"Give owners as a dict from each product id to its firm, not {self.owners!r}.")
        products, firms = zip(*self.owners.items(), strict=True)
        if ownerless := [product for product, firm in self.owners.items() if pd.isna(firm) or firm == ""]:
            raise InputError(
                f"Product {listing(ownerless)} has no owner. Give an independent product a firm of its own."
            )
        keys = [
            id_key(firms[row]) for row in locate(demand.products, unique_ids(products, "owners"), "product", "owners")
        ]
        names = list(dict.fromkeys(keys))
        return names, torch.tensor([[names.index(key) for key in keys]])


def _matrix(owners: pd.DataFrame, products: Sequence[Hashable]) -> Tensor:
    rows, columns = (
        locate(
            products, unique_ids(labels, f"The ownership matrix's {side}"), "product", f"the ownership matrix's {side}"
        )
        for side, labels in (("index", owners.index), ("columns", owners.columns))
    )
    weights = torch.tensor(owners.iloc[rows, columns].apply(pd.to_numeric, errors="coerce").to_numpy(float))
    if not weights.isfinite().all() or not (weights.diagonal() > 0).all():
        raise InputError("An ownership matrix needs a finite number in every cell, and a positive diagonal.")
    return weights[None]


@dataclass(frozen=True, kw_only=True)
class _ByProduct(_Pricing):
    products: Sequence[Hashable] | None = None

    def _layout(self, demand: Demand, offered: Tensor) -> tuple[pd.Index, Tensor]:
        columns = selected(demand, self.products)
        return product_labels([demand.products[column] for column in columns]), offered[:, columns]

    def _linearise(self, solution: Solution, mean: Mean) -> Callable[[Demand], Tensor]:
        return lambda demand: self._value(solution, solution.step(demand))[:, selected(demand, self.products)]

    def _value(self, solution: Solution, step: Tensor) -> Tensor:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class _Change(_Pricing):
    merge: Sequence[Hashable] = ()
    new_owners: Mapping[Hashable, Hashable] | pd.DataFrame | None = None
    cost_factor: float | Mapping[Hashable, float] = 1.0
    cost_shift: float | Mapping[Hashable, float] = 0.0
    scenario: Scenario | None = None
    repriced: Sequence[Hashable] | None = None

    def _game(self, demand: Demand) -> Game:
        later = self if self.new_owners is None else replace(self, owners=self.new_owners)
        names, firms = later._firms(demand)
        merging = torch.tensor(locate(unique_ids(self.merge, "merge"), names, "firm", "the owners"), dtype=torch.long)
        if len(merging) == 1:
            raise InputError("merge needs at least two firms.")
        joins = torch.isin(firms, merging)
        after = later._conduct(demand)
        return replace(
            super()._game(demand),
            after=torch.where(joins, -1, after)
            if after.dim() == 2
            else torch.where(joins[..., None] & joins[:, None], 1.0, after),
            cost_factor=per_product(demand, self.cost_factor, 1.0),
            cost_shift=per_product(demand, self.cost_shift, 0.0),
            scenario=self.scenario,
            repriced=None if self.repriced is None else demand.mask(self.repriced)[: len(demand.products)],
        )


@dataclass(frozen=True, kw_only=True)
class Markups(_ByProduct):
    """``(p - c) / p`` for each product, with the marginal costs that make the present prices optimal.

    Attributes:
        owners: Each product's firm. Or a table with product ids down and across: the weight on the column's profit
            when the row's price is set. By default the data's ownership or firms, or else each product is a firm.
        price: The price variable.
        products: The products to report; by default all.
        market: Only this market.
        relative: If False, ``p - c``.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> fit = tp.fit(markets.model, markets.data, markets.attributes[["e1"]], starts=1)
        >>> asked = tp.Markups(products=["a", "b"])
        >>> tp.correct(fit, asked).to_frame()[["product", "corrected", "se"]].round(2)
          product  corrected    se
        0       a       1.09  0.09
        1       b       0.85  0.05
    """

    meaning = "Markups over marginal cost under price competition"

    relative: bool = True

    def __call__(self, demand: Demand) -> Labelled:
        return super().__call__(demand.as_original())

    def _value(self, solution: Solution, step: Tensor) -> Tensor:
        prices = torch.where(solution.offered, solution.unknowns[:, 0], 1.0)
        costs = solution.unknowns[:, 1]
        if not self.relative:
            return prices - costs + step[:, 0] - step[:, 1]
        return 1 - (costs + step[:, 1] - costs * step[:, 0] / prices) / prices


@dataclass(frozen=True, kw_only=True)
class EquilibriumPrices(_Change, _ByProduct):
    """Each product's price after a merger, a change in marginal costs, a change in demand, or all of them.

    Costs are those that make the present prices optimal, before any change.

    Attributes:
        owners, price, products, market: As in ``Markups``.
        merge: The firms that become one.
        new_owners: The ``owners`` afterwards, for any other change of ownership.
        cost_factor: Multiplies the marginal costs that are positive: one number, or a dict by product id.
        cost_shift: Is then added to them.
        scenario: What changes in demand: products that are removed, other variables than price, or demographics.
        repriced: The products whose prices may change; by default all. The others keep theirs.
        change: Give the change from the present prices.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> fit = tp.fit(markets.model, markets.data, markets.attributes[["e1"]], starts=1)
        >>> asked = tp.EquilibriumPrices(merge=[0, 1], products=["a", "b"], change=True)
        >>> tp.correct(fit, asked).to_frame()[["product", "corrected", "se"]].round(2)
          product  corrected    se
        0       a       0.34  0.03
        1       b       0.34  0.03
    """

    meaning = "Prices after the change, under price competition"

    change: bool = False

    def _value(self, solution: Solution, step: Tensor) -> Tensor:
        moved = solution.unknowns + step
        return moved[:, 2] - moved[:, 0] if self.change else moved[:, 2]


@dataclass(frozen=True, kw_only=True)
class WelfareChange(_Change):
    """The change in consumer surplus and in profit, per choice and in units of price, once prices have adjusted.

    The labels are ``"consumer surplus"``, ``"profit"``, ``"total"``, and ``"profit.FIRM"`` for the products that each
    firm owns at present.

    Attributes:
        owners, price, market, merge, new_owners, cost_factor, cost_shift, scenario, repriced: As in
            ``EquilibriumPrices``.
        mean_coefficient: As in ``SurplusChange``.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> fit = tp.fit(markets.model, markets.data, markets.attributes[["e1"]], starts=1)
        >>> asked = tp.WelfareChange(merge=[0, 1])
        >>> tp.correct(fit, asked).to_frame()[["quantity", "corrected", "se"]].round(2).head(3)
                   quantity  corrected    se
        0  consumer surplus      -0.18  0.01
        1            profit       0.08  0.01
        2             total      -0.11  0.01
    """

    meaning = "The change in consumer surplus and profit per choice, once prices have adjusted"

    mean_coefficient: bool = False

    def _layout(self, demand: Demand, offered: Tensor) -> tuple[pd.Index, None]:
        by_firm = [f"profit.{firm}" for firm in self._firms(demand)[0]]
        return pd.Index(["consumer surplus", "profit", "total", *by_firm], name="quantity"), None

    def _linearise(self, solution: Solution, mean: Mean) -> Callable[[Demand], Tensor]:
        changes = partial(self._changes, solution.game)
        unknowns = solution.unknowns
        (slopes,) = mean(lambda demand: [slopes_in_unknowns(changes, demand, unknowns)])
        return lambda demand: changes(demand, unknowns) + (slopes @ solution.step(demand).flatten(1)[..., None])[..., 0]

    def _changes(self, game: Game, demand: Demand, unknowns: Tensor) -> Tensor:
        prices, costs, new_prices = unknowns.unbind(1)
        before = demand.original.with_variable(game.price, prices)
        after = game.changed(demand).with_variable(game.price, new_prices)
        surplus = after.surplus(game.price, baseline=before, mean_coefficient=self.mean_coefficient)
        gains = after.shares() * (new_prices - game.new_costs(costs)) - before.shares() * (prices - costs)
        names, firms = self._firms(demand)
        by_firm = gains.new_zeros(len(gains), len(names)).scatter_add(1, firms.expand_as(gains), gains)
        profit = gains.sum(1)
        return torch.cat([torch.stack([surplus, profit, surplus + profit], 1), by_firm], 1)
