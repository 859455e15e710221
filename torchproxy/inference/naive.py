"""``naive``."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual, is_single
from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError, NumericalError, listing
from torchproxy.estimation.fit import is_large
from torchproxy.estimation.result import Fit
from torchproxy.formats import SHOWN_ROWS, cell, notebook_html
from torchproxy.inference.averagers import as_counterfactual, averager
from torchproxy.inference.averaging import CounterfactualMean, Function, applicable, ratio, totals
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.estimator import Demands
from torchproxy.inference.markets.demands import MarketDemands
from torchproxy.inference.methods import require_fit
from torchproxy.inference.portable import portable
from torchproxy.inference.space import LEVEL, flat_directions
from torchproxy.progress import showing

_PROBE_ROWS = 16
_FLAT = 1e-6
_NOTE = "Naive estimates: they take the proxies for the truth, and have no standard errors"

_INVERTED: WeakKeyDictionary[Fit, MarketDemands] = WeakKeyDictionary()
"""Kept so that a loop over markets inverts their shares once."""


@dataclass(frozen=True, eq=False, repr=False)
class Naive:
    """What ``naive`` returns. It never changes.

    Attributes:
        integration_error: The largest change in a value, for some of the rows, under a finer integration rule.
        description: What the values are, in a sentence.
        counterfactual: What was asked.
    """

    _labels: pd.Index
    _values: Tensor
    fit: Fit
    integration_error: float
    description: str
    counterfactual: Counterfactual | None = None

    def __len__(self) -> int:
        return len(self._labels)

    def to_frame(self) -> pd.DataFrame:
        """A row for each value: its labels, then naive."""
        frame = pd.DataFrame({"naive": self._values.numpy()}, self._labels, copy=True)
        return frame.reset_index(drop=is_single(self._labels))

    def __getstate__(self) -> dict[str, Any]:
        return portable(vars(self))

    def __repr__(self) -> str:
        table = self.to_frame().to_string(index=False, float_format=cell, max_rows=SHOWN_ROWS)
        return "\n".join([table, _NOTE, *self.fit.cautions])

    def _repr_html_(self) -> str:
        return notebook_html([_NOTE, *self.fit.cautions], self.to_frame())


@showing("Averaging")
def naive(fit: Fit, counterfactual: Function) -> Naive:
    """The plug-in estimate alone, for when the correction cannot be had.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        counterfactual: As for ``correct``.

    Returns:
        A ``Naive``, whose ``to_frame`` has the values.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.naive(fit, tp.Diversion(["coffee-1"], ["coffee-2"])).to_frame().round(2)
           naive
        0   0.16
    """
    require_fit(fit)
    asked = as_counterfactual(counterfactual)
    with torch.inference_mode(False):
        demands: Demands
        null_directions = []
        if isinstance(fit.data, ChoiceData):
            demands = choices = ChoiceDemands(fit)
            null_directions = flat_directions(choices.model, choices.system.batch, choices.system.composite)[1]
        else:
            demands = _INVERTED[fit] = _INVERTED.get(fit) or MarketDemands.at_estimates(fit)
        averaging = averager(asked, demands, quick=is_large(fit.model))
        # The model itself fixes the other flat directions, which only the correction sets free.
        labels, values, applies = plug_in(averaging, [flat for flat in null_directions if flat[0] == LEVEL])
        error = float(averaging.integration_error()[applies].abs().max())
    return Naive(labels, values, fit, error, asked.describe(), asked)


def plug_in(
    averaging: CounterfactualMean, null_directions: list[tuple[str, Tensor]]
) -> tuple[pd.Index, Tensor, Tensor]:
    """The labels and means of the values that apply, and which those are. None may move along ``null_directions``."""
    demands = averaging.demands

    def on_a_few_rows(vector: Tensor) -> Tensor:
        return ratio(*totals(averaging.function, demands.probe(False, _PROBE_ROWS), vector))

    for reason, flat in null_directions:
        here = on_a_few_rows(demands.vector)
        there = on_a_few_rows(demands.vector + flat)
        if not torch.allclose(there, here, _FLAT, _FLAT, equal_nan=True):
            raise IdentificationError(f"The counterfactual is not identified: it depends on {reason}.")
    total, mass = averaging.totals(demands.vector)
    applies = applicable(mass, averaging.labels, explicit=not averaging.built_in)
    labels = averaging.labels if applies.all() else averaging.labels[applies.numpy()]
    values = ratio(total, mass)[applies]
    if not values.isfinite().all():
        raise NumericalError(f"The counterfactual is not finite for {listing(labels[~values.isfinite().numpy()])}.")
    return labels, values, applies
