"""The paper's estimator for individual choices (its Case 2), with the score of each person's whole history.

With sums over all options, ``H = sum_i sum_j dP_ij dP_ij' / P_ij`` and ``S = sum_i dP_iy / P_iy``. No per-consumer
inverse is needed, and ``H`` and ``S`` serve every counterfactual.
"""

import math
from dataclasses import replace

import pandas as pd
import torch
from torch import Tensor

from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.estimator import ChoiceEstimator
from torchproxy.inference.choices.variance import choice_variance_score
from torchproxy.inference.estimator import VarianceScore
from torchproxy.inference.identified import embed
from torchproxy.inference.rows import Block, StoredRows
from torchproxy.inference.solvers import Whitened
from torchproxy.models.choices.adaptive import AdaptiveSystem, likelihood_system
from torchproxy.models.choices.counts import CountedTerm
from torchproxy.models.choices.directions import Directions
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.nested import likelihood_along
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import USUAL_TOLERANCE
from torchproxy.progress import tracked

_SCORE_ERROR = 0.02
_ROUGH_SCORE_ERROR = 0.1
"""What a finer rule may change in the score, in standard errors."""

_PANEL_COST = 4
"""A panel's terms are mostly elementwise, and so slower."""


class HistoryEstimator(ChoiceEstimator):
    solver: Whitened

    @torch.no_grad()
    def __init__(self, demands: ChoiceDemands) -> None:
        super().__init__(demands)
        self._batch = demands.system.batch.dense()
        self._entries = embed(len(self.vector), self.free)
        self._directions = Directions(self.system, self._entries)
        self._information, people = _information_and_scores(self.system, self._directions)
        counted = self._counted(self.system)
        if counted is not None:
            self._information += counted.information()
            names = [f"counted second choice {index + 1}" for index in range(len(counted.scores()))]
            self.units = self.units.append(pd.Index(names, name=self.units.name))
        likelihood = likelihood_system(self.system, demands.selector, demands.level)
        self.simulated = self.simulated or likelihood.nodes.simulated
        self.solver = self._solver()
        if not isinstance(likelihood, AdaptiveSystem):  # People's own nodes give the score more digits.
            self.scores = StoredRows([people] if counted is None else [people, counted.scores()])

    @property
    def system(self) -> ChoiceSystem:
        return self.demands.system.with_batch(self._batch)

    @property
    def dim(self) -> int:
        return self.solver.basis.shape[1]

    def directions(self) -> Directions | None:
        return self._directions if self.demands.model.specification.nests is None else None

    def is_accurate(self) -> bool:
        integration = self.demands.selector.integration
        allowed = max(_SCORE_ERROR, (integration.tolerance or USUAL_TOLERANCE) * math.sqrt(len(self.units)))
        if self.simulated or integration.loose:
            allowed = _ROUGH_SCORE_ERROR * math.sqrt(self.dim)
        elif integration.by_estimates:
            allowed = max(allowed, _SCORE_ERROR * math.sqrt(self.dim))
        return float(self.total_error @ self.score_error) <= allowed**2

    def lm1(self) -> float:
        return float(self.total @ self.score) / self.design_effect

    def neglected_variance(self, attributes: Tensor) -> VarianceScore:
        return choice_variance_score(
            self.system, attributes, self._entries, self.solver.basis, self.scores, self.demands
        )

    def _solver(self) -> Whitened:
        return self._without_ridge(self._information)

    def _scores(self) -> StoredRows:
        return self._scores_at(self.demands.level, summed=False)

    def _summed_scores(self, level: int) -> Tensor:
        return self._scores_at(level, summed=True).total()

    @torch.no_grad()
    def _scores_at(self, level: int, summed: bool) -> StoredRows:
        system = likelihood_system(self.system, self.demands.selector, level)
        directions = Directions(system.sample(), self._entries)
        blocks: list[Block] = []
        for part in tracked("scores", chunks(system), len(self._batch), lambda part: len(part.batch)):
            rows = _person_scores(likelihood_along(part, directions), self.size)
            blocks.append(rows.sum(0, keepdim=True) if summed else rows)
        shared = replace(self.system, nodes=self.demands.nodes(level))
        counted = self._counted(shared)
        return StoredRows(blocks if counted is None else [*blocks, counted.scores()])

    def _counted(self, system: ChoiceSystem) -> CountedTerm | None:
        return None if self._batch.counts is None else CountedTerm(system, Directions(system, self._entries))


def history_work(demands: ChoiceDemands) -> float:
    """About how many multiplications the paper's ``H`` takes."""
    batch = demands.system.batch
    size = len(demands.vector)
    nodes = len(demands.system.nodes)
    per_cell = batch.n_options * (demands.model.rank + 1) * nodes + size**2
    if batch.repeated:
        per_cell += _PANEL_COST * size * nodes
    return len(batch) * batch.n_options * per_cell


def _information_and_scores(system: ChoiceSystem, directions: Directions) -> tuple[Tensor, Tensor]:
    size = directions.size
    information = torch.zeros(size, size, dtype=torch.float64)
    scores = information.new_empty(system.batch.n_people, size)
    start = 0
    parts = chunks(system, size // 2 if system.batch.repeated else 2, system.batch.n_options * size // 2)
    for part in tracked("information", parts, len(system.batch), lambda part: len(part.batch)):
        likelihood = likelihood_along(part, directions)
        index = likelihood.index
        rows = likelihood.weighted_derivatives().flatten(0, 1)
        information[index[:, None], index] += rows.T @ rows
        scores[start : start + part.batch.n_people] = _person_scores(likelihood, size)
        start += part.batch.n_people
    return information, scores


def _person_scores(likelihood: Likelihood, size: int) -> Tensor:
    weighted = likelihood.scores * likelihood.batch.person_weight[:, None]
    return weighted.new_zeros(len(weighted), size).index_copy_(1, likelihood.index, weighted)
