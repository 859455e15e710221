"""The one reader behind every table that the library takes."""

import os
import struct
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from torchproxy.data.delimited import read_delimited
from torchproxy.data.header import HEADER_ROWS, find_header
from torchproxy.data.table import Table
from torchproxy.errors import InputError, listing, require_one_of, suggestion
from torchproxy.limits import check_limit


@dataclass(frozen=True)
class File:
    """A path, with what the reader cannot tell from the file itself. Use it wherever a path is taken.

    Attributes:
        path: A CSV or TSV (also gzipped), ``.xlsx``, ``.parquet`` or ``.dta`` file.
        encoding: A code page such as ``"cp1252"``. UTF-8, UTF-16 and UTF-32 need none.
        separator: The character between cells.
        decimal: ``"."`` or ``","``.
        sheet: The sheet of a workbook.
    """

    path: str | os.PathLike[str]
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        require_one_of("decimal", self.decimal, (None, ".", ","))
        if self.separator is not None and (len(self.separator) != 1 or not self.separator.isascii()):
            raise InputError(f"separator must be one ASCII character, not {self.separator!r}.")


Source: TypeAlias = pd.DataFrame | str | os.PathLike[str] | File | Table


def read_table(source: Source, name: str, expected: Sequence[str | None] = (), hints: Sequence[str] = ()) -> Table:
    """Read a table. ``name`` describes it in messages, and the ``expected`` columns locate its header.

    So do ``hints``, which are columns that it might have.
    """
    if isinstance(source, Table):
        return source
    columns = [column for column in expected if column is not None]
    if isinstance(source, pd.DataFrame):
        levels = [level for level in source.index.names if level is not None and level not in source.columns]
        table = Table(source.reset_index(levels) if levels else source.copy(), name)
        table.frame.attrs = {}
    elif isinstance(source, str | os.PathLike | File):
        table = _read_file(source if isinstance(source, File) else File(source), [*columns, *hints])
    else:
        raise InputError(f"Give {name} as a pandas DataFrame or a path, not as {type(source).__name__}.")
    if len(table) == 0:
        raise InputError(f"There are no rows in {table.name}.")
    for column in columns:
        table.position(column)
    return table


def _read_file(file: File, expected: Sequence[str]) -> Table:
    path = Path(file.path).expanduser()
    if not path.is_file():
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {str(path)!r}. {suggestion(path.name, nearby) if nearby else ''}")
    check_limit("bytes in a file", path.stat().st_size, f"Keep only the columns of {path.name} that you use.")
    suffix, usual_decimal = path.suffix.lower(), "."
    if suffix in (".xls", ".ods", ".xlsb"):
        raise InputError(f"{path.name} is in a format that is not read. Save it as .xlsx or CSV.")
    try:
        if suffix in (".parquet", ".pq", ".dta"):
            frame = pd.read_stata(path) if suffix == ".dta" else pd.read_parquet(path)
            return Table(read_table(frame, path.name).frame, path.name, file.decimal)
        if suffix in (".xlsx", ".xlsm"):
            frame = _read_workbook(path, expected, file.sheet)
        else:
            frame, separator = read_delimited(path, expected, file.encoding, file.separator)
            usual_decimal = "." if separator == "," else ""
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, struct.error, zipfile.BadZipFile) as error:
        raise InputError(f"{path.name} is damaged, or cannot be read as a {suffix} file: {error}") from error
    frame = _without_blanks(frame)
    frame.attrs["untyped"] = True
    return Table(frame, path.name, file.decimal, usual_decimal or None)


def _read_workbook(path: Path, expected: Sequence[str], sheet: str | None) -> pd.DataFrame:
    with pd.ExcelFile(path, engine="openpyxl") as book:
        if sheet is not None:
            require_one_of(f"The sheet of {path.name}", sheet, book.sheet_names)
        headers = {}
        for name in [sheet] if sheet is not None else book.sheet_names:
            top = pd.read_excel(book, name, header=None, dtype=object, na_filter=False, nrows=HEADER_ROWS)
            if len(top):
                headers[name] = find_header(top.map(str).to_numpy().tolist(), expected)
        if not headers:
            raise InputError(f"{path.name} is empty.")
        most = max(found for _, (found, _) in headers.values())
        matching = [name for name, (_, (found, _)) in headers.items() if found == most]
        if len(matching) > 1:
            raise InputError(
                f"The table could be on any of the sheets {listing(matching)} of {path.name}. "
                "Name one with tp.File(path, sheet=...) (the same key in a config)."
            )
        cells = pd.read_excel(book, matching[0], header=None, dtype=object, na_filter=False)
    row = headers[matching[0]][0]
    return cells.iloc[row + 1 :].set_axis([str(name) for name in cells.iloc[row]], axis=1)


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows, and the unnamed columns, in which every cell is empty."""

    def blank(cells: pd.Series) -> np.ndarray:
        text = cells.astype("str")
        return (text.eq("") | text.str.isspace()).to_numpy()

    frame = frame.set_axis([name.strip() for name in frame.columns], axis=1)
    keep = [bool(name) or not blank(frame.iloc[:, index]).all() for index, name in enumerate(frame.columns)]
    frame = frame.loc[:, keep]
    empty = np.arange(len(frame))
    for index in range(frame.shape[1]):
        empty = empty[blank(frame.iloc[:, index] if index == 0 else frame.iloc[empty, index])]
    return frame.reset_index(drop=True).drop(index=empty) if len(empty) else frame
