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
        if any(_chance_of_change(weight, found.person, trait) < _CHANCE for trait in choices.traits):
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


def _chance_of_change(weight: NDArray[np.float64], person: Codes, trait: Codes) -> float:
    """The p-value of the change that weighting makes to the shares of a trait, with people as the units."""
    counts = csr_array((np.ones(len(trait)), (person, pd.factorize(trait)[0])))
    if counts.shape[1] < 2:
        return 1.0
    sizes = counts.sum(1)
    shares = counts.sum(0) / len(trait)
    excess = np.bincount(person, weight) / sizes - weight.mean()
    # The people's own squares allow for an uneven spread, and their mean for a share with few buyers.
    squares = np.stack([excess**2, np.full(len(excess), np.mean(excess**2))])
    variances = squares @ counts.power(2) - 2 * shares * ((squares * sizes) @ counts)
    variances += np.outer(squares @ sizes**2, shares**2)
    with np.errstate(all="ignore"):
        return float(chdtrc(len(shares) - 1, ((excess @ counts) ** 2 * (1 - shares) / variances.max(0)).sum()))
