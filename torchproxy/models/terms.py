"""Which of a model's columns are terms, and how they follow the columns that they are computed from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.data.terms.columns import Columns
from torchproxy.data.terms.term import Input, Term
from torchproxy.errors import InputError


@dataclass(frozen=True)
class Computed:
    """The term ``name`` at position ``column``, whose inputs are at the positions ``sources``."""

    name: str
    column: int
    term: Term
    sources: tuple[int, ...]


@dataclass(frozen=True)
class Terms:
    """For ``[..., K]`` values whose last columns are the ``inputs`` that have no coefficient of their own.

    Attributes:
        categories: The table's columns whose levels are among the inputs.
    """

    computed: tuple[Computed, ...] = ()
    inputs: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Sequence[str], table: Columns) -> "Terms":
        places: dict[Hashable, int] = {}
        terms: dict[int, Term] = {}
        known: list[Input] = []
        for column, name in enumerate(names):
            term = table.term(name)
            if term is None or (len(term.inputs) == 1 and term.name == term.inputs[0].name):
                known.append(Input(name) if term is None else term.inputs[0])
                places[table.identity(known[-1])] = column
            else:
                terms[column] = term
        inputs: list[Input] = []
        computed = []
        for column, term in terms.items():
            for each in term.inputs:
                if table.identity(each) not in places:
                    places[table.identity(each)] = len(names) + len(inputs)
                    inputs.append(each)
            sources = tuple(places[table.identity(each)] for each in term.inputs)
            computed.append(Computed(names[column], column, term, sources))
        categories = dict.fromkeys(each.column for each in known + inputs if each.level is not None)
        return cls(tuple(computed), tuple(each.name for each in inputs), tuple(categories))

    def using(self, source: int) -> list[Computed]:
        return [each for each in self.computed if source in each.sources]

    def at(self, column: int) -> Computed | None:
        return next((each for each in self.computed if each.column == column), None)

    def replaced(self, values: Tensor, used: Tensor, column: int, new: Tensor) -> Tensor:
        """``values`` with another ``column``, and the terms that follow from it. They are zero where not ``used``."""
        columns = list(values.unbind(-1))
        columns[column] = torch.where(used, new, 0.0)
        for each in self.using(column):
            # Only used cells are computed: elsewhere a log or a ratio would put NaN in the gradient.
            own = each.term.value([columns[source][used] for source in each.sources])
            if not own.isfinite().all():
                raise InputError(f"The term {each.name!r} is not finite after the change.")
            columns[each.column] = torch.zeros_like(columns[column]).masked_scatter(used, own)
        return torch.stack(columns).movedim(0, -1)

    def slopes(self, values: Tensor, used: Tensor, column: int) -> list[Tensor]:
        """The derivative in ``column`` of each term that is ``using`` it, itself differentiable in ``values``."""
        slopes = []
        in_graph = torch.is_grad_enabled() and values.requires_grad
        for each in self.using(column):
            inputs = [values[..., source][used] for source in each.sources]
            with torch.enable_grad():
                varied = inputs[each.sources.index(column)].requires_grad_()
                inputs = [varied if source == column else own for source, own in zip(each.sources, inputs, strict=True)]
                total = each.term.value(inputs).sum() + 0 * varied.sum()  # A comparison alone has no gradient.
                (slope,) = torch.autograd.grad(total, varied, create_graph=in_graph)
            slopes.append(torch.zeros_like(used, dtype=slope.dtype).masked_scatter(used, slope))
        return slopes
