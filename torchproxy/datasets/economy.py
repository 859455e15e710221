"""Draw choices from a known mixed logit, and work out its true substitution."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def long_table(
    products: Sequence[Hashable], utility: NDArray[np.float64], columns: dict[str, NDArray[np.float64]]
) -> pd.DataFrame:
    """Each consumer takes the best option in ``[N, O]`` ``utility``, which is minus infinity if not offered."""
    consumer, product = np.nonzero(np.isfinite(utility[:, : len(products)]))
    table = {"choice_id": consumer + 1, "product_id": np.asarray(products)[product]}
    table["choice"] = (utility.argmax(1)[consumer] == product).astype(int)
    return pd.DataFrame(table | {name: values[consumer, product] for name, values in columns.items()})


def second_choice_counts(options: Sequence[Hashable], utility: NDArray[np.float64]) -> pd.DataFrame:
    ranking = np.argsort(-utility, axis=1)
    counts = np.zeros((len(options), len(options)), dtype=int)
    np.add.at(counts, (ranking[:, 0], ranking[:, 1]), 1)
    return pd.DataFrame(counts, pd.Index(options, name="from_product"), pd.Index(options, name="to_product"))
