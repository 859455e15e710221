"""The structure of a long table: which rows belong to which choice, person, market and cluster."""

from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.choices.marks import choice_marks
from torchproxy.data.ids import OUTSIDE, id_key, locate
from torchproxy.data.io.table import Table
from torchproxy.data.keys import Codes, Key, key_name, numbered_rows
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit

_FIRST_ROWS = 1000
_ROWS_NAMED = 6


@dataclass(frozen=True, eq=False)
class Situations:
    """``row_situation``, ``row_product`` and ``offered`` have an entry per table row, the rest per situation.

    Attributes:
        like: If situations share choice sets, the one whose rows list each one's set. The others have a single row.
    """

    ids: pd.Index
    people: pd.Index
    products: tuple[Hashable, ...]
    outside_option: bool
    row_situation: Codes
    row_product: Codes
    offered: NDArray[np.bool_]
    chosen: Codes
    person: Codes
    market: Codes
    cluster: Codes
    markets: tuple[Hashable, ...] | None = None
    clusters: pd.Index | None = None
    weight: NDArray[np.float64] | None = None
    like: Codes | None = None

    def shared(self, values: NDArray[Any]) -> NDArray[Any]:
        """For each situation, the value of the one that lists its choice set."""
        return values if self.like is None else values[self.like]

    def set_sizes(self) -> Codes:
        """The number of products on offer in each situation."""
        return self.shared(np.bincount(self.on_offer(self.row_situation), minlength=len(self.ids)))

    def name_rows(self, rows: Codes) -> str:
        shown = [
            (self.ids[self.row_situation[row]], self.products[self.row_product[row]]) for row in rows[:_ROWS_NAMED]
        ]
        return listing(shown) + (f" and {len(rows) - _ROWS_NAMED:,} more" if len(rows) > _ROWS_NAMED else "")

    def on_offer(self, values: NDArray[Any]) -> NDArray[Any]:
        """The entries for the rows that are on offer."""
        return values if self.offered.all() else values[self.offered]

    def one_each(
        self, values: NDArray[Any], column: str, rows: NDArray[np.bool_] | None = None, advice: str = ""
    ) -> NDArray[Any]:
        """One value per situation, from a column that must not vary within one."""
        situation = self.row_situation if rows is None else self.row_situation[rows]
        return _constant_within(
            values, situation, self.ids, f"Column {column!r} differs between the rows of choice", advice
        )

    def mean_weight(self) -> float:
        return 1.0 if self.weight is None else float(self.weight[np.unique(self.person, return_index=True)[1]].mean())

    def scaled_weight(self) -> NDArray[np.float64]:
        """Weights that average one over people."""
        return np.ones(len(self.ids)) if self.weight is None else self.weight / self.mean_weight()

    def assign_folds(self, count: int, random: np.random.Generator, keep_choosers: bool) -> Codes:
        """Each situation's fold, the same for all of a person's. Minus one means never held out."""
        stratum = self.market * (len(self.products) + 1) + self.chosen
        shuffled = random.permutation(len(self.ids))
        pinned = self.person[shuffled[np.unique(stratum[shuffled], return_index=True)[1]]]
        people = random.permutation(np.setdiff1d(np.arange(len(self.people)), pinned if keep_choosers else []))
        if len(people) < count:
            raise InputError(f"{len(self.people)} people are too few to hold out {count} folds.")
        people = people[np.argsort(stratum[np.searchsorted(self.person, people)], kind="stable")]
        fold = np.full(len(self.people), -1)
        fold[people] = np.arange(len(people)) % count
        return fold[self.person]

    def among(self, products: tuple[Hashable, ...]) -> "Situations":
        """The same choices, within a list of products that has at least these."""
        place = np.array([*locate(self.products, products, "product", "the list"), len(products)])
        return replace(self, products=products, row_product=place[self.row_product], chosen=place[self.chosen])

    def subset(self, keep: NDArray[np.bool_]) -> tuple["Situations", Codes]:
        """The kept situations, and the table rows that belong to them. Shared sets must then be listed again."""
        rows = np.flatnonzero(keep[self.row_situation])
        clusters, cluster = np.unique(self.cluster[keep], return_inverse=True)
        people, person = np.unique(self.person[keep], return_inverse=True)
        return replace(
            self,
            ids=self.ids[keep],
            row_situation=(np.cumsum(keep) - 1)[self.row_situation[rows]],
            row_product=self.row_product[rows],
            offered=self.offered[rows],
            chosen=self.chosen[keep],
            people=self.people[people],
            person=person,
            market=self.market[keep],
            cluster=cluster,
            clusters=None if self.clusters is None else self.clusters[clusters],
            weight=None if self.weight is None else self.weight[keep],
        ), rows


def read_long(
    table: Table,
    id: Key,
    product: str | None,
    choice: str | None,
    outside_option: bool,
    *,
    available: str | None,
    market: Key | None,
    panel: str | None,
    cluster: str | None,
    weight: str | None,
) -> Situations:
    """Without ``choice``, ``chosen`` means nothing. Without ``product``, rows are numbered within each choice."""
    if not isinstance(outside_option, bool | np.bool_):
        raise InputError(f"outside_option must be True or False, not {outside_option!r}.")
    with ThreadPoolExecutor(1) as pool:  # Hashing releases the GIL, so the two columns are read side by side.
        labelled = None if product is None else pool.submit(table.ids, product)
        row_situation, ids, person, people = _number_situations(table, id, panel)
    row_product, products = numbered_rows(row_situation) if labelled is None else labelled.result()
    check_limit("products", len(products), f"Is {product!r} the column of product ids?")
    if outside_option and OUTSIDE in products:
        raise InputError(f"A product is called {OUTSIDE!r}. Remove its rows: outside_option=True stands for it.")
    if choice is not None and len(products) + outside_option < 2:
        cause = (
            "Each choice has one row" if product is None else f"Column {product!r} has one product, {listing(products)}"
        )
        raise InputError(f"{cause}, so there is no choice to make.")
    nothing = np.zeros(len(ids), dtype=np.int64)
    found = Situations(
        ids=ids,
        people=people,
        products=tuple(products.tolist()),
        outside_option=bool(outside_option),
        row_situation=row_situation,
        row_product=row_product,
        offered=np.ones(len(table), dtype=bool),
        chosen=nothing,
        person=person,
        market=nothing,
        cluster=person,
        clusters=None if panel is None else people,
    )
    _refuse_repeats(found)
    if available is not None:
        found = replace(found, offered=_marked(table.flags(available), available, found))
    if choice is not None:
        _refuse_ranks(table, choice, found)
        marks = choice_marks(table, choice, row_situation, row_product, found.products)
        found = replace(found, chosen=chosen_products(found, _marked(marks, choice, found), choice))
    if market is not None:
        codes, markets = table.ids(market)
        found = replace(found, market=found.one_each(codes, key_name(market)), markets=tuple(markets.tolist()))

    def one_per_person(values: NDArray[Any], column: str) -> NDArray[Any]:
        message = f"Column {column!r} differs between the choices of person"
        return _constant_within(found.one_each(values, column), person, people, message)[person]

    if cluster is not None:
        codes, clusters = table.ids(cluster)
        found = replace(found, cluster=one_per_person(codes, cluster), clusters=clusters)
    if weight is not None:
        values = table.numbers(weight)
        bad = ~(np.isfinite(values) & (values >= 0))
        if bad.any():
            raise InputError(
                f"Column {weight!r} must hold positive weights or zeros, and does not for choice "
                f"{listing(ids[np.unique(row_situation[bad])])}."
            )
        if not values.any():
            raise InputError(f"Column {weight!r} gives everyone a weight of zero.")
        found = replace(found, weight=one_per_person(values, weight))
    return found


def _number_situations(table: Table, key: Key, panel: str | None) -> tuple[Codes, pd.Index, Codes, pd.Index]:
    """Each row's situation, the situations' ids, each situation's person, and the people's ids."""
    row_id, ids = table.ids(key)
    id = key_name(key)
    if panel is None:
        return row_id, ids.rename(id), np.arange(len(ids)), ids.rename(id)
    row_person, people = table.ids(panel)
    row_situation, pairs = pd.factorize(row_person * len(ids) + row_id, sort=True)
    person, situation = np.divmod(pairs, len(ids))
    if len(pairs) == len(ids):
        return row_situation, ids[situation].rename(id), person, people.rename(panel)
    labels = pd.MultiIndex.from_arrays([people[person], ids[situation]], names=[panel, id])
    return row_situation, labels, person, people.rename(panel)


def _constant_within(
    values: NDArray[Any], group: Codes, labels: pd.Index, message: str, advice: str = ""
) -> NDArray[Any]:
    each = np.zeros(len(labels), dtype=values.dtype)
    each[group] = values
    differs = each[group] != values
    if differs.any():
        raise InputError(f"{message} {listing(labels[np.unique(group[differs])])}.{advice}")
    return each


def _has_repeats(cell: Codes, cells: int) -> bool:
    if cells <= cell.nbytes:  # Then a mark for every cell takes no more memory than a sorted copy, and less time.
        seen = np.zeros(cells, dtype=bool)
        seen[cell] = True
        return int(np.count_nonzero(seen)) < len(cell)
    ordered = np.sort(cell, kind="stable")  # A stable sort is quick on rows that are nearly in order.
    return bool((ordered[1:] == ordered[:-1]).any())


def _refuse_repeats(found: Situations) -> None:
    cell = found.row_situation * len(found.products)
    cell += found.row_product
    if _has_repeats(cell, len(found.ids) * len(found.products)):
        rows = np.flatnonzero(pd.Series(cell).duplicated())
        raise InputError(
            f"There is more than one row for (choice, product) {found.name_rows(rows)}. If a person makes "
            "several choices, give each its own id and name the person's column with panel=. If the rows are "
            "unlabelled alternatives, as in a conjoint task, give product=None."
        )


def _refuse_ranks(table: Table, column: str, found: Situations) -> None:
    first = table.cells(column).iloc[:_FIRST_ROWS][found.row_situation[:_FIRST_ROWS] == found.row_situation[0]]
    if {"1", "2", "3"} <= set(map(id_key, first)):
        raise InputError(f"Column {column!r} holds ranks, not marks of 0 or 1. Name it with rank=, not choice=.")


def _marked(flags: NDArray[np.float64], column: str, found: Situations) -> NDArray[np.bool_]:
    missing = np.flatnonzero(np.isnan(flags) & found.offered)
    if len(missing):
        raise InputError(f"Column {column!r} is missing for (choice, product) {found.name_rows(missing)}.")
    return flags == 1


def chosen_products(found: Situations, marked: NDArray[np.bool_], column: str) -> Codes:
    """The chosen product's position, or the number of products for the outside option."""
    picks = np.flatnonzero(marked)
    impossible = picks[~found.offered[picks]]
    if len(impossible):
        raise InputError(f"(choice, product) {found.name_rows(impossible)} is chosen but not available.")
    counts = np.bincount(found.row_situation[picks], minlength=len(found.ids))
    if (counts > 1).any():
        rows = np.flatnonzero(marked & (counts > 1)[found.row_situation])
        raise InputError(
            f"Choice {listing(found.ids[counts > 1])} has more than one chosen row in column {column!r}: "
            f"(choice, product) {found.name_rows(rows)}."
        )
    if not found.outside_option and (counts == 0).any():
        raise InputError(
            f"Choice {listing(found.ids[counts == 0])} has no chosen row in column {column!r}. "
            "If consumers could buy nothing, set outside_option=True. For rows that are only to be predicted, use "
            "fit.predict(table)."
        )
    chosen = np.full(len(found.ids), len(found.products))
    chosen[found.row_situation[picks]] = found.row_product[picks]
    return chosen
