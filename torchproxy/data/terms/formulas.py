"""Write out the entries of a model's list: a name for each term, and for each level of a category."""

from collections.abc import Hashable, Iterable
from itertools import product

import numpy as np

from torchproxy.data.ids import check_near_twins, locate
from torchproxy.data.terms.columns import CONSTANT, Columns
from torchproxy.data.terms.term import (
    Input,
    Term,
    explicit_category,
    is_effects_coded,
    looks_like_a_term,
    parse_formula,
    quoted,
)
from torchproxy.errors import IdentificationError, InputError
from torchproxy.limits import check_limit

_MOST_UNMARKED_LEVELS = 100
"""A text column with more is more likely an id or a column of unreadable numbers than a category."""

_Key = frozenset[Hashable]


def written_out(entries: Iterable[str], columns: Columns, constant: bool) -> dict[str, list[str]]:
    """The names that each entry stands for. One without a category or a second term keeps its own.

    A category leaves out its base level if the rest of its term is in the model too, since all its levels would add
    up to that, or if the rest can move no choice. ``constant`` says whether the model has a constant, or needs none.
    """
    terms = {entry: _terms(entry, columns) for entry in entries}
    spanned = {_key(term.factors, columns) for written in terms.values() for term in written}
    spanned |= {frozenset()} if constant or CONSTANT in terms else set()
    names: dict[str, list[str]] = {}
    for entry, written in terms.items():
        if len(written) <= 1 and not any(columns.category(factor) for term in written for factor in term.factors):
            names[entry] = [entry]
        else:
            names[entry] = [name for term in written for name in _by_level(term, columns, spanned)]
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


def _by_level(term: Term, columns: Columns, spanned: set[_Key]) -> list[str]:
    def is_spanned(factors: list[str]) -> bool:
        return _key(factors, columns) in spanned or (bool(factors) and columns.moves_no_choice(factors))

    options: list[list[str]] = []
    whole = []
    for factor in term.factors:
        found = columns.category(factor)
        if found is None:
            options.append([factor])
            continue
        column, base = found
        rest = [other for other in term.factors if other != factor]
        reduced = is_spanned(rest)
        spanned.add(_key(rest, columns))
        levels = [Input(column, level).name for level in _levels(factor, column, columns, reduced)]
        left_out = -1 if is_effects_coded(factor) else 0
        if base is not None:
            left_out = locate([base], columns.levels(column), "level", f"column {column!r}")[0]
        if reduced:
            omitted = levels.pop(left_out)
            options.append(
                [f"contrast({level}, {omitted})" for level in levels] if is_effects_coded(factor) else levels
            )
        else:
            options.append(levels)
        whole.append(None if reduced else levels[left_out])
    check_limit("coefficients from one term", int(np.prod(list(map(len, options)))), f"Simplify {term.name!r}.")
    names = [":".join(parts) for parts in product(*options)]
    if len(whole) < 2:
        return names
    names = [name for name in names if columns.numbers(name)[columns.used].any()]  # A pair of levels may never occur.
    if all(whole) and is_spanned([factor for factor in term.factors if columns.category(factor) is None]):
        names.remove(next((name for name in names if all(str(level) in name for level in whole)), names[0]))
    return names


def _levels(factor: str, column: str, columns: Columns, reduced: bool) -> list[Hashable]:
    levels = columns.levels(column)
    check_near_twins(levels, column, columns.as_given)
    if len(levels) > _MOST_UNMARKED_LEVELS and explicit_category(factor) is None:
        raise InputError(
            f"Column {column!r} has {len(levels):,} different texts, such as {levels[0]!r}, and no number. "
            f"If it is a category, write 'C({quoted(column)})'."
        )
    if reduced and len(levels) < 2:
        raise IdentificationError(f"Category {column!r} has one level, {levels[0]!r}, so it cannot affect demand.")
    return levels
