"""A fit to individual choices as a point in the composite parameter's space, and demand there."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.counterfactuals.demand import Demand
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.checks import require_lognormal_signs
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.result import Fit
from torchproxy.inference.centre import composite_of
from torchproxy.inference.estimator import Blocks, Demands, Part
from torchproxy.inference.identified import lift_collapsed
from torchproxy.inference.space import parameter_names
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import FINEST_LEVEL, LOW_RANK, NARROW, USUAL_LEVEL, Nodes, finer_level
from torchproxy.models.integration.selector import RANGE_IN_SD, RuleSelector

_PRODUCTS_IN_A_PASS = 10
_BLOCK_VALUES = 2**22

_PAIR_DRAWS = 512
_PAIR_PRODUCT_NODES = 1024
"""Pairs begin with that many Sobol points, unless a product rule needs no more nodes than this."""

_WEAK_TASTE = 0.1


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
        self.selector = RuleSelector.measure(model.specification, model.integration, self._batch)
        composite = composite_of(fit)
        require_lognormal_signs(self.selector, composite)
        self._composite = lift_collapsed(self.selector, composite, proxies)
        self.vector = self._composite.vector()
        # Each spare proxy of a high rank would double a mirrored rule.
        self._mirrored = sum(spread < NARROW for spread in self.selector.sharpened(self._composite)[1]) <= LOW_RANK
        self._reflected = False
        absorbed = model.specification.attributes if model.has_product_effects or model.rank else ()
        self.names = parameter_names(fit, model, self._batch, self._composite, self.selector, absorbed)
        self.clusters = data.person_clusters()
        self.units = data.people
        self.sample_size = data.n_clusters or data.n_people
        usual = model.integration.first_level
        raised = model.level < usual and not model.integration.by_estimates and self._affordable(usual)
        self._set_level(usual if raised else model.level)

    def refined(self) -> "ChoiceDemands | None":
        """The same under a finer rule, if one is allowed."""
        level = next(filter(self._affordable, range(self.finer_level, self.level, -1)), None)
        return None if level is None else self._at(level)

    def for_pairs(self) -> "ChoiceDemands":
        """Under the fewer nodes that serve pairs of choices. A rule or tolerance that the user gave stays."""
        other = copy.copy(self)
        other.selector = replace(self.selector, choices_per_person=min(self.selector.choices_per_person, 2))
        other._mirrored = False
        other._reflected = True
        integration = self.selector.integration
        if not integration.by_estimates:
            return other._at(self.level)
        for level in (USUAL_LEVEL, USUAL_LEVEL - 1):
            nodes = other.nodes(level)
            if not nodes.simulated and len(nodes) <= min(_PAIR_PRODUCT_NODES, integration.max_nodes):
                return other._at(level)
        other._level_weak_loadings()
        draws = min(_PAIR_DRAWS, integration.max_nodes) >> len(other._weak_tastes)
        draws = max(draws, 4 * nodes.points.shape[1])
        other.selector = replace(other.selector, integration=replace(integration, draws=draws + draws % 2))
        return other._at(USUAL_LEVEL)

    def nodes(self, level: int) -> Nodes:
        nodes = self.selector.nodes(self._composite, level, self._mirrored)
        for tastes in self._weak_tastes if self._reflected and nodes.simulated else ():
            nodes = nodes.reflected(tastes)
        return nodes

    @property
    def taste_sizes(self) -> tuple[Tensor, Tensor]:
        """The typical change in utility from one standard deviation of each taste: for variables, and for proxies."""
        composite = self._composite
        return self.selector.outer(composite) / RANGE_IN_SD, composite.loadings.square().mean(0).sqrt()

    @cached_property
    def longest_history(self) -> int:
        """The most choices that anyone made. A ranking is one."""
        return int(self._batch.person[self._batch.first].bincount().max())

    @property
    def rows(self) -> int:
        return int(self.system.batch.first.sum())

    @property
    def _weak_tastes(self) -> list[Tensor]:
        """Masks of those for variables and of those for proxies, if there are other tastes to reflect them against."""
        by_variable, by_proxy = (sizes < _WEAK_TASTE for sizes in self.taste_sizes)
        masks = (pad(by_variable, (0, len(by_proxy))), pad(by_proxy, (len(by_variable), 0)))
        return [mask for mask in masks if mask.any() and not mask.all()]

    def _level_weak_loadings(self) -> None:
        """Give them all the size of the largest. Otherwise its integration error drowns the others' derivatives."""
        sizes = self.taste_sizes[1]
        factors = (torch.where(sizes < _WEAK_TASTE, sizes, 0.0).max() / sizes).clamp(min=1) if len(sizes) else sizes
        self._composite = replace(self._composite, loadings=self._composite.loadings * factors)
        self.vector = self._composite.vector()

    def merged(self) -> "ChoiceDemands":
        """The same means, from one row for all the first choices that share a set, a market and demographics."""
        if self._distinct is None:
            return self
        other = copy.copy(self)
        other.system = self.system.with_batch(self._distinct.rows)
        other.finer = self.finer.with_batch(self._distinct.rows)
        other.work = self.work * len(self._distinct.rows) / len(self._batch)
        return other

    def by_unit(self, blocks: Blocks) -> Blocks:
        distinct = self._distinct
        if distinct is None or self.system.batch is not distinct.rows:
            return blocks
        batch = first_choices(self.system.with_batch(self._batch)).batch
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
        return self._parts(system.with_batch(system.batch.thinned(rows)), 1)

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
        nodes = self.nodes(level)
        self.level = level
        self.system = ChoiceSystem(self.model.specification, self._composite, nodes, self._batch)
        self.finer_level = finer_level(lambda candidate: len(self.nodes(candidate)), level, len(nodes))
        self.finer = replace(self.system, nodes=self.nodes(self.finer_level))
        self.work = _PRODUCTS_IN_A_PASS * len(self._batch) * self._batch.n_options * len(nodes)

    def _affordable(self, level: int) -> bool:
        most = self.selector.integration.max_nodes
        return level <= FINEST_LEVEL and len(self.nodes(level)) <= most

    def _parts(self, system: ChoiceSystem, values: int) -> Iterator[Part]:
        for chunk in chunks(first_choices(system), 2, values):
            dense = chunk.with_batch(chunk.batch.dense())

            def demand(vector: Tensor, chunk: ChoiceSystem = dense) -> Demand:
                return Demand(replace(chunk, composite=chunk.composite.like(vector)), self.names)

            yield Part(demand, chunk.batch.weight, chunk.batch.person)


def first_choices(system: ChoiceSystem) -> ChoiceSystem:
    return system if system.batch.first.all() else system.rows(system.batch.first)
