"""``Fit.predict``."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table
from torchproxy.data.keys import as_key, key_columns
from torchproxy.errors import InputError, suggestion
from torchproxy.estimation.cautions import require_estimates, shown
from torchproxy.estimation.choices.predict import predict_choices
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.markets.predict import predict_shares


def predict(
    fit: Estimates, source: Source, given: Mapping[str, Any], agents: Source | None, history: ChoiceData | None
) -> pd.Series:
    require_estimates(fit)
    of_choices = isinstance(fit.data, ChoiceData)
    if agents is not None and of_choices:
        raise InputError("agents= applies only to market shares.")
    if history is not None and not of_choices:
        raise InputError("history= applies only to individual choices.")
    table, names = table_to_predict(fit, source, given)
    with torch.inference_mode(False):
        values = (
            predict_choices(fit, table, names, history) if of_choices else predict_shares(fit, table, names, agents)
        )
    return shown(fit.cautions, values.set_axis(source.index) if isinstance(source, pd.DataFrame) else values)


def table_to_predict(fit: Estimates, source: Source, given: Mapping[str, Any]) -> tuple[Table, dict[str, Any]]:
    """The table and its columns by role. ``given`` are those that are not named as in the fit's data."""
    names: dict[str, Any] = dict(fit.data.column_names)
    for role, name in given.items():
        if name is not None and role not in names:
            raise InputError(f"{role}= does not apply to a fit to {type(fit.data).__name__}.")
        names |= {} if name is None else {role: name}
    names = {role: None if name is None else as_key(name) for role, name in names.items()}
    hints = [column for name in names.values() for column in key_columns(name)]
    table = read_table(source, "the table to predict", hints=hints)
    for role in ("id", "product"):
        if (name := next((column for column in key_columns(names.get(role)) if column not in table), None)) is not None:
            raise InputError(
                f"There is no column {name!r} in {table.name}. Name its {role} column with {role}=. "
                f"{suggestion(name, table.columns)}"
            )
    return table, names
