"""Columns whose names or contents say that they have a role: the person, a weight, a cluster or a nest."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.doubts import AsGiven
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import is_constant
from torchproxy.errors import InputError

_PEOPLE = ("respondent", "resp", "household", "hh", "person", "individual", "customer", "consumer", "shopper")
_PEOPLE_IN_STUDIES = ("panelist", "participant", "subject", "user", "member", "panel")
PEOPLE = [name + end for name in _PEOPLE + _PEOPLE_IN_STUDIES for end in ("_id", "", "id", "_key", "_no", "_number")]

_NAMES = {
    "panel": PEOPLE,
    "weight": [f"{kind}_{word}" for kind in ("sampling", "sample", "survey") for word in ("weight", "weights")],
    "cluster": ["cluster", "cluster_id", "cluster_ids", "psu"],
    "nest": ["nest", "nests", "nest_id", "nest_ids", "nesting_ids"],
}
_LOOSE_NAMES = {"panel": ["id"], "weight": ["weight", "weights", "wt", "wgt", "projection_factor"]}
"""These often mean something else."""

PERSONAL = re.compile(rf"{'|'.join(_PEOPLE + _PEOPLE_IN_STUDIES)}|card|loyalty|e_?mail|account|client|buyer|visitor")
_IMPERSONAL = re.compile(
    r"employee|cashier|staff|clerk|till|register|device|zip|post_?code|postal|city|street|address|province|country|suffix"
    r"|(^|_)(age|income|price|total|amount|sales|tax|taxes|qty|quantity|units|week|day|hour|time|version|task|brand|type)($|_)"
)
_NO_ID = r"^\W{0,2}\d+[.,]\d*[1-9]|^\W\d+[.,]\d|\d:\d\d|^\d+[-/.]\d+[-/.]\d+$"
"""Amounts, times and dates."""

_FEWEST_PEOPLE = 30
_NEARLY_ALL = 0.98
_SOME_RETURN = 0.05
_SAMPLE = 200

_COST = {
    "panel": "names people who choose more than once, and their choices are taken as independent, so standard errors "
    "will be too small. Give it as panel=",
    "weight": "looks like sampling weights, and is not used. Give it as weight=",
    "cluster": "looks like clusters, and standard errors do not use it. Give it as cluster=",
    "nest": "looks like nests, and the model has none. Give it to the model as nests=",
}


def role_columns(
    table: Table, situation: NDArray[np.int64] | None, taken: Iterable[str | None], loose: bool
) -> Iterator[tuple[str, str]]:
    """Each role with a column that fits it. ``situation`` is each row's choice, and None for market shares."""
    used = {header_key(name) for name in taken if name is not None}
    for role, names in _NAMES.items():
        known = names + _LOOSE_NAMES.get(role, []) * loose
        for column in (str(name) for name in table.columns if header_key(name) in set(known) - used):
            if _fits(table, column, role, situation):
                yield role, column
                break


def _fits(table: Table, column: str, role: str, situation: NDArray[np.int64] | None) -> bool:
    try:
        codes, values = pd.factorize(table.cells(column), use_na_sentinel=False)
    except InputError:
        return False
    if len(values) < 2 or situation is None or role == "nest":
        return len(values) > 1 and role in ("cluster", "nest")
    repeats = len(values) <= situation.max()
    return is_constant(codes, situation) and (table.is_numeric(column) if role == "weight" else repeats)


def person_column(
    table: Table, occasion: NDArray[np.int64], taken: Iterable[str | None], others: Sequence[NDArray[np.int64]] = ()
) -> str | None:
    """The column that behaves most like a person's id, whatever its name.

    It has one value on an ``occasion``, which is a choice or an order. Some of its values come back on others, and it
    is no amount or date. It does not follow from any of the ``others``, such as the product or the day. A name that
    suggests a person wins, and then the most people.
    """
    used = {header_key(name) for name in taken if name is not None}
    scores = {}
    for column in (str(name) for name in table.columns if name and header_key(name) not in used):
        key = header_key(column)
        named = bool(PERSONAL.search(key))
        people = 0 if _IMPERSONAL.search(key) else _returning(table, column, named, occasion, others)
        if people >= (2 if named else _FEWEST_PEOPLE):
            scores[column] = named, not key.endswith("name"), people
    return max(scores, key=scores.__getitem__, default=None)


def _returning(
    table: Table, column: str, named: bool, occasion: NDArray[np.int64], others: Sequence[NDArray[np.int64]]
) -> int:
    """The number of its values that come back on another occasion. Zero if it cannot be an id."""
    try:
        filled = np.flatnonzero(~table.blank(column))
        codes, values = pd.factorize(table.cells(column).iloc[filled])
    except InputError:
        return 0
    if len(values) < 2 or are_amounts_or_dates(values, named):
        return 0

    def follows(groups: NDArray[np.int64]) -> bool:
        return bool((pd.Series(codes).groupby(groups[filled]).nunique() == 1).mean() > _NEARLY_ALL)

    visits = pd.Series(occasion[filled]).groupby(codes).nunique()
    coarse = (groups for groups in others if 2 * groups.max() < occasion.max())  # A time stamp is as fine as an order.
    if not follows(occasion) or any(map(follows, coarse)):
        return 0
    return int((visits > 1).sum()) if (visits > 1).mean() > _SOME_RETURN else 0


def are_amounts_or_dates(values: pd.Index, named: bool) -> bool:
    """``named`` says whether the column's name suggests a person."""
    sample = values[:_SAMPLE].astype(str)
    # A spreadsheet may write an id as 6,340,448. With one separator, only the name tells it from an amount.
    in_thousands = sample.str.fullmatch(rf"[1-9]\d{{0,2}}(?:[.,]\d{{3}}){{{1 if named else 2},}}")
    return bool(sample[~in_thousands].str.contains(_NO_ID).any())


def unused_caution(role: str, column: str) -> str:
    return f"Column {column!r} {_COST[role]}, or drop the column to silence this."


def check_unused(
    table: Table,
    situation: NDArray[np.int64] | None,
    taken: Iterable[str | None],
    roles: Iterable[str],
    as_given: AsGiven,
) -> None:
    """Refuse a column that is named like one of these ``roles``, which have none."""
    for role, column in role_columns(table, situation, taken, loose=False):
        if role in roles:
            as_given.doubt(column, f"Column {column!r} {_COST[role]}{column!r}.", "it is something else")
