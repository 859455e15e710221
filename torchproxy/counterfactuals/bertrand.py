"""Nash-Bertrand pricing: costs from the present prices, and new prices from those costs.

The unknowns solve the firms' first-order conditions. They are found without gradients. One Newton step on the
conditions then has the solution as its value and, by the implicit function theorem, the solution's derivative.

Where rows are markets, each has its own solution. Where they are consumers, a firm sets one price for all of
them. The conditions are then means over consumers, and each consumer's Newton step is their influence on it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario, applied
from torchproxy.data.grids import among, offered_first
from torchproxy.errors import IdentificationError, InputError, NumericalError, caution
from torchproxy.models.marginal import ownership

Mean = Callable[[Callable[[Demand], Iterable[Tensor]]], list[Tensor]]
"""Applies a function to demand, and averages each of its ``[N, ...]`` tensors to ``[groups, ...]``."""

_ITERATIONS = 3000
_SINGULAR = 1e-11
"""A pivot, as a part of the diagonal entry that it came from."""

_PRICE_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Game:
    """``before`` and ``after`` are each product's ``[N or 1, J]`` firm, or ``[N or 1, J, J]`` ownership matrices.

    Without ``after``, only costs are solved for. The unknowns of a group are ``[groups, 2 or 3, J]``: present prices,
    costs, and new prices. Costs come from the demand before any change, and new prices from the demand after
    ``scenario``. Only the products that the ``[J]`` mask ``repriced`` marks get new prices.
    """

    price: str
    before: Tensor
    after: Tensor | None
    cost_factor: Tensor
    cost_shift: Tensor
    scenario: Scenario | None = None
    repriced: Tensor | None = None

    def conditions(self, demand: Demand, unknowns: Tensor) -> list[Tensor]:
        """Two or three ``[N, J]`` blocks, with mean zero over a group at the solution."""
        prices = unknowns[:, 0]
        costs = unknowns[:, 1]
        blocks = [
            (demand.original.variable(self.price) - prices) * demand.original.available,
            self._profit_slope(demand.original, prices, costs, self.before)[0],
        ]
        if self.after is not None:
            after = self.changed(demand)
            slope = self._profit_slope(after, unknowns[:, 2], self.new_costs(costs), self.after)[0]
            held = (prices - unknowns[:, 2]) * after.available
            blocks.append(slope if self.repriced is None else torch.where(self.repriced, slope, held))
        return blocks

    def solve(self, mean: Mean, by_market: bool) -> "Solution":
        """The costs and new prices at which ``s + (O * D')(p - c) = 0``, with ownership ``O`` and ``D = ds / dp``."""
        with torch.no_grad():
            total, count, remaining = mean(self._offers)
            offered = count > 0
            remains = remaining > 0
            prices = total / torch.where(offered, count, 1.0)
            costs = prices - self._margins(mean, prices, offered)
            found = [prices, costs] + ([] if self.after is None else [self._new_prices(mean, prices, costs, remains)])
        if ((costs * offered).sum(0) < 0).any():  # A stray market with a negative cost does no harm to a mean.
            caution(
                "Some products' implied marginal costs are negative: demand is too inelastic for their prices to be "
                "optimal. Their markups exceed their prices, and a cost_factor leaves their costs as they are."
            )
        return Solution(self, torch.stack(found, 1), mean, offered, remains, by_market)

    def _margins(self, mean: Mean, prices: Tensor, offered: Tensor) -> Tensor:
        def pieces(demand: Demand) -> tuple[Tensor, Tensor]:
            there = demand.original.with_variable(self.price, prices)
            return there.shares(), there.derivatives(self.price)

        shares, slopes = mean(pieces)
        if (slopes.diagonal(0, 1, 2)[offered] >= 0).any():
            raise IdentificationError(
                f"Demand does not fall with {self.price!r} for some product, so it implies no markup."
            )
        positions = offered_first(offered)
        weights = among(ownership(self.before), positions)
        matrix = (~offered).gather(1, positions).double().diag_embed() - weights * among(slopes, positions).mT
        factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
        kept = factors.diagonal(0, 1, 2).abs() / matrix.diagonal(0, 1, 2)
        if (kept < _SINGULAR).any():
            raise IdentificationError(
                "Markups are infinite: one firm owns every product and there is no outside option."
            )
        margins = torch.linalg.lu_solve(factors, pivots, shares.gather(1, positions)[..., None])[..., 0]
        return torch.zeros_like(prices).scatter_(1, positions, margins)

    def changed(self, demand: Demand) -> Demand:
        after = applied(self.scenario, demand)
        if self.scenario is not None and not torch.equal(*(each.variable(self.price) for each in (demand, after))):
            raise InputError(f"The firms set {self.price!r}, so the scenario cannot. For a tax, use cost_shift.")
        return after

    def _offers(self, demand: Demand) -> list[Tensor]:
        present = demand.original
        return [present.variable(self.price), present.available.double(), self.changed(demand).available.double()]

    def new_costs(self, costs: Tensor) -> Tensor:
        """A negative cost is not scaled, since a saving would raise it."""
        return torch.where(costs > 0, costs * self.cost_factor, costs) + self.cost_shift

    def _profit_slope(self, demand: Demand, prices: Tensor, costs: Tensor, firms: Tensor) -> tuple[Tensor, Tensor]:
        return demand.with_variable(self.price, prices).profit_slopes(self.price, prices - costs, firms)

    def _new_slope(self, demand: Demand, prices: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:
        assert self.after is not None
        return self._profit_slope(self.changed(demand), prices, costs, self.after)

    def _new_prices(self, mean: Mean, prices: Tensor, costs: Tensor, offered: Tensor) -> Tensor:
        """The markup iteration of Morrow and Skerlos, started at the present prices."""
        size = (prices - costs).abs().amax(1, keepdim=True)
        costs = self.new_costs(costs)
        moving = offered if self.repriced is None else offered & self.repriced
        for _ in range(_ITERATIONS):
            try:
                slope, own_slope = mean(partial(self._new_slope, prices=prices, costs=costs))
            except InputError:  # The prices have left the range where a term such as their log is finite.
                break
            step = torch.where(moving, slope / own_slope, 0.0)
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
def slopes_in_unknowns(function: Callable[[Demand, Tensor], Tensor], demand: Demand, unknowns: Tensor) -> Tensor:
    """``[N, values, unknowns]``. A row's values depend on its own copy of the unknowns, so one pass serves all rows."""
    copies = unknowns.expand(len(demand), -1, -1).clone().requires_grad_()
    sums = function(demand, copies).sum(0)
    return torch.stack([torch.autograd.grad(each, copies, retain_graph=True)[0].flatten(1) for each in sums], 1)


@dataclass(frozen=True, eq=False)
class Solution:
    """``present`` and ``offered`` mark the products that are on offer before and after any change."""

    game: Game
    unknowns: Tensor
    mean: Mean
    present: Tensor
    offered: Tensor
    by_market: bool

    def step(self, demand: Demand) -> Tensor:
        """``[N, 2 or 3, J]``: each row's Newton step from the solution, differentiable in the demand system."""
        if self.by_market and not demand.system.composite.vector().requires_grad:
            return torch.zeros_like(self.unknowns)
        steps: list[Tensor] = []
        for condition, (positions, inverse, earlier) in zip(
            self.game.conditions(demand, self.unknowns), self._blocks, strict=True
        ):
            positions = positions.expand(len(demand), -1)
            right = condition.gather(1, positions)
            if steps:
                right = right + _times(earlier, torch.cat(steps, 1))
            steps.append(torch.zeros_like(condition).scatter(1, positions, -_times(inverse, right)))
        return torch.stack(steps, 1)

    @cached_property
    def _blocks(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Each block of conditions depends on its own unknowns and earlier ones, for the products on offer alone.

        This has their columns, the inverse of the conditions' slopes in those, and the slopes in earlier unknowns.
        """
        count = self.unknowns.shape[2]
        blocks = []
        for index, offered in enumerate([self.present, self.present, self.offered][: self.unknowns.shape[1]]):
            positions = offered_first(offered)
            if index:
                (slopes,) = self.mean(partial(self._slopes, index=index, positions=positions))
                square = slopes[..., index * count : (index + 1) * count].take_along_dim(positions[:, None], 2)
            else:
                (share,) = self.mean(lambda demand: [demand.original.available.double()])
                slopes = square = -share.gather(1, positions).diag_embed()
            inverse = torch.linalg.inv(square + (~offered).gather(1, positions).double().diag_embed())
            blocks.append((positions, inverse, slopes[..., : index * count]))
        return blocks

    def _slopes(self, demand: Demand, index: int, positions: Tensor) -> list[Tensor]:
        game = self.game if index == 2 else replace(self.game, after=None)
        if self.by_market and index == 1:  # The present prices take no step, and costs enter linearly.
            by_cost = -ownership(game.before) * demand.original.derivatives(game.price).mT
            return [pad(by_cost.take_along_dim(positions[..., None], 1), (by_cost.shape[2], 0))]

        def block(demand: Demand, unknowns: Tensor) -> Tensor:
            return game.conditions(demand, unknowns)[index].gather(1, positions.expand(len(demand), -1))

        return [slopes_in_unknowns(block, demand, self.unknowns)]


def _times(matrix: Tensor, rows: Tensor) -> Tensor:
    """``[groups or 1, A, B]`` times each of the ``[N, B]`` rows."""
    return rows @ matrix[0].T if len(matrix) == 1 else (matrix @ rows[..., None])[..., 0]
