"""Corrected estimates, with what is needed for joint inference on them."""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import SINGLE
from torchproxy.estimation.fit import Fit, critical_value
from torchproxy.inference.expansion import Blocks


def standard_errors(root: Blocks) -> Tensor:
    return torch.stack([block.square().sum(0) for block in root()]).sum(0).sqrt()


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What ``correct`` returns. It never changes.

    Attributes:
        fit: The fit that was corrected.
        integration_error: The largest change in a corrected value under the next finer integration rule.
    """

    _labels: pd.Index
    _naive: Tensor
    _corrected: Tensor
    _se: Tensor
    _projected: Tensor | None
    _influence: Blocks
    _root: Blocks
    _units: pd.Index
    fit: Fit
    integration_error: float

    def __len__(self) -> int:
        return len(self._labels)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each value: its labels, then naive, corrected, se, lower and upper.

        ``corrected`` is the paper's, and a corrected probability can be negative. For probabilities a last
        column, ``projected``, has the nearest valid ones.
        """
        return self._frame(critical_value(level))

    def _frame(self, critical: float) -> pd.DataFrame:
        margin = critical * self._se
        columns = {"naive": self._naive, "corrected": self._corrected, "se": self._se}
        columns |= {"lower": self._corrected - margin, "upper": self._corrected + margin}
        columns |= {} if self._projected is None else {"projected": self._projected}
        frame = pd.DataFrame({name: values.numpy() for name, values in columns.items()}, self._labels, copy=True)
        return frame.reset_index(drop=self._labels is SINGLE)

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format="{:.4f}".format, max_rows=40)
        notes = [f"Variance collapsed to zero: {', '.join(self.fit.collapsed)}"] if self.fit.collapsed else []
        return "\n".join([table, *notes])
