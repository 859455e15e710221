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
    """``E[log sum_j exp(u_j) / -alpha]``, measured from having only the outside option.

    Attributes:
        price: The price variable; by default the one called price or prices.
        mean_coefficient: Convert to money at the mean price coefficient, not at each person's own.
        market: Only this market.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> fit = tp.fit(markets.model, markets.data, markets.attributes[["e1"]], starts=1)
        >>> asked = tp.Surplus()
        >>> tp.correct(fit, asked).to_frame()[["corrected", "se"]].round(2)
           corrected    se
        0       1.27  0.04
    """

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
    """Surplus under ``scenario`` less the present surplus. It needs no outside option.

    Attributes:
        scenario: What changes.
        price: The price variable; by default the one called price or prices.
        mean_coefficient: Convert to money at the mean price coefficient, not at each person's own.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.SurplusChange(tp.Scenario(without=["coffee-1"]))
        >>> tp.correct(fit, asked).to_frame()[["corrected", "se"]].round(2)
           corrected    se
        0      -0.28  0.02
    """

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
    """``E[beta / -alpha]`` for one more unit of ``variable``.

    Attributes:
        variable: What is valued.
        price: The price variable; by default the one called price or prices.
        mean_coefficient: Convert to money at the mean price coefficient, not at each person's own.
        market: Only this market.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> table = shop.choices.assign(strength=shop.choices["product_id"].map(shop.attributes["roast"]))
        >>> data = tp.ChoiceData.from_long(table)
        >>> fit = tp.fit(tp.MixedLogit(data.products, ["price", "strength"], effects=[]), data)
        >>> tp.correct(fit, tp.WillingnessToPay("strength")).to_frame()[["corrected", "se"]].round(2)
           corrected    se
        0       0.15  0.06
    """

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
