"""What estimation found. ``Fit`` adds the methods that work from it."""

import copy
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.reports import IntegrationReport, OptimizerReport
from torchproxy.estimation.tuned import Tuned
from torchproxy.models.base import DemandModel


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The attributes are described in ``Fit``."""

    _model: DemandModel
    data: ChoiceData | MarketData
    _proxies: pd.DataFrame
    _estimates: pd.Series
    _covariance: pd.DataFrame | None
    status: Literal["converged", "failed", "given"]
    message: str
    iterations: int
    objective: float
    integration: IntegrationReport
    collapsed: tuple[str, ...]
    tuning: Tuned | None = None
    gmm: GMM | None = None
    _utilities: pd.DataFrame | None = None
    descent: OptimizerReport | None = None
    starts: tuple[float, ...] = ()
    recorded: tuple[str, ...] = ()
    """The cautions that were raised on the way, and cannot be worked out again from the model and the data."""

    @property
    def cautions(self) -> tuple[str, ...]:
        """``Fit`` adds those that follow from the model and the data."""
        return self.recorded

    @property
    def converged(self) -> bool:
        """Whether the parameters are at an optimum."""
        return self.status == "converged"

    @property
    def log_likelihood(self) -> float | None:
        """None for market shares."""
        penalty = 0.0 if self.descent is None else self.descent.penalty
        return penalty - self.objective if self.gmm is None else None

    @property
    def disagreement(self) -> str:
        """What the starts that ended elsewhere show. Empty if there were none."""
        worse = [gap for gap in self.starts if 0 < gap < np.inf]
        if not worse:
            return ""
        return (
            f"Starts disagree: {self.starts.count(0.0)} of {len(self.starts)} reached this optimum, and the next "
            f"best is {min(worse):.1f} points behind"
        )

    @property
    def effect_penalty(self) -> float:
        return 0.0 if self.descent is None else self.descent.effect_penalty

    @property
    def mean_utilities(self) -> pd.DataFrame:
        """For market shares: columns delta and xi (without its fixed effects), indexed by market and product.

        A supply side adds cost, the marginal cost that demand implies, and its error omega.
        """
        if self._utilities is None:
            raise InputError("Only a fit to market shares has mean utilities.")
        return self._utilities.copy()

    @property
    def model(self) -> DemandModel:
        """A copy of the model, holding the estimates."""
        model = copy.deepcopy(self._model)
        model.relative_effects = not self.data.outside_option
        return model

    @property
    def proxies(self) -> pd.DataFrame:
        """The proxies, in the order of the model's products."""
        return self._proxies.copy()

    @property
    def parameters(self) -> pd.Series:
        """The estimates, by name."""
        return self._estimates.copy()
