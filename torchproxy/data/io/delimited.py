"""Delimited text files: find the encoding, the separator and the header, and keep every cell as text."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from torchproxy.data.io.code_pages import readings
from torchproxy.data.io.header import HEADER_ROWS, find_header
from torchproxy.errors import InputError, listing, warn
from torchproxy.limits import check_limit

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 100_000
_BLOCK_BYTES = 2**26
_CONTROLS = bytes([*range(9), *range(14, 26)])
_MOST_CONTROLS = 0.02
"""A text may have a few strays. Other files have several times this share."""

_SNIFFED_BYTES = 200
"""UTF-16 without a byte order mark shows as zeros within so many."""

_PARSED_BYTES = 2**24


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """Text in the encoding that the bytes mark or the user gave, or else in the one plausible code page."""
    marked = _marked_encoding(raw, by_zeros=encoding is None)
    codec = marked or encoding or "utf-8"
    try:
        return raw.decode(codec)
    except LookupError:
        raise InputError(f"There is no text encoding called {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
    plausible = {} if marked or encoding else readings(raw)
    likeliest = next(iter(plausible), "cp1252")
    doubt = ""
    advice = f"give its encoding, as in tp.File(path, encoding={likeliest!r})."
    if differing := next(
        (versions for versions in zip(*plausible.values(), strict=True) if len(set(versions)) > 1), None
    ):
        versions = (f"{word!r} in {page}" for page, word in zip(plausible, differing, strict=True))
        doubt = f" One word could be {' or '.join(versions)}."
    elif plausible:
        with contextlib.suppress(UnicodeError):
            text = raw.decode(likeliest)
            assumed = f"was read as {likeliest}, which gives {listing(plausible[likeliest][:3])}"
            warn(f"{name} is not UTF-8, and {assumed}. To confirm or change that, {advice}")
            return text
    raise InputError(f"{name} is not {codec} text: see line {line}.{doubt} Save it as UTF-8, or {advice}")


def _marked_encoding(raw: bytes, by_zeros: bool) -> str | None:
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    start = raw[:_SNIFFED_BYTES]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if marked is None and by_zeros and max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return marked


def read_delimited(
    path: Path, expected: Sequence[str], encoding: str | None, separator: str | None
) -> tuple[pd.DataFrame, str]:
    """The cells below the header, and the separator. ``expected`` columns help to find both."""
    raw = _contents(path)
    if encoding is None and _marked_encoding(raw, True) is None and _is_binary(raw[:_SAMPLE_BYTES]):
        raise unsupported(path.name)
    if encoding is not None or not raw.isascii() or b"\0" in raw[:_SNIFFED_BYTES]:
        raw = decode(raw, path.name, encoding).encode()
    if (at := raw.find(b"\0")) >= 0:
        line = raw.count(b"\n", 0, at) + 1
        raise InputError(f"{path.name} is not plain text: line {line} has a zero byte. Remove it, or export it again.")
    raw = raw.removesuffix(b"\x1a")
    lines = io.StringIO(raw[:_SAMPLE_BYTES].decode(errors="ignore"), newline="").readlines()
    if not any(line.strip() for line in lines):
        raise InputError(f"{path.name} is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].rstrip("\r\n"), re.IGNORECASE)
    candidates = separator or (declared[1] if declared else ",;\t|")
    separator, names, used = _layout(lines, candidates, expected)
    body = pa.py_buffer(raw)[len("".join(lines[:used]).encode()) :]
    return _parse(body, separator, names, path.name, b'"' in raw), separator


def unsupported(name: str) -> InputError:
    return InputError(
        f"{name} is not in a format that is read. Save it as CSV, .xlsx, .xls, .parquet, .feather, .dta or .sav."
    )


def _is_binary(start: bytes) -> bool:
    return len(start) - len(start.translate(None, _CONTROLS)) > _MOST_CONTROLS * len(start)


def _contents(path: Path) -> bytes:
    with pa.input_stream(str(path)) as stream:
        if not isinstance(stream, pa.CompressedInputStream):
            return bytes(stream.read())
        blocks: list[bytes] = []
        while block := stream.read(_BLOCK_BYTES):
            blocks.append(block)
            check_limit("bytes in a file", sum(map(len, blocks)), f"{path.name} is too large when unpacked.")
    return b"".join(blocks)


def _layout(lines: list[str], separators: str, expected: Sequence[str]) -> tuple[str, list[str], int]:
    """The separator, the header's cells, and the number of lines up to and including the header."""
    best = None
    for separator in separators:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows = [(row, reader.line_num) for row in itertools.islice(reader, HEADER_ROWS)]
        index, score = find_header([row for row, _ in rows], expected)
        if best is None or score > best[0]:
            best = (score, separator, *rows[index])
    assert best is not None
    return best[1:]


def _parse(body: pa.Buffer, separator: str, names: list[str], file: str, quoted: bool) -> pd.DataFrame:
    """Arrow reads ordinary files fast. It forgives a stray quotation mark by swallowing rows, and keeps quotation
    marks that follow a space, so files that may have either are read strictly and slowly."""
    keys = [str(index) for index in range(len(names))]

    def skip_blank(row: pyarrow.csv.InvalidRow) -> str:
        return "error" if row.text.strip(separator + ' \t"') else "skip"

    with contextlib.suppress(pa.ArrowInvalid):
        cells = pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=keys, block_size=_PARSED_BYTES),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=quoted, invalid_row_handler=skip_blank),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string())),
        )
        if not quoted or not any(map(_suspect, cells.columns)):
            return cells.to_pandas().set_axis(names, axis=1)
    return pd.DataFrame(
        _strict_rows(body.to_pybytes().decode(), separator, len(names), file), columns=names, dtype="str"
    )


def _suspect(column: pa.ChunkedArray) -> bool:
    contents = (chunk.buffers()[2] for chunk in column.chunks)
    texts = (b"" if content is None else content.to_pybytes() for content in contents)
    return any(b"\n" in text or b"\r" in text or (b'"' in text and b' "' in text) for text in texts)


def _strict_rows(text: str, separator: str, width: int, file: str) -> list[list[str]]:
    rows: list[list[str]] = []
    limit = csv.field_size_limit(max(len(text), 1))
    try:
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True):
            if not "".join(row).strip():
                continue
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(
                    f"Data row {len(rows) + 1} of {file} does not match its header: split at {separator!r} it has "
                    f"{len(row)} cells, not {width}. It begins {separator.join(row)[:60]!r}. Look for a note or total "
                    "below the table, or a separator inside a value."
                )
            rows.append(row[:width])
    except csv.Error as error:
        raise InputError(f"Data row {len(rows) + 1} of {file} has a quotation mark out of place ({error}).") from None
    finally:
        csv.field_size_limit(limit)
    return rows
