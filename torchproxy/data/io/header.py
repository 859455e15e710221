"""Find the header among the first rows of a file, which may open with a title or notes."""

from collections import Counter
from collections.abc import Sequence

from torchproxy.data.io.table import header_key

HEADER_ROWS = 60


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> tuple[int, tuple[int, int]]:
    """The header's position, and a score by which to compare readings of one file.

    The header is the first row with the most expected names. If no row has any, it is the first row about as
    wide as most rows are.
    """
    wanted = set(map(header_key, expected))
    found = [len(wanted & set(map(header_key, row))) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = Counter(width for width in filled if width).most_common(1)[0][0] if any(filled) else 0
    wide = [width >= max(min(usual, 2), usual - 1) for width in filled]
    index = max(range(len(rows)), key=lambda row: (found[row], wide[row], -row))
    return index, (found[index], min(filled[index], usual))
