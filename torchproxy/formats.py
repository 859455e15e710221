"""Tables as LaTeX, HTML and CSV, in which a user's labels always stay text."""

import html
import numbers
import os
import re
from typing import Any

import pandas as pd

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-][\d\s.,'\u2019%$\u20ac\u00a3\u00a5]*((?<=[\d.])[eE][+-]?\d+%?)? *")
"""Such as -5%, -1e-3 or -$1,200.50. It has no letter or operator with which to call anything."""

SHOWN_ROWS = 40
"""The most rows that a printed table shows."""


def cell(value: Any, digits: int = 4) -> str:
    """A number to a fixed number of places, unless that would hide it."""
    if isinstance(value, bool | numbers.Integral) or not isinstance(value, numbers.Real):
        return "" if value is None else str(value)
    if pd.isna(value):
        return ""
    plain = value == 0 or 10 ** -(digits - 1) <= abs(float(value)) < 1e7
    return f"{value:.{digits}f}" if plain else f"{value:.1e}"


def latex_table(frame: pd.DataFrame, digits: int) -> str:
    """A ``tabular`` that needs the booktabs package."""

    def row(values: Any) -> str:
        return " & ".join(cell(value, digits).translate(str.maketrans(_LATEX)) for value in values) + r" \\"

    alignment = "".join("r" if pd.api.types.is_float_dtype(kind) else "l" for kind in frame.dtypes)
    body = [row(values) for values in frame.itertuples(index=False)]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", row(frame.columns), r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def notebook_html(notes: list[str], frame: pd.DataFrame) -> str:
    table = frame.to_html(index=False, float_format=cell, na_rep="", max_rows=SHOWN_ROWS, border=0)
    lines = "".join(f"<div>{html.escape(note)}</div>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{lines}{table}</div>'


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Into a draft from ``folders``. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guard(value: Any) -> Any:
        risky = isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value)
        return f"'{value}" if risky else value

    frame = frame.rename(columns=guard)
    plain = all(str(name).isascii() for name in frame.columns)
    for place, kind in enumerate(frame.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            frame.isetitem(place, frame.iloc[:, place].map(guard))
            plain = plain and all(str(value).isascii() for value in frame.iloc[:, place].unique())
    frame.to_csv(path, index=False, encoding="utf-8" if plain else "utf-8-sig")
