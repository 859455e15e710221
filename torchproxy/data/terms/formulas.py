"""Write out the entries of a model's list: a name for each term, and for each level of a category."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import product

import numpy as np

from torchproxy.data.ids import locate, warn_of_case
from torchproxy.data.terms.columns import CONSTANT, Columns
from torchproxy.data.terms.term import Input, Term, explicit_category, looks_like_a_term, parse_formula, quoted
from torchproxy.errors import IdentificationError, InputError
from torchproxy.limits import check_limit

_MOST_UNMARKED_LEVELS = 100
"""A text column with more is more likely an id or a column of unreadable numbers than a category."""

_Key = frozenset[Hashable]


def written_out(entries: Iterable[str], columns: Columns, constant: bool) -> dict[str, list[str]]:
    """The names that each entry stands for. One without a category or a second term keeps its own.

    A category leaves out its base level if the rest of its term is in the model too, since all its levels would add
    up to that. ``constant`` says whether the model has a constant, or needs none.
    """
    terms = {entry: _terms(entry, columns) for entry in entries}
    spanned = {_key(term.factors, columns) for own in terms.values() for term in own}
    spanned |= {frozenset()} if constant or CONSTANT in terms else set()
    names: dict[str, list[str]] = {}
    for entry, own in terms.items():
        if len(own) <= 1 and not any(columns.category(factor) for term in own for factor in term.factors):
            names[entry] = [entry]
        else:
            names[entry] = [name for term in own for name in _by_level(term, columns, spanned)]
    return names


def _terms(entry: str, columns: Columns) -> tuple[Term, ...]:
    """Nothing for what is certain to be one numeric variable."""
    if entry in columns.definitions or (entry == CONSTANT and entry not in columns.table):
        return ()
    if entry in columns.table or columns.has(entry):
        return (Term((quoted(entry),)),)
    if not looks_like_a_term(entry):
        columns.table.position(entry)
    return parse_formula(entry)


def _key(factors: Iterable[str], columns: Columns) -> _Key:
    def identity(factor: str) -> Hashable:
        found = columns.category(factor)
        return factor.casefold() if found is None else columns.identity(Input(found[0]))

    return frozenset(map(identity, factors))


def _by_level(term: Term, columns: Columns, spanned: set[_Key]) -> Iterator[str]:
    options: list[list[str | Input]] = []
    for factor in term.factors:
        found = columns.category(factor)
        if found is None:
            options.append([factor])
            continue
        rest = _key((other for other in term.factors if other != factor), columns)
        options.append([Input(found[0], level) for level in _levels(factor, *found, columns, rest in spanned)])
        spanned.add(rest)
    check_limit("coefficients from one term", int(np.prod(list(map(len, options)))), f"Simplify {term.name!r}.")
    for parts in product(*options):
        name = ":".join(part if isinstance(part, str) else part.name for part in parts)
        crossed = sum(isinstance(part, Input) for part in parts) > 1
        if not crossed or columns.numbers(name)[columns.used].any():  # A pair of levels may never occur.
            yield name


def _levels(factor: str, column: str, base: Hashable | None, columns: Columns, reduced: bool) -> list[Hashable]:
    levels = columns.levels(column)
    warn_of_case(levels, column)
    if len(levels) > _MOST_UNMARKED_LEVELS and explicit_category(factor) is None:
        raise InputError(
            f"Column {column!r} has {len(levels):,} different texts, such as {levels[0]!r}, and no number. "
            f"If it is a category, write 'C({quoted(column)})'."
        )
    if reduced and len(levels) < 2:
        raise IdentificationError(f"Category {column!r} has one level, {levels[0]!r}, so it cannot affect demand.")
    left_out = 0 if base is None else locate([base], levels, "level", f"column {column!r}")[0]
    return [level for place, level in enumerate(levels) if not reduced or place != left_out]
