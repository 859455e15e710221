"""Ids of products, consumers and markets, and joins on them.

Two ids are the same when they are written the same: ``7``, ``7.0`` and ``"7"`` match, ``"007"`` does not.
"""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable

import pandas as pd

from torchproxy.errors import InputError, listing, suggestion

OUTSIDE = "outside"
"""The label of the outside option in results and in tables of second choices."""


def id_index(ids: Iterable[Hashable], name: str | None = None) -> pd.Index:
    """An index with one level, even if the ids are tuples."""
    return pd.Index(list(ids), name=name, tupleize_cols=False)


def id_key(value: Hashable) -> str:
    if isinstance(value, tuple | list):
        return f"({', '.join(repr(id_key(part)) for part in value)})"
    if hasattr(value, "item"):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return unicodedata.normalize("NFC", str(value).strip().replace("\xa0", " "))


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
    known, sought = list(among), list(wanted)
    position = {id_key(value): index for index, value in enumerate(known)}
    missing = list(dict.fromkeys(value for value in sought if id_key(value) not in position))
    if missing:
        raise InputError(f"There is no {kind} {listing(missing)} in {where}. {suggestion(missing[0], known)}")
    return [position[id_key(value)] for value in sought]
