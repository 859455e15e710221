"""Choices after the first that enter estimation: people's own rankings, or a table of counts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array

from torchproxy.data.choices.batch import ChoiceBatch, CountedChoices
from torchproxy.data.choices.long import Situations, chosen_products
from torchproxy.data.choices.second_choices import second_choice_matrix
from torchproxy.data.ids import OUTSIDE, locate, unique_ids
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table
from torchproxy.data.keys import Codes, positions_within
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit

_SAMPLE_ROWS = 400
_WHOLE = 1e-6
_LEAST_TOGETHER = 20
"""The sample for aggregate shares grows until each counted pair is on so many of its choice sets."""


@dataclass(frozen=True, eq=False)
class Ranked:
    """``chosen [N, places]`` has the later choices in order, and then minus ones. ``counts`` is ``[J, O]``."""

    chosen: Codes | None = None
    counts: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        listed = 0 if self.chosen is None else np.count_nonzero(self.chosen[:, 0] >= 0)
        return int(listed + (0 if self.counts is None else self.counts.sum()))

    @classmethod
    def read(cls, observed: Source | pd.Series, found: Situations, unweighted: Sequence[Hashable] = ()) -> "Ranked":
        """``unweighted`` are the ids of choices of weight zero. ``found`` lacks them, so their rows are skipped."""
        if isinstance(observed, pd.Series):
            observed = observed.rename("second").rename_axis(found.ids.names).reset_index()
        matrix = isinstance(observed, pd.DataFrame) and "second" not in read_table(observed, "the second choices")
        table = None if matrix else read_table(observed, "the table of second choices", ["second"])
        if table is None or not all(name in table for name in found.ids.names):
            return cls(counts=_counts(observed if table is None else table, found))
        table = table.take(np.flatnonzero(~table.blank("second")))
        if not len(table):
            raise InputError("There are no second choices: column 'second' is empty.")
        columns = [labels[codes] for codes, labels in map(table.ids, found.ids.names)]
        ids = unique_ids(columns[0] if len(columns) == 1 else zip(*columns, strict=True), "The second choices")
        rows = np.array(locate(ids, [*found.ids, *unweighted], "choice", "the data"))
        table = table.take(np.flatnonzero(rows < len(found.ids)))
        rows = rows[rows < len(found.ids)]
        options = [*found.products, OUTSIDE] if found.outside_option else found.products
        codes, labels = table.ids("second")
        chosen = np.full(len(found.ids), -1)
        chosen[rows] = np.array(locate(labels, options, "product", "the data"))[codes]
        if "first" in table:
            codes, labels = table.ids("first")
            differs = np.array(locate(labels, options, "product", "the data"))[codes] != found.chosen[rows]
            if differs.any():
                raise InputError(
                    f"Column 'first' disagrees with the data for choice {listing(found.ids[rows[differs]])}."
                )
        cells = found.on_offer(found.row_situation * len(found.products) + found.row_product)
        wanted = found.shared(np.arange(len(chosen))) * len(found.products) + chosen
        offered = (chosen == len(found.products)) | np.isin(wanted, cells)
        impossible = (chosen >= 0) & (~offered | (chosen == found.chosen))
        if impossible.any():
            raise InputError(
                f"The second choice in choice {listing(found.ids[impossible])} repeats the first or was not on offer."
            )
        return cls(chosen=chosen[:, None])

    def split_counts(self, folds: int, random: np.random.Generator) -> Sequence[NDArray[np.float64] | None]:
        """Deal the counted people into folds, evenly within each cell."""
        if self.counts is None:
            return [None] * folds
        cells = np.repeat(np.arange(self.counts.size), self.counts.astype(np.int64).ravel())
        fold = (np.arange(len(cells)) + random.integers(folds)) % folds
        shares = (np.bincount(cells[fold == index], minlength=self.counts.size) for index in range(folds))
        return [share.reshape(self.counts.shape).astype(np.float64) for share in shares]

    def extend(self, batch: ChoiceBatch, place: Codes) -> ChoiceBatch:
        """Add the second choices to a batch. ``place`` is each of the data's options' position in it.

        Each of a person's later choices is one more row, without the earlier ones. That is exact for a logit.
        """
        if self.counts is not None:
            table = np.zeros((batch.n_options - batch.outside_option, batch.n_options))
            table[np.ix_(place[:-1], place[: self.counts.shape[1]])] = self.counts
            return batch.replace(counts=CountedChoices(torch.from_numpy(table), _sample(batch, table)))
        if self.chosen is None:
            return batch
        order = torch.cat(
            [batch.chosen[:, None], torch.from_numpy(np.where(self.chosen < 0, -1, place[self.chosen]))], 1
        )
        rows, turn = (order >= 0).nonzero(as_tuple=True)
        longer = batch.rows(rows)
        for earlier in range(order.shape[1] - 1):
            longer = longer.without(torch.where(turn > earlier, order[rows, earlier], -1))
        return longer.replace(
            chosen=order[rows, turn], first=turn == 0, choices_per_person=len(longer) / longer.n_people
        )


def read_ranking(table: Table, column: str, found: Situations) -> tuple[Situations, Ranked]:
    """The first choices and the later ones, from places that count from one. Zero or blank is not ranked."""
    if len(found.products) + found.outside_option < 2:
        raise InputError(f"There is one product, {listing(found.products)}, so there is nothing to rank.")
    place = np.nan_to_num(table.numbers(column), nan=0.0, posinf=-1.0)
    rows = np.flatnonzero(place)
    rows = rows[np.argsort(place[rows], kind="stable")]
    situation = found.row_situation[rows]
    turn = positions_within(situation)
    if (wrong := place[rows] != turn + 1).any():
        raise InputError(
            f"Column {column!r} must number the ranked rows 1, 2, 3 and so on, with no ties or gaps, and does not "
            f"in choice {listing(found.ids[np.unique(situation[wrong])])}. Leave the other rows blank or zero."
        )
    if len(impossible := rows[~found.offered[rows]]):
        raise InputError(f"(choice, product) {found.name_rows(impossible)} is ranked but not available.")
    found = replace(found, chosen=chosen_products(found, place == 1, column))
    options = np.bincount(found.on_offer(found.row_situation), minlength=len(found.ids)) + found.outside_option
    later = (turn > 0) & (turn + 1 < options[situation])  # The last place of a full ranking is no choice.
    if not later.any():
        return found, Ranked()
    chosen = np.full((len(found.ids), turn[later].max()), -1)
    chosen[situation[later], turn[later] - 1] = found.row_product[rows[later]]
    return found, Ranked(chosen)


def _counts(observed: Source, found: Situations) -> NDArray[np.float64]:
    advice = "Give each person's second choice with their id instead."
    check_limit("products with counted second choices", len(found.products), advice)
    counts = second_choice_matrix(observed, found.products, found.outside_option)
    if (np.abs(counts - counts.round()) > _WHOLE).any():
        raise InputError("Second choices for estimation must be whole counts of people, not shares.")
    if found.clusters is not None or found.weight is not None:
        raise InputError(
            "Counts of second choices cannot be weighted or clustered like these first choices. "
            "Give each person's second choice with their id."
        )
    together = _together(found.on_offer(found.row_situation), found.on_offer(found.row_product), len(counts))
    apart = np.argwhere((counts[:, : len(counts)] > 0) & (together == 0))
    if len(apart):
        pairs = [(found.products[first], found.products[second]) for first, second in apart]
        raise InputError(f"Second choices are counted for {listing(pairs)}, which are never on offer together.")
    return counts.round()


def _sample(batch: ChoiceBatch, table: NDArray[np.float64]) -> ChoiceBatch:
    """Evenly spaced rows: about one for each counted person, with every counted pair on offer together many times.

    A row informs every product's second choices and a counted person only one's, so the sample's own error is small.
    """
    rows = max(_SAMPLE_ROWS, int(table.sum()))
    needed = table > 0
    while True:
        sample = batch.thinned(rows)
        choice_sets = sample.choice_sets
        together = _together(choice_sets.row.numpy(), choice_sets.option.numpy(), choice_sets.n_options)
        if rows >= len(batch) or (together[: len(table)][needed] >= _LEAST_TOGETHER).all():
            return sample.dense()
        rows *= 2


def _together(situation: Codes, option: Codes, options: int) -> NDArray[np.float64]:
    """``[options, options]``: in how many situations each pair is on offer."""
    offered = csr_array((np.ones(len(option)), (situation, option)), (situation.max() + 1, options))
    return (offered.T @ offered).toarray()
