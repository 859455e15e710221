"""Draft a config from a user's files. Its guesses are written down for the user to check, and nothing is run."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchproxy.cli import guess
from torchproxy.cli.draft_sales import SalesSections
from torchproxy.cli.guess import Sheet
from torchproxy.cli.guess_sales import CODES, TITLES, date_column, product_code
from torchproxy.data.choices.sales import marked, named_column
from torchproxy.data.io.reader import File
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.products.images import SUFFIXES
from torchproxy.data.terms.term import quoted
from torchproxy.errors import InputError, listing

_WORDS_IN_A_TEXT = 4


class Draft(SalesSections):
    def __init__(self, data: File, offers: File | None, products: File | None, destination: Path) -> None:
        super().__init__(destination)
        sheets = guess.sheets_in(data)
        catalogue = sheets if products is None else guess.sheets_in(products)
        main, offered = _data_sheets(sheets, None if offers is None else guess.sheets_in(offers))
        others = [each for each in catalogue if each is not main and each is not offered]
        product = guess.product_column((offered or main).table, [each.table for each in others])
        is_marked = guess.named(main.table, "choice") is not None
        if offered is not None:
            self._purchases(main, offered, product)
        elif guess.named(main.table, "share") and not is_marked:
            self._shares(main, product)
        elif not is_marked and (code := product_code(main.table) or product) and not _has_choice_sets(main.table, code):
            product = code
            self._export(main, product)
        else:
            self._choices(main, product)
        described = self._describe(others, product, required=products is not None)
        if described is None and self._columns is not None:
            self._describe_from_sales(main, self._columns)
        for sheet in sheets:
            if all(sheet is not each for each in (main, offered, described)) and sheet.file != getattr(
                described, "file", 0
            ):
                self.unused.append((f"the sheet {sheet.file.sheet!r}", "it is not one of the tables that a job needs"))
        if (
            self._sales is not None
            and not self._sales.all()
            and not {"texts", "images", "free"} & set(self.proxies.entries)
        ):
            self.model.put("effect_penalty", 1, "nobody chose some of the products")

    def text(self) -> str:
        lines = [f"# torchproxy run {self._destination.name} --out results", "# Check every guess below."]
        lines += self.data.lines("data") + self.products.lines("products")
        lines += self.proxies.lines("proxies") + self.model.lines("model")
        lines += self._questions() if "purchases" in self.data.entries else [self._counterfactuals()]
        reasons = pd.DataFrame(self.unused, columns=["name", "reason"]).groupby("reason", sort=False)["name"]
        lines += [f"# Not used: {', '.join(names)}, as {reason}." for reason, names in reasons]
        return "\n".join([*lines, ""])

    def _choices(self, sheet: Sheet, product: str | None) -> None:
        table = sheet.table
        choice = guess.named(sheet.table, "choice")
        if "concept" in table and "task" in table and choice is not None:
            self._conjoint(sheet, product, choice)
            return
        id, person = guess.choice_columns(table, product, choice)
        self._source(self.data, "choices", sheet)
        for key, value in {"id": id, "product": product, "choice": choice}.items():
            self.data.put(key, value)
        if person is not None:
            self.data.put("panel", person, "the ids of choices restart for each")
        self._people(table, id, product, choice, person)

    def _conjoint(self, sheet: Sheet, product: str | None, choice: str) -> None:
        """Sawtooth's layout: a row for each concept in a task, with a level's code for each attribute."""
        table = sheet.table
        task = named_column(table, ["task"])
        person = guess.named(table, "person") or str(table.columns[0])
        taken = [person, task, choice, named_column(table, ["concept"]), named_column(table, ["version"])]
        attributes = [name for name in guess.names_in(table) if name not in taken]
        attributes = [
            name
            for name in attributes
            if guess.varies_within(guess.codes_of(table, [name]), guess.codes_of(table, [person, str(task)]))
        ]
        is_none = np.all([marked(table, name, [0]) for name in attributes], 0)
        if product is not None and not guess.is_unique(table, [person, str(task), product]):
            product = None
        self._source(self.data, "choices", sheet)
        self.data.put("id", task)
        self.data.put("product", product or "", "" if product else "the concepts have no fixed identity")
        self.data.put("choice", choice)
        self.data.put("panel", person, "the tasks restart for each")
        self.data.put("outside_option", bool(is_none.any()), "true if respondents could answer none")
        if is_none.any():
            self.data.put("exclude", {attributes[0]: ["0"]}, "the none concept, which is the outside option")
        variables = [f"C({quoted(name)})" for name in attributes if name != product]
        self.model.put(
            "variables", variables + (["1"] if product is None and bool(is_none.any()) else []), "each code is a level"
        )
        if product is None:
            self.model.put("effects", [])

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

    def _describe(self, sheets: list[Sheet], product: str | None, required: bool) -> Sheet | None:
        """Draft the proxies, from the sheet that lists each product once."""
        keys = {each: _key(each.table, product) for each in sheets}
        listed = [each for each, key in keys.items() if key is not None and _lists_once(each.table, key)]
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
        title = named_column(table, TITLES)
        if (
            "purchases" in self.data.entries
            and key is not None
            and title
            and ("handle" in table or not columns["image"])
        ):
            self._product_list(sheet, key, title, columns["text"])
            return sheet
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


def _key(table: Table, product: str | None) -> str | None:
    if product is not None and product in table:
        return str(table.columns[table.position(product)])
    return named_column(table, CODES) or guess.named(table, "product") or guess.named(table, "id")


def _lists_once(table: Table, key: str) -> bool:
    filled = np.flatnonzero(~table.blank(key))
    return len(filled) > 0 and guess.is_unique(table.take(filled), [key])


def _has_choice_sets(table: Table, product: str) -> bool:
    """Whether rows come in choices of several products, though no column is known to mark the one that was taken."""
    id = guess.named(table, "id", [product])
    return id is not None and date_column(table) is None and 2 * (guess.codes_of(table, [id]).max() + 1) <= len(table)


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
