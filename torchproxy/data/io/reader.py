"""The one reader behind every table that the library takes."""

import os
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from torchproxy.data.io.delimited import read_delimited, unsupported
from torchproxy.data.io.table import Table
from torchproxy.data.io.workbook import Workbook
from torchproxy.errors import InputError, listing, require_one_of, suggestion, warn
from torchproxy.limits import check_limit

_BY_START = {b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet", b"ARROW1": "feather", b"$FL2": "sav", b"$FL3": "sav"}
_BY_SUFFIX = {
    **dict.fromkeys((".xlsx", ".xlsm"), "workbook"),
    **dict.fromkeys((".parquet", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow"), "feather"),
    **dict.fromkeys((".sav", ".zsav"), "sav"),
    **{".dta": "dta", ".zip": "zip"},
}
_MARKUP = (b"<", b"{", b"[{", b"[\n", b"%PDF")
_OTHER_DOCUMENTS = {"mimetype", "[Content_Types].xml", "Index/Document.iwa"}
"""A zip file with one of these is OpenDocument's, Office's or Apple's."""

_TEXT = (".csv", ".tsv", ".txt")
_TABLES = {".csv", ".tsv", ".xls", *_BY_SUFFIX} - {".zip"}


class ArrowTable(Protocol):
    """A table of polars, pyarrow or any other library that speaks Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


@dataclass(frozen=True)
class File:
    r"""A path, with what the reader cannot tell from the file itself. Use it wherever a path is taken.

    Attributes:
        path: A CSV or TSV (also gzipped), ``.xlsx``, ``.xls``, ``.parquet``, ``.feather``, ``.dta`` or ``.sav`` file,
            or a ``.zip`` of one.
        encoding: A code page such as ``"cp1252"``. UTF-8, UTF-16 and UTF-32 need none.
        separator: The character between cells.
        decimal: ``"."`` or ``","``.
        sheet: The sheet of a workbook, or the file within a ``.zip`` of several.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("products.csv").write_text("sku;size\ntea;0,5\ncola;1,5")
        >>> tp.read_products(tp.File("products.csv", separator=";", decimal=","), "sku")["size"].to_dict()
        {'tea': 0.5, 'cola': 1.5}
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


Source: TypeAlias = pd.DataFrame | ArrowTable | str | os.PathLike[str] | File | Table


def read_table(
    source: Source, name: str, expected: Sequence[str | None] = (), hints: Sequence[str] = (), key: str | None = None
) -> Table:
    """Read a table. ``name`` describes it in messages, and the ``expected`` columns locate its header.

    So do ``hints``, which are columns that it might have. ``key`` is a column that is not likely to repeat in it.
    """
    if isinstance(source, Table):
        return source
    columns = [column for column in expected if column is not None]
    if isinstance(source, pd.DataFrame):
        levels = [level for level in source.index.names if level is not None and level not in source.columns]
        table = Table(source.reset_index(levels) if levels else source.copy(), name)
        table.frame.attrs = {}
    elif isinstance(source, str | os.PathLike | File):
        table = _read_file(source if isinstance(source, File) else File(source), [*columns, *hints], key)
    elif hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        table = read_table(pa.table(source).to_pandas(), name)
    else:
        raise InputError(f"Give {name} as a DataFrame or a path, not as {type(source).__name__}.")
    if len(table) == 0:
        raise InputError(f"There are no rows in {table.name}.")
    for column in columns:
        table.position(column)
    return table


def sheet_names(file: File) -> list[str]:
    """A workbook's visible sheets. Any other file has none."""
    path = Path(file.path).expanduser()
    if not path.is_file() or _kind(path) != "workbook":
        return []
    with _naming_damage(path), closing(Workbook(path)) as book:
        return book.visible_sheets()


def _read_file(file: File, expected: Sequence[str], key: str | None) -> Table:
    path = Path(file.path).expanduser()
    if not path.is_file():
        nearby = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"There is no file {str(path)!r}. {suggestion(path.name, nearby) if nearby else ''}")
    check_limit("bytes in a file", path.stat().st_size, f"Keep only the columns of {path.name} that you use.")
    problems: dict[str, str] = {}
    with _naming_damage(path):
        kind = _kind(path)
        usual_decimal = "."
        if kind == "zip":
            return _read_member(path, file, expected, key)
        if kind in ("dta", "sav"):
            return _read_labelled(path, kind, file)
        if kind in ("parquet", "feather"):
            frame = pd.read_parquet(path) if kind == "parquet" else pd.read_feather(path)
            return Table(read_table(frame, path.name).frame, path.name, file.decimal)
        if kind == "workbook":
            with closing(Workbook(path)) as book:
                frame, problems = book.read(expected, file.sheet, key)
        else:
            frame, separator = read_delimited(path, expected, file.encoding, file.separator)
            usual_decimal = "." if separator == "," else ""
    frame = _without_question_rows(_without_blanks(frame), path.name)
    frame.attrs["untyped"] = True
    return Table(frame, path.name, file.decimal, usual_decimal or None, problems=problems)


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(f"{path.name} is damaged, or cannot be read as a {path.suffix} file: {error}") from error


def _kind(path: Path) -> str:
    """By the contents where they tell, since exports often have the wrong suffix."""
    with path.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = set(archive.namelist())
        if "xl/workbook.xml" not in members and members & _OTHER_DOCUMENTS:
            raise unsupported(path.name)
        return "workbook" if "xl/workbook.xml" in members else "zip"
    kind = next(
        (kind for mark, kind in _BY_START.items() if start.startswith(mark)), _BY_SUFFIX.get(path.suffix.lower())
    )
    if kind is None and start.removeprefix(b"\xef\xbb\xbf").startswith(_MARKUP) and path.suffix.lower() not in _TEXT:
        raise unsupported(path.name)
    return kind or "text"


def _read_member(path: Path, file: File, expected: Sequence[str], key: str | None) -> Table:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        files = {each.filename: each for each in archive.infolist() if not each.is_dir()}
        names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
        tables = [name for name in names if PurePosixPath(name).suffix.lower() in _TABLES] or names
        named = file.sheet in names
        if not named and len(tables) != 1:
            raise InputError(
                f"{path.name} holds {len(tables)} tables ({listing(tables)}). "
                f"Name one, as in tp.File(path, sheet={next(iter(tables), '')!r})."
            )
        member = files[str(file.sheet) if named else tables[0]]
        check_limit("bytes in a file", member.file_size, f"{path.name} is too large when unpacked.")
        unpacked = Path(archive.extract(member, folder))
        if _kind(unpacked) == "zip":
            raise unsupported(f"{unpacked.name} within {path.name}")
        return _read_file(replace(file, path=unpacked, sheet=None if named else file.sheet), expected, key)


def _read_labelled(path: Path, kind: str, file: File) -> Table:
    """Stata's and SPSS's codes, with their value labels kept apart."""
    import pyreadstat

    read = pyreadstat.read_dta if kind == "dta" else pyreadstat.read_sav
    frame, about = read(str(path), dates_as_pandas_datetime=True, encoding=file.encoding)
    return Table(frame, path.name, file.decimal, labels=about.variable_value_labels)


def _without_question_rows(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Under its header Qualtrics puts a row with each question's text, and one with its ``ImportId``."""
    if len(frame) < 2 or not any(str(cell).replace(" ", "").startswith('{"ImportId"') for cell in frame.iloc[1]):
        return frame
    warn(f"The two rows under the header of {name} are Qualtrics' question texts and ids, and were skipped.")
    return frame.iloc[2:]


def _without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows, and the unnamed columns, in which every cell is empty."""

    def blank(cells: pd.Series) -> np.ndarray:
        text = cells.astype("str")
        return (text.eq("") | text.str.isspace()).to_numpy()

    frame = frame.set_axis([name.strip() for name in frame.columns], axis=1)
    keep = [bool(name) or not blank(frame.iloc[:, index]).all() for index, name in enumerate(frame.columns)]
    frame = frame.loc[:, keep]
    empty = np.flatnonzero(blank(frame.iloc[:, 0])) if frame.shape[1] else np.arange(len(frame))
    for index in range(1, frame.shape[1]):
        if len(empty):
            empty = empty[blank(frame.iloc[empty, index])]
    return frame.reset_index(drop=True).drop(index=empty) if len(empty) else frame
