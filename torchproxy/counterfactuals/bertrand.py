"""Nash-Bertrand pricing: costs from the present prices, and new prices from those costs.

The unknowns solve the firms' first-order conditions. They are found without gradients. One Newton step on the
conditions then has the solution as its value and, by the implicit function theorem, the solution's derivative.

Where rows are markets, each has its own solution. Where they are consumers, a firm sets one price for all of
them. The conditions are then means over consumers, and each consumer's Newton step is their influence on it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario, applied
from torchproxy.errors import IdentificationError, InputError, NumericalError

Mean = Callable[[Callable[[Demand], Iterable[Tensor]]], list[Tensor]]
"""Applies a function to demand, and averages each of its ``[N, ...]`` tensors to ``[groups, ...]``."""

_ITERATIONS = 3000
_SINGULAR = 1e12
"""A condition number."""

_PRICE_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Game:
    """Ownership is ``[N or 1, J, J]``. Without ``after``, only costs are solved for.

    The unknowns of a group are ``[groups, 2 or 3, J]``: present prices, costs, and new prices. Costs come from the
    demand before any change, and new prices from the demand after ``scenario``.
    """

    price: str
    before: Tensor
    after: Tensor | None
    cost_factor: Tensor
    cost_shift: Tensor
    scenario: Scenario | None = None

    def conditions(self, demand: Demand, unknowns: Tensor) -> list[Tensor]:
        """Two or three ``[N, J]`` blocks, with mean zero over a group at the solution."""
        prices = unknowns[:, 0]
        costs = unknowns[:, 1]
        blocks = [
            (demand.original.variable(self.price) - prices) * demand.original.available,
            self._profit_slope(demand.original, prices, costs, self.before),
        ]
        if self.after is not None:
            blocks.append(self._profit_slope(self.changed(demand), unknowns[:, 2], self.new_costs(costs), self.after))
        return blocks

    def solve(self, mean: Mean) -> "Solution":
        with torch.no_grad():
            total, count, remaining = mean(self._offers)
            offered = count > 0
            remains = remaining > 0
            prices = total / torch.where(offered, count, 1.0)
            shares, slopes, _ = self._at(mean, prices, changed=False)
            if (slopes.diagonal(0, 1, 2)[offered] >= 0).any():
                raise IdentificationError(
                    f"Demand does not fall with {self.price!r} for some product, so it implies no markup."
                )
            matrix = (~offered).double().diag_embed() - self.before * slopes.mT
            if (torch.linalg.cond(matrix / matrix.diagonal(0, 1, 2)[..., None], 1) > _SINGULAR).any():
                raise IdentificationError(
                    "Markups are infinite: one firm owns every product and there is no outside option."
                )
            costs = prices - torch.linalg.solve(matrix, shares)
            found = [prices, costs] + ([] if self.after is None else [self._new_prices(mean, prices, costs, remains)])
        unknowns = torch.stack(found, 1)
        (jacobian,) = mean(lambda demand: [slopes_in_unknowns(self.conditions, demand, unknowns)])
        absent = (~torch.cat([offered, offered, remains][: len(found)], 1)).double().diag_embed()
        return Solution(self, unknowns, torch.linalg.inv(jacobian + absent), remains)

    def changed(self, demand: Demand) -> Demand:
        after = applied(self.scenario, demand)
        if self.scenario is not None and not torch.equal(*(each.variable(self.price) for each in (demand, after))):
            raise InputError(f"The firms set {self.price!r}, so the scenario cannot. For a tax, use cost_shift.")
        return after

    def _offers(self, demand: Demand) -> list[Tensor]:
        present = demand.original
        return [present.variable(self.price), present.available.double(), self.changed(demand).available.double()]

    def new_costs(self, costs: Tensor) -> Tensor:
        return costs * self.cost_factor + self.cost_shift

    def _profit_slope(self, demand: Demand, prices: Tensor, costs: Tensor, ownership: Tensor) -> Tensor:
        there = demand.with_variable(self.price, prices)
        return there.shares() + (ownership * there.derivatives(self.price).mT * (prices - costs)[:, None]).sum(2)

    def _at(self, mean: Mean, prices: Tensor, changed: bool) -> list[Tensor]:
        def pieces(demand: Demand) -> tuple[Tensor, ...]:
            there = (self.changed(demand) if changed else demand.original).with_variable(self.price, prices)
            return there.shares(), there.derivatives(self.price), there.own_terms(self.price)

        return mean(pieces)

    def _new_prices(self, mean: Mean, prices: Tensor, costs: Tensor, offered: Tensor) -> Tensor:
        """The markup iteration of Morrow and Skerlos, started at the present prices."""
        assert self.after is not None
        size = (prices - costs).abs().amax(1, keepdim=True)
        costs = self.new_costs(costs)
        for _ in range(_ITERATIONS):
            try:
                shares, slopes, own = self._at(mean, prices, changed=True)
            except InputError:  # The prices have left the range where a term such as their log is finite.
                break
            step = (shares + (self.after * slopes.mT * (prices - costs)[:, None]).sum(2)) / torch.where(
                offered, own, 1.0
            )
            prices = prices - step
            if (step.abs() <= _PRICE_TOLERANCE * size).all():
                return prices
            if not prices.isfinite().all():
                break
        raise NumericalError(
            "No equilibrium prices were found. There is none if a firm can raise its prices without limit: when it "
            "owns everything and there is no outside option, or when some consumers' price coefficient is positive."
        )


@torch.enable_grad()
def slopes_in_unknowns(function: Callable[[Demand, Tensor], list[Tensor]], demand: Demand, unknowns: Tensor) -> Tensor:
    """``[N, values, unknowns]``. A row's values depend on its own copy of the unknowns, so one pass serves all rows."""
    copies = unknowns.expand(len(demand), -1, -1).clone().requires_grad_()
    sums = [each for block in function(demand, copies) for each in block.sum(0)]
    return torch.stack([torch.autograd.grad(each, copies, retain_graph=True)[0].flatten(1) for each in sums], 1)


@dataclass(frozen=True, eq=False)
class Solution:
    """``offered`` marks the products that are on offer after any change."""

    game: Game
    unknowns: Tensor
    inverse_jacobian: Tensor
    offered: Tensor

    def step(self, demand: Demand) -> Tensor:
        """``[N, 2 or 3, J]``: each row's Newton step from the solution, differentiable in the demand system."""
        conditions = torch.stack(self.game.conditions(demand, self.unknowns), 1)
        flat = conditions.flatten(1)
        if len(self.inverse_jacobian) == 1:
            return -(flat @ self.inverse_jacobian[0].T).view_as(conditions)
        return -(self.inverse_jacobian @ flat[..., None]).view_as(conditions)
