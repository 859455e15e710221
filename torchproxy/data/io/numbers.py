"""Numbers as people and spreadsheets write them: ``$4.99``, ``1.234,5``, ``(3)``, ``12%``."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "<na>"})

_GROUPED = r"[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+"
_NUMBER = r"(?:(?:\d+|" + _GROUPED + r")(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
_PATTERNS = {
    ".": re.compile(_NUMBER.format(mark=".", group=","), re.ASCII),
    ",": re.compile(_NUMBER.format(mark=",", group="."), re.ASCII),
}


def currencies(text: str) -> set[str]:
    return {character for character in text if unicodedata.category(character) == "Sc"}


def parse_number(text: str, decimal: str) -> float | None:
    """The value under the given decimal mark: NaN if it is marked missing, None if it is no number."""
    text = re.sub(r"\s", " ", text).replace("\u2212", "-").strip()
    if text.casefold() in MISSING:
        return float("nan")
    for symbol in currencies(text):
        text = re.sub(rf"^([(+-]?) ?{re.escape(symbol)} ?| ?{re.escape(symbol)}(\)?)$", r"\1\2", text)
    sign = ""
    exponent = 1
    if text[:1] + text[-1:] == "()":
        sign = "-"
        text = text[1:-1].strip()
    elif text[:1] in ("+", "-"):
        sign = text[0]
        text = text[1:]
    if text.endswith("%"):
        exponent = 100
        text = text[:-1].strip()
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", text).replace(decimal, ".")
    return float(Decimal(sign + digits) / exponent) if exponent > 1 else float(sign + digits)


def decimal_marks(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a text that is a number only under that mark, if there is one."""
    evidence: dict[str, str] = {}
    for text in texts:
        marks = [mark for mark in _PATTERNS if parse_number(text, mark) is not None]
        if len(marks) == 1:
            evidence.setdefault(marks[0], text)
    return evidence
