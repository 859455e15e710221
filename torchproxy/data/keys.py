"""The columns that identify rows, and the integer codes that stand for their values."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Codes = NDArray[np.int64]

Key = str | list[str]
"""The column that holds an id, or several."""


def header_key(name: Hashable) -> str:
    """A column name without regard to letter case or spacing."""
    return re.sub(r"[\s_]+", "_", str(name).strip().casefold())


def as_key(columns: str | Sequence[str]) -> Key:
    return columns if isinstance(columns, str) else list(columns)


def key_columns(key: Key | None) -> list[str]:
    return [] if key is None else [key] if isinstance(key, str) else key


def key_name(key: Key) -> str:
    return ", ".join(key_columns(key))


def positions_within(groups: Codes) -> Codes:
    """Each row's place among the rows of its group."""
    order = np.argsort(groups, kind="stable")
    place = np.empty_like(groups)
    place[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return place


def is_constant(values: NDArray[Any], groups: Codes) -> bool:
    """Whether all rows of a group have one value."""
    each = np.zeros(groups.max(initial=0) + 1, dtype=values.dtype)
    each[groups] = values
    return bool((each[groups] == values).all())


def first_alike(*columns: NDArray[Any]) -> Codes:
    """For each row, the first row that agrees with it in every column."""
    group = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        group = pd.factorize(group * len(values) + codes)[0]
    # Groups are numbered as they first appear, so each begins where the largest number so far rises.
    return np.flatnonzero(np.diff(np.maximum.accumulate(group), prepend=-1))[group]


def numbered_rows(groups: Codes) -> tuple[Codes, pd.Index]:
    """Ids for unlabelled products, in the form that ``Table.ids`` gives."""
    place = positions_within(groups)
    return place, pd.RangeIndex(int(place.max()) + 1)
