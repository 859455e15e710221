"""A user's table, with its columns converted on request to ids, numbers, flags or text."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from torchproxy.data.ids import id_index, id_key
from torchproxy.data.io.dates import as_dates, is_date
from torchproxy.data.io.numbers import MISSING, currencies, decimal_marks, parse_number
from torchproxy.data.keys import header_key as header_key
from torchproxy.errors import InputError, listing, suggestion

FLAGS = dict.fromkeys(("1", "1.0", "1,0", "true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("0", "0.0", "0,0", "false", "f", "no", "n"), 0.0
)
_WHOLE = r"(?:0|-?[1-9][0-9]{0,17})(?:\.0+)?"
_THOUSANDS_OR_DECIMAL = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
_FIRST_ROWS = 1000
_FEW_IDS = 50
"""With fewer distinct ids in the first rows, hashing them all is quick."""

_EXACT_INTEGERS = 2**53
_FLAG_SPELLINGS = 20
_SAMPLED_ROWS = 2000


def _one_spelling(values: pd.Index) -> pd.Index:
    """Dates stay as they were typed, unless one day was typed in two ways."""
    days = as_dates(values.tolist())
    return values if days is None or len(set(days)) == values.nunique() else pd.Index(days, dtype="str")


def _factorize(cells: pd.Series) -> tuple[NDArray[np.intp], pd.Index]:
    """As ``pd.factorize``, but hashing each run of equal strings once. A long table's ids come in runs."""
    if not isinstance(cells.dtype, pd.StringDtype) or cells.iloc[:_FIRST_ROWS].nunique() < _FEW_IDS:
        return pd.factorize(cells)
    runs = pc.run_end_encode(pa.chunked_array(pa.array(cells)), run_end_type=pa.int64()).chunks
    codes, values = pd.factorize(pd.Series(pa.chunked_array([run.values for run in runs]), dtype="str"))
    lengths = np.concatenate([np.diff(run.run_ends.to_numpy(), prepend=0) for run in runs])
    return codes.repeat(lengths), values


class Table:
    """Columns are kept as they were read, so a column that no model uses can hold anything.

    Args:
        frame: The cells. From a text file they are all strings.
        name: What messages call the table.
        decimal: The decimal mark, if the user gave it.
        usual_decimal: The mark that the kind of file implies, used for ``1.234`` unless the column contradicts it.
        labels: By column, the value labels of Stata or SPSS. Ids and texts use them, and numbers keep the codes.
        problems: By column, why it cannot be used.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        name: str,
        decimal: str | None = None,
        usual_decimal: str | None = ".",
        *,
        labels: Mapping[Any, Mapping[Any, str]] | None = None,
        problems: Mapping[Any, str] | None = None,
    ) -> None:
        self.labels = labels or {}
        self.problems = problems or {}
        self.frame = frame
        self.name = name
        self.decimal = decimal
        self.usual_decimal = usual_decimal

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: Hashable) -> bool:
        return column in self.columns or header_key(column) in map(header_key, self.columns)

    @property
    def columns(self) -> list[Hashable]:
        return self.frame.columns.tolist()

    def take(self, rows: NDArray[np.int64]) -> "Table":
        return self.with_frame(self.frame.iloc[rows])

    def with_frame(self, frame: pd.DataFrame) -> "Table":
        return Table(frame, self.name, self.decimal, self.usual_decimal, labels=self.labels, problems=self.problems)

    def position(self, column: Hashable) -> int:
        names = self.columns
        found = [index for index, name in enumerate(names) if name == column] or [
            index for index, name in enumerate(names) if header_key(name) == header_key(column)
        ]
        if not found:
            raise InputError(f"There is no column {column!r} in {self.name}. {suggestion(column, names)}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns in {self.name} are called {column!r}. Rename all but one.")
        return found[0]

    def cells(self, column: Hashable) -> pd.Series:
        position = self.position(column)
        if problem := self.problems.get(self.columns[position]):
            raise InputError(problem)
        return self.frame.iloc[:, position]

    def value_labels(self, column: Hashable) -> Mapping[Any, str]:
        return self.labels.get(self.columns[self.position(column)], {})

    def shown(self, column: Hashable) -> pd.Series:
        """The cells, with labels in place of the codes that have one. Codes that share a label stay apart."""
        cells = self.cells(column)
        labels = self.value_labels(column)
        present = cells.dropna().unique().tolist() if labels else []
        if not any(code in labels for code in present):
            return cells
        names = {code: labels.get(code, "").strip() or id_key(code) for code in present}
        count = Counter(names.values())
        return cells.map(
            {code: f"{label} ({id_key(code)})" if count[label] > 1 else label for code, label in names.items()}
        )

    def as_shown(self) -> pd.DataFrame:
        """Every column, with its value labels. A repeated name gets a number."""
        frame = self.frame.copy()
        seen = Counter[Hashable]()
        for name in self.labels:
            frame[name] = self.shown(name)
        names = []
        for name in self.columns:
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
        return frame.set_axis(names, axis=1)

    def _coded(self, column: Hashable) -> pd.Series:
        """The codes, unless every label is itself a number or a yes or no: 1 may well stand for yes and 2 for no."""
        cells = self.cells(column)
        labels = self.value_labels(column)
        texts = [labels.get(code, "?") for code in cells.dropna().unique().tolist()] if labels else []
        if texts and all(text.strip().casefold() in FLAGS or parse_number(text, ".") is not None for text in texts):
            return cells.map(labels).astype("str")
        return cells

    def ids(self, column: Hashable | list[str]) -> tuple[NDArray[np.int64], pd.Index]:
        """Each row's position among the column's sorted distinct ids, and those ids.

        Ids read from a file become integers only if every one is written as a plain integer. Several columns
        give tuples.
        """
        if isinstance(column, list):
            return self._joint_ids(column)
        codes, values = _factorize(self.shown(column))
        values = pd.Index(np.asarray(values)) if isinstance(values, pd.CategoricalIndex) else values
        if values.dtype == object:
            values = values.infer_objects()
        if values.dtype == object and not all(isinstance(value, tuple) for value in values):
            values = pd.Index([id_key(value) for value in values], dtype="str")
        blank = codes < 0
        if values.dtype != object and pd.api.types.is_string_dtype(values):
            if not values.str.isascii().all():
                values = values.str.replace("\xa0", " ").str.normalize("NFC")
            values = values.str.strip()
            if (empty := values == "").any():
                blank |= empty[codes]
            if len(values) and is_date(values[0]):
                values = _one_spelling(values)
            if self.frame.attrs.get("untyped") and values.str.fullmatch(_WHOLE).all():
                pointed = values.str.contains(".", regex=False).any()
                values = (
                    (values.str.replace(r"\.0+$", "", regex=True) if pointed else values)
                    .astype("int64[pyarrow]")
                    .astype("int64")
                )
        elif values.dtype.kind == "f" and (values % 1 == 0).all() and (abs(values) < _EXACT_INTEGERS).all():
            values = values.astype("int64")
        if blank.any():
            rows = listing(np.flatnonzero(blank) + 1)
            raise InputError(f"Column {column!r} of {self.name} has no value in data rows {rows}.")
        if values.is_monotonic_increasing and values.is_unique:
            return codes.astype(np.int64, copy=False), values
        order, distinct = pd.factorize(values, sort=True)
        return order[codes].astype(np.int64, copy=False), distinct

    def numbers(self, column: Hashable, rows: NDArray[np.bool_] | None = None) -> NDArray[np.float64]:
        """The column as floats, NaN where a value is missing. Only ``rows`` are read, if given."""
        cells = self._coded(column)
        if is_numeric_dtype(cells) and cells.dtype.kind != "c":
            return cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if rows is not None and not rows.all():
            cells = cells.where(rows)
        if self.decimal != "," and isinstance(cells.dtype, pd.StringDtype):
            plain = self._plain_numbers(cells)
            if plain is not None:
                return plain
        texts = [value for value in cells.dropna().unique() if isinstance(value, str)]
        if len(texts) < _FLAG_SPELLINGS and all(text.strip().casefold() in {*FLAGS, *MISSING} for text in texts):
            with contextlib.suppress(InputError):
                return Table(cells.to_frame("flags"), self.name).flags("flags")
        symbols = set().union(*map(currencies, texts))
        if len(symbols) > 1:
            raise InputError(f"Column {column!r} of {self.name} mixes currencies: {listing(sorted(symbols))}.")
        decimal = self.decimal or self._decimal_mark(column, texts)

        def convert(value: object) -> float | None:
            if not isinstance(value, str):
                return float(value) if isinstance(value, int | float | np.integer | np.floating | Decimal) else None
            return parse_number(value, decimal)

        return self._convert(column, cells, convert, "a number")

    def is_numeric(self, column: Hashable) -> bool:
        """Whether a column has numbers and nothing else."""
        try:
            return bool(np.isfinite(self.numbers(column)).any())
        except InputError:
            return False

    def blank(self, column: Hashable) -> NDArray[np.bool_]:
        cells = self.cells(column)
        if is_numeric_dtype(cells):
            return cells.isna().to_numpy()
        return (cells.isna() | cells.astype("str").str.strip().eq("")).to_numpy()

    def flags(self, column: Hashable) -> NDArray[np.float64]:
        """A column of 0/1, true/false or yes/no as zeros and ones, NaN where a value is missing."""
        cells = self._coded(column)
        if is_bool_dtype(cells):
            return cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if (
            isinstance(cells.dtype, pd.StringDtype)
            and not cells.hasnans
            and ((ones := cells == "1") | (cells == "0")).all()
        ):
            return ones.to_numpy(dtype=np.float64)

        def convert(value: Hashable) -> float | None:
            text = id_key(value).casefold()
            return float("nan") if text in MISSING else FLAGS.get(text)

        return self._convert(column, cells, convert, "0/1, true/false or yes/no")

    def _joint_ids(self, columns: list[str]) -> tuple[NDArray[np.int64], pd.Index]:
        if len(columns) == 1:
            return self.ids(columns[0])
        if not columns:
            raise InputError(f"Name at least one column of {self.name} for the ids.")
        codes, values = zip(*map(self.ids, columns), strict=True)
        joint = np.zeros(len(self), dtype=np.int64)
        for part_codes, distinct in zip(codes, values, strict=True):
            joint = pd.factorize(joint * len(distinct) + part_codes, sort=True)[0]
        first = np.unique(joint, return_index=True)[1]
        parts = (distinct[part_codes[first]].tolist() for part_codes, distinct in zip(codes, values, strict=True))
        return joint, id_index(zip(*parts, strict=True))

    def _convert(
        self, column: Hashable, cells: pd.Series, convert: Callable[[Hashable], float | None], expected: str
    ) -> NDArray[np.float64]:
        codes, values = pd.factorize(cells)
        converted = [convert(value) for value in values]
        if None in converted:
            code = converted.index(None)
            raise InputError(
                f"Column {column!r} of {self.name} has {listing([values[code]])} in data row "
                f"{np.argmax(codes == code) + 1}, where {expected} is expected."
            )
        return np.array([*converted, np.nan], dtype=np.float64)[codes]

    def _plain_numbers(self, cells: pd.Series) -> NDArray[np.float64] | None:
        """The fast route for a column of ordinary numbers with a decimal point."""
        text = pa.array(cells)
        try:
            empty = pc.equal(text, "")
            values = pc.cast(pc.if_else(empty, None, text) if pc.any(empty).as_py() else text, pa.float64())
        except pa.ArrowInvalid:
            return None
        settled = (self.decimal or self.usual_decimal) == "."
        if not settled and pc.any(pc.match_substring_regex(text, _THOUSANDS_OR_DECIMAL)).as_py():
            return None
        return np.asarray(values.to_numpy(zero_copy_only=False))

    def _decimal_mark(self, column: Hashable, texts: list[str]) -> str:
        evidence = decimal_marks(texts)
        if len(evidence) == 2:
            raise InputError(
                f"Column {column!r} of {self.name} mixes decimal points and commas: {listing(evidence.values())}."
            )
        if evidence:
            return next(iter(evidence))
        unclear = next((text for text in texts if re.search(r"\d[.,]\d", text)), None)
        if unclear is None or parse_number(unclear, ".") is None:
            return "."
        # Other columns may confirm that a mark is decimal, but never turn 3.499 into 3499.
        mark = "," if "," in unclear else "."
        sample = {value for value in self.frame.head(_SAMPLED_ROWS).to_numpy().ravel() if isinstance(value, str)}
        if mark == self.usual_decimal or (self.usual_decimal is None and list(decimal_marks(sample)) == [mark]):
            return mark
        raise InputError(
            f"Column {column!r} of {self.name} has {unclear!r}, which could hold a decimal mark or a thousands "
            "separator. Say which, as in tp.File(path, decimal='.') or tp.File(path, decimal=',')."
        )
