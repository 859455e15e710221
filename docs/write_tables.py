"""Put the Markdown tables that a recipe prints in place of the docs' tables with the same header.

python recipes/benchmarks/run.py electricity | python docs/write_tables.py
"""

import re
import sys
from pathlib import Path

PAGES = [Path(__file__).with_name(f"{name}.md") for name in ("benchmarks", "evidence", "replication")]
TABLE = re.compile(r"^\|.*\|\n\|[-:| ]+\|\n(?:\|.*\|(?:\n|\Z))+", re.MULTILINE)


def cells(line: str) -> tuple[str, ...]:
    return tuple(cell.strip() for cell in line.strip()[1:-1].split("|"))


def header(table: str) -> tuple[str, ...]:
    return cells(table.partition("\n")[0])


def unpadded(table: str) -> str:
    first, _, *rows = map(cells, table.splitlines())
    return "".join(f"| {' | '.join(row)} |\n" for row in (first, ["---"] * len(first), *rows))


def write(printed: str, pages: list[Path]) -> None:
    """Nothing is written unless every printed table has exactly one place."""
    texts = {page: page.read_text(encoding="utf-8") for page in pages}
    places = [header(table) for text in texts.values() for table in TABLE.findall(text)]
    tables = {header(table): unpadded(table) for table in TABLE.findall(printed)}
    if not tables:
        raise SystemExit("The input has no table.")
    for wanted in tables:
        if places.count(wanted) != 1:
            raise SystemExit(f"The docs have {places.count(wanted)} tables with the header {wanted}, not one.")
    for page, text in texts.items():
        page.write_text(TABLE.sub(lambda old: tables.get(header(old[0]), old[0]), text), encoding="utf-8")


if __name__ == "__main__":
    output = sys.stdin.read()
    print(output, end="")
    write(output, PAGES)
