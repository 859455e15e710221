"""The outcome of estimation."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.io.reader import Source
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import warn
from torchproxy.estimation.cautions import cautions
from torchproxy.estimation.choices.covariance import covariance_sizes, deferred_covariance
from torchproxy.estimation.choices.individuals import individual_coefficients
from torchproxy.estimation.choices.leverage import choice_reliability
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.leverage import Reliability
from torchproxy.estimation.leverage import critical_value as critical_value
from torchproxy.estimation.markets.leverage import market_reliability
from torchproxy.estimation.markets.strength import Overidentification, first_stage, overidentification
from torchproxy.estimation.predict import predict
from torchproxy.estimation.storage.saving import save
from torchproxy.formats import SHOWN_ROWS, cell, latex_table, notebook_html
from torchproxy.limits import LIMITS
from torchproxy.models.markets.model import BLP


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """A model at estimated or given parameters, with its data and proxies. It never changes.

    Attributes:
        data: The data it was fitted to.
        status: ``"converged"``, ``"failed"``, or ``"given"`` if the parameters were supplied and are not a
            maximum. The correction does not need a maximum.
        message: Why the optimiser stopped.
        objective: What was minimised: minus the log-likelihood with any penalty, or the GMM objective.
        gmm: The settings of a fit to market shares.
        collapsed: The random coefficients whose variance is zero.
        descent: For a fit by autograd: ``next_step``, the most that another step would move an estimate in standard
            errors, and its ``effect_penalty``. None for the exact method.
        tuning: What ``finetune`` did, and the tuned network.
        starts: If there were several starts, how far each ended behind this optimum, in points of log-likelihood or
            half the GMM objective. Infinite for one that did not converge.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> fit = tp.fit(model, shop.data, shop.attributes)
        >>> fit.converged, fit.to_frame().loc["price", ["estimate", "se"]].round(2).tolist()
        (True, [-0.9, 0.07])
    """

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance if the proxies are right. It is NaN for a collapsed variance, and for a
        parameter that one cluster alone determines.

        A fit by autograd works it out when it is first asked for, here or through ``to_frame``.
        """
        inflation = self._reliability.inflation.numpy()
        return self._worked_out * np.outer(inflation, inflation)

    @property
    def known_covariance(self) -> pd.DataFrame | None:
        """The covariance if it is at hand, without working it out."""
        return vars(self).get("_worked_out", self._covariance)

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """Signs that the fit rests on little, such as few choice sets, huge tastes or weak instruments."""
        with torch.inference_mode(False):
            return cautions(self, self.first_stage)

    @property
    def first_stage(self) -> dict[str, float]:
        """With market shares, the effective F of the excluded instruments for each endogenous variable."""
        return dict(self._first_stage)

    @cached_property
    def overidentification(self) -> Overidentification | None:
        """With market shares, Hansen's test. None if no moment is spare, or if the proxies were tuned on them."""
        tuned = self.tuning is not None and self.tuning.epochs
        if not isinstance(model := self.model, BLP) or tuned or self.status == "failed":
            return None
        assert not isinstance(self.data, ChoiceData)
        with torch.inference_mode(False), torch.no_grad():
            return overidentification(model, self.data.batch(model), self.proxies)

    @cached_property
    def _first_stage(self) -> dict[str, float]:
        if not isinstance(self._model, BLP):
            return {}
        assert not isinstance(self.data, ChoiceData)
        with torch.inference_mode(False), torch.no_grad():
            return first_stage(self._model, self.data.batch(self._model), proxy_tensor(self.proxies))

    @cached_property
    def _worked_out(self) -> pd.DataFrame:
        if self._covariance is not None:
            return self._covariance
        with torch.inference_mode(False):
            return pd.DataFrame(deferred_covariance(self), self._estimates.index, self._estimates.index, copy=False)

    @cached_property
    def _reliability(self) -> Reliability:
        with torch.inference_mode(False):
            return choice_reliability(self) if isinstance(self.data, ChoiceData) else market_reliability(self)

    def predict(
        self,
        table: Source,
        *,
        id: str | Sequence[str] | None = None,
        product: str | None = None,
        market: str | Sequence[str] | None = None,
        agents: Source | None = None,
        history: ChoiceData | None = None,
    ) -> pd.Series:
        """Choice probabilities or market shares for the rows of a long table, on its index.

        The table needs no choice or share column, and may hold any of the model's products. Where there is an
        outside option, it takes what the rows leave. A person's other choices count only through ``history``.

        Args:
            table: A DataFrame or a path.
            id, product, market: The table's columns, if they are not named as in the fit's data. After
                ``from_purchases``, the columns that name a shelf serve as the id, so a table of offers will do. If
                that had no offers, rows without a ``choice_id`` are one choice set, or one for each person.
            agents: With market shares, the agents of the table's markets; by default those of the fit's data.
            history: Earlier choices, read with ``panel=``, of the fit's people or of others. The table needs that
                column too. Each person's probabilities are then given their choices. Anyone who has none gets the
                population's, with a warning.

        Returns:
            A Series of probabilities or shares.
        """
        return predict(self, table, {"id": id, "product": product, "market": market}, agents, history)

    def individual_coefficients(self, data: ChoiceData | None = None) -> pd.DataFrame:
        """Each person's random coefficients, given their own choices and the estimates.

        Args:
            data: The people and their choices; by default the fit's.

        Returns:
            Columns person, coefficient (each variable in ``random``, then each proxy), mean and sd. The last two
            describe the person's posterior, and take the estimates as known.
        """
        return individual_coefficients(self, data)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficient table, indexed by parameter: estimate, se, z, p_value, lower, upper.

        With few clusters, the intervals and p-values allow for that.

        Args:
            level: The confidence level of the intervals.
        """
        estimate = self._estimates
        critical_value(level)
        beyond = [(what, size) for what, size in covariance_sizes(self).items() if size > LIMITS[what]]
        if self.known_covariance is None and beyond:
            what, size = beyond[0]
            warn(f"The table has no standard errors: there are {size:,} {what}, and the limit is {LIMITS[what]:,}.")
            se = np.full(len(estimate), np.nan)
            reliability = Reliability.usual(len(estimate))
        else:
            se = np.sqrt(np.diag(self._worked_out))
            reliability = self._reliability
        margin = reliability.critical(level).numpy() * np.where(reliability.unknown, 1.0, se)
        p_values = reliability.p_values(torch.tensor((estimate / se).to_numpy())).masked_fill(
            reliability.unknown, np.nan
        )
        se = se * reliability.inflation.numpy()
        return pd.DataFrame(
            {
                "estimate": estimate,
                "se": se,
                "z": estimate / se,
                "p_value": p_values.numpy(),
                "lower": estimate - margin,
                "upper": estimate + margin,
            }
        )

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False, keep_ids: bool = False) -> None:
        """Write a folder that ``tp.load`` opens. It holds the columns of the data that the model uses.

        Args:
            folder: Where to write.
            overwrite: Whether to replace an earlier one.
            keep_ids: Whether to store people's own ids. By default it stores codes, which only your key can match.
        """
        # A subclass's loss is not saved, so its covariance could not be worked out later.
        covariance = (lambda: self._worked_out) if self._model.own_methods() else (lambda: self.known_covariance)
        save(self, covariance, folder, overwrite, keep_ids)

    def to_latex(self, digits: int = 3) -> str:
        """The coefficient table, for the booktabs package.

        Args:
            digits: The number of decimals.
        """
        return latex_table(self.to_frame()[["estimate", "se", "lower", "upper"]].reset_index(), digits)

    def notes(self) -> list[str]:
        """The lines that are printed above the coefficient table."""
        rule = self.integration
        value = f"GMM objective {self.objective:.4f}" if self.gmm else f"Log-likelihood {self.log_likelihood:.3f}"
        error = f"; a finer rule changes the objective by {rule.objective_error:.1e}" if rule.error > 0 else ""
        lines = [f"Fit to {self.data!r}", f"{value}: {self.message}", f"Integration: {rule.nodes:,} nodes{error}"]
        if self.descent is not None:
            if rule.shift > 0:
                lines[-1] += f", and an estimate by {rule.shift:.1g} standard errors"
            lines.append(str(self.descent))
        if self.known_covariance is None:
            lines.append("Standard errors are worked out when asked for, by to_frame()")
        else:
            lines += self._reliability.notes()
        if self.collapsed:
            lines.append(f"Variance collapsed to zero: {', '.join(self.collapsed)}")
        if fixed := self._model.specification.fixed:
            lines.append(f"Held fixed: {', '.join(f'{name} = {value:g}' for name, value in fixed)}")
        if self.first_stage:
            statistics = ", ".join(f"{name} {statistic:,.1f}" for name, statistic in self.first_stage.items())
            lines.append(f"First-stage F: {statistics}")
        if self.overidentification is not None:
            lines.append(str(self.overidentification))
        if self.disagreement:
            lines.append(self.disagreement)
        if self.tuning is not None:
            lines.append(str(self.tuning))
        if (sales := getattr(self.data, "sales", None)) is not None:
            lines += sales.notes
        return [*lines, *self.cautions]

    def _shown(self) -> pd.DataFrame:
        return self._estimates.to_frame() if self.known_covariance is None else self.to_frame()

    def __repr__(self) -> str:
        return "\n".join([*self.notes(), self._shown().to_string(float_format=cell, na_rep="", max_rows=SHOWN_ROWS)])

    def _repr_html_(self) -> str:
        return notebook_html(self.notes(), self._shown().reset_index())
