"""What a catalogue's export leaves in its descriptions: HTML, and placeholders for a missing text."""

import re
from html.parser import HTMLParser

PLACEHOLDERS = frozenset(
    {"#ref!", "#value!", "#name?", "#div/0!", "#null!", "#num!", "0", "0.0", "tbd", "tba", "tbc", "n.a.", "todo"}
)

_INLINE = ("a", "b", "i", "u", "em", "strong", "span", "font", "sup", "sub", "small")
_BLOCKS = ("p", "div", "br", "hr", "ul", "ol", "li", "h[1-6]", "table", "tr", "td", "img", "script", "style", "body")
_TAGS = "|".join(_INLINE + _BLOCKS)
_MARKUP = re.compile(
    rf"</?(?:{_TAGS})(?:\s+[\w:-]+\s*=[^<>]*)?\s*/?>|&(?:[a-z]{{2,8}}|#\d+|#x[\da-f]+);", re.IGNORECASE
)


def is_placeholder(cell: object) -> bool:
    text = str(cell).strip().casefold()
    return text in PLACEHOLDERS or not text.strip("-\u2013\u2014_?*. ")


def without_markup(text: str) -> str:
    """What a browser would show. A text that merely has a ``<`` or an ``&`` stays as it is."""
    for _ in range(2):  # An export may have escaped its HTML.
        if not _MARKUP.search(text):
            break
        reader = _Reader()
        reader.feed(text)
        reader.close()
        text = " ".join("".join(reader.shown).split())
    return text


class _Reader(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.shown: list[str] = []
        self._hidden = False

    def handle_starttag(self, tag: str, attributes: object) -> None:
        self._hidden = tag in ("script", "style")
        self.shown.append("" if tag in _INLINE else " ")

    def handle_endtag(self, tag: str) -> None:
        self._hidden = False
        self.shown.append("" if tag in _INLINE else " ")

    def handle_data(self, data: str) -> None:
        self.shown.append("" if self._hidden else data)
