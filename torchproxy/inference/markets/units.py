"""Which parts of market data are independent of each other, for the correction and its diagnostics."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.estimation.covariance import cluster_sums


@dataclass(frozen=True, eq=False)
class Units:
    """Moments are weighted by market, or by row if markets are ``few``. Their variance follows clusters or markets."""

    batch: MarketBatch
    few: bool

    @cached_property
    def market_clusters(self) -> Tensor | None:
        """``[N]``: each market's cluster, if the data has clusters and no market is in two."""
        clusters = self.batch.clusters
        offered = self.batch.offered
        if clusters is None:
            return None
        by_market = clusters.gather(1, offered.int().argmax(1, keepdim=True))
        return by_market[:, 0] if ((clusters == by_market) | ~offered).all() else None

    @property
    def are_rows(self) -> bool:
        """Whether there is one market and no clusters, so that rows have to count as independent."""
        return self.batch.clusters is None and len(self.batch) == 1

    @property
    def are_whole_markets(self) -> bool:
        """Whether a counterfactual's own variation between markets can be added to their moments."""
        return self.market_clusters is not None or (self.batch.clusters is None and not self.are_rows)

    def __len__(self) -> int:
        if self.batch.clusters is not None:
            return int(self.batch.clusters.max()) + 1
        return int(self.batch.offered.sum()) if self.are_rows else len(self.batch)

    @property
    def of_rows(self) -> Tensor:
        """``[N, J]``: each row's independent unit."""
        return (self.batch.offered.cumsum(1) - 1).clamp(min=0) if self.are_rows else self.batch.units

    def for_weighting(self, by_row: Tensor) -> Tensor:
        """``[N, J, L]`` to a row for each market, or each row."""
        return by_row[self.batch.offered] if self.few else by_row.sum(1)

    def independent(self, by_row: Tensor) -> Tensor:
        """``[N, J, L]`` to a row for each independent unit."""
        offered = self.batch.offered
        return by_row.new_zeros(len(self), by_row.shape[2]).index_add_(0, self.of_rows[offered], by_row[offered])

    def of_markets(self, by_market: Tensor) -> Tensor:
        """``[N, V]`` to a row for each unit. If units divide markets, the markets follow them as units of their own."""
        if not self.are_whole_markets:
            return torch.cat([by_market.new_zeros(len(self), by_market.shape[1]), by_market])
        clusters = self.batch.row if self.market_clusters is None else self.market_clusters
        return by_market.new_zeros(len(self), by_market.shape[1]).index_add_(0, clusters, by_market)

    def covariance_factor(self, by_row: Tensor) -> Tensor:
        """Rows whose squares add up to the variance of the total."""
        return cluster_sums(self.independent(by_row), torch.arange(len(self)))
