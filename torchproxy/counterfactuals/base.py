"""What a counterfactual is: a differentiable function from ``Demand`` to values for each row."""

import math
import numbers
import textwrap
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.data.ids import locate
from torchproxy.errors import InputError
from torchproxy.limits import check_limit


@dataclass(frozen=True, eq=False)
class Labelled:
    """A counterfactual's values in one chunk of rows.

    Attributes:
        values: ``[N, V]``.
        labels: ``V`` labels. The names of an Index or MultiIndex become columns of the result's frame.
        weights: ``[N, V]`` or ``[N, 1]``, if the estimate is to be ``sum(weights * values) / sum(weights)``
            over rows. Booleans pick the rows where a value applies. Floats may be differentiable.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> def shares_where_offered(demand):
        ...     return tp.Labelled(demand.shares(), demand.products, weights=demand.available)
        >>> len(tp.correct(fit, shares_where_offered).to_frame())
        6
    """

    values: Tensor
    labels: pd.Index | Sequence[Hashable]
    weights: Tensor | None = None


Output: TypeAlias = Tensor | Mapping[Hashable, Tensor] | Labelled
Sample: TypeAlias = Callable[[], Iterator[tuple[Demand, Tensor]]]
"""Gives every chunk of demand at the estimates, with its rows' sampling weights."""

SINGLE = pd.RangeIndex(1)
"""The label of a counterfactual with one value."""


def is_single(labels: pd.Index) -> bool:
    """Any other labels have a name. Unlike ``is SINGLE``, this holds after pickling."""
    return list(labels.names) == [None]


class Counterfactual:
    """The built-in counterfactuals' base class. A plain function of ``Demand`` serves as well."""

    meaning: ClassVar[str] = "A counterfactual"

    def __call__(self, demand: Demand) -> Output:
        raise NotImplementedError

    def prepare(self, sample: Sample) -> Callable[[Demand], Output]:
        """The function to average, for a counterfactual that must first see the whole sample."""
        return self

    def _known_labels(self, demand: Demand) -> pd.Index | None:
        """If they cost much less than the values."""
        return None

    def describe(self) -> str:
        """What the values are, with the arguments that are not at their defaults."""
        given = _arguments(self)
        return self.meaning + (f" ({given})" if given else "") + "."

    def distributions(self, labels: pd.Index) -> Tensor | None:
        """If the values are probabilities, ``[V]`` numbers that are equal for those that sum to one."""
        return None

    def project(self, corrected: Tensor) -> Tensor | None:
        """The nearest valid values, for what has bounds and is no probability."""
        return None


def _arguments(value: Any) -> str:
    if not is_dataclass(value):
        return textwrap.shorten(str(list(value) if isinstance(value, tuple) else value), 120, placeholder=" ...")
    defaults = {
        each.name: each.default if each.default_factory is MISSING else each.default_factory() for each in fields(value)
    }
    shown = {name: given for name, default in defaults.items() if repr(given := getattr(value, name)) != repr(default)}
    return "; ".join(f"{name}: {_arguments(argument)}" for name, argument in shown.items())


def as_labelled(output: Output, rows: int) -> Labelled:
    """Check what a counterfactual returned, and put it in one form."""
    if isinstance(output, Mapping) and output and all(map(torch.is_tensor, output.values())):
        for label, value in output.items():
            if value.shape != (rows,):
                raise InputError(f"The counterfactual's {label!r} has the shape {tuple(value.shape)}, not ({rows},).")
        output = Labelled(torch.stack(list(output.values()), 1), list(output))
    elif torch.is_tensor(output) and output.dim() == 1:
        output = Labelled(output[:, None], SINGLE)
    elif torch.is_tensor(output):
        output = Labelled(output, list(range(output.shape[-1] if output.dim() else 0)))
    if not isinstance(output, Labelled):
        raise InputError(
            f"A counterfactual must return a tensor, a dict of tensors or tp.Labelled, not {type(output).__name__}."
        )
    labels = output.labels
    values = output.values
    weights = output.weights
    if not isinstance(labels, pd.Index):
        labels = pd.Index(list(labels), name="quantity", tupleize_cols=False)
    elif labels is not SINGLE and labels.names == [None]:
        labels = labels.rename("quantity")
    check_limit("values in a counterfactual", len(labels), "Ask for fewer products at a time.")
    if values.shape != (rows, len(labels)) or not len(labels):
        raise InputError(
            f"A counterfactual must give one value or vector for each of the {rows} consumers or markets passed to "
            f"it, with a label for each column, but its shape is {tuple(values.shape)}. Do not average over rows."
        )
    if weights is not None and weights.shape not in ((rows, 1), values.shape):
        raise InputError(
            f"The weights have the shape {tuple(weights.shape)}, not {tuple(values.shape)} or ({rows}, 1)."
        )
    return Labelled(values.double(), labels, weights)


def in_market(output: Labelled, demand: Demand, market: Hashable | None) -> Labelled:
    """Keep only one market's rows in the average, if a market is given."""
    if market is None:
        return output
    rows = demand.in_market(market)[:, None]
    return Labelled(output.values, output.labels, rows if output.weights is None else output.weights * rows)


def within_market(
    function: Callable[[Demand], Tensor],
    demand: Demand,
    market: Hashable | None,
    labels: pd.Index,
    weights: Tensor | None = None,
) -> Labelled:
    """Compute ``[N, V]`` values in one market's rows alone, for what is costly or undefined in the others."""
    if market is None:
        return Labelled(function(demand), labels, weights)
    rows = demand.in_market(market)
    values = (0 * demand.system.composite.vector().sum()).expand(len(demand), len(labels)).clone()
    if rows.any():
        values[rows] = function(demand.rows(rows))
    return in_market(Labelled(values, labels, weights), demand, market)


def product_labels(products: Sequence[Hashable], name: str = "product") -> pd.Index:
    return pd.Index(list(products), name=name)


def pair_labels(first: Sequence[Hashable], second: Sequence[Hashable], names: Sequence[str]) -> pd.MultiIndex:
    """Every pair, with the second running fastest."""
    codes = np.divmod(np.arange(len(first) * len(second)), len(second))
    return pd.MultiIndex([list(first), list(second)], codes, names=names, verify_integrity=False)


def by_first_product(labels: pd.Index) -> Tensor:
    """The ``distributions`` of values that sum to one for each ``from_product``."""
    return torch.from_numpy(pd.factorize(labels.get_level_values("from_product"))[0])


def selected(demand: Demand, products: Sequence[Hashable] | None) -> list[int]:
    """The columns of the given products, in the model's order; by default all."""
    if products is None:
        return list(range(len(demand.products)))
    columns = demand.mask(products)[: len(demand.products)].nonzero()[:, 0].tolist()
    if len(columns) < max(len(set(products)), 1):
        raise InputError(f"products must name at least one product, and not the outside option: {products!r}.")
    return columns


def per_product(demand: Demand, amounts: Any, default: float) -> Tensor:
    """``[J]``, from one number or from a dict by product id that may leave products at ``default``."""
    given = dict(amounts.items()) if hasattr(amounts, "items") else None
    if not all(
        isinstance(amount, numbers.Real) and math.isfinite(amount)
        for amount in ([amounts] if given is None else given.values())
    ):
        raise InputError(f"An amount must be a finite number, or a dict of them by product id, unlike {amounts!r}.")
    values = demand.system.variables.new_full((len(demand.products),), amounts if given is None else default)
    if given:
        values[locate(given, demand.products, "product", "the model")] = values.new_tensor(list(given.values()))
    return values
