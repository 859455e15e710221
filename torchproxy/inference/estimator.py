"""What the correction and the diagnostics need from a fit, whatever kind of data it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.inference.bias import BiasCorrection
from torchproxy.inference.bias import Blocks as Blocks
from torchproxy.models.choices.directions import Directions


@dataclass(frozen=True, eq=False)
class Part:
    """A chunk of consumers or markets.

    Attributes:
        demand: Demand there, as a differentiable function of the flat composite parameter.
        weights: ``[N]`` sampling weights.
        unit: ``[N]``, each row's independent person or market, counted from zero within the chunk.
    """

    demand: Callable[[Tensor], Demand]
    weights: Tensor
    unit: Tensor


@dataclass(frozen=True, eq=False)
class VarianceScore:
    """The score, orthogonalised on the composite parameter, for each product ``eta_a eta_b`` with ``a <= b``.

    Attributes:
        variance: Its variance (the paper's Lambda).
        multiplier_variance: Its variance under the multiplier bootstrap.
    """

    score: Tensor
    variance: Tensor
    multiplier_variance: Tensor


class Demands(ABC):
    """Demand in a fit's rows, under one integration rule and a finer one. It costs little to make.

    Attributes:
        vector: The composite parameter at the estimates.
        work: About how many multiplications one pass through the data and back takes.
        has_finer: Agents with their own nodes have no finer rule.
    """

    vector: Tensor
    has_finer: bool = True
    work: float = 0.0

    @property
    @abstractmethod
    def rows(self) -> int:
        """How many there are in ``parts``."""

    @abstractmethod
    def parts(self, values: int) -> Iterator[Part]:
        """All the data, in chunks sized for a counterfactual with about this many values."""

    @abstractmethod
    def probe(self, finer: bool, rows: int) -> Iterator[Part]:
        """At most this many evenly spaced rows, under this integration rule or the finer one."""

    def within(self, market: Hashable) -> "Demands":
        """For a counterfactual that concerns one market. The other rows may be left out."""
        return self

    def merged(self) -> "Demands":
        """For a mean, in which rows that are alike may count as one."""
        return self

    def by_unit(self, blocks: Blocks) -> Blocks:
        """A row for each person or market, from the parts in a sum of this one's units, which may be merged."""
        return blocks

    def sample(self) -> Iterator[tuple[Demand, Tensor]]:
        """What a counterfactual's ``prepare`` takes."""
        return ((part.demand(self.vector), part.weights) for part in self.parts(1))

    def popularity(self) -> Tensor:
        """``[J]``: each product's total share."""
        return torch.stack([weights @ demand.shares() for demand, weights in self.sample()]).sum(0)


class DebiasedEstimator(ABC):
    """A fit's estimating equations, expanded to first order in the composite parameter.

    Attributes:
        demands: What counterfactuals are averaged over.
        method: As in ``Result``.
        dim: The number of identified directions of the composite parameter.
        null_directions: Directions that move no probability, each with what it means.
        score: The step that the correction takes, in the coordinates of ``move``.
        units: The labels of the rows of an influence matrix.
        sample_size: The paper's ``n`` or ``T``.
        simulated: Whether the nodes are Sobol points.
        caution: A reason to doubt the standard errors, if there is one.
    """

    demands: Demands
    method = "exact"
    null_directions: list[tuple[str, Tensor]]
    score: Tensor
    units: pd.Index
    sample_size: int
    simulated: bool
    caution: str | None = None

    @property
    def vector(self) -> Tensor:
        return self.demands.vector

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of coordinates, which the flat directions follow."""

    @abstractmethod
    def move(self, step: Tensor) -> Tensor:
        """The change in the composite parameter for a step in the coordinates and then the flat directions."""

    @abstractmethod
    def along(self, gradient: Tensor) -> Tensor:
        """``[V, size + null_directions]`` from a gradient in the entries of the composite parameter."""

    @abstractmethod
    def is_accurate(self) -> bool:
        """Whether a finer rule would move no corrected value by a noticeable part of its standard error."""

    @abstractmethod
    def refined(self) -> "DebiasedEstimator | None":
        """The estimator under the next finer rule, if one is allowed."""

    @abstractmethod
    def adjust(self, gradient: Tensor, deviations: Blocks) -> BiasCorrection:
        """``gradient [V, size]`` is the naive estimates'. ``deviations`` are the units' parts in their error."""

    @abstractmethod
    def lm1(self) -> float: ...

    @property
    @abstractmethod
    def design_effect(self) -> float:
        """What weights and clusters do to the score's variance, in the mean over its directions."""

    @cached_property
    def score_test(self) -> tuple[float, float]:
        """A cheap chi-squared statistic for the whole step, and its degrees of freedom."""
        return self.lm1(), self.dim

    @abstractmethod
    def neglected_variance(self, attributes: Tensor) -> "VarianceScore":
        """The score for a variance on a missing attribute in the span of the ``[J, d]`` ``attributes``."""

    def directions(self) -> Directions | None:
        """The coordinates, for a hand-derived gradient, if the model supports one."""
        return None


class WhitenedEstimator(DebiasedEstimator):
    """In coordinates where the squared length of ``score`` is its LM1.

    Attributes:
        basis: The identified directions, scaled so that the information is the identity.
        score_error: The change in ``score`` under a finer integration rule.
    """

    basis: Tensor
    score_error: Tensor

    @property
    def dim(self) -> int:
        return self.basis.shape[1]

    @property
    def size(self) -> int:
        return self.dim

    @cached_property
    def moves(self) -> Tensor:
        """The columns of ``basis``, then the flat directions."""
        return torch.cat([self.basis, *(flat[:, None] for _, flat in self.null_directions)], 1)

    def move(self, step: Tensor) -> Tensor:
        return self.moves @ step

    def along(self, gradient: Tensor) -> Tensor:
        return gradient @ self.moves
