"""Draft a config from a user's files. Its guesses are written down for the user to check, and nothing is run."""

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
from torchproxy.data.choices.purchases import CHOSEN, PURCHASE, match
from torchproxy.data.io.reader import File
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Codes
from torchproxy.data.products.images import SUFFIXES
from torchproxy.data.roles import role_columns
from torchproxy.errors import InputError, held_warnings, listing
from torchproxy.limits import most_regularised_values

_UNKNOWN = "FILL_IN"
_OUTCOMES = r"rank|place|second(_choice)?|quantity|qty|units|sales|revenue|spend"
_MOST_LEVELS = 20
_WORDS_IN_A_TEXT = 4
_ALL_PAIRS_UP_TO = 100
_BEST_SELLERS = 3

_PANEL_RANKS = {30: 8, 12: 4}
"""The rank for a panel, from this many products on. One choice a person seldom shows more than two tastes."""


@dataclass
class _Section:
    """A config's section, with a note on any of its keys."""

    entries: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def put(self, key: str, value: Any, note: str = "") -> None:
        self.entries[key] = _UNKNOWN if value is None else value
        self.notes[key] = "could not be guessed" if value is None else note

    def lines(self, name: str) -> list[str]:
        lines = [
            f"  {key}: {json.dumps(value, ensure_ascii=False)}" + f"  # {self.notes[key]}" * bool(self.notes[key])
            for key, value in self.entries.items()
        ]
        return [f"{name}:", *lines] if lines else []


class Draft:
    """``unused`` says why each column or sheet was left out."""

    def __init__(self, data: File, offers: File | None, products: File | None, destination: Path) -> None:
        self._destination = destination
        self.data = _Section()
        self.proxies = _Section()
        self.model = _Section()
        self.unused: list[tuple[str, str]] = []
        self._sales: pd.Series | None = None
        self._is_panel = False
        sheets = guess.sheets_in(data)
        catalogue = sheets if products is None else guess.sheets_in(products)
        main, offered = _data_sheets(sheets, None if offers is None else guess.sheets_in(offers))
        others = [each for each in catalogue if each is not main and each is not offered]
        product = guess.product_column((offered or main).table, [each.table for each in others])
        if offered is not None:
            self._purchases(main, offered, product)
        elif guess.named(main.table, "share") and not guess.named(main.table, "choice"):
            self._shares(main, product)
        else:
            self._choices(main, product)
        described = self._describe(others, product, required=products is not None)
        for sheet in sheets:
            if all(sheet is not each for each in (main, offered, described)) and sheet.file != getattr(
                described, "file", 0
            ):
                self.unused.append((f"the sheet {sheet.file.sheet!r}", "it is not one of the tables that a job needs"))
        if self._sales is not None and not self._sales.all() and not {"texts", "images"} & set(self.proxies.entries):
            self.model.put("effect_penalty", 1, "nobody chose some of the products")

    def text(self) -> str:
        lines = [f"# torchproxy run {self._destination.name} --out results", "# Check every guess below."]
        lines += self.data.lines("data") + self.proxies.lines("proxies") + self.model.lines("model")
        lines += [self._counterfactuals()]
        reasons = pd.DataFrame(self.unused, columns=["name", "reason"]).groupby("reason", sort=False)["name"]
        lines += [f"# Not used: {', '.join(names)}, as {reason}." for reason, names in reasons]
        return "\n".join([*lines, ""])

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

    def _choices(self, sheet: Sheet, product: str | None) -> None:
        table = sheet.table
        choice = guess.named(sheet.table, "choice")
        if choice is None and product is not None and not guess.named(table, "id"):
            self.unused.append(("any offers", "none were given. If each row is a purchase, run init with --offers"))
        id, person = guess.choice_columns(table, product, choice)
        self._source(self.data, "choices", sheet)
        for key, value in {"id": id, "product": product, "choice": choice}.items():
            self.data.put(key, value)
        if person is not None:
            self.data.put("panel", person, "the ids of choices restart for each")
        self._people(table, id, product, choice, person)

    def _purchases(self, bought: Sheet, offered: Sheet, product: str | None) -> None:
        shared = [name for name in guess.names_in(offered.table) if name in bought.table]
        on = None if product is None else guess.shelf_columns(offered.table, product, shared)
        self._source(self.data, "purchases", bought)
        self._source(self.data, "offers", offered, "offers_sheet")
        self.data.put("product", product)
        self.data.put("on", [_UNKNOWN] if on is None else on, "the columns that name a shelf, in both tables")
        if product is None or on is None:
            self._variables(offered.table, [product, *shared], None, None)
        else:
            log = match(bought.table, offered.table, product, on, outside_option=True, available=None)
            self._people(log.table(), PURCHASE, product, CHOSEN, None, on)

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
        outside = False
        person = self.data.entries.get("panel")
        self._is_panel = person is not None
        with contextlib.suppress(InputError), held_warnings():  # Whatever is wrong is for check to name.
            if id is not None and product is not None and choice is not None:
                data = ChoiceData.from_long(table, id, product, choice, True, available=available, panel=person)
                self._sales = data.times_chosen()
                outside = self._sales.sum() < len(data)
        note = "some choices have no product" if outside else "true if consumers could buy nothing"
        self.data.put("outside_option", bool(outside), note)
        self._variables(table, taken, situation, product)

    def _shares(self, sheet: Sheet, product: str | None) -> None:
        table = sheet.table
        share = guess.named(sheet.table, "share")
        names = guess.names_in(table)
        by_name = guess.named(table, "market")
        market = [by_name] if by_name or product is None else guess.shelf_columns(table, product, names)
        keys = [name for name in market or () if name is not None]
        self._source(self.data, "shares", sheet)
        self.data.put("market", keys if len(keys) > 1 else next(iter(keys), None))
        self.data.put("product", product)
        self.data.put("share", share)
        if (firm := guess.named(table, "firm")) is not None:
            self.data.put("firm", firm)
        instruments = [name for name in names if re.search(r"instrument|(^|_)cost", header_key(name))]
        self.data.put("instruments", instruments, "they must shift prices but not demand")
        taken = [*keys, product, share, firm, "clustering_ids", *instruments]
        taken += self._roles(table, None, taken)
        self._variables(table, taken, guess.codes_of(table, keys) if keys else None, product)

    def _roles(self, table: Table, situation: Codes | None, taken: list[str | None]) -> list[str]:
        notes = {"panel": "each makes several choices", "weight": "taken for sampling weights", "cluster": "for errors"}
        found = [pair for pair in role_columns(table, situation, taken, loose=True) if pair[0] not in self.data.entries]
        for role, column in found:
            if role in notes:
                self.data.put(role, column, notes[role])
            else:
                self.unused.append((repr(column), "there are no nests. A random coefficient on a category is similar"))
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

    def _describe(self, sheets: list[Sheet], product: str | None, required: bool) -> Sheet | None:
        """Draft the proxies, from the sheet that lists each product once."""
        keys = {each: _key(each.table, product) for each in sheets}
        listed = [each for each, key in keys.items() if key is not None and guess.is_unique(each.table, [key])]
        if (sheet := next(iter(listed or (sheets if required else ())), None)) is None:
            return None
        table = sheet.table
        key = keys[sheet]
        kinds = {name: _kind(table, name) for name in guess.names_in(table) if name != key}
        columns = {
            kind: [name for name in kinds if kinds[name] == kind] for kind in ("text", "image", "number", "label")
        }
        texts = columns["text"] or (columns["label"] if not columns["number"] and not columns["image"] else [])
        numbers = [] if texts or columns["image"] else columns["number"]
        if texts:
            self._source(self.proxies, "texts", sheet)
            self.proxies.put("columns", texts, "texts to embed")
        if columns["image"]:
            self._source(self.proxies, "images", sheet)
            self.proxies.put("image_columns", columns["image"])
        if not self.proxies.entries:
            self._source(self.proxies, "table", sheet)
            self.proxies.put("columns", numbers, "used as given; two or three is usual")
        self.proxies.put("id", key)
        if "table" not in self.proxies.entries:
            self.proxies.put("rank", self._rank(len(table)), "the number of tastes, set by the size of the data")
        reasons = {"number": "the texts or images give the proxies. Numbers can join them as attributes"}
        for name in (name for name in kinds if name not in {*texts, *numbers, *columns["image"]}):
            self.unused.append((repr(name), reasons.get(kinds[name], "it is too short to be a description")))
        return sheet

    def _rank(self, listed: int) -> int:
        products = listed if self._sales is None else len(self._sales)
        rank = next((rank for fewest, rank in _PANEL_RANKS.items() if products >= fewest and self._is_panel), 2)
        return max(min(rank, products - 2), 1)

    def _counterfactuals(self) -> str:
        if self._sales is None or len(self._sales) <= _ALL_PAIRS_UP_TO:
            return "counterfactuals: [second_choice]"
        rank = self.proxies.entries.get("rank", len(self.proxies.entries.get("columns", ())))
        size = len(self._sales) * (rank + 1) + len(self.model.entries["variables"])
        count = min(most_regularised_values(size) // len(self._sales), _BEST_SELLERS)
        best: list[Hashable] = [str(each) for each in self._sales.nlargest(2 * _BEST_SELLERS).index]
        groups = {"diversion": {"removed": best[:_BEST_SELLERS], "to": best[_BEST_SELLERS:]}}
        asked = json.dumps([{"second_choice": {"products": best[:count]}} if count else groups], ensure_ascii=False)
        return f"counterfactuals: {asked}  # the best sellers; standard errors for all pairs would take too long"


def _data_sheets(sheets: list[Sheet], offers: list[Sheet] | None) -> tuple[Sheet, Sheet | None]:
    """The choices, the shares or the purchases; and the offers, for purchases."""
    marked = [each for each in sheets if guess.named(each.table, "choice") or guess.named(each.table, "share")]
    if offers is not None and len(sheets) == len(offers) == 1:
        return sheets[0], offers[0]
    if (offers is not None or not marked) and (pair := guess.purchases_and_offers(sheets + (offers or []))):
        return pair
    if offers is not None:
        raise InputError("The purchases and the offers could not be told among the sheets. Save each as a file.")
    if len(fitting := marked or sheets) > 1:
        names = [each.file.sheet for each in fitting]
        raise InputError(f"The data could be on any of the sheets {listing(names)}. Name one with --sheet.")
    return fitting[0], None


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
    if re.fullmatch(r"(log|ln)_?prices?", header_key(name)):
        return "a ready-made column would not follow the price. Write the term log(price)"
    if not guess.is_numbers(table, name):
        return "" if values.max() < _MOST_LEVELS else "it has too many different texts for a category"
    is_count = table.is_numeric(name) and bool((np.diff(table.numbers(name)) == 1).all())
    return "it numbers the rows" * is_count


def _key(table: Table, product: str | None) -> str | None:
    if product is not None and product in table:
        return str(table.columns[table.position(product)])
    return guess.named(table, "product") or guess.named(table, "id")


def _kind(table: Table, name: str) -> str:
    cells = table.shown(name).dropna().astype("str").str.strip()
    cells = cells[cells != ""]
    if guess.is_numbers(table, name) and not table.value_labels(name):
        return "number"
    if (
        len(cells)
        and cells.str.lower().str.endswith(tuple(SUFFIXES)).mean() > 0.5
        and not cells.str.contains("://").any()
    ):
        return "image"
    return "text" if cells.str.split().str.len().mean() >= _WORDS_IN_A_TEXT else "label"
