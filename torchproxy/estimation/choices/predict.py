"""Choice probabilities in new choice situations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.choices.long import read_long
from torchproxy.data.choices.tensors import choice_batch, choice_columns, option_positions
from torchproxy.data.io.table import Table
from torchproxy.data.keys import key_columns
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, listing
from torchproxy.estimation.choices.individuals import given_history
from torchproxy.estimation.choices.known import checked_batch, predicting_model, require_known
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.estimates import Estimates
from torchproxy.models.binding import require_known_levels
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.slots import compact_parts
from torchproxy.models.kernels.sparse import SparseShares, sparse_chunks

_ONE_SET = "(set)"


def predict_choices(fit: Estimates, table: Table, names: Mapping[str, Any], history: ChoiceData | None) -> pd.Series:
    """A probability for each row of the table, and zero for a row that is marked as not available."""
    require_standard(fit, "predict")
    model = predicting_model(fit)
    present = {
        role: name if all(column in table for column in key_columns(name)) else None for role, name in names.items()
    }
    if model.markets is not None and present["market"] is None:
        raise InputError(
            f"Each market has its own product effects. Name the market column of {table.name} with market=."
        )
    if history is not None:
        checked_batch(fit, model, history, "history")
        present["panel"] = _person_column(table, history)
    key = names["id"]
    if key == []:  # The fit had no table of offers, so unless they have ids these rows are one set for each person.
        key = "choice_id" if "choice_id" in table else present["panel"] or _ONE_SET
        table = table.with_frame(table.frame.assign(**{_ONE_SET: 0}))
    found = read_long(
        table,
        key,
        names["product"],
        None,
        fit.data.outside_option,
        available=present["available"],
        market=None if model.markets is None else present["market"],
        panel=present["panel"],
        cluster=None,
        weight=None,
    )
    empty = np.bincount(found.on_offer(found.row_situation), minlength=len(found.ids)) == 0
    if empty.any() and not found.outside_option:
        raise InputError(f"Nothing is available in choice {listing(found.ids[empty])}.")
    require_known_levels(model.specification, fit.data.product_columns, choice_columns(table, found))
    proxies = proxy_tensor(fit.proxies)
    if not fit.data.has_product_ids:
        model = model.with_places(len(found.products))
        proxies = proxies.new_zeros(len(model.products), 0)
    batch = choice_batch(table, found, model).listed()
    require_known(fit, model, batch)
    choice_sets = batch.choice_sets
    batch = batch.replace(
        chosen=choice_sets.option[choice_sets.starts]
    )  # Nobody has chosen, so any option on offer stands in.
    system = model.system(batch.separately(), proxies)
    if model.specification.nests is None:
        by_entry = torch.cat([SparseShares(part).mean() for part in sparse_chunks(system)])
    else:
        parts = (chunk for part in compact_parts(system) for chunk in chunks(part))
        by_entry = torch.cat([part.kernel.mean()[part.available] for part in parts])
    if history is not None and (model.rank or model.specification.random):
        past = history.batch(model)
        by_entry = given_history(system.with_batch(batch), found.people, past, history.people, by_entry)
    wanted = found.row_situation * choice_sets.n_options + option_positions(found, model)[found.row_product]
    values = np.zeros(len(table))
    values[found.offered] = by_entry.numpy()[np.searchsorted(choice_sets.cells.numpy(), wanted[found.offered])]
    return pd.Series(values, name="probability")


def _person_column(table: Table, history: ChoiceData) -> str:
    column: str | None = history.column_names.get("panel")
    if column is None:
        raise InputError("history must say who made each choice. Read it with panel=.")
    if column not in table:
        raise InputError(f"With history, {table.name} needs the column {column!r}, to say whose each row is.")
    return column
