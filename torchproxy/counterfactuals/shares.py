"""Shares under changed prices or assortments."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual, Labelled, product_labels, within_market
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario, applied
from torchproxy.errors import InputError


@dataclass(frozen=True)
class Shares(Counterfactual):
    """Each option's mean share, counted as zero where it is not on offer.

    Attributes:
        scenario: What changes; by default nothing.
        change: Give the change from the present shares.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.Shares(tp.Scenario(without=["coffee-6"]))
        >>> tp.correct(fit, asked).to_frame()[["product", "corrected", "se"]].round(2).head(2)
            product  corrected    se
        0  coffee-1       0.16  0.01
        1  coffee-2       0.22  0.01
    """

    meaning = "Each option's share"

    scenario: Scenario | None = None
    change: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        if self.change and self.scenario is None:
            raise InputError("Shares(change=True) needs a scenario.")

        def values(before: Demand) -> Tensor:
            shares = applied(self.scenario, before).shares(outside=True)
            return shares - before.shares(outside=True) if self.change else shares

        return within_market(values, demand, self.market, product_labels(demand.options))

    def distributions(self, labels: pd.Index) -> Tensor | None:
        return None if self.change else torch.zeros(len(labels), dtype=torch.long)
