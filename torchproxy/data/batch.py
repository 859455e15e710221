"""Choices as tensors.

Dimension letters, used throughout the package:

====  ==========================================================
N     choice situations, or markets
P     people; a person may face several choice situations
J     products
O     options: the products, then the outside option if there is one
K     variables and attributes
D     demographics
R     random coefficients on variables
r     rank: the number of proxies
Q     integration nodes
V     values of a counterfactual
====  ==========================================================
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class ChoiceBatch:
    """Whole people's choices, laid out for one model. ``ChoiceData.batch`` makes it.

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
        size = self.available.shape[1] - self.outside_option
        return fixed_attribute(self.variables[:, :size, column], self.available[:, :size])

    def to(self, *args: Any, **kwargs: Any) -> "ChoiceBatch":
        """Move to a device, as ``Tensor.to`` does."""
        moved = self._map(lambda tensor: tensor.to(*args, **kwargs))
        if self.counts is None:
            return moved
        return replace(
            moved, counts=CountedChoices(self.counts.table.to(*args, **kwargs), self.counts.sample.to(*args, **kwargs))
        )

    def rows(self, rows: Tensor | slice) -> "ChoiceBatch":
        """Some rows, in their present order. Counts belong to the whole, and do not come along."""
        part = self._map(lambda tensor: tensor[rows])
        return replace(part, person=torch.unique_consecutive(part.person, return_inverse=True)[1])

    def thinned(self, rows: int) -> "ChoiceBatch":
        """At most this many evenly spaced first choices."""
        first = self.first.nonzero()[:, 0]
        return self.rows(first[:: -(-len(first) // rows)])

    def people(self, people: Tensor) -> "ChoiceBatch":
        """All rows of the people at the given positions."""
        return self.rows(torch.isin(self.person, people.to(self.person.device)))

    def chunks(self, size: int) -> Iterator["ChoiceBatch"]:
        """Consecutive parts of about ``size`` rows that keep each person whole."""
        size = -(-len(self) // -(-len(self) // size))
        starts = torch.searchsorted(self.person, self.person[::size].contiguous()).unique().tolist()
        for start, stop in zip(starts, [*starts[1:], len(self)], strict=True):
            part = self._map(lambda tensor, rows=slice(start, stop): tensor[rows])  # type: ignore[misc]
            yield replace(part, person=part.person - part.person[0])

    def _map(self, function: Callable[[Tensor], Tensor]) -> "ChoiceBatch":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed: dict[str, Any] = {name: function(value) for name, value in values.items() if torch.is_tensor(value)}
        return replace(self, **changed, counts=None)


@dataclass(frozen=True, eq=False)
class CountedChoices:
    """``table [J, O]`` counts first and second choices. ``sample`` stands for the consumers who made them."""

    table: Tensor
    sample: ChoiceBatch


def fixed_attribute(values: Tensor, available: Tensor) -> Tensor | None:
    own = values.gather(0, available.int().argmax(0, keepdim=True))
    return own[0] if ((values == own) | ~available).all() else None


def variable_ranges(variables: Tensor, available: Tensor) -> tuple[float, ...]:
    """The root mean square of each variable's range within a choice set."""
    if available.all():
        return tuple(float((column.amax(1) - column.amin(1)).square().mean().sqrt()) for column in variables.unbind(2))
    ranges = (
        torch.where(available, column, -torch.inf).amax(1) - torch.where(available, column, torch.inf).amin(1)
        for column in variables.unbind(2)
    )
    return tuple(float(each.square().mean().sqrt()) for each in ranges)
