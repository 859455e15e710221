"""Choices as tensors.

Dimension letters, used throughout the package:

====  ==========================================================
N     choice situations, or markets
P     people; a person may face several choice situations
J     products
O     options: the products, then the outside option if there is one
E     entries: an option on offer in a choice situation
K     variables and attributes
D     demographics
R     random coefficients on variables
r     rank: the number of proxies
S     slots: the places in the largest choice set, to which others are padded
Q     integration nodes
V     values of a counterfactual
====  ==========================================================
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchproxy.data.choices.choice_sets import ChoiceSets, runs
from torchproxy.data.choices.shared import SharedSets
from torchproxy.data.grids import fixed_attribute
from torchproxy.data.keys import first_alike

_GRIDS = ("variables", "available")

Sets = ChoiceSets | SharedSets


@dataclass(frozen=True, eq=False, repr=False)
class ChoiceBatch:
    """Whole people's choices, laid out for one model. ``ChoiceData.batch`` makes it.

    It is *sparse* if it lists only what is on offer: for each choice, or once for all that share a choice set.
    Reading ``variables`` or ``available`` then builds both with a column for each product, and from then on the model
    reads those, with any changes made to them.

    Attributes:
        variables: ``[N, O, K]``, zero for the outside option and for what is not available.
        demographics: ``[N, D]``.
        available: ``[N, O]``.
        chosen: ``[N]``, the position of the chosen option.
        market: ``[N]``, the row of the model's product effects.
        person: ``[N]``, counting from zero, with each person's rows together.
        weight: ``[N]``, the person's sampling weight.
        first: ``[N]``, False in a row that holds a second choice.
        ranges: Each variable's typical range within a choice set, in the whole data.
        choices_per_person: The mean number of rows for a person, in the whole data. With ``ranges`` it sets
            the integration rule, which is therefore the same however the data is batched.
        counts: Second choices that are known only as counts.
        slots: In a ``compact`` batch, the ``[N, S]`` options that the columns stand for. Otherwise None.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> batch = shop.data.batch(model)
        >>> len(batch), tuple(batch.variables.shape)
        (2000, (2000, 6, 1))
    """

    variables: Tensor
    demographics: Tensor
    available: Tensor
    chosen: Tensor
    market: Tensor
    person: Tensor
    weight: Tensor
    first: Tensor
    outside_option: bool
    ranges: tuple[float, ...]
    choices_per_person: float
    counts: "CountedChoices | None" = None
    slots: Tensor | None = None

    factors_attributes: ClassVar[bool] = False

    @classmethod
    def from_choice_sets(cls, choice_sets: Sets, **others: Any) -> "ChoiceBatch":
        """A sparse batch. ``others`` are all fields but ``variables`` and ``available``."""
        batch = object.__new__(cls)
        vars(batch).update(others, _choice_sets=choice_sets)
        return batch

    if not TYPE_CHECKING:  # Type checkers would take it to mean that any attribute exists.

        def __getattr__(self, name: str) -> Tensor:
            if name not in _GRIDS or not self.sparse:
                raise AttributeError(f"'ChoiceBatch' object has no attribute {name!r}")
            vars(self).update(zip(_GRIDS, self.choice_sets.grids(), strict=True))
            del vars(self)["_choice_sets"]
            return vars(self)[name]

    def __repr__(self) -> str:
        return f"ChoiceBatch({len(self):,} rows, {self.n_people:,} people, {self.n_options:,} options)"

    @property
    def sparse(self) -> bool:
        return "_choice_sets" in vars(self)

    @property
    def shared(self) -> SharedSets | None:
        """The choice sets, if each is stored once."""
        sets = vars(self).get("_choice_sets")
        return sets if isinstance(sets, SharedSets) else None

    @property
    def _sets(self) -> Sets:
        return vars(self)["_choice_sets"] if self.sparse else ChoiceSets.from_grids(self.variables, self.available)

    @property
    def choice_sets(self) -> ChoiceSets:
        """What is on offer in each row, as lists. A dense batch builds them at each call."""
        sets = self._sets
        return sets.listed if isinstance(sets, SharedSets) else sets

    @property
    def set_sizes(self) -> Tensor:
        """``[N]``: the number of options in each row."""
        return self._sets.sizes if self.sparse else self.available.sum(1)

    @property
    def n_options(self) -> int:
        return self._sets.n_options if self.sparse else self.available.shape[1]

    def replace(self, **changes: Any) -> "ChoiceBatch":
        """As ``dataclasses.replace``, but a sparse batch stays sparse."""
        if not self.sparse or changes.keys() & _GRIDS:
            return replace(self, **changes)
        return self.with_choice_sets(self._sets, **changes)

    def with_choice_sets(self, choice_sets: Sets, **changes: Any) -> "ChoiceBatch":
        """A sparse batch with these choice sets."""
        others = {field.name: getattr(self, field.name) for field in fields(self) if field.name not in _GRIDS}
        return self.from_choice_sets(choice_sets, **others | changes)

    def listed(self) -> "ChoiceBatch":
        """The same choices with an entry for each option on offer in each."""
        return self.with_choice_sets(self.choice_sets)

    def distinct(self, by_person: bool = False, whole: bool = True) -> "Distinct":
        """Rows that share a choice set, a market and demographics, and perhaps the person, taken once.

        If ``whole``, a shared set has all its options, whatever a ranking has removed from it.
        """
        if self.shared is None:
            return Distinct(self.listed(), torch.arange(len(self), device=self.chosen.device))
        keys = [self.shared.index, self.market, *self.demographics.unbind(1), *([self.person] if by_person else [])]
        if not whole:
            keys += self.shared.removed.unbind(1)
        found = np.unique(first_alike(*(key.cpu().numpy() for key in keys)), return_inverse=True)
        leads, group = (torch.from_numpy(each).to(self.chosen.device) for each in found)
        rows = self._take(leads)
        rows = rows.with_choice_sets(self.shared.sets.take(self.shared.index[leads])) if whole else rows.listed()
        if by_person:
            return Distinct(rows, group)
        weight = self.weight.new_zeros(len(leads)).index_add_(0, group, self.weight)
        return Distinct(rows.replace(person=torch.arange(len(leads), device=leads.device), weight=weight), group)

    def only(self, option: Tensor) -> "ChoiceBatch":
        """A sparse batch in which each row has just its ``option [N]``, which must be on offer."""
        return self.with_choice_sets(self._sets.only(option))

    def dense(self) -> "ChoiceBatch":
        """The same choices with a column for each product. This batch stays as it is."""
        return replace(self.replace())

    def compact(self) -> "ChoiceBatch":
        """The same choices with a column for each place in a choice set, and not for each product."""
        choice_sets = self.choice_sets
        place = torch.arange(len(choice_sets)) - choice_sets.starts[choice_sets.row]
        by_place = replace(choice_sets, option=place, n_options=int(choice_sets.sizes.max()))
        slots = place.new_zeros(len(self), by_place.n_options).index_put_((choice_sets.row, place), choice_sets.option)
        return self.with_choice_sets(
            by_place, chosen=place[choice_sets.entry_of(self.chosen)], slots=slots, counts=None
        ).dense()

    def without(self, option: Tensor) -> "ChoiceBatch":
        """Take ``option [N]`` out of each choice set. Minus one takes nothing out."""
        if self.sparse:
            return self.with_choice_sets(self._sets.without(option))
        return self.replace(available=self.available & (torch.arange(self.n_options) != option[:, None]))

    def offered_by_market(self, markets: int) -> Tensor:
        """``[markets, O]``: whether anyone in the market could choose the option."""
        if not self.sparse:
            counts = torch.zeros(markets, self.n_options, dtype=torch.int32)
            return counts.index_add_(0, self.market, self.available.int()) > 0
        offered = torch.zeros(markets, self.n_options, dtype=torch.bool)
        rows = self.distinct().rows
        offered[rows.market[rows.choice_sets.row], rows.choice_sets.option] = True
        return offered

    def separately(self) -> "ChoiceBatch":
        """The same rows, each as if another person had chosen in it."""
        return self.replace(person=torch.arange(len(self)), choices_per_person=1.0, counts=None)

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def n_people(self) -> int:
        return int(self.person[-1]) + 1

    @property
    def repeated(self) -> bool:
        """Whether anyone has more than one row."""
        return self.n_people < len(self)

    @property
    def person_weight(self) -> Tensor:
        """``[P]``."""
        return self.weight.new_zeros(self.n_people).index_copy(0, self.person, self.weight)

    def sum_by_person(self, values: Tensor) -> Tensor:
        """``[N, ...]`` to ``[P, ...]``."""
        if not self.repeated:
            return values
        return values.new_zeros(self.n_people, *values.shape[1:]).index_add(0, self.person, values)

    def fixed_attribute(self, column: int) -> Tensor | None:
        """``[J]``: a variable's value for each product, if it is the same for all consumers."""
        size = self.n_options - self.outside_option
        if self.sparse:
            return self._sets.fixed_attribute(column, size)
        return fixed_attribute(self.variables[:, :size, column], self.available[:, :size])

    def to(self, *args: Any, **kwargs: Any) -> "ChoiceBatch":
        """Move to a device, as ``Tensor.to`` does."""

        def move(value: Any) -> Any:
            return None if value is None else value.to(*args, **kwargs)

        counts = None if self.counts is None else CountedChoices(move(self.counts.table), move(self.counts.sample))
        return self._map(move, move).replace(counts=counts)

    def rows(self, rows: Tensor | slice) -> "ChoiceBatch":
        """Some rows, in their present order. Counts belong to the whole, and do not come along."""
        part = self._take(rows)
        return part.replace(person=torch.unique_consecutive(part.person, return_inverse=True)[1])

    def thinned(self, rows: int) -> "ChoiceBatch":
        """At most this many evenly spaced first choices."""
        first = self.first.nonzero()[:, 0]
        return self.rows(first[:: -(-len(first) // rows)])

    def people(self, people: Tensor) -> "ChoiceBatch":
        """All rows of the people at the given positions."""
        people = people.to(self.person.device).unique()
        starts = torch.searchsorted(self.person, people)
        return self.rows(runs(starts, torch.searchsorted(self.person, people, right=True) - starts))

    def chunks(self, size: int) -> Iterator["ChoiceBatch"]:
        """Consecutive parts of about ``size`` rows that keep each person whole."""
        size = -(-len(self) // -(-len(self) // size))
        starts = torch.searchsorted(self.person, self.person[::size].contiguous()).unique().tolist()
        for start, stop in zip(starts, [*starts[1:], len(self)], strict=True):
            part = self._take(slice(start, stop))
            yield part.replace(person=part.person - part.person[0])

    def _take(self, rows: Tensor | slice) -> "ChoiceBatch":
        return self._map(lambda tensor: tensor[rows], lambda choice_sets: choice_sets.take(rows))

    def _map(self, function: Callable[[Tensor], Tensor], on_choice_sets: Callable[[Sets], Sets]) -> "ChoiceBatch":
        """Apply ``function`` to each tensor that has a row for each choice."""
        by_row = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        changed: dict[str, Any] = {name: function(value) for name, value in by_row.items()}
        if self.sparse:
            return self.with_choice_sets(on_choice_sets(self._sets), **changed, counts=None)
        return replace(self, **changed, counts=None)


@dataclass(frozen=True, eq=False)
class Distinct:
    """``rows`` is a sparse batch with each kind of row once, and ``group [N]`` has each choice's row in it.

    Unless people were kept apart, each such row is a person of its own, with the weight of all its choices.
    """

    rows: ChoiceBatch
    group: Tensor

    @property
    def counts(self) -> Tensor:
        """The number of choices behind each of ``rows``."""
        return self.group.bincount().double()


@dataclass(frozen=True, eq=False)
class CountedChoices:
    """``table [J, O]`` counts first and second choices. ``sample`` stands for the consumers who made them."""

    table: Tensor
    sample: ChoiceBatch
