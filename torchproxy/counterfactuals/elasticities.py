"""Responses to a small change in price."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import (
    Counterfactual,
    Labelled,
    by_first_product,
    in_market,
    pair_labels,
    product_labels,
    selected,
)
from torchproxy.counterfactuals.demand import Demand


@dataclass(frozen=True)
class Elasticities(Counterfactual):
    """``(dP_j / dx_k) x_k / P_j``, averaged over the consumers or markets that have both products.

    The labels are ``product`` (j) and ``with_respect_to`` (k).

    Attributes:
        variable: The variable ``x``; by default price.
        products: By default all.
        own: Only own elasticities, labelled by ``product``.
        aggregate: Weight every row by ``P_j``, which gives the elasticity of the aggregate share.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.Elasticities(products=["coffee-1", "coffee-2"], own=True)
        >>> tp.correct(fit, asked).to_frame()[["product", "corrected", "se"]].round(2)
            product  corrected    se
        0  coffee-1      -4.90  0.33
        1  coffee-2      -3.68  0.29
    """

    meaning = "The percentage change in a product's share when a price rises by one percent"

    variable: str | None = None
    products: Sequence[Hashable] | None = None
    own: bool = False
    aggregate: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        columns = selected(demand, self.products)
        names = [demand.products[column] for column in columns]
        available = demand.available[:, columns]
        shares = demand.shares()[:, columns, None]
        slopes = demand.derivatives(demand.price_name(self.variable))[:, columns][:, :, columns]
        values = (
            slopes
            * demand.variable(demand.price_name(self.variable))[:, None, columns]
            / torch.where(available[..., None], shares, 1.0)
        )
        weights = available[..., None] & available[:, None]
        if self.aggregate:  # Buyers of j who were not offered k count too, and do not respond.
            one_row = self.market is not None and demand.system.rows_are_markets
            weights = shares * weights if one_row else shares.expand_as(weights)
        if self.own:
            output = Labelled(values.diagonal(0, 1, 2), product_labels(names), weights.diagonal(0, 1, 2))
        else:
            output = Labelled(
                values.flatten(1), pair_labels(names, names, ["product", "with_respect_to"]), weights.flatten(1)
            )
        return in_market(output, demand, self.market)


@dataclass(frozen=True)
class PriceDiversion(Counterfactual):
    """``-(dP_B / dp_A) / (dP_A / dp_A)``: where the buyers go whom a small rise in ``A``'s price drives away.

    Attributes:
        variable: The price variable; by default the one called price or prices.
        products: The products ``A``; by default all.
        aggregate: Weight each row by ``dP_A / dp_A``, which gives the ratio of aggregate derivatives.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.PriceDiversion(products=["coffee-1"])
        >>> tp.correct(fit, asked).to_frame()[["to_product", "corrected", "se"]].round(2).head(2)
          to_product  corrected    se
        0   coffee-2       0.14  0.02
        1   coffee-3       0.31  0.02
    """

    meaning = "Where the buyers go whom a small rise in a product's price drives away"

    variable: str | None = None
    products: Sequence[Hashable] | None = None
    aggregate: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        columns = selected(demand, self.products)
        options = demand.options
        others = torch.tensor(columns)[:, None] != torch.arange(len(options))
        gained = demand.derivatives(demand.price_name(self.variable), outside=True)[:, :, columns].mT * others
        defined = demand.available[:, columns] & (demand.system.available.sum(1, keepdim=True) > 1)
        lost = gained.sum(2)
        values = (gained / torch.where(defined, lost, 1.0)[..., None])[:, others]
        weights = (lost * defined if self.aggregate else defined).repeat_interleave(len(options) - 1, 1)
        labels = pair_labels([options[column] for column in columns], options, ["from_product", "to_product"])
        return in_market(Labelled(values, labels[others.flatten().numpy()], weights), demand, self.market)

    def distributions(self, labels: pd.Index) -> Tensor:
        return by_first_product(labels)
