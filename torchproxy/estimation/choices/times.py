"""The orders in which choices may have been made. The data names no column of times."""

from contextlib import suppress

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.keys import Codes, key_columns
from torchproxy.errors import InputError

_DIGITS = 20


def possible_times(data: ChoiceData, choices: Codes) -> dict[str, Codes]:
    """Numbers that sort these choices: by their ids, their rows, and each column that names a choice or its shelf."""
    row = np.zeros(len(data), dtype=np.int64)
    row[data.row_choices] = np.arange(len(data.row_choices))
    times = {"(ids)": choices, "(rows)": (row if data._log is None else data._log.purchase)[choices]}
    table = data._table.take(row[choices])
    for name in dict.fromkeys([str(data.ids.names[-1]), *key_columns(data.column_names.get("id"))]):
        with suppress(InputError):  # A saved fit lacks the shelves' columns.
            codes, labels = table.ids(name)
            if pd.api.types.is_string_dtype(labels):  # So that t9 comes before t10.
                labels = labels.str.replace(r"\d+", lambda digits: digits[0].zfill(_DIGITS), regex=True)
            times[name] = pd.factorize(labels, sort=True)[0][codes]
    return times
