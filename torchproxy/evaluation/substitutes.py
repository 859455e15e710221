"""Each product's closest substitutes, for a catalogue of any size."""

from collections.abc import Iterable, Iterator

import pandas as pd

from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.ids import OUTSIDE
from torchproxy.estimation.result import Fit
from torchproxy.inference.naive import naive
from torchproxy.inference.result import Result
from torchproxy.limits import LIMITS


def closest_substitutes(fit: Fit, results: Iterable[Result], count: int) -> tuple[pd.DataFrame, str]:
    """Columns from_product, to_product and value, best first; and the estimator that gave the values.

    They are corrected if a result has every product's second choices, and otherwise naive, which costs far less.
    """
    for result in results:
        asked = result.counterfactual
        if isinstance(asked, SecondChoice) and asked.products is None and asked.market is None:
            return _best(fit, result.to_frame().rename(columns={"corrected": "value"}), count), "corrected"
    blocks = (_best(fit, frame.rename(columns={"naive": "value"}), count) for frame in _naive_blocks(fit))
    return pd.concat(blocks, ignore_index=True), "naive"


def _naive_blocks(fit: Fit) -> Iterator[pd.DataFrame]:
    products = list(fit.data.products)
    size = max(LIMITS["values in a counterfactual"] // (len(fit.proxies) + 1), 1)
    for start in range(0, len(products), size):
        yield naive(fit, SecondChoice(products[start : start + size], aggregate=True)).to_frame()


def _best(fit: Fit, frame: pd.DataFrame, count: int) -> pd.DataFrame:
    rivals = frame["value"] > 0  # The others never shared a shelf with it, or are corrected to below zero.
    frame = frame[rivals & ~((frame["to_product"] == OUTSIDE) & fit.data.outside_option)]
    best = frame.sort_values("value", ascending=False, kind="stable").groupby("from_product", sort=False).head(count)
    return best[["from_product", "to_product", "value"]]
