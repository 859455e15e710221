"""Scores of the pairwise likelihood: in the composite parameter, and in the variance of a missing taste.

The second is LM2's. With ``e`` an attribute of the chosen option less its mean at a node, and ``cov`` its covariance
over the choice set there, a pair's score is the posterior mean of ``((e_s + e_t)(e_s + e_t)' - cov_s - cov_t) / 2``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.inference.choices.denominators import Denominators, SharedRows, Visits
from torchproxy.inference.rows import Block, Rows, StoredRows
from torchproxy.models.choices.pairs import Pairs
from torchproxy.models.choices.slots import SlotDirections, compact_parts, shared_entries
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.progress import tracked

_CHUNK_VALUES = 2**21
_BLOCK_VALUES = 2**23
"""Chunks' results are gathered into blocks of about this many numbers, so that a product loops over few."""

_MOST_DENSE = 2**25
"""Scores with shared denominators are written out if they have no more numbers than this."""


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Whole people. With shared denominators ``system`` has the chosen options alone, and ``group`` their sets."""

    system: ChoiceSystem
    pairs: Pairs
    first_person: int
    group: Tensor | None = None


class PairScores:
    """A row for each person of ``system``, times their weight.

    Args:
        free: The positions of the columns in the composite parameter.
        denominators: The system's, if no row is to have a number for each product in its choice sets.
        name: For the progress bar.
    """

    def __init__(self, system: ChoiceSystem, free: Tensor, denominators: Denominators | None, name: str) -> None:
        self._system = system
        self._free = free
        self._denominators = denominators
        self._name = name
        self._column = torch.full((len(system.composite.vector()),), -1).index_copy_(0, free, torch.arange(len(free)))

    @torch.no_grad()
    def rows(self, summed: bool = False) -> Rows:
        """If ``summed``, only their total is right, and they take little memory."""
        blocks: list[Block] = []
        visits = []
        for chunks in _gathered(map(self._parts, self._chunks(1))):
            owners, columns, values, groups, posteriors = zip(*chunks, strict=True)
            owner = torch.cat(owners)
            owner = torch.full_like(owner, len(blocks)) if summed else owner
            blocks.append(self._block(owner - owner[0], columns, values, summed))
            if self._denominators is not None:
                visits.append(Visits.of(torch.cat(groups), owner, torch.cat(posteriors)))
        if self._denominators is None:
            return StoredRows(blocks)
        if not summed and self._system.batch.n_people * len(self._free) <= _MOST_DENSE:
            rows = torch.cat([each if torch.is_tensor(each) else torch.from_numpy(each.toarray()) for each in blocks])
            for each in visits:
                self._denominators.subtract(rows, each, self._column)
            return StoredRows([rows])
        common = self._column[shared_entries(self._system)]
        return SharedRows(StoredRows(blocks), visits, self._denominators, self._free, common[common >= 0])

    @torch.no_grad()
    def for_variance(self, attributes: Tensor) -> Tensor:
        """``[P, pairs of attributes]``, from ``[J, d]`` attributes."""
        width = attributes.shape[1]
        first, second = torch.triu_indices(width, width)
        precision = self._system.nodes.precision
        if self._denominators is not None:
            moments = self._set_moments(torch.cat([attributes, attributes[:, first] * attributes[:, second]], 1))
            set_means, set_squares = (part.to(precision) for part in moments.tensor_split([width], 2))
            set_squares = set_squares - set_means[..., first] * set_means[..., second]
            set_means = set_means.mT.contiguous()
        attributes = pad(attributes, (0, 0, 0, int(self._system.batch.outside_option)))
        rows = []
        for chunk in self._chunks(width):
            batch = chunk.system.batch
            posterior = chunk.pairs.posterior
            offered = attributes[batch.slots].to(posterior)
            if chunk.group is None:
                kernel = chunk.system.kernel
                means = offered.mT @ kernel.table
                squares = (offered * kernel.mean(posterior)[..., None]).mT @ offered
                covariance = (squares - (means * posterior[:, None]) @ means.mT)[:, first, second]
            else:
                means = set_means[chunk.group]
                visits = Visits.of(chunk.group, torch.arange(len(batch)), posterior)
                covariance = visits.means(set_squares)[visits.row.argsort()]
            surprise = means.sub_(offered[torch.arange(len(batch)), batch.chosen][..., None])
            total = batch.sum_by_person(-covariance.double())
            squares = chunk.pairs.squares(surprise).double()
            total.index_add_(0, batch.person[batch.first], (squares + squares.mT)[:, first, second], alpha=0.5)
            rows.append(total * batch.person_weight[:, None] / 2)
        return torch.cat(rows)

    def _set_moments(self, values: Tensor) -> Tensor:
        """``[sets, Q, V]``: the means of ``[J, V]`` values, which are what adding them to the effects does."""
        assert self._denominators is not None
        directions = values.new_zeros(len(self._column), values.shape[1])
        directions[self._system.composite.positions().effects] = values
        return self._denominators.changes(directions)

    def _chunks(self, width: int) -> Iterator[_Chunk]:
        """Sized for ``width`` numbers for each row and node."""
        system = self._system
        shared = self._denominators is not None
        if shared:
            system = system.with_batch(system.batch.only(system.batch.chosen))
        parts = (
            chunk
            for part in compact_parts(system)
            for chunk in part.split(max(_CHUNK_VALUES // (len(system.nodes) * max(part.batch.n_options, width)), 1))
        )
        row = person = 0
        for part in tracked(self._name, parts, len(system.batch), lambda part: len(part.batch)):
            batch = part.batch
            group = None
            if self._denominators is None:
                log_chosen = part.kernel.log_chosen(batch.chosen)
            else:
                group = self._denominators.group[row : row + len(batch)]
                log_chosen = _over_denominators(part, self._denominators.values, group)
            yield _Chunk(part, Pairs(batch, log_chosen, system.nodes.weights), person, group)
            row += len(batch)
            person += batch.n_people

    def _parts(self, chunk: _Chunk) -> tuple[Tensor, ...]:
        """Each choice's person, its ``[N, C]`` columns and values, and with shared denominators its set and weights."""
        batch = chunk.system.batch
        directions = SlotDirections(chunk.system)
        posterior = chunk.pairs.posterior
        posterior = posterior.mul_(batch.weight[:, None].to(posterior))
        factors = directions.factors.to(posterior)
        if chunk.group is None:
            by_utility = -chunk.system.kernel.average(posterior, factors)
            chosen = batch.chosen[:, None, None].expand(-1, len(factors), 1)
            by_utility.scatter_add_(2, chosen, -by_utility.sum(2, keepdim=True))
        else:
            by_utility = (posterior @ factors.T)[..., None]
        columns = self._column[directions.positions]
        values = directions.chain(by_utility[:, None])[:, 0].to(self._system.nodes.precision).mul_(columns >= 0)
        sets = (columns[:0], posterior[:0]) if chunk.group is None else (chunk.group, posterior)
        return chunk.first_person + batch.person, columns.clamp_(min=0).int(), values, *sets

    def _block(self, owner: Tensor, columns: tuple[Tensor, ...], values: tuple[Tensor, ...], summed: bool) -> Block:
        """Dense if that takes no more room."""
        shape = (int(owner[-1]) + 1, len(self._free))
        widths = torch.cat([torch.full((len(each),), each.shape[1]) for each in values])
        starts = np.append(0, owner.bincount(widths.double()).cumsum(0).numpy()).astype(np.int32)
        numbers, places = (torch.cat([each.flatten() for each in parts]) for parts in (values, columns))
        block = sparse.csr_array(((numbers.double() if summed else numbers).numpy(), places.numpy(), starts), shape)
        return torch.from_numpy(block.toarray()) if shape[0] * shape[1] <= 2 * len(numbers) else block


def _over_denominators(system: ChoiceSystem, log_sums: Tensor, group: Tensor) -> Tensor:
    """``[N, Q]`` log-probabilities, up to a constant in each row, from a system that has the chosen options alone."""
    precision = system.nodes.precision
    sets, place = group.unique(return_inverse=True)
    relative = (log_sums[sets] - log_sums[sets].mean(1, keepdim=True)).to(precision)
    tastes = system.tastes(system.nodes.points)[:, 1:].T.to(precision)
    return torch.addmm(relative[place], system.features[:, 0, 1:].to(precision), tastes, beta=-1)


def _gathered(chunks: Iterator[tuple[Tensor, ...]]) -> Iterator[list[tuple[Tensor, ...]]]:
    waiting = []
    size = 0
    for chunk in chunks:
        waiting.append(chunk)
        size += sum(part.numel() for part in chunk)
        if size >= _BLOCK_VALUES:
            yield waiting
            waiting = []
            size = 0
    if waiting:
        yield waiting
