"""Choice sets as lists of what is on offer, so that their size follows the rows of the user's table."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchproxy.limits import check_limit


@dataclass(frozen=True, eq=False)
class ChoiceSets:
    """An entry for each option on offer in each choice situation, sorted by situation and then by option.

    Attributes:
        option: ``[E]`` positions among the ``n_options`` options. The outside option has entries like any other.
        variables: ``[E, K]``.
        sizes: ``[N]``, the number of entries in each situation.
    """

    option: Tensor
    variables: Tensor
    sizes: Tensor
    n_options: int

    @classmethod
    def from_grids(cls, variables: Tensor, available: Tensor) -> "ChoiceSets":
        row, option = available.nonzero(as_tuple=True)
        return cls(option, variables[row, option], available.sum(1), available.shape[1])

    def __len__(self) -> int:
        return len(self.option)

    @cached_property
    def starts(self) -> Tensor:
        """``[N]``: each situation's first entry."""
        return self.sizes.cumsum(0) - self.sizes

    @cached_property
    def row(self) -> Tensor:
        """``[E]``: each entry's situation."""
        return torch.repeat_interleave(self.sizes, output_size=len(self))

    @cached_property
    def cells(self) -> Tensor:
        """``[E]``: each entry's position in a flattened grid of situations by options. They are sorted."""
        return self.row * self.n_options + self.option

    def grids(self) -> tuple[Tensor, Tensor]:
        """``[N, O, K]`` variables and ``[N, O]`` availability."""
        shape = (len(self.sizes), self.n_options)
        check_cells(*shape)
        available = self.option.new_zeros(shape, dtype=torch.bool)
        available[self.row, self.option] = True
        variables = self.variables.new_zeros(self.variables.shape[1], *shape)  # The kernel reads a variable at a time.
        variables[:, self.row, self.option] = self.variables.T
        return variables.permute(1, 2, 0), available

    def take(self, rows: Tensor | slice) -> "ChoiceSets":
        """The entries of some situations, given by position, mask or slice."""
        sizes = self.sizes[rows]
        entries: Tensor | slice
        if isinstance(rows, slice) and rows.step is None and len(sizes):  # A view, with nothing copied.
            first = int(self.starts[rows][0])
            entries = slice(first, first + int(sizes.sum()))
        else:
            entries = runs(self.starts[rows], sizes)
        return ChoiceSets(self.option[entries], self.variables[entries], sizes, self.n_options)

    def without(self, option: Tensor) -> "ChoiceSets":
        """Take ``option [N]`` out of each set. Minus one takes nothing out."""
        keep = self.option != option[self.row]
        return ChoiceSets(self.option[keep], self.variables[keep], self.sum(keep.long()), self.n_options)

    def entry_of(self, option: Tensor) -> Tensor:
        """``[N]``: the entry of each situation's ``option``, which must be on offer."""
        return (self.option == option[self.row]).nonzero()[:, 0]

    def only(self, option: Tensor) -> "ChoiceSets":
        """One entry for each situation: its ``option [N]``, which must be on offer."""
        return ChoiceSets(option, self.variables[self.entry_of(option)], torch.ones_like(option), self.n_options)

    def sum(self, values: Tensor) -> Tensor:
        """``[E, ...]`` to ``[N, ...]``."""
        return values.new_zeros(len(self.sizes), *values.shape[1:]).index_add_(0, self.row, values)

    def largest(self, values: Tensor) -> Tensor:
        """``[E, ...]`` to ``[N, ...]``, without gradients."""
        return torch.segment_reduce(values.detach(), "max", lengths=self.sizes, unsafe=True)

    def ranges(self, rows: Tensor | slice = slice(None)) -> tuple[float, ...]:
        """The root mean square of each variable's range within the choice sets of these situations."""
        spans = (self.largest(column) + self.largest(-column) for column in self.variables.unbind(1))
        return tuple(float(span[rows].square().mean().sqrt()) for span in spans)

    def fixed_attribute(self, column: int, products: int) -> Tensor | None:
        """``[J]``: a variable's value for each product, if it is the same in all choice sets."""
        values = self.variables[:, column]
        by_option = values.new_zeros(self.n_options).scatter_(0, self.option, values)
        return by_option[:products] if torch.equal(by_option[self.option], values) else None

    def to(self, *args: Any, **kwargs: Any) -> "ChoiceSets":
        variables = self.variables.to(*args, **kwargs)
        device = variables.device
        return replace(self, option=self.option.to(device), variables=variables, sizes=self.sizes.to(device))


def runs(starts: Tensor, sizes: Tensor) -> Tensor:
    """The positions ``start, start + 1, ...`` of each run, one run after another."""
    jumps = torch.repeat_interleave(starts - sizes.cumsum(0) + sizes, sizes)
    return jumps + torch.arange(len(jumps), device=jumps.device)


def check_cells(choices: int, options: int) -> None:
    advice = "That is too many for a tensor with a column for each product. Take fewer people at a time."
    check_limit("cells of choices by products", choices * options, advice)
