"""Demand in a fit's markets."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.names import Names
from torchproxy.data.markets import MarketData
from torchproxy.data.products import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.inference.expansion import Demands, Part
from torchproxy.inference.space import parameter_names
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.spreads import Spreads

_ROWS_IN_A_MARKET = 16
"""A market stands for this many consumers when a probe is sized."""


class MarketDemands(Demands):
    """``slopes`` has the derivatives of mean utilities that keep the shares, and the entries that they are in."""

    def __init__(
        self, system: MarketSystem, finer: MarketSystem, names: Names, slopes: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self.vector = system.composite.vector()
        self._system, self._finer, self._names, self._slopes = system, finer, names, slopes

    @classmethod
    @torch.no_grad()
    def at_estimates(cls, fit: Fit) -> "MarketDemands":
        """For the estimates alone. It needs no instruments, and any number of markets will do."""
        model, data = fit.model, fit.data
        assert isinstance(model, BLP) and isinstance(data, MarketData)
        batch, composite = data.batch(model), model.composite(proxy_tensor(fit.proxies))
        batch.guess[batch.offered] = torch.tensor(fit.mean_utilities["delta"].to_numpy())
        spreads = Spreads.measure(model.specification, model.integration, batch)
        finer = system = solved(model.system(batch, composite))
        if system.rule is not None:
            finer = solved(replace(system, rule=spreads.finer(composite, model.level, len(system.rule))[1]))
        return cls(system, finer, parameter_names(fit, model, batch, composite, spreads))

    def parts(self, values: int) -> Iterator[Part]:
        return self._parts(self._system)

    def probe(self, finer: bool, rows: int) -> Iterator[Part]:
        system = self._finer if finer else self._system
        every = -(-len(system.batch) * _ROWS_IN_A_MARKET // max(rows, _ROWS_IN_A_MARKET))
        return self._parts(system.rows(slice(None, None, every)))

    def _parts(self, system: MarketSystem) -> Iterator[Part]:
        for chunk in system.chunks():

            def demand(vector: Tensor, chunk: MarketSystem = chunk) -> Demand:
                delta = chunk.delta
                if self._slopes is not None:
                    slopes, entries = self._slopes
                    delta = delta + slopes[chunk.batch.row] @ (vector - self.vector)[entries]
                return Demand(replace(chunk, composite=chunk.composite.like(vector), delta=delta), self._names)

            yield Part(demand, torch.ones_like(chunk.delta[:, 0]), torch.arange(len(chunk.batch)))
