"""The outcome of estimation."""

import copy
import os
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from torchproxy.data.choices import ChoiceData
from torchproxy.data.markets import MarketData
from torchproxy.errors import InputError, warn
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.tuned import Tuned
from torchproxy.formats import cell, latex_table, notebook_html
from torchproxy.models.base import DemandModel
from torchproxy.models.integration import Integration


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
        error: The root mean square change in a person's log-likelihood, or in a mean utility.
        objective_error: The change in the objective.
        shift: The largest move of an estimate, in standard errors.
    """

    nodes: int
    simulated: bool
    error: float
    objective_error: float
    shift: float

    def holds(self, integration: Integration) -> bool:
        """A Sobol rule also holds when a finer one moves no estimate by a tenth of a standard error."""
        return self.error <= integration.tolerance or (self.simulated and self.shift <= 0.1) or integration.fixed

    def warn_unless_holds(self, integration: Integration) -> None:
        if not self.holds(integration):
            warn(
                f"Integration stopped at {self.nodes:,} nodes. A finer rule changes the objective by "
                f"{self.objective_error:.2g} and an estimate by {self.shift:.2g} standard errors. "
                "Raise max_nodes in tp.Integration to go further."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A model at estimated or given parameters, with its data and proxies. It never changes.

    Attributes:
        data: The data it was fitted to.
        status: ``"converged"``, ``"failed"``, or ``"given"`` if the parameters were supplied and are not a
            maximum. The correction does not need a maximum.
        message: Why the optimiser stopped.
        objective: What was minimised: minus the log-likelihood, or the GMM objective.
        gmm: The settings of a fit to market shares.
        collapsed: The random coefficients whose variance is zero.
        tuning: What ``finetune`` did, and the tuned network.
    """

    _model: DemandModel
    data: ChoiceData | MarketData
    _proxies: pd.DataFrame
    _estimates: pd.Series
    _covariance: pd.DataFrame
    status: Literal["converged", "failed", "given"]
    message: str
    iterations: int
    objective: float
    integration: IntegrationReport
    collapsed: tuple[str, ...]
    tuning: Tuned | None = None
    gmm: GMM | None = None
    _utilities: pd.DataFrame | None = None

    @property
    def converged(self) -> bool:
        """Whether the parameters are at an optimum."""
        return self.status == "converged"

    @property
    def log_likelihood(self) -> float | None:
        """None for market shares."""
        return -self.objective if self.gmm is None else None

    @property
    def mean_utilities(self) -> pd.DataFrame:
        """For market shares: columns delta and xi (without its fixed effects), indexed by market and product."""
        if self._utilities is None:
            raise InputError("Only a fit to market shares has mean utilities.")
        return self._utilities.copy()

    @property
    def model(self) -> DemandModel:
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

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a folder that ``tp.load`` opens. It holds the columns of the data that the model uses."""
        from torchproxy.estimation.storage.saving import save

        save(self, folder, overwrite)

    def to_latex(self, digits: int = 3) -> str:
        """The coefficient table, for the booktabs package."""
        return latex_table(self.to_frame()[["estimate", "se", "lower", "upper"]].reset_index(), digits)

    def notes(self) -> list[str]:
        """The lines that are printed above the coefficient table."""
        rule = self.integration
        value = f"GMM objective {self.objective:.4f}" if self.gmm else f"Log-likelihood {-self.objective:.3f}"
        error = f"; a finer rule changes the objective by {rule.objective_error:.1e}" * (rule.error > 0)
        lines = [f"Fit to {self.data!r}", f"{value}: {self.message}", f"Integration: {rule.nodes:,} nodes{error}"]
        lines += [f"Variance collapsed to zero: {', '.join(self.collapsed)}"] * bool(self.collapsed)
        return lines + [str(self.tuning)] * (self.tuning is not None)

    def __repr__(self) -> str:
        return "\n".join([*self.notes(), self.to_frame().to_string(float_format=cell, na_rep="", max_rows=40)])

    def _repr_html_(self) -> str:
        return notebook_html(self.notes(), self.to_frame().reset_index())
