"""Which of a model's columns are terms, and how they follow the columns that they are computed from."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchproxy.data.io.table import header_key
from torchproxy.data.terms.columns import Columns
from torchproxy.data.terms.term import Input, Term
from torchproxy.errors import InputError, listing


@dataclass(frozen=True)
class Computed:
    """The term ``name`` at position ``column``, whose inputs are at the positions ``sources``.

    Attributes:
        ready_made: Whether the table has its values as a column, which may be rounded.
    """

    name: str
    column: int
    term: Term
    sources: tuple[int, ...]
    ready_made: bool = False


@dataclass(frozen=True)
class Category:
    """A column of the table with all its ``levels``.

    Attributes:
        indicators: For each level, the position of its indicator, or None for a base level.
        numeric: The position of the column itself, if the model also uses it as a number.
    """

    name: str
    levels: tuple[Hashable, ...]
    indicators: tuple[int | None, ...]
    numeric: int | None


@dataclass(frozen=True)
class Terms:
    """For ``[..., K]`` values whose last columns are the ``inputs`` that have no coefficient of their own.

    Attributes:
        categories: The table's columns whose levels are among the inputs.
        coded: How each of those is coded.
        of_buyers: The positions of the columns that are the same for all products of a choice or a market.
    """

    computed: tuple[Computed, ...] = ()
    inputs: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    coded: tuple[Category, ...] = field(default=(), compare=False)
    of_buyers: tuple[int, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, names: Sequence[str], table: Columns, ready_made: Mapping[str, Term]) -> "Terms":
        places: dict[Hashable, int] = {}
        terms: dict[int, Term] = {}
        known: list[Input] = []
        for column, name in enumerate(names):
            term = ready_made.get(name) or table.term(name)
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
            computed.append(Computed(names[column], column, term, sources, names[column] in ready_made))
        categories = dict.fromkeys(each.column for each in known + inputs if each.level is not None)
        coded = []
        for name in filter(table.has, categories):
            levels = tuple(table.levels(name))
            indicators = tuple(places.get(table.identity(Input(name, level))) for level in levels)
            coded.append(Category(name, levels, indicators, places.get(table.identity(Input(name)))))
        return cls(tuple(computed), tuple(each.name for each in inputs), tuple(categories), tuple(coded))

    def category(self, name: str) -> Category | None:
        return next((each for each in self.coded if header_key(each.name) == header_key(name)), None)

    def steps(self, source: int) -> list[str]:
        """The terms and categories that jump as the column at ``source`` changes."""
        compared = (
            column
            for column in self.using(source)
            if column.term.steps_in(column.term.inputs[column.sources.index(source)])
        )
        return [column.name for column in compared] + [
            f"C({category.name})" for category in self.coded if category.numeric == source
        ]

    def with_levels(self, values: Tensor, used: Tensor, category: Category, level: Tensor) -> Tensor:
        """``values`` with a category at the given positions among its levels. Minus one changes nothing."""
        news = {
            indicator: level.eq(place) for place, indicator in enumerate(category.indicators) if indicator is not None
        }
        if category.numeric is not None:
            news[category.numeric] = values.new_tensor(category.levels)[level]
        return self._with(
            values,
            used,
            {indicator: torch.where(level < 0, values[..., indicator], new) for indicator, new in news.items()},
        )

    def using(self, source: int) -> list[Computed]:
        return [each for each in self.computed if source in each.sources]

    def at(self, column: int) -> Computed | None:
        return next((each for each in self.computed if each.column == column), None)

    def replaced(self, values: Tensor, used: Tensor, column: int, new: Tensor) -> Tensor:
        """``values`` with another ``column``, and the terms that follow from it. They are zero where not ``used``."""
        news = {column: new}
        for category in self.coded:
            pairs = zip(category.indicators, category.levels, strict=True)
            level_at = {place: level for place, level in pairs if place is not None}
            if column == category.numeric:
                if (other := used & ~torch.isin(new.detach(), new.new_tensor(category.levels))).any():
                    raise InputError(
                        f"{category.name!r} is also a category, with the levels {listing(category.levels)}. It has no "
                        f"coefficient for {float(new.detach().expand_as(other)[other][0]):g}."
                    )
                news |= {place: new.eq(new.new_tensor(level)) for place, level in level_at.items()}
            elif column in level_at and category.numeric is not None:
                raise InputError(f"A level of {category.name!r} cannot change by itself. Set {category.name!r}.")
            elif column in level_at:  # A product has one level at a time.
                news |= {place: values[..., place] * (new != 1) for place in level_at if place != column}
        return self._with(values, used, news)

    def _with(self, values: Tensor, used: Tensor, news: Mapping[int, Tensor]) -> Tensor:
        columns = list(values.unbind(-1))
        for column, new in news.items():
            columns[column] = torch.where(used, new.to(values), 0.0)
        for each in (each for each in self.computed if not news.keys().isdisjoint(each.sources)):
            # Only used cells are computed: elsewhere a log or a ratio would put NaN in the gradient.
            term_values = each.term.value([columns[source][used] for source in each.sources])
            if each.ready_made:  # It keeps its rounding, which would otherwise pass for a change.
                before = each.term.value([values[..., source][used] for source in each.sources])
                term_values = values[..., each.column][used] + (term_values - before)
            if not term_values.isfinite().all():
                raise InputError(f"The term {each.name!r} is not finite after the change.")
            columns[each.column] = torch.zeros_like(columns[column]).masked_scatter(used, term_values)
        return torch.stack(columns).movedim(0, -1)

    def slopes(self, values: Tensor, used: Tensor, column: int) -> list[Tensor]:
        """The derivative in ``column`` of each term that is ``using`` it, itself differentiable in ``values``."""
        slopes = []
        in_graph = torch.is_grad_enabled() and values.requires_grad
        for each in self.using(column):
            inputs = [values[..., source][used] for source in each.sources]
            with torch.enable_grad():
                varied = inputs[each.sources.index(column)].requires_grad_()
                inputs = [
                    varied if source == column else held for source, held in zip(each.sources, inputs, strict=True)
                ]
                total = each.term.value(inputs).sum() + 0 * varied.sum()  # A comparison alone has no gradient.
                (slope,) = torch.autograd.grad(total, varied, create_graph=in_graph)
            slopes.append(torch.zeros_like(used, dtype=slope.dtype).masked_scatter(used, slope))
        return slopes
