"""A fit to individual choices, expanded in the free entries of the composite parameter."""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.debias import debias
from torchproxy.inference.estimator import BiasCorrection, Blocks, DebiasedEstimator
from torchproxy.inference.identified import whiten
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
        self.null_directions = flat_directions(demands.model, system.batch, system.composite)[1]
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

    @cached_property
    def entry_units(self) -> Tensor:
        """``[entries]``: the change in each entry of the composite parameter that moves utility by about one."""
        return entry_units(self.demands.model, self.demands.system.batch, self.demands.system.composite)

    def refined(self) -> Self | None:
        return self._refined

    def adjust(self, gradient: Tensor, deviations: Blocks) -> BiasCorrection:
        return debias(gradient, deviations, self.total, self.coarsest.scores, self.solver, self._clusters())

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
        demands = self.demands
        basis = identified_directions(demands.model, demands.system.batch, demands.system.composite, demands.selector)[
            0
        ]
        inside = basis[self.free]
        return Whitened(inside @ whiten(basis, inside.T @ information @ inside, entry_names(demands.model)))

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
        for name in ("scores", "_steps"):
            vars(finer).pop(name, None)
        return finer
