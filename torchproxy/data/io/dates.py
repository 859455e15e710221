"""Dates as ids. One day is one id, however it is typed."""

import datetime
import re
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.errors import InputError

_MIDNIGHT = r"(?:[ T]0?0:00(?::00(?:\.0+)?)?)?"
_ISO = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_MIDNIGHT}")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_MIDNIGHT}")
_NAMED = re.compile(r"(?:(\d\d?)\.?[- ]?([a-z]{3})[a-z]*\.?[- ]?|([a-z]{3})[a-z]*\.? (\d\d?),? )(\d{4}|\d\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(r"(?:,? +|T)(?:at )?\d\d?:\d\d.*")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:\.0)?")
_SERIAL = re.compile(r"[34]\d{4}(?:[.,]\d+)?")
_FIRST_SERIAL = datetime.date(1899, 12, 30)
_PADDED_MIDNIGHT = re.compile(r"(\d{4}-\d\d-\d\d)[ T]00:00(?::00(?:\.0+)?)?")


def plain_date(value: Hashable) -> Hashable:
    """``2024-01-08`` for a moment at that day's start, as an object or in ISO's form. Anything else stays."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    text = str(value) if isinstance(value, datetime.date) else value
    if isinstance(text, str) and text[10:11] in (" ", "T") and (match := _PADDED_MIDNIGHT.fullmatch(text)):
        return match[1]
    return value


def as_dates(keys: Sequence[str]) -> list[str] | None:
    """The days in ISO's form. None if any is not one, or if nothing shows whether day or month comes first."""
    if not keys or not (_day(keys[0], True) or _day(keys[0], False)):
        return None
    whole = [days for first in (True, False) if None not in (days := [_day(key, first) for key in keys])]
    return [str(day) for day in whole[0]] if whole and whole[0] == whole[-1] else None


def read_days(table: Any, column: str, rows: NDArray[np.bool_] | None = None) -> NDArray[np.datetime64]:
    """The day of each of a ``Table``'s ``rows``, from a date or a time stamp. A time zone is not converted."""
    cells = table.cells(column)
    wanted = np.arange(len(cells)) if rows is None else np.flatnonzero(rows)
    codes, values = pd.factorize(cells.iloc[wanted], use_na_sentinel=False)
    codes_of_days, keys = pd.factorize(np.array([_without_time(value) for value in values], dtype=object))
    codes = codes_of_days[codes]
    if (days := as_dates(list(keys))) is not None:
        return np.array(days, dtype="datetime64[D]")[codes]
    if (bad := next((at for at, key in enumerate(keys) if not is_date(key)), None)) is not None:
        row = wanted[np.argmax(codes == bad)]
        raise InputError(
            f"Column {column!r} of {table.name} has {cells.iloc[row]!r} in data row {row + 1}, "
            "where a date is expected."
        )
    raise InputError(
        f"Column {column!r} of {table.name} does not show whether the day or the month comes first, as in "
        f"{keys[0]!r}. Write its dates as 2026-01-31."
    )


def looks_like_days(values: Iterable[Hashable]) -> bool:
    return all(is_date(_without_time(value)) for value in values)


def _without_time(value: Hashable) -> str:
    """Numbers are dates too: 20260131, or a spreadsheet's count of days."""
    text = str(value).strip()
    if match := _COMPACT.fullmatch(text):
        return "-".join(match.groups())
    if _SERIAL.fullmatch(text):
        return str(_FIRST_SERIAL + datetime.timedelta(int(text[:5])))
    return _TIME.sub("", text)


def is_date(key: str) -> bool:
    return bool(_day(key, True) or _day(key, False))


@lru_cache(maxsize=2**14)
def _day(text: str, day_first: bool) -> datetime.date | None:
    if match := _ISO.fullmatch(text):
        year, month, day = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        year = match[4]
        day, month = match.group(1, 3) if day_first else match.group(3, 1)
    elif (match := _NAMED.fullmatch(text.casefold())) and (match[2] or match[3]) in _MONTHS:
        year = match[5]
        month = str(_MONTHS.index(match[2] or match[3]) + 1)
        day = match[1] or match[4]
    else:
        return None
    try:
        return datetime.datetime.strptime(f"{year}-{month}-{day}", "%Y-%m-%d" if len(year) == 4 else "%y-%m-%d").date()
    except ValueError:
        return None
