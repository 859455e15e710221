"""Find sampling weights that are not used, though they would change the result."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import chdtrc

from torchproxy.data.choices.evidence import Evidence
from torchproxy.data.doubts import AsGiven
from torchproxy.data.keys import Codes, header_key, is_constant
from torchproxy.errors import InputError

_WEIGHT = re.compile(r"weight|wgt|wght|^wt|wts?(\d|_|$)|^p?w$|(projection|expansion|grossing|raking)_?factor")
_PHYSICAL = re.compile(r"body|birth|over|item|product|pack|ship|(^|\W|_)(kg|g|grams|lbs?|oz|net|gross|unit)($|\W|_)")
_CHANCE = 1e-4
_OF_THE_PRODUCT = 0.5
"""In a list of purchases, a weight is the product's if that explains this much of its variance."""


def refuse_unused_weights(choices: Evidence, as_given: AsGiven, are_purchases: bool) -> None:
    found = choices.found
    for column in choices.columns:
        key = header_key(column)
        if not _WEIGHT.search(key) or _PHYSICAL.search(key) or (weight := _weights(choices, column)) is None:
            continue
        if are_purchases and pd.Series(weight).groupby(found.chosen).transform("mean").var(ddof=0) > (
            _OF_THE_PRODUCT * weight.var()
        ):
            continue
        if any(_chance_of_change(weight, found.cluster, trait) < _CHANCE for trait in choices.traits):
            problem = f"Column {column!r} looks like sampling weights, and is not used, though it changes the shares."
            as_given.doubt(column, f"{problem} Give it as weight={column!r}.", "it is something else")


def _weights(choices: Evidence, column: str) -> NDArray[np.float64] | None:
    """One for each choice, with zero for a blank. None if they cannot be people's weights."""
    try:
        if not choices.is_one_for_a_choice(column):
            return None
        weight = np.nan_to_num(choices.table.take(choices.one_row).numbers(column))
    except InputError:
        return None
    return weight if 0 <= weight.min() < weight.max() and is_constant(weight, choices.found.person) else None


def _chance_of_change(weight: NDArray[np.float64], cluster: Codes, trait: Codes) -> float:
    """The p-value of the change that weighting makes to the shares of a trait."""
    levels = pd.factorize(trait)[0]
    shares = np.bincount(levels) / len(levels)
    if len(shares) < 2:
        return 1.0

    def variances(values: NDArray[np.float64]) -> NDArray[np.float64]:
        sums = csr_array((values, (cluster, levels)))
        totals = sums.sum(1)
        return sums.power(2).sum(0) - 2 * shares * (totals @ sums) + shares**2 * (totals @ totals)

    excess = weight - weight.mean()
    typical = (np.bincount(cluster, excess)[cluster] / np.bincount(cluster)[cluster]).std()
    # The first allows for an uneven spread of the weights, and the second for a share with few buyers.
    variance = np.maximum(variances(excess), variances(np.full(len(excess), typical)))
    with np.errstate(all="ignore"):
        return float(chdtrc(len(shares) - 1, (np.bincount(levels, excess) ** 2 * (1 - shares) / variance).sum()))
