"""The means and gradients of ``SecondChoice`` and ``Diversion``, at a cost that follows the choice sets' sizes."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchproxy.counterfactuals.base import selected
from torchproxy.counterfactuals.substitution import Diversion, SecondChoice
from torchproxy.data.ids import locate
from torchproxy.inference.averaging import Average, CounterfactualMean, applicable, check_gradient, ratio
from torchproxy.inference.choices.demands import ChoiceDemands, first_choices
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.models.choices.flows import Flows
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.slots import SlotDirections, compact_parts
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.progress import tracked

_PROBE_ROWS = 1000
_BLOCK_VALUES = 2**22
_CELL_COST = 5
_LARGE_SET = 4
"""If one row reaches more than one in this many of all derivatives, whole rows of them are added at once."""

_SINGLE_PRECISION_FLATS = 1e-3
_DOUBLE_PRECISION_FLATS = 1e-6


@dataclass(frozen=True, eq=False)
class _Cells:
    """One chunk's flows. The labels form a grid of removals by destinations.

    Attributes:
        person: ``[N]``, counting from the start of the data.
        removal, weight: ``[N, A]`` rows of the grid, and the weights in their means.
        value, counts: ``[N, A, B]`` positions in the flat grid, and which cells count. The rest of a row is zero.
    """

    system: ChoiceSystem
    flows: Flows
    person: Tensor
    removal: Tensor
    weight: Tensor
    value: Tensor
    counts: Tensor

    def flat(self) -> tuple[Tensor, Tensor, Tensor]:
        """The person, position and weighted value of each cell that counts."""
        weighted = self.flows.values * self.weight[..., None]
        return (
            self.person[:, None, None].expand_as(self.counts)[self.counts],
            self.value[self.counts],
            weighted[self.counts],
        )

    def add_to(self, total: Tensor, slopes: Tensor, positions: Tensor) -> None:
        """Add the cells' ``[N, A B, C]`` slopes at their ``[N, C]`` positions to ``[V, entries]``."""
        values, size = total.shape
        if _LARGE_SET * slopes[0].numel() < total.numel():
            row = self.counts.nonzero()[:, 0]
            places = self.value[self.counts, None] * size + positions[row]
            total.view(-1).scatter_add_(0, places.flatten(), slopes[self.counts.flatten(1)].flatten().double())
            return
        whole = slopes.new_zeros(*slopes.shape[:2], size).scatter_add_(2, positions[:, None].expand_as(slopes), slopes)
        rows = self.value.masked_fill(~self.counts, values).flatten()
        total += whole.new_zeros(values + 1, size).index_add_(0, rows, whole.flatten(0, 1))[:values]


class SubstitutionMean(CounterfactualMean):
    """A value touches only the rows that have its products, so no tensor has a row for each choice and each value."""

    function: SecondChoice | Diversion
    demands: ChoiceDemands

    def __init__(self, function: SecondChoice | Diversion, demands: ChoiceDemands, quick: bool) -> None:
        super().__init__(function, demands, built_in=True)
        demand = next(demands.probe(finer=False, rows=1)).demand(demands.vector)
        self._quick = quick
        markets = demands.model.markets or ()
        self._market = None if function.market is None else locate([function.market], markets, "market", "the model")[0]
        if isinstance(function, Diversion):
            self._removed = demand.mask(function.removed)
            self._to = demand.mask(function.to)
        else:
            self._removed = torch.zeros(len(demand.options), dtype=torch.bool)
            self._removed[selected(demand, function.products)] = True
        self._removals = 1 if isinstance(function, Diversion) else int(self._removed.sum())
        self._width = len(self.labels) // self._removals
        batch = demands.system.batch
        wanted = batch.first & (batch.choice_sets.sum(self._removed[batch.choice_sets.option].long()) > 0)
        if self._market is not None:
            wanted &= batch.market == self._market
        if not wanted.any():
            applicable(torch.zeros(len(self.labels)), self.labels, explicit=False)
        rows = wanted.nonzero()[:, 0]
        self._probe = batch.rows(rows[:: -(-len(rows) // _PROBE_ROWS)])

    def totals(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        system = self.demands.system
        return self._totals(replace(system, composite=system.composite.like(vector)))

    def probe_means(self, vector: Tensor, finer: bool = False) -> Tensor:
        system = self.demands.finer if finer else self.demands.system
        return ratio(*self._totals(replace(system, composite=system.composite.like(vector), batch=self._probe)))

    def in_float64(self) -> "SubstitutionMean":
        other = copy.copy(self)
        other._quick = False
        return other

    def gradient_work(self) -> float:
        system = self.demands.system
        choice_sets = system.batch.choice_sets
        removals = choice_sets.sum(self._removed[choice_sets.option].double())
        cells = removals * choice_sets.sizes if isinstance(self.function, SecondChoice) else removals.sign()
        return float((cells * choice_sets.sizes).sum()) * (1 + system.points.shape[1]) * len(system.nodes) * _CELL_COST

    @torch.no_grad()
    def average(self, estimator: DebiasedEstimator) -> Average:
        people = self.demands.system.batch.n_people
        width = self._width
        masses = []
        flat = []
        for cells in self._cells(self.demands.system):
            flat.append(cells.flat())
            masses.append(
                (cells.person.repeat_interleave(cells.weight.shape[1]), cells.removal.flatten(), cells.weight.flatten())
            )
        by_value, by_removal = (tuple(map(torch.cat, zip(*each, strict=True))) for each in (flat, masses))
        mass = by_removal[1].bincount(by_removal[2], self._removals).repeat_interleave(width)
        applies = applicable(mass, self.labels, explicit=False)
        mean = ratio(by_value[1].bincount(by_value[2], len(self.labels)), mass)
        gradient = estimator.along(self._gradient(mean)[applies])
        labels = self.labels if applies.all() else self.labels[applies.numpy()]
        check_gradient(
            mean[applies],
            gradient,
            labels,
            estimator,
            _SINGLE_PRECISION_FLATS if self._quick else _DOUBLE_PRECISION_FLATS,
        )

        def deviations() -> Iterator[Tensor]:
            step = max(_BLOCK_VALUES // len(self.labels), 1)
            for start in range(0, people, step):
                stop = min(start + step, people)
                weights = _by_person(by_removal, start, stop, self._removals).repeat_interleave(width, 1)
                block = _by_person(by_value, start, stop, len(mean)).addcmul_(weights, mean, value=-1).div_(mass)
                yield block if applies.all() else block[:, applies]

        return Average(labels, mean[applies], gradient[:, : estimator.size], deviations, applies)

    def _gradient(self, mean: Tensor) -> Tensor:
        """``[V, entries]``."""
        system = self.demands.system
        size = len(self.demands.vector)
        total = mean.new_zeros(len(mean), size)
        mass = mean.new_zeros(self._removals)
        centred_later = self.function.aggregate and isinstance(self.function, SecondChoice)
        for cells in self._cells(system, for_gradient=True):
            directions = SlotDirections(cells.system)
            centre = cells.flows.values
            if self.function.aggregate:
                centre = torch.zeros_like(centre) if centred_later else mean.expand_as(centre)
            cells.add_to(total, cells.flows.gradient(directions, centre, cells.weight), directions.positions)
            mass.scatter_add_(0, cells.removal.flatten(), cells.weight.flatten())
        grid = total.view(self._removals, self._width, size)
        if centred_later:  # All the flows from a product sum to its share, which is the mean's denominator.
            grid -= mean.view(self._removals, self._width, 1) * grid.sum(1, keepdim=True)
        return grid.div_(mass[:, None, None]).flatten(0, 1)

    @torch.no_grad()
    def _totals(self, system: ChoiceSystem) -> tuple[Tensor, Tensor]:
        total, mass = (self.demands.vector.new_zeros(size) for size in (len(self.labels), self._removals))
        for cells in self._cells(system):
            total.scatter_add_(0, *cells.flat()[1:])
            mass.scatter_add_(0, cells.removal.flatten(), cells.weight.flatten())
        return total, mass.repeat_interleave(self._width)

    def _cells(self, system: ChoiceSystem, for_gradient: bool = False) -> Iterator[_Cells]:
        system = first_choices(replace(system, nodes=system.nodes.in_float32()) if self._quick else system)
        name = "gradients" if for_gradient else "values"
        parts = self._wanted_chunks(system, for_gradient)
        for chunk, person, _ in tracked(name, parts, len(system.batch), lambda part: part[2]):
            yield self._in_chunk(chunk, person)

    def _wanted_chunks(self, system: ChoiceSystem, for_gradient: bool) -> Iterator[tuple[ChoiceSystem, Tensor, float]]:
        """The rows that have a removed product, with their people and how many rows of the data they stand for."""
        before = 0
        for part in compact_parts(system):
            batch = part.batch
            assert batch.slots is not None
            removed = self._removed[batch.slots] & batch.available
            wanted = removed.any(1) if self._market is None else removed.any(1) & (batch.market == self._market)
            person = before + batch.person[wanted]
            before = before + batch.n_people
            if not wanted.any():
                continue
            wide = for_gradient and isinstance(self.function, SecondChoice)
            width = batch.n_options * (int(removed.sum(1).max()) if wide else 1)
            start = 0
            for chunk in chunks(part.with_batch(batch.rows(wanted).separately()), width // 2):
                yield chunk, person[start : start + len(chunk.batch)], len(chunk.batch) * len(batch) / len(person)
                start += len(chunk.batch)

    def _in_chunk(self, system: ChoiceSystem, person: Tensor) -> _Cells:
        batch = system.batch
        slots = system.batch.slots
        assert slots is not None
        removed = self._removed[slots] & batch.available
        if isinstance(self.function, Diversion):
            flows = Flows(system, removed[:, None], self._to[slots][:, None])
            removal = slots.new_zeros(len(batch), 1)
            value = removal[..., None]
            counts = flows.defined[..., None]
        else:
            is_removed, place = removed.int().topk(int(removed.sum(1).max()))
            masks = (place[..., None] == torch.arange(slots.shape[1])) & is_removed.bool()[..., None]
            flows = Flows(system, masks, None)
            first = slots.gather(1, place)
            removal = (self._removed.cumsum(0) - 1).clamp(min=0)[first]
            # The labels list every other option for each removed product, in order.
            value = removal[..., None] * self._width + slots[:, None] - (slots[:, None] > first[..., None]).long()
            counts = flows.defined[..., None] & batch.available[:, None] & ~masks
        weight = (flows.share if self.function.aggregate else flows.defined) * batch.weight[:, None]
        return _Cells(system, flows, person, removal, weight, value, counts)


def _by_person(entries: tuple[Tensor, ...], start: int, stop: int, width: int) -> Tensor:
    """The rows from ``start`` to ``stop`` of a matrix that is given as entries sorted by person."""
    person, column, values = entries
    rows_in_block = slice(*torch.searchsorted(person, torch.tensor([start, stop])).tolist())
    return values.new_zeros(stop - start, width).index_put_(
        (person[rows_in_block] - start, column[rows_in_block]), values[rows_in_block], True
    )
