"""The correction for individual choices (the paper's Case 2).

With sums over all options, ``H = sum_i sum_j dP_ij dP_ij' / P_ij`` and ``S = sum_i dP_iy / P_iy``. Then
``corrected = naive + k' H^-1 S`` and its variance is ``var(k_i) / n + k' H^-1 k``, for the counterfactual's
mean gradient ``k``. No per-consumer inverse is needed, and ``H`` and ``S`` serve every counterfactual.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchproxy.estimation.choices.objective import evaluate
from torchproxy.inference.choices.clusters import by_cluster, design_effect
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.variance import choice_variance_score
from torchproxy.inference.expansion import Adjustment, Blocks, VarianceScore, WhitenedExpansion
from torchproxy.inference.identified import whiten
from torchproxy.inference.space import entry_names, identified_directions
from torchproxy.models.choices.centred import CentredSystem, likelihood_system
from torchproxy.models.choices.counts import CountedTerm
from torchproxy.models.choices.directions import Directions
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import USUAL_TOLERANCE

_SCORE_ERROR = 0.02
_ROUGH_SCORE_ERROR = 0.1
"""What a finer rule may change in the score, in standard errors."""

_BLOCK_ROWS = 4096
"""Scores are whitened in place, this many at a time, so that no second copy of them is held."""


class ChoiceExpansion(WhitenedExpansion):
    """Also holds ``system`` at the estimates, and ``scores [P, basis]``, each person's weighted score."""

    demands: ChoiceDemands

    @torch.no_grad()
    def __init__(self, demands: ChoiceDemands) -> None:
        model = demands.model
        spreads = demands.spreads
        batch = demands.system.batch.dense()
        self.demands = demands
        self.system = demands.system.facing(batch)
        self.units = demands.units
        self.sample_size = demands.sample_size
        self.raw_basis, self.flats = identified_directions(model, batch, self.system.composite, spreads)
        information, self.scores = _information_and_scores(self.system, self.raw_basis)
        counted = None if batch.counts is None else CountedTerm(self.system, Directions(self.system, self.raw_basis))
        information = information if counted is None else information + counted.information()
        self.whitening = whiten(self.raw_basis, information, entry_names(model))
        own = likelihood_system(self.system, spreads, demands.level)
        if isinstance(own, CentredSystem):  # The information needs two digits, and the score needs more.
            scores = evaluate(own, self.raw_basis, scores=True).scores
            assert scores is not None
            self.scores = scores * batch.person_weight[:, None]
        self.simulated = self.system.nodes.simulated or own.nodes.simulated
        for block in self.scores.split(_BLOCK_ROWS):
            block.copy_(block @ self.whitening)
        self.basis = self.raw_basis @ self.whitening
        self.score = self.scores.sum(0)
        self._counted_scores = self.scores[:0]
        if counted is not None:
            self.score = self.score + counted.gradient @ self.whitening
            self._counted_scores = counted.scores() @ self.whitening
            names = [f"counted second choice {index + 1}" for index in range(len(self._counted_scores))]
            self.units = self.units.append(pd.Index(names, name=self.units.name))
        finer = likelihood_system(self.system, spreads, demands.finer_level)
        self.score_error = evaluate(finer, self.raw_basis).gradient @ self.whitening - self.score

    def holds(self) -> bool:
        integration = self.demands.spreads.integration
        allowed = max(_SCORE_ERROR, (integration.tolerance or USUAL_TOLERANCE) * math.sqrt(len(self.units)))
        if self.simulated or integration.loose:
            allowed = _ROUGH_SCORE_ERROR * math.sqrt(self.dim)
        elif integration.by_estimates:
            allowed = max(allowed, _SCORE_ERROR * math.sqrt(self.dim))
        return float(self.score_error.norm()) <= allowed

    def refined(self) -> "ChoiceExpansion | None":
        demands = self.demands.refined()
        return None if demands is None else ChoiceExpansion(demands)

    def directions(self) -> Directions:
        return self._directions

    def adjust(self, gradient: Tensor, deviations: Blocks) -> Adjustment:
        scores = self.scores
        clusters = self.demands.clusters
        mean = self.scores.mean(0)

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
                yield from by_cluster(influence(), clusters)

        return Adjustment(gradient @ self.score, influence, root, gradient @ self.score_error)

    def neglected_variance(self, attributes: Tensor) -> VarianceScore:
        return choice_variance_score(self.system, attributes, self.raw_basis, self.whitening, self.scores, self.demands)

    def lm1(self) -> float:
        return float(self.score @ self.score) / design_effect(self.demands, self.scores)

    @cached_property
    def _directions(self) -> Directions:
        return Directions(self.system, self.moves.ne(0).any(1).double().diag())


def _information_and_scores(system: ChoiceSystem, basis: Tensor) -> tuple[Tensor, Tensor]:
    directions = Directions(system, basis)
    size = basis.shape[1]
    information = basis.new_zeros(size, size)
    scores = basis.new_zeros(system.batch.n_people, size)
    start = 0
    options = system.available.shape[1]
    for part in chunks(system, size // 2 if system.batch.repeated else 2, options * size // 2):
        likelihood = Likelihood(part, directions)
        batch = part.batch
        index = likelihood.index
        rows = likelihood.weighted_derivatives().flatten(0, 1)
        information[index[:, None], index] += rows.T @ rows
        scores[start : start + batch.n_people, index] = likelihood.scores * batch.person_weight[:, None]
        start += batch.n_people
    return information, scores
