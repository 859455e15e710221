"""Corrected estimates, with what is needed for joint inference on them."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit
from torch import Tensor

from torchproxy.counterfactuals.base import SINGLE, Counterfactual
from torchproxy.data.ids import OUTSIDE
from torchproxy.errors import InputError, NumericalError, require_one_of, suggestion, warn
from torchproxy.estimation.result import Fit, critical_value
from torchproxy.formats import SHOWN_ROWS, cell, latex_table, notebook_html
from torchproxy.inference.estimator import Blocks
from torchproxy.inference.joint import could_be_largest, sup_t

VALUE_COLUMNS = ["naive", "corrected", "se", "lower", "upper", "projected"]
"""The columns of a result's frame that are not labels."""

EXTENSIONS = {
    "pairs": "From pairs of choices: an extension of the paper's estimator to panels",
    "regularised": "Regularised correction: an extension of the paper's estimator to large catalogues",
}


def standard_errors(covariance_factor: Blocks) -> Tensor:
    return torch.stack([block.square().sum(0) for block in covariance_factor()]).sum(0).sqrt()


class _Values(dict[Hashable, Tensor]):
    def __missing__(self, label: Hashable) -> Tensor:
        raise InputError(f"The result has no value labelled {label!r}. {suggestion(label, self)}")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What ``correct`` returns. It never changes.

    Attributes:
        fit: The fit that was corrected.
        integration_error: The largest change in a corrected value under a finer integration rule.
        description: What the values are, in a sentence.
        method: ``"exact"`` for the paper's estimator, or our extensions ``"pairs"`` and ``"regularised"``.
        counterfactual: What was asked for. None after ``transform``.
        recentring: How the loadings were moved before the step. None if they were not.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> result = tp.correct(fit, tp.SecondChoice(["coffee-1"]))
        >>> gap = result.difference(("coffee-1", "coffee-2"), ("coffee-1", "coffee-3"))
        >>> gap.to_frame()[["corrected", "lower", "upper"]].round(2)
           corrected  lower  upper
        0      -0.22   -0.3  -0.14
    """

    _labels: pd.Index
    _naive: Tensor
    _corrected: Tensor
    _se: Tensor
    _projected: Tensor | None
    _influence: Blocks
    _covariance_factor: Blocks
    _units: pd.Index
    fit: Fit
    integration_error: float
    description: str
    method: str = "exact"
    counterfactual: Counterfactual | None = None
    recentring: object | None = None

    def __len__(self) -> int:
        return len(self._labels)

    def to_frame(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """A row for each value: its labels, then naive, corrected, se, lower and upper.

        ``corrected`` is the paper's, and a corrected probability can be negative. For probabilities a last
        column, ``projected``, has the nearest valid ones.

        Args:
            level: The confidence level of the intervals.
            interval: ``"normal"`` is the paper's. ``"logit"`` is for probabilities: it is symmetric on the logit
                scale, and can cover better near zero or one, where the standard error shrinks with the estimate.
        """
        require_one_of("interval", interval, ("normal", "logit"))
        frame = self._frame(critical := critical_value(level))
        if interval == "logit":
            value = frame["corrected"].where(frame["corrected"].between(0, 1, inclusive="neither"))
            if outside := int(value.isna().sum()):
                warn(
                    f"{outside} of {len(value)} corrected values are not between 0 and 1, so they have no "
                    "logit interval."
                )
            margin = critical * frame["se"] / (value * (1 - value))
            frame["lower"] = expit(logit(value) - margin)
            frame["upper"] = expit(logit(value) + margin)
        return frame

    def to_latex(self, level: float = 0.95, digits: int = 3) -> str:
        """``to_frame`` as a table for the booktabs package.

        Args:
            level: The confidence level of the intervals.
            digits: The number of decimals.
        """
        return latex_table(self.to_frame(level), digits)

    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the corrected estimates."""
        return pd.DataFrame(self._covariance().numpy(), self._labels, self._labels)

    def influence(self) -> pd.DataFrame:
        """A row for each person or market. The corrected estimates' errors are about the column sums."""
        return pd.DataFrame(torch.cat(list(self._influence())).numpy(), self._units, self._labels)

    def transform(self, function: Callable[..., Tensor | Mapping[Hashable, Tensor]], *others: "Result") -> "Result":
        """A smooth function of the estimates, with standard errors by the delta method.

        Args:
            function: Gets this result's values, and then each other's, and returns a scalar tensor or a dict of
                them. A result with one value is passed as a tensor, and any other as a dict by label.
            others: More results from the same fit.
        """
        results = (self, *others)
        if not all(isinstance(other, Result) and other.fit is self.fit for other in others):
            raise InputError("Results can be combined only if they come from the same fit.")
        if any(other.method != self.method for other in others):
            raise InputError("Results can be combined only if the same method corrected them.")
        if any(other.recentring != self.recentring for other in others):
            raise InputError("Results can be combined only if they were corrected with the same recentre=.")

        def apply(vectors: list[Tensor]) -> tuple[pd.Index, Tensor]:
            output = function(*(each._by_label(vector) for each, vector in zip(results, vectors, strict=True)))
            values = list(output.values()) if isinstance(output, Mapping) else [output]
            if not values or not all(torch.is_tensor(value) and value.dim() == 0 for value in values):
                raise InputError("The function must return a scalar tensor, or a dict of them.")
            labels = (
                pd.Index(list(output), name="quantity", tupleize_cols=False) if isinstance(output, Mapping) else SINGLE
            )
            return labels, torch.stack(values)

        with torch.enable_grad():
            inputs = [each._corrected.clone().requires_grad_() for each in results]
            labels, corrected = apply(inputs)
            rows = [
                torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True) for value in corrected
            ]
        slopes = [torch.stack(column) for column in zip(*rows, strict=True)]
        if not (corrected.isfinite().all() and all(slope.isfinite().all() for slope in slopes)):
            raise NumericalError("The function or its derivative is not finite at the corrected estimates.")

        def combined(tall: list[Blocks]) -> Blocks:
            parts = [
                torch.cat([block @ slope.T for block in blocks()]) for blocks, slope in zip(tall, slopes, strict=True)
            ]
            total = torch.stack(parts).sum(0)
            return lambda: iter([total])

        covariance_factor = combined([each._covariance_factor for each in results])
        error = sum(
            each.integration_error * slope.abs().sum(1).max() for each, slope in zip(results, slopes, strict=True)
        )
        return replace(
            self,
            _labels=labels,
            _naive=apply([each._naive.clone() for each in results])[1],
            _corrected=corrected.detach(),
            _se=standard_errors(covariance_factor),
            _projected=None,
            _influence=combined([each._influence for each in results]),
            _covariance_factor=covariance_factor,
            integration_error=float(error),
            description="A function of corrected estimates.",
            counterfactual=None,
        )

    def difference(self, first: Hashable, second: Hashable) -> "Result":
        """The value with the label ``first``, less that with ``second``."""
        return self.transform(lambda values: values[first] - values[second])

    def ratio(self, first: Hashable, second: Hashable) -> "Result":
        """The value with the label ``first``, over that with ``second``."""
        return self.transform(lambda values: values[first] / values[second])

    def simultaneous(self, level: float = 0.95, *, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """``to_frame`` with sup-t intervals, which cover all the values at once with probability ``level``.

        Args:
            draws: The number of normal draws behind the critical value.
            seed: For the random draws.
        """
        critical_value(level)
        return self._frame(sup_t(self._covariance_factor, self._se, level, draws, seed))

    def closest_substitutes(self, level: float = 0.95, *, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """For each product, its estimated closest substitute, and the rivals that cannot be ruled out as that.

        Each product's set holds the true closest substitute with probability at least ``level``.

        Args:
            draws: The number of normal draws behind the critical value.
            seed: For the random draws.
        """
        critical_value(level)
        if list(self._labels.names) != ["from_product", "to_product"]:
            raise InputError("This needs the result of SecondChoice or PriceDiversion.")
        group, firsts = pd.factorize(self._labels.get_level_values(0))
        seconds = self._labels.get_level_values(1)
        inside = ~((seconds == OUTSIDE) & self.fit.data.outside_option)
        rivals = [torch.from_numpy(np.flatnonzero((group == index) & inside)) for index in range(len(firsts))]
        if not all(map(len, rivals)):
            raise InputError("A closest substitute needs at least two products.")
        covariances = [self._se.new_zeros(len(group), len(group)) for group in rivals]
        for block in self._covariance_factor():
            for covariance, members in zip(covariances, rivals, strict=True):
                covariance += block[:, members].T @ block[:, members]
        rows = []
        for covariance, members in zip(covariances, rivals, strict=True):
            kept = members[could_be_largest(self._corrected[members], covariance, level, draws, seed)]
            ranked = seconds[kept[self._corrected[kept].argsort(descending=True)].numpy()].tolist()
            rows.append({"closest": ranked[0], "candidates": tuple(ranked)})
        return pd.DataFrame(rows, firsts.rename("from_product"))

    def _covariance(self) -> Tensor:
        total = self._se.new_zeros(len(self), len(self))
        for block in self._covariance_factor():
            total.addmm_(block.T, block)
        return total

    def _by_label(self, vector: Tensor) -> "Tensor | _Values":
        return vector[0] if self._labels is SINGLE else _Values(zip(self._labels.tolist(), vector, strict=True))

    def _frame(self, critical: float) -> pd.DataFrame:
        margin = critical * self._se
        columns = {"naive": self._naive, "corrected": self._corrected, "se": self._se}
        columns |= {"lower": self._corrected - margin, "upper": self._corrected + margin}
        columns |= {} if self._projected is None else {"projected": self._projected}
        frame = pd.DataFrame({name: values.numpy() for name, values in columns.items()}, self._labels, copy=True)
        return frame.reset_index(drop=self._labels is SINGLE)

    def _notes(self) -> list[str]:
        notes = [EXTENSIONS[self.method]] if self.method in EXTENSIONS else []
        notes += [] if self.recentring is None else [str(self.recentring)]
        return notes + ([f"Variance collapsed to zero: {', '.join(self.fit.collapsed)}"] if self.fit.collapsed else [])

    def __repr__(self) -> str:
        return "\n".join(
            [self.to_frame().to_string(index=False, float_format=cell, max_rows=SHOWN_ROWS), *self._notes()]
        )

    def _repr_html_(self) -> str:
        return notebook_html(self._notes(), self.to_frame())
