"""Shares under changed prices or assortments."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual, Labelled, in_market, product_labels, simplex
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.scenario import Scenario
from torchproxy.errors import InputError


@dataclass(frozen=True)
class Shares(Counterfactual):
    """Each option's mean share, counted as zero where it is not on offer.

    Attributes:
        scenario: What changes; by default nothing.
        change: Give the change from the present shares.
        market: Only this market.
    """

    meaning = "Each option's share"

    scenario: Scenario | None = None
    change: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        if self.change and self.scenario is None:
            raise InputError("Shares(change=True) needs a scenario.")
        shares = (demand if self.scenario is None else self.scenario(demand)).shares(outside=True)
        shares = shares - demand.shares(outside=True) if self.change else shares
        return in_market(Labelled(shares, product_labels(demand.options)), demand, self.market)

    def project(self, corrected: Tensor, labels: pd.Index) -> Tensor | None:
        return None if self.change else simplex(corrected)
