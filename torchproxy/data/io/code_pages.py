"""Which code page a text that is not Unicode was saved in.

Any bytes decode under most code pages. A reading is plausible if its words are well formed and its accented letters
come from the alphabets of few languages. General detectors are left only the other scripts, since on a few short
product names they cannot tell one Latin code page from another.
"""

import re
import unicodedata
from itertools import combinations, pairwise

import charset_normalizer

_USUAL = "cp1252"
_WESTERN = ("àâæçéèêëîïôœùûü", "äöüßé", "áéíñóúü", "áàâãçéêíóôõú", "àèéìòù", "åäöé", "åæøé")
"""French, German, Spanish, Portuguese, Italian, Swedish and Danish."""

_ALPHABETS = {
    _USUAL: _WESTERN,
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
    "cp1254": ("çğıöşüâîû",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž", "äöõüšž"),
    "mac_roman": _WESTERN,
    "cp850": _WESTERN,
}
_OTHER_ALPHABETS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874"]
_EAST_ASIAN = ["cp932", "gbk", "cp949", "cp950"]

_PUNCTUATION = set("\u2018\u2019\u201c\u201d\u2013\u2014\u2026\xa0\xb4®™©°·«»¿¡•\xd7")
_UNITS = set("µºª")
_MOST_WORDS = 2000
_MOST_LANGUAGES = 4
_MALFORMED = 0.1
"""The largest share of words that may be ill formed."""

_NEAR = 0.05
"""The detector's scores this close to the best are no worse."""


def readings(raw: bytes) -> dict[str, list[str]]:
    """Each plausible code page, likeliest first, with the words that are not ASCII as it reads them."""
    found = (
        match[0] for match in re.finditer(rb"[A-Za-z]{0,30}[\x80-\xff][A-Za-z\x80-\xff]{0,60}", _foreign_lines(raw))
    )
    words = list(dict.fromkeys(found))[:_MOST_WORDS]
    if sum(_decoded([word], "utf-8") is not None for word in words) > 2 * _MALFORMED * len(words):
        return {}  # It is partly UTF-8, which any code page would garble.
    latin = {page: decoded for page in _ALPHABETS if (decoded := _decoded(words, page)) is not None}
    costs = {page: _languages(decoded, _ALPHABETS[page]) for page, decoded in latin.items()}
    least = min(costs.values(), default=_MOST_LANGUAGES + 1)
    if least > _MOST_LANGUAGES:
        return _in_other_scripts(raw, words)
    if costs.get(_USUAL) == least:  # Where it reads as well as any, it is by far the most common.
        return {_USUAL: latin[_USUAL]}
    # A Western catalogue may well have names from one more language.
    return {
        page: latin[page] for page in sorted(costs, key=costs.__getitem__) if costs[page] <= least + (page == _USUAL)
    }


def _foreign_lines(raw: bytes, most: int = 20_000) -> bytes:
    lines = []
    for line in re.finditer(rb"[^\n\r]+", raw):
        if not line[0].isascii():
            lines.append(line[0])
            if len(lines) == most:
                break
    return b"\n".join(dict.fromkeys(lines))


def _decoded(words: list[bytes], page: str) -> list[str] | None:
    try:
        return [word.decode(page) for word in words]
    except UnicodeError:
        return None


def _languages(words: list[str], alphabets: tuple[str, ...]) -> int:
    """How many languages it takes to spell the words."""
    known = set("".join(alphabets))
    formed = [word for word in words if _is_well_formed(word, known)]
    if len(words) - len(formed) <= _MALFORMED * len(words):
        letters = set("".join(formed).lower()) & known
        for count in range(_MOST_LANGUAGES + 1):
            if any(letters <= set("".join(some)) for some in combinations(alphabets, count)):
                return count
    return _MOST_LANGUAGES + 1


def _is_well_formed(word: str, letters: set[str]) -> bool:
    accented = [each for each in word if not each.isascii() and each.isalpha() and each not in _UNITS]
    if not {each.lower()[0] for each in accented} <= letters | {"i"} or (
        len(accented) > 2 and len(accented) == len(word)
    ):
        return False
    for before, each in pairwise(f" {word}"):
        if each in accented and each.isupper() and before.islower():
            return False
    for before, each, after in zip(f" {word}", word, f"{word[1:]} ", strict=False):
        if each.isascii() or each.isalpha() or (each in _PUNCTUATION and not (each in "·©®" and after.islower())):
            continue
        may_end_a_word = each in "€£¥" or (each in "²³" and before == "m")
        if unicodedata.category(each) == "Cc" or after.isalpha() or (before.isalpha() and not may_end_a_word):
            return False
    return True


def _in_other_scripts(raw: bytes, words: list[bytes]) -> dict[str, list[str]]:
    sample = _foreign_lines(raw, _MOST_WORDS)
    mixed = sum(re.search(rb"[A-Za-z]", word) is not None for word in words) > _MALFORMED * len(words)
    pages = _EAST_ASIAN + _OTHER_ALPHABETS * (not mixed)  # Only the former have bytes that look like Latin letters.
    guesses = list(charset_normalizer.from_bytes(sample, cp_isolation=pages))
    near = (
        guess
        for guess in guesses
        if guess.chaos <= guesses[0].chaos + _NEAR and guess.coherence >= guesses[0].coherence - _NEAR
    )
    return {guess.encoding: [word.decode(guess.encoding, "replace") for word in words] for guess in near}
