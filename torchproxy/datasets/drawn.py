"""Choices from small choice sets, as long tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.keys import Codes


@dataclass(frozen=True, eq=False)
class DrawnChoices:
    """``product``, ``utility`` and each of ``columns`` are ``[N, S]``. An empty place has no finite utility."""

    products: pd.Index
    product: Codes
    utility: NDArray[np.float64]
    columns: dict[str, NDArray[np.float64]]

    def table(self) -> pd.DataFrame:
        """Columns choice_id, product_id, choice and the variables."""
        filled = np.isfinite(self.utility)
        row, place = np.nonzero(filled)
        table = {
            "choice_id": row,
            "product_id": pd.Categorical.from_codes(self.product[filled], self.products),
            "choice": place == self.utility.argmax(1)[row],
        }
        return pd.DataFrame(table | {name: values[filled] for name, values in self.columns.items()})

    def panel(self, person: NDArray[np.generic]) -> pd.DataFrame:
        """The same, with a column for the person who made each choice."""
        table = self.table()
        return table.assign(person=person[table["choice_id"]])

    def with_second_choices(self) -> ChoiceData:
        """First and second choices, as if a different person faced each set."""
        second = np.take_along_axis(self.product, np.argsort(-self.utility, axis=1)[:, 1:2], 1)[:, 0]
        return ChoiceData.from_long(self.table()).with_second_choices(pd.Series(self.products[second]))
