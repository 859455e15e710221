"""Demand in a fit's markets."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.names import Names
from torchproxy.data.ids import locate
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.inference.estimator import Demands, Part
from torchproxy.inference.space import parameter_names
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.markets.model import BLP
from torchproxy.models.markets.system import MarketSystem

_ROWS_IN_A_MARKET = 16
"""A market stands for this many consumers when a probe is sized."""


class MarketDemands(Demands):
    """``slopes`` has the derivatives of mean utilities that keep the shares, and the entries that they are in."""

    def __init__(
        self, system: MarketSystem, finer: MarketSystem, names: Names, slopes: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self.vector = system.composite.vector()
        self.has_finer = system.rule is not None
        self._system = system
        self._finer = finer
        self._names = names
        self._slopes = slopes

    @classmethod
    @torch.no_grad()
    def at_estimates(cls, fit: Fit) -> "MarketDemands":
        """For the estimates alone. It needs no instruments, and any number of markets will do."""
        model = fit.model
        data = fit.data
        assert isinstance(model, BLP) and isinstance(data, MarketData)
        batch = data.batch(model)
        composite = model.composite(proxy_tensor(fit.proxies))
        batch.guess[batch.offered] = torch.tensor(fit.mean_utilities["delta"].to_numpy())
        selector = RuleSelector.measure(model.specification, model.integration, batch)
        finer = system = solved(model.system(batch, composite))
        if system.rule is not None:
            finer = solved(replace(system, rule=selector.finer(composite, model.level, len(system.rule))[1]))
        absorbed = absorbed_attributes(system, Absorber.of(batch, model.absorbed))
        return cls(system, finer, parameter_names(fit, model, batch, composite, selector, absorbed))

    @property
    def rows(self) -> int:
        return len(self._system.batch)

    def within(self, market: Hashable) -> "MarketDemands":
        rows = torch.tensor(locate([market], self._system.batch.markets, "market", "the model"))
        return MarketDemands(self._system.rows(rows), self._finer.rows(rows), self._names, self._slopes)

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

            yield Part(demand, chunk.batch.sizes, torch.arange(len(chunk.batch)))


def absorbed_attributes(system: MarketSystem, absorb: Absorber) -> list[str]:
    """Those that the fixed effects span. Any other has a mean coefficient of zero, since the model gives it none."""
    spec = system.specification
    raw = system.variables[:, :-1, len(spec.variables) : len(spec.variables + spec.attributes)]
    pairs = zip(spec.attributes, absorb(raw).flatten(0, 1).split(1, 1), raw.flatten(0, 1).split(1, 1), strict=False)
    return [name for name, within, whole in pairs if dependent_columns(within, whole)]
