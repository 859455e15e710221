"""Excel workbooks, read as a person would: the sheet that fits, without hidden ones, and with merged cells filled."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from torchproxy.data.io.header import HEADER_ROWS, find_header
from torchproxy.data.io.table import header_key
from torchproxy.errors import InputError, listing, require_one_of
from torchproxy.limits import check_limit

_CELLS: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}


class Workbook:
    """``.xlsx``, or the older ``.xls``. It is told apart by its contents, whatever its name."""

    def __init__(self, path: Path) -> None:
        self._name = path.name
        self._bytes = path.read_bytes()
        self._is_new = not self._bytes.startswith(b"\xd0\xcf")
        merged, self._has_formulas = self._features() if self._is_new else (True, False)
        # Only the slower reading of an .xlsx tells which cells are merged.
        options = {"read_only": not merged} if self._is_new else {}
        engine = "openpyxl" if self._is_new else "calamine"
        self._book = pd.ExcelFile(io.BytesIO(self._bytes), engine=engine, engine_kwargs=options)

    def close(self) -> None:
        self._book.close()

    def visible_sheets(self) -> list[str]:
        """Those that have any cells."""
        return [name for name in self._book.sheet_names if self._is_visible(name) and self._top(name)]

    def read(self, expected: Sequence[str], sheet: str | None, key: str | None) -> tuple[pd.DataFrame, dict[str, str]]:
        """The cells below the header, and why any column cannot be used.

        Among sheets that have as many of the ``expected`` columns, one in which ``key`` does not repeat is preferred.
        """
        if sheet is not None:
            require_one_of(f"The sheet of {self._name}", sheet, self._book.sheet_names)
        tops = {name: top for name in (self.visible_sheets() if sheet is None else [sheet]) if (top := self._top(name))}
        if not tops:
            raise InputError(f"{self._name} is empty.")
        headers = {name: find_header(top, expected) for name, top in tops.items()}
        scores = {name: (found, _is_unique(tops[name][row:], key)) for name, (row, (found, _)) in headers.items()}
        matching = [name for name, score in scores.items() if score == max(scores.values())]
        if len(matching) > 1:
            raise InputError(
                f"The table could be on any of the sheets {listing(matching)} of {self._name}. "
                f"Name one, as in tp.File(path, sheet={matching[0]!r})."
            )
        name = matching[0]
        row = headers[matching[0]][0]
        cells = self._cells(name, row)
        columns = [str(each) for each in cells.iloc[row]]
        problems = {
            columns[column].strip(): (
                f"Cell {address} of sheet {name!r} in {self._name} has a formula with no stored value. Open the file "
                "in a spreadsheet program and save it, so that it is calculated."
            )
            for column, address in self._uncalculated(name, row)
            if column < len(columns)
        }
        return cells.iloc[row + 1 :].set_axis(columns, axis=1), problems

    def _features(self) -> tuple[bool, bool]:
        """Whether any sheet has merged cells, and whether any has formulas."""
        with zipfile.ZipFile(io.BytesIO(self._bytes)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            check_limit("bytes in a file", size, f"{self._name} is too large when unpacked.")
            sheets = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
        return any(b"mergeCell " in xml for xml in sheets), any(re.search(rb"[<:]f[ >/]", xml) for xml in sheets)

    def _is_visible(self, name: str) -> bool:
        book = self._book.book
        if self._is_new:
            return bool(book[name].sheet_state == "visible")
        from python_calamine import SheetVisibleEnum

        return any(each.name == name and each.visible == SheetVisibleEnum.Visible for each in book.sheets_metadata)

    def _top(self, name: str) -> list[list[str]]:
        top: list[list[str]] = pd.read_excel(self._book, name, nrows=HEADER_ROWS, **_CELLS).map(str).to_numpy().tolist()
        return top

    def _cells(self, name: str, header: int) -> pd.DataFrame:
        """A cell that is merged downward stands for each of its rows."""
        values = pd.read_excel(self._book, name, **_CELLS).to_numpy(copy=True)
        if self._is_new:
            ranges = getattr(getattr(self._book.book[name], "merged_cells", None), "ranges", ())
            spans = [(each.min_row - 1, each.max_row, each.min_col - 1) for each in ranges]
        else:
            corners = self._book.book.get_sheet_by_name(name).merged_cell_ranges or ()
            spans = [(top, bottom + 1, left) for (top, left), (bottom, _) in corners]
        for first, stop, column in spans:
            if header < first < len(values) and column < values.shape[1]:
                values[first:stop, column] = values[first, column]
        return pd.DataFrame(values, dtype=object)

    def _uncalculated(self, name: str, header: int) -> Iterator[tuple[int, str]]:
        """The first such cell of each column. A program that wrote the file may have left the values out."""
        if not self._has_formulas:
            return
        from openpyxl import load_workbook

        seen = set()
        with closing(load_workbook(io.BytesIO(self._bytes), read_only=True)) as formulas:
            formulas[name].reset_dimensions()
            sheets = (book[name].iter_rows(min_row=header + 2) for book in (formulas, self._book.book))
            for written, stored in (pair for rows in zip(*sheets, strict=False) for pair in zip(*rows, strict=False)):
                is_empty = stored.value is None and stored.data_type != "str"  # "str" marks a result that is "".
                if written.data_type == "f" and is_empty and written.column not in seen:
                    seen.add(written.column)
                    yield written.column - 1, written.coordinate


def _is_unique(rows: list[list[str]], key: str | None) -> bool:
    header = list(map(header_key, rows[0]))
    if key is None or header_key(key) not in header:
        return False
    values = [value for row in rows[1:] if (value := row[header.index(header_key(key))])]
    return len(set(values)) == len(values)
