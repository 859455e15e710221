"""Columns whose names say that they have a role: the person, a weight, a cluster or a nest."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.io.table import Table, header_key
from torchproxy.errors import InputError, warn

_PEOPLE = ("respondent", "resp", "household", "hh", "person", "individual", "customer", "consumer", "shopper")
_PEOPLE_IN_STUDIES = ("panelist", "participant", "subject", "user", "member", "panel")
PEOPLE = [name + end for name in _PEOPLE + _PEOPLE_IN_STUDIES for end in ("_id", "", "id", "_key", "_no", "_number")]

_NAMES = {
    "panel": PEOPLE,
    "weight": [f"{kind}_{word}" for kind in ("sampling", "sample", "survey") for word in ("weight", "weights")],
    "cluster": ["cluster", "cluster_id", "cluster_ids", "psu"],
    "nest": ["nest", "nests", "nest_id", "nest_ids"],
}
_LOOSE_NAMES = {"panel": ["id"], "weight": ["weight", "weights", "wt", "wgt", "projection_factor"]}
"""These often mean something else."""

_COST = {
    "panel": "names people who choose more than once, and their choices are taken as independent, so standard errors "
    "will be too small. Give it as panel=",
    "weight": "looks like sampling weights, and is not used. Give it as weight=",
    "cluster": "looks like clusters, and standard errors do not use it. Give it as cluster=",
    "nest": "looks like nests, and torchproxy has none. Give the category a random coefficient instead",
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
    each = np.zeros(situation.max() + 1, dtype=codes.dtype)
    each[situation] = codes
    if role == "weight":
        return bool((each[situation] == codes).all()) and table.is_numeric(column)
    return bool((each[situation] == codes).all()) and len(values) < len(each)


def unused_caution(role: str, column: str) -> str:
    return f"Column {column!r} {_COST[role]}, or drop the column to silence this."


def warn_of_unused(
    table: Table, situation: NDArray[np.int64] | None, taken: Iterable[str | None], given: Iterable[str] = ()
) -> None:
    """``given`` are the roles that already have a column."""
    for role, column in role_columns(table, situation, taken, loose=False):
        if role not in given:
            warn(unused_caution(role, column))
