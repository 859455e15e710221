"""Our extensions of the paper's estimator: the score of pairs of choices for panels, and a ridge for large catalogues.

Any score with a mean of zero serves the paper's argument, if ``H`` is minus its expected derivative. For the pairwise
likelihood that is the weighted sum of the pairs' informations. It is estimated by the outer products of the scores of
choices drawn from the model, which unlike the observed ones' are independent of ``S``. With one choice a person, the
score is the paper's.
"""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.denominators import Denominators
from torchproxy.inference.choices.drawn import choosing_again, random_pairs
from torchproxy.inference.choices.estimator import ChoiceEstimator
from torchproxy.inference.choices.scores import PairScores
from torchproxy.inference.choices.variance import require_unexplained
from torchproxy.inference.estimator import VarianceScore
from torchproxy.inference.rows import Rows
from torchproxy.inference.solvers import Ridged, Solver, Whitened
from torchproxy.inference.space import identified_count
from torchproxy.limits import check_limit
from torchproxy.models.choices.system import ChoiceSystem

RIDGE = 1.0
"""One over the prior variance of the error in an effect or a loading, in units of utility."""

STRONG_TASTE = 0.3
"""Demand depends on products of loadings. So a taste that moves utility by less than this gets a ridge that is weaker
in proportion to its variance, and like the paper's correction this one can bring back a taste that has collapsed."""

_PAIRS_PER_PARAMETER = 50
_FEWEST_PAIRS = 30_000
_RAREST_DRAWS = 100
_STORED_NUMBERS = 2**24
_DRAWN_WORK = 2**30
"""Pairs are drawn for the first three, the last being of the least chosen option. But rounds after the first stop at
this many numbers in the scores, or entries times nodes."""

_CHOICES_IN_A_SET = 20
_FEW_PARAMETERS = 2000
_SHARED_GAIN = 4
"""Denominators are shared among so many choices, or with many parameters if that takes a quarter of the room."""

_SHARED_NUMBERS = 2**27
_TRACE_NUMBERS = 4000
_SCORE_ERROR = 0.1
"""What a finer rule may change, as a part of LM1 or of its dimension."""


class PairwiseEstimator(ChoiceEstimator):
    """Nothing is computed until it is needed."""

    def __init__(self, demands: ChoiceDemands, regularised: bool) -> None:
        self.method = "regularised" if regularised else "pairs"
        super().__init__(demands)
        batch = demands.system.batch
        nodes = len(demands.system.nodes)
        entries = int(batch.set_sizes.sum())
        numbers = entries * (1 + demands.model.rank + len(demands.system.composite.slopes))
        self._shares = batch.shared is not None and (
            len(batch) >= _CHOICES_IN_A_SET * len(batch.distinct(whole=False).rows)
            or (self.size > _FEW_PARAMETERS and numbers > _SHARED_GAIN * len(batch) * nodes)
        )
        if self._shares:
            one_set = batch.shared is not None and len(batch.shared.sets.sizes) == 1
            numbers = len(batch) * nodes // (1 + one_set)
        check_limit("numbers in the scores", numbers, "Use a sample of the people, a lower rank, or tp.naive.")
        affordable = (_SHARED_NUMBERS if self._shares else _STORED_NUMBERS) / numbers
        if not self._shares or self.size <= _FEW_PARAMETERS:
            affordable = min(affordable, _DRAWN_WORK / (entries * nodes))
        self._rounds = max(min(self._wanted_rounds(), round(affordable)), 1)

    @property
    def dim(self) -> int:
        if isinstance(self.solver, Whitened):
            return self.solver.basis.shape[1]
        return identified_count(self.demands.model, self.demands.system.batch, self.demands.system.composite)

    def is_accurate(self) -> bool:
        return bool(self.total_error @ self.score_error <= _SCORE_ERROR * max(float(self.total @ self.score), self.dim))

    def lm1(self) -> float:
        """Scaled so that, in the mean, the score's variance is the information."""
        generator = torch.Generator().manual_seed(1)
        solver = self.solver
        system = self.coarsest._system(self.coarsest.demands.level)
        if self.demands.longest_history == 1:
            return float(self.total @ self.score) / self.design_effect
        implied = self._scores_of(system.with_batch(choosing_again(system, generator)), "drawn histories").rows()
        count = math.ceil(_TRACE_NUMBERS / self.size)
        sums = [
            rows.weighted_sums(torch.randn(rows.height, count, dtype=torch.float64, generator=generator))
            for rows in (implied, self.coarsest._drawn_rows)
        ]
        both = torch.cat(sums, 1)
        variance, information = (both * solver.solve(both, rough=2 * count)).sum(0).view(2, count).sum(1)
        return float(self.total @ self.score * information / variance) / self._cluster_effect

    @cached_property
    def score_test(self) -> tuple[float, float]:
        """LM1 would cost another pass over the data, and with a ridge it has fewer degrees of freedom than directions.

        Satterthwaite's approximation takes the scale and the degrees from the draws of the score's noise.
        """
        products = self.coarsest._score_noise.T @ self.noise
        mean = float(products.diagonal().mean())
        half_variance = float(products[~torch.eye(len(products), dtype=torch.bool)].square().mean())
        half_variance *= 1 + 1 / len(products)  # The mean is itself from those draws.
        return float(self.total @ self.score) * mean / half_variance, mean**2 / half_variance

    def neglected_variance(self, attributes: Tensor) -> VarianceScore:
        """The score's slope is minus its covariance with the other scores, which the drawn pairs give."""
        exposure = self.demands.exposure[:, None]
        drawn, owner = self.coarsest._drawn
        rows = self.coarsest._drawn_rows
        by_pair = drawn.for_variance(attributes) * exposure[owner]
        slope = -self.solver.solve(rows.weighted_sums(by_pair), rough=by_pair.shape[1])
        orthogonal = by_pair + rows.product(slope)
        variance = orthogonal.T @ orthogonal
        require_unexplained(variance, by_pair)
        by_person = self._scores_of(self._system(self.demands.level), "scores").for_variance(attributes) * exposure
        by_person += self.scores.product(slope)
        if (clusters := self.demands.clusters) is not None:
            by_person = by_person.new_zeros(int(clusters.max()) + 1, len(variance)).index_add_(0, clusters, by_person)
        observed = by_person.T @ by_person
        # Pairs overlap, so the score is scaled until its variance is its slope, as a likelihood's is.
        scale = 1.0 if self.demands.longest_history == 1 else float(variance.trace() / observed.trace())
        left_over = 0.0 if self.solver.ridge is None else (slope.T * self.solver.ridge) @ slope
        return VarianceScore(
            scale * by_person.sum(0), scale * variance + scale**2 * left_over, scale**2 * (observed + left_over)
        )

    def _clusters(self) -> Tensor:
        """A sandwich holds for the ``H`` that was drawn, whatever its noise."""
        clusters = self.demands.clusters
        return torch.arange(len(self.units)) if clusters is None else clusters

    def _solver(self) -> Solver:
        if self.method == "pairs":
            return self._without_ridge(self._drawn_rows.gram())
        composite = self.demands.system.composite
        ridge = RIDGE / self.entry_units.square()
        by_block = composite.like(ridge)
        for block, sizes in zip((by_block.scales, by_block.loadings), self.demands.taste_sizes, strict=True):
            block.mul_((sizes / STRONG_TASTE).clamp(max=1).square())
        return Ridged(self._drawn_rows, ridge[self.free])

    def _scores(self) -> Rows:
        return self._scores_of(self._system(self.demands.level), "scores").rows()

    def _summed_scores(self, level: int) -> Tensor:
        return self._scores_of(self._system(level), "scores under a finer rule").rows(summed=True).total()

    def _system(self, level: int) -> ChoiceSystem:
        nodes = self.demands.nodes(level)
        return replace(self.demands.system, nodes=nodes.in_float32() if self.method == "regularised" else nodes)

    def _scores_of(self, system: ChoiceSystem, name: str) -> PairScores:
        return PairScores(system, self.free, Denominators(system, self.entry_units) if self._shares else None, name)

    def _wanted_rounds(self) -> int:
        batch = self.demands.system.batch
        pairs = int((-(-batch.person[batch.first].bincount() // 2)).sum())
        rarest = int((batch.market * batch.n_options + batch.chosen).unique(return_counts=True)[1].min())
        return math.ceil(max(max(_PAIRS_PER_PARAMETER * self.size, _FEWEST_PAIRS) / pairs, _RAREST_DRAWS / rarest))

    @cached_property
    def _drawn(self) -> tuple[PairScores, Tensor]:
        """Drawn pairs with the roots of their weights, and whose each is."""
        generator = torch.Generator().manual_seed(0)
        fewer_nodes = self.demands.selector.integration.by_estimates and not self.simulated
        system = self._system(self.demands.level - fewer_nodes)
        pairs, owner = random_pairs(system.batch, self._rounds, generator)
        pairs = choosing_again(system.with_batch(pairs.replace(weight=pairs.weight.sqrt())), generator)
        return self._scores_of(system.with_batch(pairs), "drawn pairs"), owner

    @cached_property
    def _drawn_rows(self) -> Rows:
        """Their outer products sum to ``H``."""
        return self._drawn[0].rows()
