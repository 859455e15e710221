"""Ids of products, consumers and markets, and joins on them.

Two ids are the same when they are written the same: ``7``, ``7.0`` and ``"7"`` match, ``"007"`` does not.
Dates match however they are written, and a person's id matches its code in a saved fit.
"""

import hashlib
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import pandas as pd

from torchproxy.data.codes import hashes, is_code
from torchproxy.data.doubts import AsGiven
from torchproxy.data.io.dates import as_dates, is_date, plain_date
from torchproxy.errors import InputError, listing, suggestion

OUTSIDE = "outside"
"""The label of the outside option in results and in tables of second choices."""


def id_index(ids: Iterable[Hashable], name: str | None = None) -> pd.Index:
    """An index with one level, even if the ids are tuples."""
    return pd.Index(list(ids), name=name, tupleize_cols=False)


def id_key(value: Hashable) -> str:
    if isinstance(value, tuple | list):
        return f"({', '.join(repr(id_key(part)) for part in value)})"
    value = plain_date(value)
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value).strip().replace("\xa0", " "))


def id_label(value: Hashable) -> int:
    """A number that stands for an id in a tensor, and is the same in any catalogue and process."""
    return int.from_bytes(hashlib.blake2b(id_key(value).encode(), digest_size=7).digest())


def unique_ids(values: Iterable[Hashable], what: str) -> tuple[Hashable, ...]:
    """The ids as plain Python values. ``what`` names them in the error for a repeat."""
    if isinstance(values, str):
        raise InputError(f"{what} must be a list, not the single string {values!r}.")
    ids = tuple(value.item() if hasattr(value, "item") else value for value in values)
    repeated = [key for key, count in Counter(map(id_key, ids)).items() if count > 1]
    if repeated:
        raise InputError(f"{what} has {listing(repeated)} more than once.")
    return ids


def locate(wanted: Iterable[Hashable], among: Iterable[Hashable], kind: str, where: str) -> list[int]:
    """The position in ``among`` of each wanted id, or an error that names those not there."""
    known = list(among)
    sought = list(wanted)
    places = positions(sought, known)
    if missing := list(dict.fromkeys(value for value, place in zip(sought, places, strict=True) if place < 0)):
        raise InputError(f"There is no {kind} {listing(missing)} in {where}. {suggestion(missing[0], known)}")
    return places


def positions(wanted: Sequence[Hashable], among: Sequence[Hashable]) -> list[int]:
    """The position in ``among`` of each wanted id, or minus one."""
    places = _lookup(map(id_key, wanted), map(id_key, among))
    if min(places, default=0) >= 0 or not among:
        return places
    sought = _parts(wanted)
    known = _parts(among)
    if len(sought) != len(known):
        return places
    for part, (ours, theirs) in enumerate(zip(sought, known, strict=True)):
        if is_code(ours[0]) or is_code(theirs[0]):
            sought[part], known[part] = hashes(ours), hashes(theirs)
        elif is_date(ours[0]) and is_date(theirs[0]) and not set(ours) <= set(theirs):
            sought[part], known[part] = _same_spelling(ours, theirs)
    return _lookup(zip(*sought, strict=True), zip(*known, strict=True))


def _lookup(wanted: Iterable[Hashable], among: Iterable[Hashable]) -> list[int]:
    position = {key: index for index, key in enumerate(among)}
    return [position.get(key, -1) for key in wanted]


def _parts(ids: Sequence[Hashable]) -> list[list[str]]:
    """The keys, column by column, of ids that may be tuples."""
    rows = [each if isinstance(each, tuple | list) else (each,) for each in ids]
    if len({len(row) for row in rows}) > 1:
        return [list(map(id_key, ids))]
    return [list(map(id_key, column)) for column in zip(*rows, strict=True)]


def _same_spelling(first: list[str], second: list[str]) -> tuple[list[str], list[str]]:
    one = as_dates(first)
    other = as_dates(second)
    if one is not None and other is not None:
        return one, other
    unclear = first if one is None else second
    if all(map(is_date, unclear)) and (one is not None or other is not None) and not set(first) & set(second):
        raise InputError(
            f"Dates such as {first[0]!r} must be matched with dates such as {second[0]!r}, and nothing shows whether "
            f"the day or the month comes first in {listing(dict.fromkeys(unclear), 3)}. Write them as YYYY-MM-DD."
        )
    return first, second


def check_near_twins(ids: Iterable[Hashable], column: str, as_given: AsGiven) -> None:
    spellings: dict[str, list[Hashable]] = {}
    for each in ids:
        plain = unicodedata.normalize("NFKC", id_key(each)).casefold().rstrip(".,;: ")
        spellings.setdefault(plain, []).append(each)
    if twins := [group for group in spellings.values() if len(group) > 1]:
        as_given.doubt(
            column,
            f"Column {column!r} has {listing(twins[0])}, which differ only in letter case, width or final punctuation"
            + (f", and {len(twins) - 1:,} more like them" if len(twins) > 1 else "")
            + ". If that is a slip in typing, make them the same.",
            "they are different",
        )
