"""Revenue and profit under changed prices or assortments."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual, Labelled, pair_labels, per_product, within_market
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario, applied
from torchproxy.errors import InputError, listing

Amounts = float | Mapping[Hashable, float]
TOTAL = "(total)"


@dataclass(frozen=True)
class Revenue(Counterfactual):
    """``sum_j share_j x quantity_j x (price_j - cost_j)`` for a choice, or for a unit of market size.

    The values are ``before``, and with a scenario ``after`` and ``change``. Without an outside option nobody can buy
    nothing, so the number of purchases is held fixed.

    Attributes:
        scenario: What changes.
        costs: The cost of a unit: one number, or a dict with every product. With it, the values are profit.
        by_product: Give each product's values, and then ``"(total)"``.
        quantities: The units in a purchase, in the same form; by default one.
        price: The name of the price variable. Or, if the model has none, a dict of each product's price.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.Revenue(tp.Scenario(without=["coffee-1"]))
        >>> tp.correct(fit, asked).to_frame()[["quantity", "corrected", "se"]].round(2)
          quantity  corrected    se
        0   before       8.02  0.03
        1    after       8.14  0.04
        2   change       0.11  0.02
    """

    meaning = "Revenue per choice"

    scenario: Scenario | None = None
    costs: Amounts | None = None
    by_product: bool = False
    quantities: Amounts | None = None
    price: str | Mapping[Hashable, float] | None = None
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        def values(before: Demand) -> Tensor:
            found = [earnings(before, self.price, self.quantities, self.costs)]
            if self.scenario is not None:
                found.append(earnings(applied(self.scenario, before), self.price, self.quantities, self.costs))
                found.append(found[1] - found[0])
            each = torch.stack(found, 2)
            total = each.sum(1, keepdim=True)
            return (torch.cat([each, total], 1) if self.by_product else total).flatten(1)

        names = ["before"] if self.scenario is None else ["before", "after", "change"]
        labels = pd.Index(names, name="quantity")
        if self.by_product:
            labels = pair_labels([*demand.products, TOTAL], names, ["product", "quantity"])
        return within_market(values, demand, self.market, labels)

    def describe(self) -> str:
        text = super().describe()
        return text if self.costs is None else text.replace("Revenue", "Profit", 1)


def earnings(
    demand: Demand, price: str | Amounts | None, quantities: Amounts | None, costs: Amounts | None = None
) -> Tensor:
    """``[N, J]``. A price of one gives units."""
    if price is None or isinstance(price, str):
        margins = demand.variable(demand.price_name(price))
    else:
        margins = _for_all(demand, price, "price")
    if costs is not None:
        margins = margins - _for_all(demand, costs, "cost")
    return demand.shares() * margins * _for_all(demand, 1.0 if quantities is None else quantities, "quantity")


def _for_all(demand: Demand, amounts: Amounts, what: str) -> Tensor:
    values = per_product(demand, amounts, torch.nan)
    if missing := values.isnan().nonzero()[:, 0].tolist():
        raise InputError(f"The {what} of product {listing(demand.products[column] for column in missing)} is missing.")
    return values
