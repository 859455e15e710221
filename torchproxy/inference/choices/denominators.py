"""Scores where many choices share a large choice set, without a number for each choice and product.

At a node, a choice's score is that of its own utility, less that of its set's log denominator. The first is sparse.
The second is the same for all who face the set, so a row needs only its node weights for each set that it has.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import torch
from torch import Tensor

from torchproxy.inference.rows import Rows, StoredRows
from torchproxy.models.choices.slots import SlotDirections, compact_parts
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.sparse import SparseKernel, by_chunk

_DIFFERENCE = 1e-7
_CHUNK_VALUES = 2**19
_PASS_COST = 30
"""What an entry and node of a denominator cost in double precision, in the multiplications of a dense product."""


class Denominators:
    """The log denominators of a system's distinct choice situations, and their derivatives.

    Args:
        units: For each entry of the composite parameter, a change that moves utility by about one.

    Attributes:
        group: ``[N]``, each choice's row of ``values``.
    """

    def __init__(self, system: ChoiceSystem, units: Tensor) -> None:
        distinct = system.batch.distinct(whole=False)
        self.group = distinct.group
        self._system = replace(system, batch=distinct.rows, nodes=replace(system.nodes, precision=torch.float64))
        self._vector = system.composite.vector()
        self.units = units
        self.work = len(system.nodes) * (_PASS_COST * system.batch.n_options + len(distinct.rows.choice_sets))

    @cached_property
    def values(self) -> Tensor:
        """``[sets, Q]``."""
        with torch.no_grad():
            return self._at(self._vector)

    @torch.no_grad()
    def changes(self, directions: Tensor) -> Tensor:
        """``[sets, Q, V]``: the derivatives along the columns of ``[entries, V]``, by finite differences."""
        sizes = (directions / self.units[:, None]).abs().amax(0)
        steps = _DIFFERENCE / torch.where(sizes > 0, sizes, 1.0)
        moved = (self._at(self._vector + step * each) for step, each in zip(steps, directions.T, strict=True))
        return torch.stack([values - self.values for values in moved], 2) / steps

    def gradients(self, weights: Tensor) -> Tensor:
        """``[entries, V]``: the gradients of sums with these ``[sets, Q, V]`` weights."""
        vector, values = self._graph
        found = [torch.autograd.grad(values, vector, each, retain_graph=True)[0] for each in weights.unbind(2)]
        return torch.stack(found, 1)

    @torch.no_grad()
    def subtract(self, rows: Tensor, visits: "Visits", column: Tensor) -> None:
        """Take the visits' gradients from dense ``rows``. Each entry has its ``column`` there, or -1."""
        system = replace(self._system, nodes=replace(self._system.nodes, precision=visits.weights.dtype))
        waiting = zip(visits.row.split(visits.counts), visits.weights.split(visits.counts), strict=True)
        for part in compact_parts(system.with_batch(system.batch.rows(torch.tensor(visits.sets)).separately())):
            factors = SlotDirections(part).factors.to(rows)
            for chunk in part.split(max(_CHUNK_VALUES // (len(system.nodes) * part.batch.n_options), 1)):
                owners, weights = zip(*islice(waiting, len(chunk.batch)), strict=True)
                moments = (factors[:, None] * chunk.kernel.table.to(rows)[:, None]).flatten(1, 2)
                by_utility = torch.cat(
                    [weight.to(rows) @ each.T for weight, each in zip(weights, moments, strict=True)]
                )
                place = torch.repeat_interleave(torch.tensor([len(owned) for owned in owners]))
                directions = SlotDirections(chunk.with_batch(chunk.batch.rows(place).separately()))
                columns = column[directions.positions]
                slopes = directions.chain(by_utility.view(len(place), 1, len(factors), -1))[:, 0].mul_(columns >= 0)
                places = columns.clamp_(min=0).add_(torch.cat(owners)[:, None] * rows.shape[1])
                rows.view(-1).scatter_add_(0, places.flatten(), slopes.neg_().flatten())

    @cached_property
    def _graph(self) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            vector = self._vector.clone().requires_grad_()
            return vector, self._at(vector)

    def _at(self, vector: Tensor) -> Tensor:
        system = self._system
        return by_chunk(replace(system, composite=system.composite.like(vector)), SparseKernel.log_sum)


@dataclass(frozen=True, eq=False)
class Visits:
    """For each set and each row of scores that has it, the summed node weights. They are sorted by set.

    Attributes:
        sets, counts: The sets, and how many visits each has.
        row, weights: ``[visits]`` and ``[visits, Q]``.
    """

    sets: list[int]
    counts: list[int]
    row: Tensor
    weights: Tensor

    @classmethod
    def of(cls, group: Tensor, row: Tensor, weights: Tensor) -> "Visits":
        height = int(row.max()) + 1
        cells, cell = (group * height + row).unique(return_inverse=True)
        sets, counts = (cells // height).unique_consecutive(return_counts=True)
        summed = weights.new_zeros(len(cells), weights.shape[1]).index_add_(0, cell, weights)
        return cls(sets.tolist(), counts.tolist(), cells % height, summed)

    def means(self, by_node: Tensor) -> Tensor:
        """``[visits, V]`` from ``[sets, Q, V]``."""
        parts = zip(self.sets, self.weights.split(self.counts), strict=True)
        return torch.cat([weights @ by_node[group] for group, weights in parts])

    def add_by_node(self, total: Tensor, by_row: Tensor) -> None:
        """The transpose of ``means``."""
        scales = by_row[self.row].to(self.weights).split(self.counts)
        for group, weights, scale in zip(self.sets, self.weights.split(self.counts), scales, strict=True):
            total[group] += (scale.T @ weights).T


class SharedRows(Rows):
    """``numerators`` less what the ``visits`` give. ``common`` are the columns that belong to no product."""

    def __init__(
        self, numerators: StoredRows, visits: list[Visits], denominators: Denominators, free: Tensor, common: Tensor
    ) -> None:
        self._numerators = numerators
        self._visits = visits
        self._denominators = denominators
        self._free = free
        self._common = common
        self.height = numerators.height
        self.width = numerators.width
        self.work = numerators.work + denominators.work + sum(each.weights.numel() for each in visits)

    def times(self, matrix: Tensor) -> Iterator[Tensor]:
        directions = matrix.new_zeros(len(self._denominators.units), matrix.shape[1]).index_copy_(0, self._free, matrix)
        changes = self._denominators.changes(directions).to(self._visits[0].weights)
        product = self._numerators.product(matrix)
        for visits in self._visits:
            product.index_add_(0, visits.row, visits.means(changes).double(), alpha=-1)
        yield product

    def weighted_sums(self, weights: Tensor) -> Tensor:
        by_node = weights.new_zeros(*self._denominators.values.shape, weights.shape[1])
        for visits in self._visits:
            visits.add_by_node(by_node, weights)
        return self._numerators.weighted_sums(weights) - self._denominators.gradients(by_node)[self._free]

    def column_squares(self) -> Tensor:
        """A product has a small share of a large set, so the denominators matter only in the common columns."""
        squares = self._numerators.column_squares()
        if len(self._common):
            columns = (torch.arange(self.width)[:, None] == self._common).double()
            squares[self._common] = self.product(columns).square().sum(0)
        return squares
