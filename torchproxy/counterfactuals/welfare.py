"""Consumer surplus and willingness to pay, in units of price per choice.

``mean_coefficient=True`` converts utility to money at the mean price coefficient. That is needed when the
coefficient is normal, since its reciprocal then has no mean.
"""

from collections.abc import Hashable
from dataclasses import dataclass

from torch import Tensor

from torchproxy.counterfactuals.base import SINGLE, Counterfactual, Labelled, in_market, within_market
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario, applied


def _single(values: Tensor, demand: Demand, market: Hashable | None) -> Labelled:
    return in_market(Labelled(values[:, None], SINGLE), demand, market)


@dataclass(frozen=True)
class Surplus(Counterfactual):
    """``E[log sum_j exp(u_j) / -alpha]``, measured from having only the outside option."""

    meaning = "Consumer surplus per choice, in units of price"

    price: str | None = None
    mean_coefficient: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        return _single(
            demand.surplus(demand.price_name(self.price), mean_coefficient=self.mean_coefficient), demand, self.market
        )


@dataclass(frozen=True)
class SurplusChange(Counterfactual):
    """Surplus under ``scenario`` less the present surplus. It needs no outside option."""

    meaning = "The change in consumer surplus per choice, in units of price"

    scenario: Scenario
    price: str | None = None
    mean_coefficient: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        def change(before: Demand) -> Tensor:
            after = applied(self.scenario, before)
            price = before.price_name(self.price)
            return after.surplus(price, baseline=before, mean_coefficient=self.mean_coefficient)[:, None]

        return within_market(change, demand, self.market, SINGLE)


@dataclass(frozen=True)
class WillingnessToPay(Counterfactual):
    """``E[beta / -alpha]`` for one more unit of ``variable``."""

    meaning = "The value of one more unit of a variable, in units of price"

    variable: str
    price: str | None = None
    mean_coefficient: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        value = demand.willingness_to_pay(
            self.variable, demand.price_name(self.price), mean_coefficient=self.mean_coefficient
        )
        return _single(value, demand, self.market)
