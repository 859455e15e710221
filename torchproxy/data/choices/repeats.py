"""Find people who choose several times, in data that is read as if all choices were independent."""

import contextlib
import re

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from torchproxy.data.choices.evidence import Evidence
from torchproxy.data.keys import Codes, first_alike, header_key
from torchproxy.data.roles import PERSONAL, are_amounts_or_dates
from torchproxy.errors import InputError

_PLACE_OR_PRODUCT = re.compile(
    r"store|shop(?!per)|outlet|branch|market|region|county|city|zip|post_?code|week|month|period|date|price|amount|total"
    r"|product|item|sku|brand|categor|second|(^|_)(day|state|last|previous|lag)($|_)"
)
"""Choices that share a place, a time or a product are alike for other reasons."""

_ID = re.compile(rf"(({PERSONAL.pattern})_?)+(?P<ending>id|key|no|nr|num|number|code|name|hash)?")
"""A name that says no more than who: ``loyalty_card`` does, and ``household_size`` does not."""

_SHORT_ID = re.compile(r"([pu]|case)?_?id|(cust|indiv|subj)_?(id|no)?")
"""These name people, unless they follow from the shelf or the product."""

_FEWEST_PEOPLE = 10
"""With fewer values, a column such as ``member`` is a trait of people."""

_LARGE_GROUP = 50
"""Groups with more choices each than this, and than there are groups, are kinds of people or places."""

_FEWEST_UNNAMED = 20
_RAREST_TRAIT = 30
_NEARLY_ALL = 0.98
_CHANCE = 1e-5
_SHUFFLES = 8
_LEAST_DESIGN_EFFECT = 1.25
_LEAST_CORRELATION = 0.1
"""Either is enough. With two choices each, even quite alike ones have a small design effect."""


def refuse_unnamed_people(choices: Evidence) -> None:
    for column in sorted(choices.columns, key=lambda column: not PERSONAL.search(header_key(column))):
        if (sign := _sign_of_people(choices, column)) is not None:
            raise InputError(
                f"Column {column!r} may name people who choose more than once: {sign}. If their choices count as "
                f"independent, the standard errors are too small. Give panel={column!r} for people, or "
                f"cluster={column!r} for places or groups that were sampled. If the choices were sampled one by one, "
                "give panel=False."
            )


def _sign_of_people(choices: Evidence, column: str) -> str | None:
    """Its name or, whatever that is, the choices that share one of its values."""
    key = header_key(column)
    named = bool(PERSONAL.search(key))
    if (_PLACE_OR_PRODUCT.search(key) and not named) or (group := _groups(choices, column, named)) is None:
        return None
    counts = np.bincount(group[group >= 0])
    returning = int((counts > 1).sum())
    if not returning or (choices.found.clusters is not None and _follows(choices.found.cluster, group)):
        return None
    come_back = f"{returning:,} of its {len(counts):,} values come back"
    are_large = counts.mean() > max(_LARGE_GROUP, len(counts))
    if (as_id := _ID.fullmatch(key)) and len(counts) >= (2 if as_id["ending"] else _FEWEST_PEOPLE):
        is_design = are_large and _follows(group, choices.shelf) and _follows(choices.shelf, group)
        return None if is_design else come_back
    if _SHORT_ID.fullmatch(key) and len(counts) >= _FEWEST_PEOPLE:
        sign = come_back
    elif returning < _FEWEST_UNNAMED or are_large:
        return None
    elif (effect := max(_design_effect(choices, group, trait) for trait in choices.traits)) > 1:
        sign = f"{come_back}, and the choices that share one are alike, with a design effect of {effect:.1f}"
    else:
        return None
    return None if any(_follows(group, other) for other in choices.circumstances) else sign


def _groups(choices: Evidence, column: str, named: bool) -> Codes | None:
    """Each choice's place among the sorted values, and minus one for a blank. None if they cannot be ids."""
    try:
        if not choices.is_one_for_a_choice(column):
            return None
        filled = np.flatnonzero(~choices.table.take(choices.one_row).blank(column))
        codes, values = choices.table.take(choices.one_row[filled]).ids(column)
    except InputError:  # No model need use the column.
        return None
    if not len(values) or are_amounts_or_dates(values, named):
        return None
    with contextlib.suppress(ValueError, TypeError):  # Numbers that are written as texts sort as numbers too.
        codes = np.argsort(np.argsort(values.astype(float)))[codes]
    group = np.full(len(choices.found.ids), -1)
    group[filled] = codes
    return group


def _follows(codes: Codes, groups: Codes) -> bool:
    """Whether choices in one group nearly always share a code."""
    rows = np.flatnonzero((groups >= 0) & (codes >= 0))
    leader = first_alike(groups[rows])
    others = leader != np.arange(len(rows))
    return bool(others.any() and (codes[rows] == codes[rows][leader])[others].mean() > _NEARLY_ALL)


def _design_effect(choices: Evidence, group: Codes, trait: Codes) -> float:
    """How many times more the groups' shares of a trait vary than independent choices' would. One unless that is sure.

    Groups also differ by what they were offered. That part remains when choices from similar shelves change places.
    """
    effect, freedom = _variation(group, trait)
    counts = np.bincount(group[group >= 0])
    least = min(_LEAST_DESIGN_EFFECT, 1 + _LEAST_CORRELATION * (counts[counts > 1].mean() - 1))

    def is_sure(ratio: float) -> bool:
        return bool(ratio > least and chdtrc(freedom, freedom * ratio) < _CHANCE)

    if not is_sure(effect):
        return 1.0
    strata = choices.similar_shelves
    places = np.argsort(np.argsort(strata, kind="stable"))
    random = np.random.default_rng(0)
    shuffled = (trait[np.argsort(strata + random.random(len(strata)))][places] for _ in range(_SHUFFLES))
    effect /= max(1.0, float(np.mean([_variation(group, each)[0] for each in shuffled])))
    return effect if is_sure(effect) else 1.0


def _variation(group: Codes, trait: Codes) -> tuple[float, float]:
    """The ratio of variances in Light and Margolin's analysis for categories, and its degrees of freedom.

    Each group is compared with the next in order only, so that a smooth effect of age or of time does not count.
    """
    known = group >= 0
    counts = csr_array((np.ones(known.sum()), (group[known], trait[known])))
    counts = counts[np.flatnonzero(counts.sum(1) > 1)]
    sizes = counts.sum(1)
    totals = counts.sum(0)
    if totals.sum() - totals.max() < _RAREST_TRAIT:
        return 1.0, 1.0
    shares = csr_array(counts / sizes[:, None])
    steps = (shares[1:] - shares[:-1]).power(2).sum(1) / (1 / sizes[1:] + 1 / sizes[:-1])
    squares, cubes = (((totals / totals.sum()) ** power).sum() for power in (2, 3))
    effect = float(steps.mean() / (1 - squares))
    dimensions = (1 - squares) ** 2 / (squares - 2 * cubes + squares**2)
    return effect, dimensions * len(steps) / 2  # Successive steps share a group, so each counts for half at least.
