"""Each person's tastes given their choices, by importance sampling around the mode of their posterior.

``posterior(z) = normal(z) * prod_t p[t, y_t](z) / constant``. A person's choices from one set share its denominator.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.models.choices.adaptive import centred_on, laplace
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.chunks import chunk_budget
from torchproxy.progress import advance

_NODES = (512, 8192)
_CELLS = 2**20
"""A choice set has about this many options times nodes, within the bounds above."""

_CHUNK_MULTIPLE = 8
_PART_ENTRIES = 2**14


@dataclass(frozen=True, eq=False)
class Posterior:
    """For some consecutive people: ``points [P, Q, R + r]`` standard normal tastes, and ``weights [P, Q]``."""

    people: slice
    points: Tensor
    weights: Tensor


@torch.no_grad()
def posteriors(system: ChoiceSystem) -> Iterator[Posterior]:
    """Everyone has the same Sobol points, so nobody's posterior depends on who else is in the batch."""
    dimensions = len(system.specification.random) + system.specification.rank
    frame = torch.eye(dimensions, dtype=torch.float64)
    widest = int(system.batch.set_sizes.max())
    nodes = min(max(2 ** (_CELLS // widest).bit_length(), _NODES[0]), _NODES[1])
    start = 0
    for part, taken in _parts(system, widest):
        mode, curvature = laplace(part, frame, taken)
        centred = centred_on(part, frame, frame[:, :0], mode, torch.linalg.inv(curvature), nodes // 2)
        rows = 0
        for chunk in centred.split(max(_CHUNK_MULTIPLE * chunk_budget(frame.device) // (widest * nodes), 1)):
            advance()
            chunk_taken = taken[rows : rows + len(chunk.batch)]
            points, log_weights = chunk.placed
            log_likelihood = chunk.batch.sum_by_person(_log_likelihood(chunk, points.mT, chunk_taken))
            yield Posterior(slice(start, start + len(points)), points.mT, (log_likelihood + log_weights).softmax(1))
            rows += len(chunk_taken)
            start += len(points)


def utilities_at(system: ChoiceSystem, points: Tensor) -> Tensor:
    """``[N, O, Q]``, whose softmax gives the probabilities at each person's own ``[P, Q, R + r]`` points."""
    utility = system.features @ system.tastes(points).mT[system.batch.person]
    if system.specification.nests is not None:
        return system.kernel_of(utility, points.new_ones(1, 1)).utility
    return utility if system.available.all() else utility.masked_fill_(~system.available[..., None], -torch.inf)


def _log_likelihood(system: ChoiceSystem, points: Tensor, taken: Tensor) -> Tensor:
    """``[N, Q]``, where ``taken [N, O]`` counts the choices of each option."""
    utility = utilities_at(system, points)
    utility -= utility.amax(1, keepdim=True)
    row, option = taken.nonzero(as_tuple=True)
    chosen = torch.zeros_like(utility[:, 0]).index_add_(0, row, utility[row, option] * taken[row, option, None])
    return chosen - utility.exp_().sum(1).log() * taken.sum(1, keepdim=True)


def _parts(system: ChoiceSystem, widest: int) -> Iterator[tuple[ChoiceSystem, Tensor]]:
    """Compact parts with one row for each of a person's sets, and how often each ``[N, S]`` slot was chosen."""
    batch = system.batch
    merges = batch.shared is not None and bool(batch.first.all())
    # Where rows merge, it is people that a part must have few of.
    rows = max(_PART_ENTRIES // widest, 1) * (len(batch) // batch.n_people if merges else 1)
    for part in batch.chunks(rows):
        distinct = (part if merges else part.listed()).distinct(by_person=True)
        compact = distinct.rows.compact()
        choice_sets = distinct.rows.choice_sets
        slot = torch.searchsorted(choice_sets.cells, distinct.group * choice_sets.n_options + part.chosen)
        cells = distinct.group, slot - choice_sets.starts[distinct.group]
        taken = torch.zeros(compact.available.shape, dtype=torch.float64)
        yield system.with_batch(compact), taken.index_put_(cells, torch.ones_like(part.weight), accumulate=True)
