"""The marginal costs that make the observed prices a Nash-Bertrand equilibrium (Berry, Levinsohn and Pakes 1995).

    s + (O * D')(p - c) = 0,    f(c) = w' gamma + omega

``D`` has the derivatives of shares in prices, ``O`` is the ownership matrix, and ``f`` is the identity or the log.
"""

import torch
from torch import Tensor

from torchproxy.data.grids import among
from torchproxy.data.terms.columns import is_price
from torchproxy.errors import InputError, NumericalError, listing
from torchproxy.models.marginal import Marginal, ownership
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.specification import Specification, Supply


def price_column(spec: Specification) -> int:
    columns = [column for column, name in enumerate(spec.columns) if is_price(name)]
    if len(columns) != 1:
        raise InputError(
            f"A supply side needs one column called prices or price, and demand has {listing(spec.columns)}."
        )
    return columns[0]


class Margins:
    """``p - c = -(O * D')^-1 s`` in some markets whose shares are inverted, factorised once for several solves.

    Attributes:
        values: ``[N, J]``, zero for what is not offered.
    """

    @torch.no_grad()
    def __init__(self, system: MarketSystem) -> None:
        self._price = price_column(system.specification)
        size = len(system.products)
        firms = torch.arange(size, device=system.delta.device)[None] if system.firms is None else system.firms[1]
        self._firms = firms if system.ownership is None else system.ownership
        narrow, positions = system.narrowed()
        self._positions = (
            torch.arange(size, device=firms.device).expand_as(system.delta) if positions is None else positions
        )
        slopes = Marginal(narrow, self._price).derivatives()[:, :-1]
        offered = narrow.batch.offered
        if not (slopes.diagonal(0, 1, 2)[offered] < 0).all():
            raise NumericalError(
                "Demand does not fall with price for some product, so it implies no marginal cost. Give start= a "
                "negative price coefficient, or smaller random ones."
            )
        is_matrix = self._firms.dim() == 3
        weights = (
            among(self._firms, self._positions) if is_matrix else ownership(firms.take_along_dim(self._positions, 1))
        )
        self._factors = torch.linalg.lu_factor((~offered).double().diag_embed() - weights * slopes.mT)
        self.values = self._solve(system.kernel.mean()[:, :-1])

    def near(self, system: MarketSystem, guess: Tensor) -> Tensor:
        """One Newton step from ``guess``, in a system nearby. It has one more right derivative than ``guess`` has."""
        return guess + self._solve(Marginal(system, self._price).profit_slopes(guess, self._firms)[0])

    def _solve(self, right: Tensor) -> Tensor:
        found = torch.linalg.lu_solve(*self._factors, right.gather(1, self._positions)[..., None])[..., 0]
        return torch.zeros_like(right).scatter(1, self._positions, found)


def marginal_costs(system: MarketSystem, margins: Tensor) -> Tensor:
    """``[N, J]``, and one for what is not offered."""
    return torch.where(
        system.batch.offered, system.variables[:, :-1, price_column(system.specification)] - margins, 1.0
    )


def transformed(supply: Supply, costs: Tensor) -> Tensor:
    """``f(c)``, with no derivative below the floor."""
    floored = costs if supply.floor is None else costs.clamp(min=supply.floor)
    return floored.log() if supply.log else floored


def transformed_slope(supply: Supply, costs: Tensor) -> Tensor:
    slope = 1 / costs if supply.log else torch.ones_like(costs)
    return slope if supply.floor is None else torch.where(costs > supply.floor, slope, 0.0)


def cost_levels(system: MarketSystem) -> Tensor:
    """``[N, J]``: ``f(c)`` in a solved system, with the right first derivative if its mean utilities have one."""
    assert system.specification.supply is not None
    parts = []
    for part in system.chunks():
        margins = Margins(part.detached())
        parts.append(
            marginal_costs(part, margins.near(part, margins.values) if torch.is_grad_enabled() else margins.values)
        )
    return transformed(system.specification.supply, torch.cat(parts))
