"""The correction for individual choices (the paper's Case 2).

With sums over all options, ``H = sum_i sum_j dP_ij dP_ij' / P_ij`` and ``S = sum_i dP_iy / P_iy``. Then
``corrected = naive + k' H^-1 S`` and its variance is ``var(k_i) / n + k' H^-1 k``, for the counterfactual's
mean gradient ``k``. No per-consumer inverse is needed, and ``H`` and ``S`` serve every counterfactual.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.data.choices import ChoiceData
from torchproxy.data.products import proxy_tensor
from torchproxy.errors import IdentificationError
from torchproxy.estimation.choices.checks import require_lognormal_signs
from torchproxy.estimation.choices.objective import evaluate
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.covariance import cluster_sums
from torchproxy.estimation.result import Fit
from torchproxy.inference.choices.variance import choice_variance_score
from torchproxy.inference.expansion import Adjustment, Blocks, Expansion, Part, VarianceScore
from torchproxy.inference.identified import lift_collapsed, whiten
from torchproxy.inference.space import entry_names, identified_directions, parameter_names
from torchproxy.models.choices.centred import CentredSystem, likelihood_system
from torchproxy.models.choices.counts import CountedTerm
from torchproxy.models.choices.directions import Directions
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration import FINEST_LEVEL, USUAL_TOLERANCE
from torchproxy.models.spreads import Spreads


class ChoiceExpansion(Expansion):
    """Also holds ``system`` at the estimates, and ``scores [P, basis]``, each person's weighted score."""

    @torch.no_grad()
    def __init__(self, fit: Fit, level: int | None = None) -> None:
        model, data = fit.model, fit.data
        assert isinstance(model, MixedLogit) and isinstance(data, ChoiceData)
        model.check_exact_size("The correction, like the diagnostics,")
        require_standard(fit, "The correction")
        batch, proxies = data.batch(model).dense(), proxy_tensor(fit.proxies)
        self._fit, self._spreads = (replace(fit), Spreads.measure(model.specification, model.integration, batch))
        require_lognormal_signs(self._spreads, model.composite(proxies))
        self._composite = lift_collapsed(self._spreads, model.composite(proxies), proxies)
        self._level = model.level if level is None else level
        usual = model.integration.first_level
        if self._level < usual and not model.integration.by_estimates and self._affordable(usual):
            self._level = usual
        nodes = self._spreads.nodes(self._composite, self._level)
        self.system = ChoiceSystem(model.specification, self._composite, nodes, batch)
        self._finer_level, finer = self._spreads.finer(self._composite, self._level, len(nodes))
        self._finer = replace(self.system, nodes=finer)
        self.vector, self.simulated = self._composite.vector(), nodes.simulated
        self.clusters, self.units = data.person_clusters(), data.people
        self.sample_size = data.n_clusters or data.n_people
        self.names = parameter_names(fit, model, batch, self._composite, self._spreads)
        self.raw_basis, self.flats = identified_directions(model, batch, self._composite, self._spreads)
        information, self.scores = _information_and_scores(self.system, self.raw_basis)
        counted = None if batch.counts is None else CountedTerm(self.system, Directions(self.system, self.raw_basis))
        information = information if counted is None else information + counted.information()
        own = likelihood_system(self.system, self._spreads, self._level)
        if isinstance(own, CentredSystem):  # The information needs two digits, and the score needs more.
            scores = evaluate(own, self.raw_basis, scores=True).scores
            assert scores is not None
            self.scores = scores * batch.person_weight[:, None]
        self.simulated |= own.nodes.simulated
        checked = likelihood_system(self.system, self._spreads, self._finer_level)
        self.whitening = whiten(self.raw_basis, information, entry_names(model))
        for block in self.scores.split(4096):
            block.copy_(block @ self.whitening)
        self.basis, self.score = self.raw_basis @ self.whitening, self.scores.sum(0)
        self._counted_scores = self.scores[:0]
        if counted is not None:
            self.score = self.score + counted.gradient @ self.whitening
            self._counted_scores = counted.scores() @ self.whitening
            names = [f"counted second choice {index + 1}" for index in range(len(self._counted_scores))]
            self.units = self.units.append(pd.Index(names, name=self.units.name))
        self.score_error = evaluate(checked, self.raw_basis).gradient @ self.whitening - self.score

    def holds(self) -> bool:
        by_sample = (self._spreads.integration.tolerance or USUAL_TOLERANCE) * math.sqrt(len(self.units))
        if self._spreads.integration.by_estimates:
            by_sample = max(by_sample, 0.02 * math.sqrt(len(self.score)))
        rough = self.simulated or self._spreads.integration.loose
        allowed = 0.1 * math.sqrt(len(self.score)) if rough else max(0.02, by_sample)
        return float(self.score_error.norm()) <= allowed

    def refined(self) -> "ChoiceExpansion | None":
        level = next(filter(self._affordable, range(self._finer_level, self._level, -1)), None)
        return None if level is None or self._spreads.integration.fixed else ChoiceExpansion(self._fit, level)

    def parts(self, values: int) -> Iterator[Part]:
        return self._parts(self.system, values)

    def probe(self, finer: bool, rows: int) -> Iterator[Part]:
        system = self._finer if finer else self.system
        return self._parts(replace(system, batch=system.batch.thinned(rows)), 1)

    def directions(self) -> Directions:
        return self._directions

    def adjust(self, gradient: Tensor, deviations: Blocks) -> Adjustment:
        scores, clusters, mean = self.scores, self.clusters, self.scores.mean(0)

        def influence() -> Iterator[Tensor]:
            start = 0
            for block in deviations():
                yield block + (scores[start : start + len(block)] - mean) @ gradient.T
                start += len(block)
            if len(self._counted_scores):
                yield (self._counted_scores - self._counted_scores.mean(0)) @ gradient.T

        def root() -> Iterator[Tensor]:
            if clusters is None:
                yield from deviations()
                yield gradient.T
            else:
                yield from _by_cluster(influence(), clusters)

        return Adjustment(gradient @ self.score, influence, root)

    def neglected_variance(self, attributes: Tensor) -> VarianceScore:
        return choice_variance_score(
            self.system, attributes, self.raw_basis, self.whitening, self.scores, self.clusters
        )

    def lm1(self) -> float:
        if self.clusters is None:
            return float(self.score @ self.score)
        sums = cluster_sums(self.scores, self.clusters)
        if len(sums) <= len(self.score):
            raise IdentificationError(
                f"LM1 with clustered data needs more clusters ({len(sums)}) than there are directions in the "
                f"composite parameter ({len(self.score)}). Cluster more finely, or lower the rank."
            )
        return float(self.score @ torch.linalg.solve(sums.T @ sums, self.score))

    @cached_property
    def _directions(self) -> Directions:
        return Directions(self.system, self.moves.ne(0).any(1).double().diag())

    def _affordable(self, level: int) -> bool:
        return (
            level <= FINEST_LEVEL
            and len(self._spreads.nodes(self._composite, level)) <= self._spreads.integration.max_nodes
        )

    def _parts(self, system: ChoiceSystem, values: int) -> Iterator[Part]:
        if not system.batch.first.all():
            system = replace(system, batch=system.batch.rows(system.batch.first))
        for chunk in chunks(system, 2, values):

            def demand(vector: Tensor, chunk: ChoiceSystem = chunk) -> Demand:
                return Demand(replace(chunk, composite=chunk.composite.like(vector)), self.names)

            yield Part(demand, chunk.batch.weight, chunk.batch.person)


def _information_and_scores(system: ChoiceSystem, basis: Tensor) -> tuple[Tensor, Tensor]:
    directions, size = Directions(system, basis), basis.shape[1]
    information, scores, start = basis.new_zeros(size, size), basis.new_zeros(system.batch.n_people, size), 0
    options = system.available.shape[1]
    for part in chunks(system, size // 2 if system.batch.repeated else 2, options * size // 2):
        likelihood, batch = Likelihood(part, directions), part.batch
        index = likelihood.index
        rows = likelihood.weighted_derivatives().flatten(0, 1)
        information[index[:, None], index] += rows.T @ rows
        scores[start : start + batch.n_people, index] = likelihood.scores * batch.person_weight[:, None]
        start += batch.n_people
    return information, scores


def _by_cluster(blocks: Iterator[Tensor], clusters: Tensor) -> Iterator[Tensor]:
    """``cluster_sums`` of a tall matrix whose columns sum to zero, block by block if each row is a cluster."""
    count = int(clusters.max()) + 1
    if count == len(clusters):
        yield from (block * math.sqrt(count / (count - 1)) for block in blocks)
        return
    sums, start = None, 0
    for block in blocks:
        sums = block.new_zeros(count, block.shape[1]) if sums is None else sums
        sums.index_add_(0, clusters[start : start + len(block)], block)
        start += len(block)
    assert sums is not None
    yield cluster_sums(sums, torch.arange(count))
