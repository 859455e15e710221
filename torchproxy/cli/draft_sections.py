"""The sections of a config that is being drafted, and the guesses that all kinds of data share."""

import contextlib
import json
import os
import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchproxy.cli import guess
from torchproxy.cli.guess import Sheet
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.choices.purchases import PURCHASE
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes
from torchproxy.data.roles import person_column, role_columns
from torchproxy.errors import InputError, held_warnings
from torchproxy.limits import most_regularised_values

UNKNOWN = "FILL_IN"
_OUTCOMES = r"rank|place|second(_choice)?|quantity|qty|units|spend|(\w+_)?(sales|revenue|total|subtotal|amount)(_\w+)?"
_IDS = r"(\w+_)?(id|no|num|number|code|key)|sys_\w+"
_MOST_LEVELS = 20

_ALL_PAIRS_UP_TO = 100
_BEST_SELLERS = 3

_PANEL_RANKS = {1000: 32, 30: 8, 12: 4}
"""The rank for a panel, from this many products on. One choice a person seldom shows more than two tastes."""


@dataclass
class _Section:
    """A config's section, with a note on any of its keys."""

    entries: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def put(self, key: str, value: Any, note: str = "") -> None:
        self.entries[key] = UNKNOWN if value is None else value
        self.notes[key] = "could not be guessed" if value is None else note

    def lines(self, name: str) -> list[str]:
        lines = [
            f"  {key}: {json.dumps(value, ensure_ascii=False)}" + (f"  # {self.notes[key]}" if self.notes[key] else "")
            for key, value in self.entries.items()
        ]
        return [f"{name}:", *lines] if lines else []


class Sections:
    """``unused`` says why each column or sheet was left out."""

    def __init__(self, destination: Path) -> None:
        self._destination = destination
        self.data = _Section()
        self.proxies = _Section()
        self.model = _Section()
        self.products = _Section()
        self.unused: list[tuple[str, str]] = []
        self._sales: pd.Series | None = None
        self._is_panel = False

    def _source(self, section: _Section, key: str, sheet: Sheet, sheet_key: str = "sheet") -> None:
        file = sheet.file
        section.put(key, Path(os.path.relpath(Path(file.path).expanduser(), self._destination.parent)).as_posix())
        options = {
            "encoding": file.encoding,
            "separator": file.separator,
            "decimal": file.decimal,
            sheet_key: file.sheet,
        }
        for name in filter(options.__getitem__, options):
            section.put(name, options[name])

    def _people(
        self,
        table: Table,
        id: str | None,
        product: str | None,
        choice: str | None,
        person: str | None,
        on: list[str] | None = None,
    ) -> None:
        """What a long table says about the choosers, and its variables."""
        situation = None if id is None else guess.codes_of(table, [id] if person is None else [person, id])
        taken = [id, product, choice, person, *(on or ())]
        if (available := guess.named(table, "available", taken)) is not None:
            self.data.put("available", available, "the other rows are not on offer")
        taken += [available, *self._roles(table, situation, taken)]
        is_open = "panel" not in self.data.entries and "choices" in self.data.entries and situation is not None
        if is_open and situation is not None and (column := person_column(table, situation, taken)) is not None:
            self.data.put("panel", column, "it behaves like a person's id")
            taken.append(column)
        outside = False
        person = self.data.entries.get("panel")
        self._is_panel = person is not None
        with contextlib.suppress(InputError), held_warnings():  # Whatever is wrong is for check to name.
            if id is not None and product is not None and choice is not None:
                options: dict[str, Any] = {"available": available, "panel": (id != PURCHASE and person) or False}
                data = ChoiceData.from_long(table, id, product, choice, True, **options, as_given=guess.names_in(table))
                self._sales = data.times_chosen()
                outside = self._sales.sum() < len(data)
        note = "some choices have no product" if outside else "true if consumers could buy nothing"
        self.data.put("outside_option", bool(outside), note)
        self._variables(table, taken, situation, product)

    def _roles(self, table: Table, situation: Codes | None, taken: list[str | None]) -> list[str]:
        notes = {"panel": "each makes several choices", "weight": "taken for sampling weights", "cluster": "for errors"}
        found = [pair for pair in role_columns(table, situation, taken, loose=True) if pair[0] not in self.data.entries]
        for role, column in found:
            if role in notes:
                self.data.put(role, column, notes[role])
            else:
                self.model.put("nests", column, "it is named like nests")
        return [column for _, column in found]

    def _variables(self, table: Table, taken: list[str | None], situation: Codes | None, product: str | None) -> None:
        variables = []
        usable = guess.names_in(table)
        by_product = None if product is None else guess.codes_of(table, [product])
        for name in (name for name in dict.fromkeys(map(str, table.columns)) if name and name not in taken):
            unreadable = "it is repeated, or has formulas without values"
            if reason := _why_no_variable(table, name, situation, by_product) if name in usable else unreadable:
                self.unused.append((repr(name), reason))
            else:
                labelled = len(table.value_labels(name)) > 2 and name.isidentifier()
                variables.append(f"C({name})" if labelled else name)
        self.model.put("variables", variables, "a column of texts is a category")
        self.model.put("random", [], "those whose effect differs between people")

    def _rank(self, listed: int) -> int:
        products = listed if self._sales is None else len(self._sales)
        rank = next((rank for fewest, rank in _PANEL_RANKS.items() if products >= fewest and self._is_panel), 2)
        if self._sales is not None and self._sales.mean() < rank:  # Few sales cannot place a product on many tastes.
            rank = min(rank, _PANEL_RANKS[30])
        return max(min(rank, products - 2), 1)

    def _counterfactuals(self) -> str:
        if self.data.entries.get("product") == "":
            return "counterfactuals: [shares]"
        if self._sales is None or len(self._sales) <= _ALL_PAIRS_UP_TO:
            return "counterfactuals: [second_choice]"
        rank = self.proxies.entries.get("rank", len(self.proxies.entries.get("columns", ())))
        size = len(self._sales) * (rank + 1) + len(self.model.entries["variables"])
        count = min(most_regularised_values(size) // len(self._sales), _BEST_SELLERS)
        best: list[Hashable] = [str(each) for each in self._sales.nlargest(2 * _BEST_SELLERS).index]
        groups = {"diversion": {"removed": best[:_BEST_SELLERS], "to": best[_BEST_SELLERS:]}}
        asked = json.dumps([{"second_choice": {"products": best[:count]}} if count else groups], ensure_ascii=False)
        return f"counterfactuals: {asked}  # the best sellers; standard errors for all pairs would take too long"


def _why_no_variable(table: Table, name: str, situation: Codes | None, product: Codes | None) -> str:
    values = guess.codes_of(table, [name])
    if not values.any():
        return "it has one value"
    if product is not None and not guess.varies_within(values, product):
        return "it is fixed for each product, so the product effects absorb it"
    if situation is not None and not guess.varies_within(values, situation):
        return "it is the same for all products on a shelf. It can go in an interaction, or in demographics"
    if re.fullmatch(_OUTCOMES, header_key(name)):
        return "it looks like an outcome"
    if re.fullmatch(_IDS, header_key(name)):
        return "it looks like an id"
    if re.fullmatch(r"(log|ln)_?prices?", header_key(name)):
        return "a ready-made column would not follow the price. Write the term log(price)"
    if not guess.is_numbers(table, name):
        return "" if values.max() < _MOST_LEVELS else "it has too many different texts for a category"
    is_count = table.is_numeric(name) and bool((np.diff(table.numbers(name)) == 1).all())
    return "it numbers the rows" if is_count else ""
