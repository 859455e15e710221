"""A fit to individual choices as a point in the composite parameter's space, and demand there."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.checks import require_lognormal_signs
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.result import Fit
from torchproxy.inference.expansion import Blocks, Demands, Part
from torchproxy.inference.identified import lift_collapsed
from torchproxy.inference.space import parameter_names
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import FINEST_LEVEL, LOW_RANK, NARROW
from torchproxy.models.integration.spreads import Spreads

_PRODUCTS_IN_A_PASS = 10
_BLOCK_VALUES = 2**22


class ChoiceDemands(Demands):
    """Holds no reference to the fit, so that it can be kept for as long as the fit lives.

    Attributes:
        system, finer: Demand under the rules at ``level`` and ``finer_level``. A sparse batch stays sparse.
        clusters: Each person's cluster, or None if people are independent and have equal weights.
    """

    @torch.no_grad()
    def __init__(self, fit: Fit) -> None:
        model = fit.model
        data = fit.data
        assert isinstance(model, MixedLogit) and isinstance(data, ChoiceData)
        require_standard(fit, "A counterfactual")
        self.model = model
        self._batch = batch = data.batch(model)
        self._distinct = None if batch.shared is None else batch.rows(batch.first).distinct()
        proxies = proxy_tensor(fit.proxies)
        self.spreads = Spreads.measure(model.specification, model.integration, self._batch)
        require_lognormal_signs(self.spreads, model.composite(proxies))
        self._composite = lift_collapsed(self.spreads, model.composite(proxies), proxies)
        self.vector = self._composite.vector()
        # Each spare proxy of a high rank would double a mirrored rule.
        self._mirrored = sum(spread < NARROW for spread in self.spreads.sharpened(self._composite)[1]) <= LOW_RANK
        absorbed = model.specification.attributes if model.has_product_effects or model.rank else ()
        self.names = parameter_names(fit, model, self._batch, self._composite, self.spreads, absorbed)
        self.clusters = data.person_clusters()
        self.units = data.people
        self.sample_size = data.n_clusters or data.n_people
        usual = model.integration.first_level
        raised = model.level < usual and not model.integration.by_estimates and self._affordable(usual)
        self._set_level(usual if raised else model.level)

    def refined(self) -> "ChoiceDemands | None":
        """The same under a finer rule, if one is allowed."""
        level = next(filter(self._affordable, range(self.finer_level, self.level, -1)), None)
        return None if level is None or self.spreads.integration.fixed else self._at(level)

    def coarse(self) -> "ChoiceDemands":
        """With few Sobol points to begin with. A fit needs many for each person's likelihood, and a mean does not."""
        coarser = self.spreads.integration.by_estimates and self.system.nodes.simulated and self.level > 1
        return self._at(1) if coarser else self

    def merged(self) -> "ChoiceDemands":
        """The same means, from one row for all the first choices that share a set, a market and demographics."""
        if self._distinct is None:
            return self
        other = copy.copy(self)
        other.system = self.system.facing(self._distinct.rows)
        other.finer = self.finer.facing(self._distinct.rows)
        other.work = self.work * len(self._distinct.rows) / len(self._batch)
        return other

    def by_unit(self, blocks: Blocks) -> Blocks:
        distinct = self._distinct
        if distinct is None or self.system.batch is not distinct.rows:
            return blocks
        batch = first_choices(self.system.facing(self._batch)).batch
        part = (batch.weight / distinct.rows.weight[distinct.group]).numpy()
        shares = csr_array((part, (batch.person.numpy(), distinct.group.numpy())))

        def by_person() -> Iterator[Tensor]:
            rows = torch.cat(list(blocks())).numpy()
            step = max(_BLOCK_VALUES // rows.shape[1], 1)
            for start in range(0, batch.n_people, step):
                yield torch.from_numpy(shares[start : start + step] @ rows)

        return by_person

    def parts(self, values: int) -> Iterator[Part]:
        return self._parts(self.system, values)

    def probe(self, finer: bool, rows: int) -> Iterator[Part]:
        system = self.finer if finer else self.system
        return self._parts(system.facing(system.batch.thinned(rows)), 1)

    def popularity(self) -> Tensor:
        batch = self._batch
        return batch.chosen.bincount(batch.weight * batch.first, batch.n_options)[: len(self.model.products)]

    @cached_property
    def exposure(self) -> Tensor:
        """``[P]`` weights that keep anyone from counting for more than a person with the median number of choices."""
        choices = self._batch.person[self._batch.first].bincount().double()
        return (choices.median() / choices).clamp(max=1)

    def _at(self, level: int) -> "ChoiceDemands":
        other = copy.copy(self)
        other._set_level(level)
        return other

    def _set_level(self, level: int) -> None:
        nodes = self.spreads.nodes(self._composite, level, self._mirrored)
        self.level = level
        self.system = ChoiceSystem(self.model.specification, self._composite, nodes, self._batch)
        self.finer_level, finer = self.spreads.finer(self._composite, level, len(nodes), self._mirrored)
        self.finer = replace(self.system, nodes=finer)
        self.work = _PRODUCTS_IN_A_PASS * len(self._batch) * self._batch.n_options * len(nodes)

    def _affordable(self, level: int) -> bool:
        most = self.spreads.integration.max_nodes
        return level <= FINEST_LEVEL and len(self.spreads.nodes(self._composite, level, self._mirrored)) <= most

    def _parts(self, system: ChoiceSystem, values: int) -> Iterator[Part]:
        for chunk in chunks(first_choices(system), 2, values):
            dense = chunk.facing(chunk.batch.dense())

            def demand(vector: Tensor, chunk: ChoiceSystem = dense) -> Demand:
                return Demand(replace(chunk, composite=chunk.composite.like(vector)), self.names)

            yield Part(demand, chunk.batch.weight, chunk.batch.person)


def first_choices(system: ChoiceSystem) -> ChoiceSystem:
    return system if system.batch.first.all() else system.rows(system.batch.first)
