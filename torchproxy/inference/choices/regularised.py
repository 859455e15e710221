"""A regularised correction, for catalogues where the paper's ``H`` is too costly to form, or nearly singular.

It is ``naive + k' (H + R)^-1 S``, where ``R`` is a ridge of one in units of utility. ``H`` is the mean outer product
of the scores of choices drawn from the model. Unlike the observed scores' own, that is independent of ``S``. The
ridge leaves a part ``R (H + R)^-1`` of the error uncorrected, and the variance has a term for it. This is an
extension of the paper, whose theory does not cover it.
"""

import copy
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.estimation.layout import offered_products
from torchproxy.inference.choices.clusters import by_cluster, design_effect
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.scores import likelihood_parts, sparse_scores
from torchproxy.inference.choices.variance import person_scores
from torchproxy.inference.expansion import Adjustment, Blocks, Expansion, VarianceScore
from torchproxy.inference.ridge import RidgeSystem
from torchproxy.inference.space import fixed_entries, flat_directions
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.slots import shared_entries
from torchproxy.progress import advance

RIDGE = 1.0
"""One over the prior variance of the error in an effect or a loading."""

_PEOPLE_PER_ENTRY = 10
_MOST_DRAWS = 8
_MOST_STORED = 2**25
"""Each person is drawn again until there are that many for each entry, or the scores have this many numbers."""

_BLOCK_VALUES = 2**22
_MANY_COLUMNS = 128


class RegularisedExpansion(Expansion):
    """Its coordinates are the entries of the composite parameter. Nothing is computed until it is needed."""

    method = "regularised"
    demands: ChoiceDemands

    def __init__(self, demands: ChoiceDemands) -> None:
        system = demands.system
        self.demands = demands
        self.units = demands.units
        self.sample_size = demands.sample_size
        self.simulated = True
        self._shared, self.flats = flat_directions(demands.model, system.batch, system.composite)
        self._flats = torch.stack([flat for _, flat in self.flats] or [self.vector], 1)[:, : len(self.flats)]
        self._weights = system.batch.person_weight.numpy().astype(np.float32)

    @property
    def size(self) -> int:
        return len(self.vector)

    @property
    def dim(self) -> int:
        model = self.demands.model
        batch = self.demands.system.batch
        spec = model.specification
        closed = not batch.outside_option
        random = len(spec.random)
        rank = spec.rank
        products = len(spec.products) - closed
        scales = random if spec.random_covariance == "diagonal" else random * (random + 1) // 2
        effects = (int(offered_products(model, batch).sum()) - closed * len(model.effects)) * model.has_product_effects
        by_product = products * (rank + len(spec.demographics + spec.product_specific)) - rank * (rank - 1) // 2
        fixed = len(fixed_entries(model, self.demands.system.composite))
        return len(self._shared) + scales - fixed + effects + by_product

    def move(self, step: Tensor) -> Tensor:
        return step[: self.size] + self._flats @ step[self.size :]

    def along(self, gradient: Tensor) -> Tensor:
        return torch.cat([gradient, gradient @ self._flats], 1)

    @cached_property
    def score(self) -> Tensor:  # type: ignore[override]
        return self._system.solve(self._total(self._scores)[:, None])[:, 0]

    def holds(self) -> bool:
        """Each corrected value is checked instead."""
        return True

    def refined(self) -> "RegularisedExpansion | None":
        demands = self.demands.refined()
        if demands is None:
            return None
        finer = copy.copy(self)  # The information stays.
        finer.demands = demands
        for name in ("_scores", "_rougher_total", "score"):
            vars(finer).pop(name, None)
        return finer

    def adjust(self, gradient: Tensor, deviations: Blocks) -> Adjustment:
        solved = self._system.solve(gradient.T)
        scores = self._scores
        clusters = self.demands.clusters
        shift = self._total(scores) @ solved
        mean = shift / scores.shape[0]

        def influence() -> Iterator[Tensor]:
            start = 0
            for block in deviations():
                yield block + _times(scores[start : start + len(block)], solved) - mean
                start += len(block)

        def root() -> Iterator[Tensor]:
            yield from influence() if clusters is None else by_cluster(influence(), clusters)
            rows = max(_BLOCK_VALUES // len(gradient), 1)
            for block, ridge in zip(solved.split(rows), self._ridge.nan_to_num(posinf=0).split(rows), strict=True):
                yield block * ridge.sqrt()[:, None]

        return Adjustment(shift, influence, root, shift - self._rougher_total @ solved)

    def lm1(self) -> float:
        scaled = self._scores @ sparse.diags_array(self._system.diagonal.rsqrt().numpy())
        return float(self._total(self._scores) @ self.score) / design_effect(self.demands, scaled)

    def neglected_variance(self, attributes: Tensor) -> VarianceScore:
        """The score's slope is minus its covariance with the other scores, which the drawn choices give."""
        attributes = pad(attributes, (0, 0, 0, int(self.demands.system.batch.outside_option)))
        clusters = self.demands.clusters
        drawn = torch.cat([self._variance_scores(attributes, 0, draw) for draw in range(self._draws)])
        weights = torch.from_numpy(np.tile(self._weights, self._draws))
        drawn /= (weights * self._draws).sqrt()[:, None]  # As in the information, a weight counts once.
        slope = -self._system.solve(_times(self._drawn.T.tocsr(), drawn))
        purged = drawn + _times(self._drawn, slope)
        rows = self._variance_scores(attributes, self._level, None) + _times(self._scores, slope)
        if clusters is not None:
            rows = rows.new_zeros(int(clusters.max()) + 1, rows.shape[1]).index_add_(0, clusters, rows)
        left_over = (slope.T * self._ridge.nan_to_num(posinf=0)) @ slope
        return VarianceScore(rows.sum(0), purged.T @ purged + left_over, rows.T @ rows + left_over)

    def _variance_scores(self, attributes: Tensor, level: int, draw: int | None) -> Tensor:
        rows = []
        for part in likelihood_parts(self.demands, level, draw):
            for chunk in chunks(part, attributes.shape[1]):
                advance()
                rows.append(person_scores(chunk, attributes))
        return torch.cat(rows) * self.demands.exposure[:, None]

    @property
    def _level(self) -> int:
        return max(self.demands.level, 1)

    @cached_property
    def _ridge(self) -> Tensor:
        system = self.demands.system
        batch = system.batch
        composite = system.composite
        spec = system.specification
        sizes = batch.demographics.square().mean(0).sqrt()
        units = torch.ones_like(self.vector)
        by_block = composite.like(units)
        steps = self.demands.model.step_units(batch)
        by_block.coefficients.div_(steps["coefficients"])
        by_block.interactions.div_(steps["interactions"])
        by_block.slopes.mul_(sizes[: len(composite.slopes), None])
        by_block.scales.div_(steps["random_scale"].view(len(spec.random), 1))
        held = torch.zeros_like(units, dtype=torch.bool).index_fill_(0, composite.positions().scales.flatten(), True)
        held[shared_entries(system)] = False
        held[fixed_entries(self.demands.model, composite)] = True
        held[composite.positions().effects] = not self.demands.model.has_product_effects
        return (RIDGE * units.square()).masked_fill(held, torch.inf)

    @cached_property
    def _scores(self) -> sparse.csr_array:
        return self._observed(self._level)

    def _observed(self, level: int) -> sparse.csr_array:
        return sparse.diags_array(self._weights) @ sparse_scores(likelihood_parts(self.demands, level))

    @cached_property
    def _rougher_total(self) -> Tensor:
        """The score under the next coarser rule. The difference overstates this rule's error, and costs less."""
        return self._total(self._observed(self._level - 1))

    @cached_property
    def _draws(self) -> int:
        wanted = -(-_PEOPLE_PER_ENTRY * self.size // len(self._weights))
        return max(min(wanted, _MOST_DRAWS, _MOST_STORED // self._scores.nnz), 1)

    @cached_property
    def _drawn(self) -> sparse.csr_array:
        """Rows whose outer products sum to ``H``."""
        scale = sparse.diags_array(np.sqrt(self._weights / np.float32(self._draws)))
        draws = range(self._draws)
        return sparse.vstack([scale @ sparse_scores(likelihood_parts(self.demands, 0, own)) for own in draws], "csr")

    @cached_property
    def _system(self) -> RidgeSystem:
        return RidgeSystem(self._drawn, self._ridge)

    @staticmethod
    def _total(scores: sparse.csr_array) -> Tensor:
        return torch.from_numpy(np.bincount(scores.indices, scores.data, scores.shape[1]))


def _times(rows: sparse.csr_array, matrix: Tensor) -> Tensor:
    """With many columns, a dense product is faster even though most of its terms are zero."""
    if matrix.shape[1] < _MANY_COLUMNS:
        return torch.from_numpy(rows @ matrix.numpy())
    step = max(_BLOCK_VALUES // rows.shape[1], 1)
    blocks = (rows[start : start + step].toarray() for start in range(0, rows.shape[0], step))
    return torch.cat([torch.from_numpy(block).double() @ matrix for block in blocks])
