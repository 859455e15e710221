"""A fit to individual choices, expanded in the free entries of the composite parameter."""

import copy
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchproxy.estimation.choices.leverage import ClusteredChoices
from torchproxy.estimation.leverage import Leverage
from torchproxy.inference.bias import BiasCorrection, Blocks
from torchproxy.inference.choices.clusters import cluster_effect, weight_effect
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.debias import debias
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.inference.identified import embed, whiten
from torchproxy.inference.rows import Rows
from torchproxy.inference.solvers import Solver, Whitened
from torchproxy.inference.space import entry_names, entry_units, flat_directions, free_entries, identified_directions

_NOISE_DRAWS = 8


class ChoiceEstimator(DebiasedEstimator):
    """Subclasses say which score to use. The information needs two digits, so a finer rule changes only the score.

    Attributes:
        free: The positions of the coordinates in the composite parameter. What is held has no coordinate.
        coarsest: The same estimator under the first rule.
    """

    demands: ChoiceDemands

    def __init__(self, demands: ChoiceDemands) -> None:
        system = demands.system
        self.demands = demands
        self.units = demands.units
        self.sample_size = demands.sample_size
        self.simulated = system.nodes.simulated
        if self.method == "regularised":
            self.null_directions = flat_directions(demands.model, system.batch, system.composite)[1]
        else:
            self._basis, self.null_directions = identified_directions(
                demands.model, system.batch, system.composite, demands.selector
            )
        self.free = free_entries(demands.model, system.batch, system.composite)
        self._null_directions = torch.stack([flat for _, flat in self.null_directions] or [self.vector], 1)[
            :, : len(self.null_directions)
        ]
        self._coarser: Self | None = None
        self._totals: dict[int, Tensor] = {}

    @property
    def coarsest(self) -> Self:
        return self._coarser or self

    @property
    def size(self) -> int:
        return len(self.free)

    def move(self, step: Tensor) -> Tensor:
        return (self._null_directions @ step[self.size :]).index_add(0, self.free, step[: self.size])

    def along(self, gradient: Tensor) -> Tensor:
        return torch.cat([gradient[:, self.free], gradient @ self._null_directions], 1)

    @cached_property
    def scores(self) -> Rows:
        """Each person's weighted score."""
        return self._scores()

    @cached_property
    def solver(self) -> Solver:
        return self._solver() if self._coarser is None else self._coarser.solver

    @property
    def total(self) -> Tensor:
        """The paper's ``S``."""
        return self._total_at(self.demands.level)

    @property
    def total_error(self) -> Tensor:
        """What the finer rule adds to ``total``."""
        return self._total_at(self.demands.finer_level) - self.total

    @property
    def score(self) -> Tensor:  # type: ignore[override]
        return self._steps[:, 0]

    @property
    def score_error(self) -> Tensor:
        return self._steps[:, 1]

    @property
    def noise(self) -> Tensor:
        """``[size, draws]``: errors that ``score`` might have, from a multiplier bootstrap."""
        return self.coarsest._steps[:, 2:]

    @property
    def design_effect(self) -> float:
        return weight_effect(self.demands.system.batch) * self._cluster_effect

    @cached_property
    def _cluster_effect(self) -> float:
        return cluster_effect(self.demands, self.coarsest.scores.times(self.solver.whitening()))

    @cached_property
    def entry_units(self) -> Tensor:
        """``[entries]``: the change in each entry of the composite parameter that moves utility by about one."""
        return entry_units(self.demands.model, self.demands.system.batch, self.demands.system.composite)

    def refined(self) -> Self | None:
        return self._refined

    def adjust(self, gradient: Tensor, deviations: Blocks) -> BiasCorrection:
        first = self.coarsest
        return debias(gradient, deviations, self.total, first.scores, self.solver, self._clusters(), first._leverage)

    @abstractmethod
    def _scores(self) -> Rows: ...

    @abstractmethod
    def _summed_scores(self, level: int) -> Tensor: ...

    @abstractmethod
    def _solver(self) -> Solver: ...

    def _clusters(self) -> Tensor | None:
        """For the sandwich, or None for the paper's variance."""
        return self.demands.clusters

    def _without_ridge(self, information: Tensor) -> Whitened:
        inside = self._basis[self.free]
        return Whitened(inside @ whiten(self._basis, inside.T @ information @ inside, entry_names(self.demands.model)))

    @cached_property
    def _leverage(self) -> Leverage | None:
        system = replace(self.demands.system, nodes=self.demands.nodes(0))
        if (choices := ClusteredChoices.of(system.batch, self.demands.clusters, self.size)) is None:
            return None
        if choices.affords(self.size):
            return choices.leverage(choices.information(system, embed(len(self.vector), self.free)))
        # A cluster informs about a product's own parameters as often as it offers the product.
        at = system.composite.positions()
        offers = choices.offers(*at.effects.shape)
        exposure = choices.sizes[:, None].repeat(1, len(self.vector))
        exposure[:, at.effects] = offers
        exposure[:, torch.cat([at.slopes, at.loadings.T])] = offers.sum(1, keepdim=True)
        shares = torch.nn.functional.normalize(exposure[:, self.free], p=1, dim=0)
        return choices.leverage(shares * self.scores.column_squares())

    def _total_at(self, level: int) -> Tensor:
        if level not in self._totals:
            is_first = level == self.coarsest.demands.level
            self._totals[level] = self.coarsest.scores.total() if is_first else self._summed_scores(level)
        return self._totals[level]

    @cached_property
    def _steps(self) -> Tensor:
        """They are solved for together, because iterating on several columns costs little more than on one."""
        right = torch.stack([self.total, self.total_error], 1)
        if self._coarser is None:
            right = torch.cat([right, self._score_noise], 1)
        return self.solver.solve(right, rough=right.shape[1] - 1)

    @cached_property
    def _score_noise(self) -> Tensor:
        """``[size, draws]``, with about the variance of ``total``."""
        generator = torch.Generator().manual_seed(0)
        multipliers = torch.randn(self.scores.height, _NOISE_DRAWS, dtype=torch.float64, generator=generator)
        if (clusters := self.demands.clusters) is not None:
            multipliers[: len(clusters)] = multipliers[clusters]
        return self.scores.weighted_sums(multipliers - multipliers.mean(0))

    @cached_property
    def _refined(self) -> Self | None:
        demands = self.demands.refined()
        if demands is None:
            return None
        finer = copy.copy(self)
        finer.demands = demands
        finer._coarser = self.coarsest
        for name in ("scores", "_steps", "score_test"):
            vars(finer).pop(name, None)
        return finer
