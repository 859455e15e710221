"""``Fit.predict``."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch

from torchproxy.data.market_tables import key_columns, market_key
from torchproxy.data.reader import Source, read_table
from torchproxy.errors import InputError, suggestion
from torchproxy.estimation.choices.predict import predict_choices
from torchproxy.estimation.markets.predict import predict_shares
from torchproxy.estimation.result import Fit

_PREDICTORS = {"choices": predict_choices, "markets": predict_shares}


def predict(fit: Fit, source: Source, given: Mapping[str, Any], agents: Source | None) -> pd.Series:
    """``given`` are the names of the table's columns, where they are not those of the fit's data."""
    names: dict[str, Any] = dict(fit.data.column_names)
    for role, name in given.items():
        if name is not None and role not in names:
            raise InputError(f"{role}= does not apply to a fit to {type(fit.data).__name__}.")
        names |= {} if name is None else {role: name}
    if not isinstance(names.get("market"), str | None):
        names["market"] = market_key(names["market"])
    hints = [column for name in names.values() if name is not None for column in key_columns(name)]
    table = read_table(source, "the table to predict", hints=hints)
    for role in ("id", "product"):
        if (name := names.get(role)) is not None and name not in table:
            raise InputError(
                f"There is no column {name!r} in {table.name}. Name its {role} column with {role}=. "
                f"{suggestion(name, table.columns)}"
            )
    with torch.inference_mode(False):
        values = _PREDICTORS[fit.data.kind](fit, table, names, agents)
    return values.set_axis(source.index) if isinstance(source, pd.DataFrame) else values
