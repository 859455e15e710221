"""Find a column that was computed from the shares, which are what a model of demand explains."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.keys import Codes
from torchproxy.data.terms.ready_made import COARSE_ROUNDING, misfits

Array = NDArray[np.float64]

_ROUNDING = 2e-3
_SAME_TOTAL = 1e-3
_NEARLY_ALL = 0.8
"""Rounding parts the smallest products from their groups."""

_FEWEST_COMPARISONS = 10
_FEWEST_VALUES = 20


def is_quantity(values: Array, shares: Array, market: Codes) -> bool:
    """Whether a column is a power or the log of the share, times anything that is the same throughout a market."""
    if len(np.unique(values)) < _FEWEST_VALUES:
        return False
    has_rivals = len(shares) - len(np.unique(market)) >= _FEWEST_COMPARISONS

    def centred(each: Array) -> Array:
        return each - (np.bincount(market, each) / np.bincount(market).clip(min=1))[market] if has_rivals else each

    with np.errstate(all="ignore"):
        shapes = np.stack([centred(values), centred(np.log(values))])
    closest = min(misfits(centred(np.log(shares)), shapes).min(), misfits(values, shares[None])[0])
    return bool(closest < COARSE_ROUNDING)


def is_share_within_nest(values: Array, shares: Array, market: Codes) -> bool:
    """Whether a column is a product's share of a group's sales, or the log of that."""
    within = values if (values > 0).all() else np.exp(values.clip(max=1))
    if (within > 1 + _ROUNDING).any() or (within > 1 - _ROUNDING).all() or not within.all():
        return False
    # A group's total is the same for its members, and their parts of it add up to one.
    rows = pd.DataFrame({"market": market, "total": np.log(shares / within), "within": within})
    rows = rows.sort_values(["market", "total"])
    group = ((rows["market"].diff() != 0) | (rows["total"].diff() > _SAME_TOTAL)).cumsum()
    sums = rows["within"].groupby(group).sum()
    is_whole = ((sums - sums.round()).abs() < _ROUNDING) & (sums > 0.5)
    return bool(is_whole[group].mean() > _NEARLY_ALL and np.ptp(within) > _ROUNDING)
