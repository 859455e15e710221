"""The outcome of estimation."""

import copy
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from torchproxy.data.choices import ChoiceData
from torchproxy.errors import InputError
from torchproxy.estimation.tuned import Tuned
from torchproxy.models.mixed_logit import MixedLogit


def critical_value(level: float) -> float:
    """The two-sided normal critical value for a confidence level."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2))


@dataclass(frozen=True)
class IntegrationReport:
    """The rule that was used, and what changed under the next finer one.

    Attributes:
        nodes: The number of nodes.
        simulated: Whether they are Sobol points and not Gauss-Hermite.
        error: The root mean square change in a person's log-likelihood.
        objective_error: The change in the log-likelihood of the sample.
        shift: The largest move of an estimate, in standard errors.
    """

    nodes: int
    simulated: bool
    error: float
    objective_error: float
    shift: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model at estimated or given parameters, with its data and proxies. It never changes.

    Attributes:
        data: The data it was fitted to.
        status: ``"converged"``, ``"failed"``, or ``"given"`` if the parameters were supplied and are not a
            maximum. The correction does not need a maximum.
        message: Why the optimiser stopped.
        collapsed: The random coefficients whose variance is zero.
        tuning: What ``finetune`` did, and the tuned network.
    """

    _model: MixedLogit
    data: ChoiceData
    _proxies: pd.DataFrame
    _estimates: pd.Series
    _covariance: pd.DataFrame
    status: Literal["converged", "failed", "given"]
    message: str
    iterations: int
    log_likelihood: float
    integration: IntegrationReport
    collapsed: tuple[str, ...]
    tuning: Tuned | None = None

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def objective(self) -> float:
        """What was minimised: minus the log-likelihood."""
        return -self.log_likelihood

    @property
    def model(self) -> MixedLogit:
        """A copy of the model, holding the estimates."""
        return copy.deepcopy(self._model)

    @property
    def proxies(self) -> pd.DataFrame:
        """The proxies, in the order of the model's products."""
        return self._proxies.copy()

    @property
    def parameters(self) -> pd.Series:
        """The estimates, by name."""
        return self._estimates.copy()

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance if the proxies are right. NaN for a collapsed variance."""
        return self._covariance.copy()

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficient table, indexed by parameter: estimate, se, z, p_value, lower, upper."""
        estimate, se = self._estimates, np.sqrt(np.diag(self._covariance))
        margin = critical_value(level) * se
        return pd.DataFrame(
            {
                "estimate": estimate,
                "se": se,
                "z": estimate / se,
                "p_value": 2 * ndtr(-np.abs(estimate / se)),
                "lower": estimate - margin,
                "upper": estimate + margin,
            }
        )

    def __repr__(self) -> str:
        rule = self.integration
        lines = [
            f"Fit to {self.data!r}",
            f"Log-likelihood {self.log_likelihood:.3f}: {self.message}",
            f"Integration: {rule.nodes:,} nodes; a finer rule changes the objective by {rule.objective_error:.1e}",
        ]
        if self.collapsed:
            lines.append(f"Variance collapsed to zero: {', '.join(self.collapsed)}")
        if self.tuning is not None:
            lines.append(str(self.tuning))
        table = self.to_frame().to_string(float_format="{:.4g}".format, max_rows=40)
        return "\n".join([*lines, table])
