"""Corrected estimates, with what is needed for joint inference on them."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import SINGLE, Counterfactual, is_single
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import OUTSIDE
from torchproxy.errors import InputError, NumericalError, require_one_of, suggestion
from torchproxy.estimation.leverage import Reliability, critical_value
from torchproxy.estimation.result import Fit
from torchproxy.formats import SHOWN_ROWS, cell, latex_table, notebook_html
from torchproxy.inference.bias import BiasCorrection, combined
from torchproxy.inference.centre import Recentring
from torchproxy.inference.joint import could_be_largest, joint_level
from torchproxy.inference.portable import portable
from torchproxy.inference.probabilities import are_probabilities, on_logit_scale, within_bounds
from torchproxy.inference.ratios import Divisions, Divisors, poles

VALUE_COLUMNS = ["naive", "corrected", "se", "lower", "upper", "projected"]
"""The columns of a result's frame that are not labels."""

EXTENSIONS = {
    "pairs": "From pairs of choices: an extension of the paper's estimator to panels",
    "regularised": "Regularised correction: an extension of the paper's estimator to large catalogues",
}


class _Values(dict[Hashable, Tensor]):
    def __missing__(self, label: Hashable) -> Tensor:
        raise InputError(f"The result has no value labelled {label!r}. {suggestion(label, self)}")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What ``correct`` returns. It never changes.

    It can be pickled. The copy holds the fit as ``Fit.save`` stores it, with codes in place of people's ids.

    Attributes:
        fit: The fit that was corrected.
        integration_error: The largest change in a corrected value under a finer integration rule.
        description: What the values are, in a sentence.
        method: ``"exact"`` for the paper's estimator, or our extensions ``"pairs"`` and ``"regularised"``.
        counterfactual: What was asked for. None after ``transform``, and after pickling if it was your own.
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
    _projected: Tensor | None
    _errors: BiasCorrection
    _units: pd.Index
    _slack: Tensor
    """The integration error that each interval allows for. It is zero where that is too small to matter."""
    _are_probabilities: bool
    _cautions: tuple[str, ...]
    fit: Fit
    integration_error: float
    description: str
    method: str = "exact"
    counterfactual: Counterfactual | None = None
    recentring: Recentring | None = None
    _divisors: Divisors | None = None

    def __len__(self) -> int:
        return len(self._labels)

    @property
    def cautions(self) -> tuple[str, ...]:
        """The fit's cautions, and then this result's own. They are printed with it."""
        own = [*self._cautions, *self._errors.reliability.notes()]
        if self._divisors is not None:
            own.append(
                f"{int(self._divisors.relative.se.count_nonzero()):,} of {len(self):,} values divide by an imprecise "
                "estimate, so their intervals are Fieller's. Such an interval is unbounded if the divisor may be zero."
            )
        return tuple(dict.fromkeys([*self.fit.cautions, *own]))

    def to_frame(self, level: float = 0.95, interval: str = "normal") -> pd.DataFrame:
        """A row for each value: its labels, then naive, corrected, se, lower and upper.

        ``corrected`` is the paper's, and a corrected probability can be negative. For probabilities the intervals
        stay within 0 and 1, and a last column, ``projected``, has predictions that rule out no choice.

        Args:
            level: The confidence level of the intervals.
            interval: ``"normal"`` is the paper's, with an allowance for few clusters and for an imprecise divisor.
                ``"logit"`` is for probabilities: it is symmetric on the logit scale, and can cover better near zero or
                one, where the standard error shrinks with the estimate.
        """
        require_one_of("interval", interval, ("normal", "logit"))
        if interval == "normal":
            return self._frame(*self._limits(level))
        if not are_probabilities(self._naive):
            raise InputError("interval='logit' is for probabilities, and these values do not lie between 0 and 1.")
        return self._frame(*on_logit_scale(self._corrected, self._margins(level)))

    def to_latex(self, level: float = 0.95, digits: int = 3) -> str:
        """``to_frame`` as a table for the booktabs package.

        Args:
            level: The confidence level of the intervals.
            digits: The number of decimals.
        """
        return latex_table(self.to_frame(level), digits)

    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the corrected estimates."""
        total = self._corrected.new_zeros(len(self), len(self))
        for block in self._errors.covariance_factor():
            total.addmm_(block.T, block)
        inflation = self._errors.reliability.inflation
        return pd.DataFrame(total.mul_(inflation).mul_(inflation[:, None]).numpy(), self._labels, self._labels)

    def influence(self) -> pd.DataFrame:
        """A row for each person or market. The corrected estimates' errors are about the column sums."""
        return pd.DataFrame(torch.cat(list(self._errors.influence())).numpy(), self._units, self._labels)

    def transform(self, function: Callable[..., Tensor | Mapping[Hashable, Tensor]], *others: "Result") -> "Result":
        """A smooth function of the estimates, with standard errors by the delta method.

        Where it divides by an imprecise estimate, the interval is Fieller's, which may be unbounded.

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
            with Divisions() as divisions:
                labels, corrected = apply(inputs)
            slopes = _slopes(corrected, inputs)
        if not (corrected.isfinite().all() and all(slope.isfinite().all() for slope in slopes)):
            raise NumericalError("The function or its derivative is not finite at the corrected estimates.")

        errors = combined([each._errors for each in results], slopes)
        pairs = list(zip(results, slopes, strict=True))
        # The candidates for each value's divisor: those of the values that it is made from, and the function's own.
        candidates = [
            (each._divisors.relative, slope != 0, errors.shift[:, None].expand_as(slope))
            for each, slope in pairs
            if each._divisors is not None
        ]
        if divisions.divisors:
            with torch.enable_grad():
                by_logs = _slopes(torch.stack(divisions.divisors).abs().log(), inputs)
            relative = combined([each._errors for each in results], by_logs)
            divides = poles(lambda: apply(inputs)[1][None], relative)
            candidates.append((replace(relative, shift=0 * relative.shift), divides, torch.zeros(divides.shape)))
        return replace(
            self,
            _labels=labels,
            _naive=apply([each._naive.clone() for each in results])[1],
            _corrected=corrected.detach(),
            _projected=None,
            _errors=errors,
            _slack=torch.stack([slope.abs() @ each._slack for each, slope in pairs]).sum(0),
            _are_probabilities=False,
            _cautions=tuple(text for each in results for text in each._cautions),
            _divisors=Divisors.weakest(candidates),
            integration_error=float(sum(each.integration_error * slope.abs().sum(1).max() for each, slope in pairs)),
            description="A function of corrected estimates.",
            counterfactual=None,
        )

    def difference(self, first: Hashable, second: Hashable) -> "Result":
        """The value with the label ``first``, less that with ``second``."""
        return self.transform(lambda values: values[first] - values[second])

    def ratio(self, first: Hashable, second: Hashable) -> "Result":
        """The value with the label ``first``, over that with ``second``. The interval may be unbounded."""
        return self.transform(lambda values: values[first] / values[second])

    def simultaneous(self, level: float = 0.95, *, draws: int = 10_000, seed: int = 0) -> pd.DataFrame:
        """``to_frame`` with sup-t intervals, which cover all the values at once with probability ``level``.

        Args:
            draws: The number of normal draws behind the critical value.
            seed: For the random draws.
        """
        critical_value(level)
        return self._frame(*self._limits(joint_level(self._errors, level, draws, seed)))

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
        covariances = [self._corrected.new_zeros(len(group), len(group)) for group in rivals]
        for block in self._errors.covariance_factor():
            for covariance, members in zip(covariances, rivals, strict=True):
                covariance += block[:, members].T @ block[:, members]
        rows = []
        reliability = self._errors.reliability
        for covariance, members in zip(covariances, rivals, strict=True):
            of_members = Reliability(reliability.shown[members], reliability.freedom[members])
            kept = members[could_be_largest(self._corrected[members], covariance, level, draws, seed, of_members)]
            ranked = seconds[kept[self._corrected[kept].argsort(descending=True)].numpy()].tolist()
            rows.append({"closest": ranked[0], "candidates": tuple(ranked)})
        return pd.DataFrame(rows, firsts.rename("from_product"))

    def _by_label(self, vector: Tensor) -> "Tensor | _Values":
        return vector[0] if is_single(self._labels) else _Values(zip(self._labels.tolist(), vector, strict=True))

    def _margins(self, level: float) -> Tensor:
        """Half the width of each symmetric interval. It is infinite where the clusters show no standard error."""
        reliability = self._errors.reliability
        return (reliability.critical(level) * self._errors.se + self._slack).masked_fill(reliability.unknown, math.inf)

    def _limits(self, level: float) -> tuple[Tensor, Tensor]:
        above = self._margins(level)
        below = -above
        if self._divisors is not None:
            below, above = self._divisors.reach(self._errors, level)
            below, above = below - self._slack, above + self._slack
        lower, upper = self._corrected + below, self._corrected + above
        return within_bounds(self._corrected, lower, upper) if self._are_probabilities else (lower, upper)

    def _frame(self, lower: Tensor, upper: Tensor) -> pd.DataFrame:
        se = self._errors.se * self._errors.reliability.inflation
        columns = {"naive": self._naive, "corrected": self._corrected, "se": se, "lower": lower, "upper": upper}
        columns |= {} if self._projected is None else {"projected": self._projected}
        frame = pd.DataFrame({name: values.numpy() for name, values in columns.items()}, self._labels, copy=True)
        return frame.reset_index(drop=is_single(self._labels))

    def _notes(self) -> list[str]:
        notes = [EXTENSIONS[self.method]] if self.method in EXTENSIONS else []
        notes += [] if self.recentring is None else [str(self.recentring)]
        notes += [f"Variance collapsed to zero: {', '.join(self.fit.collapsed)}"] if self.fit.collapsed else []
        return [*notes, *self.cautions]

    def __getstate__(self) -> dict[str, Any]:
        state = portable(vars(self))
        if isinstance(data := state["fit"].data, ChoiceData):
            state["_units"] = data.people.append(self._units[data.n_people :])
        return state

    def __deepcopy__(self, memo: Any = None) -> "Result":
        """It never changes, and a copy by way of its pickled state would lose the ids."""
        return self

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        return "\n".join(
            [self.to_frame().to_string(index=False, float_format=cell, max_rows=SHOWN_ROWS), *self._notes()]
        )

    def _repr_html_(self) -> str:
        return notebook_html(self._notes(), self.to_frame())


def _slopes(outputs: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """For each input, the ``[outputs, its values]`` derivatives."""
    rows = [torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True) for value in outputs]
    return [torch.stack(column) for column in zip(*rows, strict=True)]
