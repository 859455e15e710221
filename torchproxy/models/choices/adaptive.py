"""Nodes centred and scaled on each person's posterior, for the likelihood of a panel with several random tastes.

Repeated choices confine a person's tastes to a small part of the population's, which few shared nodes reach. Here
person ``p`` has the nodes ``centre[p] + root[p] @ s`` for Sobol points ``s``, with the importance weights that make up
for the move. They serve the likelihood and its derivatives. Counterfactuals need the population's nodes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import FINEST_LEVEL, NARROW, USUAL_LEVEL, Nodes
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.models.kernels.dense import Kernel

_FEWEST_CHOICES = 3
_MANY_NODES = 2048
"""Where a shared product rule is smaller than this, it is more accurate for its cost."""

_COARSEST = 64
_NEWTON_STEPS = 50
_LAPLACE_ENTRIES = 2**18
_BITS = torch.quasirandom.SobolEngine.MAXBIT
_SETTLED = 1e-2
"""A person's mode is found when the squared length of the next step, in posterior deviations, is below this."""

_TAIL = 0.03
"""The cubic term that stretches the rule's tails. A logit's posterior is as wide as the population's on one side."""

_WIDENING = 1.3
"""Nodes that are too close together lose far more than nodes that are too far apart."""


@dataclass(frozen=True, eq=False)
class AdaptiveSystem(ChoiceSystem):
    """``nodes`` gives only the number of nodes. They are built one chunk at a time.

    Attributes:
        frame, narrow: ``[R + r, d]`` axes along which nodes are placed, and the other axes.
        digits: ``[d, pairs]`` Sobol points, as whole numbers.
        centre, root: ``[P, d]`` and ``[P, d, d]``.
        shifts: ``[P, d, 1]``, each person's digital shift. With one rule for all, its error would add up over people.
    """

    frame: Tensor
    narrow: Tensor
    digits: Tensor
    centre: Tensor
    root: Tensor
    shifts: Tensor

    def split(self, rows: int) -> Iterator[Self]:
        start = 0
        for batch in self.batch.chunks(rows):
            people = slice(start, start + batch.n_people)
            yield replace(
                self, batch=batch, centre=self.centre[people], root=self.root[people], shifts=self.shifts[people]
            )
            start = people.stop

    def sample(self) -> Self:
        return next(self.split(1))

    @cached_property
    def placed(self) -> tuple[Tensor, Tensor]:
        """``[P, R + r, Q]`` nodes, and the ``[P, Q]`` logs of their weights."""
        normal = torch.special.ndtri(((self.digits ^ self.shifts).double() + 0.5) / 2**_BITS)
        squares = normal.square()
        step = self.root @ (normal * (1 + _TAIL * squares))
        along = self.centre[..., None] + torch.cat([step, -step], 2)
        volume = (1 + 3 * _TAIL * squares).prod(1) * self.root.diagonal(dim1=1, dim2=2).prod(1, keepdim=True)
        log_weights = ((volume / len(self.nodes)).log() + squares.sum(1) / 2).repeat(1, 2) - along.square().sum(1) / 2
        points = self.frame @ along
        for axis in self.narrow.T:  # As in a shared rule, a narrow taste is -1 and 1 at every other point.
            points = torch.cat([points + axis[:, None], points - axis[:, None]], 2)
            log_weights = log_weights.repeat(1, 2)
        return points, log_weights

    @cached_property
    def points(self) -> Tensor:
        """``[N, Q, R + r]``."""
        return self.placed[0][self.batch.person].mT

    @property
    def log_weights(self) -> Tensor:
        return self.placed[1]

    @cached_property
    def kernel(self) -> Kernel:
        return self._log_space_kernel(self.tastes(self.placed[0].mT).mT, self.log_weights.exp(), self.batch.person)


def likelihood_system(system: ChoiceSystem, selector: RuleSelector, level: int) -> ChoiceSystem:
    """The system under the rule at ``level`` that gives its likelihood most cheaply."""
    wide = _wide_axes(system, selector)
    nodes = selector.nodes(system.composite, level) if wide is None else system.nodes
    shared = ChoiceSystem(system.specification, system.composite, nodes, system.batch)
    return shared if wide is None else _adaptive(shared, selector, wide, level)


def likelihood_nodes(system: ChoiceSystem, selector: RuleSelector, level: int) -> int:
    """The number of nodes in ``likelihood_system``."""
    wide = _wide_axes(system, selector)
    if wide is None:
        return len(selector.nodes(system.composite, level))
    return _COARSEST * 2 ** (level + int((~wide).sum()))


def _wide_axes(system: ChoiceSystem, selector: RuleSelector) -> Tensor | None:
    """Which principal axes to place nodes along, or None where shared nodes serve better."""
    if not selector.integration.by_estimates or selector.choices_per_person < _FEWEST_CHOICES:
        return None
    if len(selector.nodes(system.composite, USUAL_LEVEL, mirrored=False)) < _MANY_NODES:
        return None
    outer, inner = selector.sharpened(system.composite)
    wide = torch.tensor(outer + inner) >= NARROW
    return wide if wide.any() else None


@torch.no_grad()
def _adaptive(system: ChoiceSystem, selector: RuleSelector, wide: Tensor, level: int) -> AdaptiveSystem:
    axes = torch.block_diag(*selector.axes(system.composite))
    frame = axes[:, wide]
    narrow = axes[:, ~wide]

    def place(centre: Tensor, covariance: Tensor, level: int) -> AdaptiveSystem:
        seed = selector.integration.seed
        generator = torch.Generator().manual_seed(seed * FINEST_LEVEL + level)
        shifts = torch.randint(2**_BITS, (*centre.shape, 1), generator=generator)
        placed = centred_on(system, frame, narrow, centre, covariance, _COARSEST * 2**level // 2, seed)
        return replace(placed, shifts=shifts)

    rows = max(_LAPLACE_ENTRIES // system.batch.n_options, 1)
    mode, curvature = map(torch.cat, zip(*(laplace(part, frame) for part in system.split(rows)), strict=True))
    at_mode = torch.linalg.inv(curvature)
    if not level:
        return place(mode, at_mode, level)
    mean, covariance = _moments(place(mode, at_mode, 0), frame)
    return place(mean, (covariance + at_mode) / 2, level)


def centred_on(
    system: ChoiceSystem, frame: Tensor, narrow: Tensor, centre: Tensor, covariance: Tensor, pairs: int, seed: int = 0
) -> AdaptiveSystem:
    """With this many pairs of Sobol points, which are the same for all people."""
    sobol = torch.quasirandom.SobolEngine(frame.shape[1], scramble=True, seed=seed).draw(pairs, dtype=torch.float64)
    unplaced = frame.new_zeros(2 * pairs * 2 ** narrow.shape[1], 0)
    return AdaptiveSystem(
        system.specification,
        system.composite,
        Nodes(unplaced, unplaced, frame.new_ones(len(unplaced)), crossed=False, simulated=True),
        system.batch,
        frame,
        narrow,
        digits=(sobol.T * 2**_BITS).long(),
        centre=centre,
        root=torch.linalg.cholesky(_WIDENING * covariance),
        shifts=torch.zeros(*centre.shape, 1, dtype=torch.long),
    )


def laplace(system: ChoiceSystem, frame: Tensor, taken: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Each person's most likely tastes along ``frame``, and the curvature there, by damped Gauss-Newton steps.

    ``taken [N, O]`` counts the choices of each option, if a row stands for several.
    """
    batch = system.batch
    features = system.features
    size = frame.shape[1]
    counts = one_hot(batch.chosen, batch.n_options).to(frame) if taken is None else taken

    def kernel(utility: Tensor) -> Kernel:
        return system.kernel_of(utility, frame.new_ones(1, 1))

    def measure(position: Tensor) -> tuple[Tensor, Tensor]:
        utility = features @ system.tastes(position @ frame.T)[batch.person, :, None]
        logs = kernel(utility).utility[..., 0].log_softmax(1).nan_to_num(neginf=0)
        return batch.sum_by_person((logs * counts).sum(1)) - position.square().sum(1) / 2, utility

    position = frame.new_zeros(batch.n_people, size)
    length = frame.new_ones(batch.n_people, 1)
    value, utility = measure(position)
    for _ in range(_NEWTON_STEPS):
        here = kernel(utility)
        slopes = here.log_response(features @ _taste_slopes(system, position, frame)[batch.person])
        gradient = batch.sum_by_person((counts[:, None] @ slopes)[:, 0]) - position
        expected = here.table[..., 0] * counts.sum(1, keepdim=True)
        curvature = batch.sum_by_person((slopes * expected[..., None]).mT @ slopes) + torch.eye(size).to(frame)
        step = torch.linalg.solve(curvature, gradient)
        if (step * gradient * length).sum(1).max() < _SETTLED:
            break
        trial = position + length * step
        trial_value, trial_utility = measure(trial)
        better = (trial_value > value)[:, None]
        position = torch.where(better, trial, position)
        value = torch.where(better[:, 0], trial_value, value)
        utility = torch.where(better[batch.person, None], trial_utility, utility)
        length = torch.where(better, 1.0, length / 3)
    return position, curvature


def _taste_slopes(system: ChoiceSystem, position: Tensor, frame: Tensor) -> Tensor:
    """``[P, 1 + R + r, frame]``: how the tastes move with the position."""
    spec = system.specification
    scales = system.composite.scales
    linear = torch.cat([frame.new_zeros(1, frame.shape[1]), scales @ frame[: len(scales)], frame[len(scales) :]])
    is_exponential = torch.tensor([False, *(name in spec.signs for name in spec.random), *[False] * spec.rank])
    return linear * torch.where(is_exponential, system.tastes(position @ frame.T), 1.0)[..., None]


def _moments(system: AdaptiveSystem, frame: Tensor) -> tuple[Tensor, Tensor]:
    """Each person's posterior mean and covariance along ``frame``. A skewed posterior's mean is far from its mode."""
    means = []
    covariances = []
    for part in chunks(system):
        assert isinstance(part, AdaptiveSystem)
        posterior = Likelihood(part).posterior[:, None]
        points = frame.T @ part.placed[0]
        mean = (points * posterior).sum(2, keepdim=True)
        means.append(mean[..., 0])
        covariances.append((points - mean) * posterior @ (points - mean).mT)
    return torch.cat(means), torch.cat(covariances)
