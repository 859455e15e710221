"""Choice probabilities in new choice situations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.choices.long import read_long
from torchproxy.data.choices.tensors import choice_batch, choice_columns, option_positions
from torchproxy.data.io.reader import Source
from torchproxy.data.io.table import Table
from torchproxy.data.keys import key_columns
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, listing
from torchproxy.estimation.checks import require_same_attributes
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.layout import offered_products
from torchproxy.models.binding import require_known_levels
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import USUAL_LEVEL
from torchproxy.models.kernels.sparse import SparseShares, sparse_chunks


def predict_choices(fit: Estimates, table: Table, names: Mapping[str, Any], agents: Source | None) -> pd.Series:
    """A probability for each row of the table, and zero for a row that is marked as not available."""
    if agents is not None:
        raise InputError("agents= applies only to market shares.")
    require_standard(fit, "predict")
    model = predicting_model(fit)
    present = {role: name if all(own in table for own in key_columns(name)) else None for role, name in names.items()}
    if model.markets is not None and present["market"] is None:
        raise InputError(
            f"Each market has its own product effects. Name the market column of {table.name} with market=."
        )
    found = read_long(
        table,
        names["id"],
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
    batch = choice_batch(table, found, model).separately()
    require_known(fit, model, batch)
    shelves = batch.shelves
    system = model.system(batch.with_shelves(shelves), proxy_tensor(fit.proxies))
    by_entry = torch.cat([SparseShares(part).mean() for part in sparse_chunks(system)]).numpy()
    cells = (shelves.row * shelves.n_options + shelves.option).numpy()
    wanted = found.row_situation * shelves.n_options + option_positions(found, model)[found.row_product]
    values = np.zeros(len(table))
    values[found.offered] = by_entry[np.searchsorted(cells, wanted[found.offered])]
    return pd.Series(values, name="probability")


def predicting_model(fit: Estimates) -> MixedLogit:
    """The fit's model, with no coarser a rule than the usual one."""
    model = fit.model
    assert isinstance(model, MixedLogit)
    model.level = max(model.level, USUAL_LEVEL)
    return model


def require_known(fit: Estimates, model: MixedLogit, batch: ChoiceBatch) -> None:
    """Refuse new rows whose utility the fit did not estimate."""
    if model.markets is None and not model.specification.attributes:
        return
    assert isinstance(fit.data, ChoiceData)
    fitted = fit.data.batch(model)
    offered = offered_products(model, fitted)
    shelves = batch.shelves
    known = offered.any(1, keepdim=True) if fit.effect_penalty else offered
    if (
        model.has_product_effects
        and model.markets is not None
        and (cells := (offered_products(model, batch) & ~known).nonzero().tolist())
    ):
        pairs = ((model.markets[market], model.products[product]) for market, product in cells)
        raise InputError(
            f"(market, product) {listing(pairs)} was never on offer in the fit's data, so it has no effect."
        )
    seen = torch.nn.functional.pad(offered.any(0), (0, 1))[shelves.option]
    require_same_attributes(model, fitted, shelves.option[seen], shelves.variables[seen])
