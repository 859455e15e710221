"""Each cluster's part in the information that individual choices hold. Any two choices count as independent here."""

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.leverage import MANY_CLUSTERS, MOST_NUMBERS, Leverage, Reliability, by_cluster
from torchproxy.estimation.parameter_map import ParameterMap, effect_names, own_names
from torchproxy.models.choices.directions import Directions
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.nested import likelihood_along
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.selector import RuleSelector

_MOST_WORK = 1e11
"""Multiplications that take a few seconds."""

_MOST_OFFERS = 2**26


class ClusteredChoices:
    """Choices in the order of their clusters, with those that are alike within a cluster taken once.

    Attributes:
        sizes: ``[G]``, each cluster's total weight.
    """

    def __init__(self, batch: ChoiceBatch, clusters: Tensor) -> None:
        distinct = batch.replace(person=clusters[batch.person]).distinct(by_person=True)
        self._clusters, order = distinct.rows.person.sort(stable=True)
        self._batch = distinct.rows.replace(weight=distinct.group.bincount(batch.weight)).separately().rows(order)
        self.sizes = self._clusters.bincount(self._batch.weight)

    @classmethod
    def of(cls, batch: ChoiceBatch, clusters: Tensor | None, size: int) -> "ClusteredChoices | None":
        """None if the clusters are simply many people, or too many to follow through ``size`` parameters."""
        if clusters is None:
            return None
        sizes = clusters[batch.person].bincount(batch.weight)
        many_people = len(sizes) == len(clusters) and sizes.sum().square() >= MANY_CLUSTERS * sizes.square().sum()
        return None if many_people or len(sizes) < 2 or len(sizes) * size > _MOST_OFFERS else cls(batch, clusters)

    def affords(self, size: int) -> bool:
        """Whether the whole ``information`` can be had for so many parameters."""
        work = len(self._batch) * self._batch.n_options * size**2
        return len(self.sizes) * size**2 <= MOST_NUMBERS and work <= _MOST_WORK

    @torch.no_grad()
    def information(self, system: ChoiceSystem, basis: Tensor) -> Tensor:
        """``[G, p, p]``, along the columns of ``basis``."""
        size = basis.shape[1]
        options = self._batch.n_options
        parts = basis.new_zeros(len(self.sizes), size, size)
        directions = Directions(system, basis)
        start = 0
        for chunk in chunks(system.with_batch(self._batch), 2, options * size // 2):
            likelihood = likelihood_along(chunk.with_batch(chunk.batch.dense()), directions)
            present, clusters = self._clusters[start : start + len(chunk.batch)].unique(return_inverse=True)
            rows = likelihood.weighted_derivatives().flatten(0, 1)
            index = likelihood.index
            parts[present[:, None, None], index[:, None], index] += by_cluster(
                rows, clusters.repeat_interleave(options), len(present)
            )
            start += len(chunk.batch)
        return parts

    def offers(self, markets: int, products: int) -> Tensor:
        """``[G, markets, J]``: the weight of the choices in which each product is on offer."""
        batch = self._batch
        row, option = batch.choice_sets.row, batch.choice_sets.option
        offers = batch.weight.new_zeros(len(self.sizes), markets, batch.n_options)
        return offers.index_put_((self._clusters[row], batch.market[row], option), batch.weight[row], True)[
            ..., :products
        ]

    def leverage(self, parts: Tensor) -> Leverage:
        return Leverage.of(parts, self.sizes, len(self.sizes) / (len(self.sizes) - 1))


@torch.no_grad()
def choice_reliability(fit: Estimates) -> Reliability:
    """Of the standard errors in a fit's table."""
    model = fit.model
    names = fit.parameters.index
    assert isinstance(fit.data, ChoiceData)
    if (clusters := fit.data.person_clusters()) is None:
        return Reliability.usual(len(names))
    batch = fit.data.batch(model)
    if (choices := ClusteredChoices.of(batch, clusters, len(names))) is None:
        return Reliability.usual(len(names))
    if choices.affords(len(names)) and not own_names(model):
        proxies = proxy_tensor(fit.proxies)
        composite = model.composite(proxies)
        nodes = RuleSelector.measure(model.specification, model.integration, batch).nodes(composite, 0)
        basis = ParameterMap.of(model, batch, proxies, list(map(str, fit.proxies)), fit.effect_penalty > 0).basis
        parts = choices.information(ChoiceSystem(model.specification, composite, nodes, batch), basis)
        return choices.leverage(parts).of_parameters()
    effect = torch.from_numpy(pd.Index(effect_names(model)).get_indexer(names))
    parts = choices.sizes[:, None].repeat(1, len(names))
    parts[:, effect >= 0] = choices.offers(*model.effects.shape).flatten(1)[:, effect[effect >= 0]]
    return choices.leverage(parts).of_parameters()
