"""A change to what consumers face."""

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchproxy.counterfactuals.base import per_product, selected
from torchproxy.counterfactuals.demand import Demand, require_all_products
from torchproxy.errors import InputError


@dataclass(frozen=True)
class Scenario:
    """A change to the variables or to what is on offer.

    Each amount is one number, or a dict by product id. They apply in the order set, multiply, add. A
    demographic can change too, by one number. Terms follow the columns that they are computed from.

    Attributes:
        set: New values, by variable. A category takes one of its levels.
        multiply: Factors, by variable.
        add: Increments, by variable.
        products: The products that a single number applies to; by default all.
        without: Products to remove.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.Shares(tp.Scenario(multiply={"price": 1.1}, products=["coffee-1"]), change=True)
        >>> tp.correct(fit, asked).to_frame()[["product", "corrected", "se"]].round(2).head(2)
            product  corrected   se
        0  coffee-1      -0.04  0.0
        1  coffee-2       0.01  0.0
    """

    set: Mapping[str, Any] = field(default_factory=dict)
    multiply: Mapping[str, float | Mapping[Hashable, float]] = field(default_factory=dict)
    add: Mapping[str, float | Mapping[Hashable, float]] = field(default_factory=dict)
    products: Sequence[Hashable] | None = None
    without: Sequence[Hashable] = ()

    def __post_init__(self) -> None:
        for name in ("set", "multiply", "add"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} is a dict by variable, as in Scenario({name}={{'price': 1.1}}).")

    def __call__(self, demand: Demand) -> Demand:
        products = [demand.products[column] for column in selected(demand, self.products)]
        for changes, apply in ((self.set, lambda _, new: new), (self.multiply, torch.mul), (self.add, torch.add)):
            for name, amount in changes.items():
                if changes is self.set and demand.is_category(name):
                    levels = amount.items() if hasattr(amount, "items") else [(None, amount)]
                    for product, level in levels:
                        demand = demand.with_level(name, level, products if product is None else [product])
                    continue
                if demand.is_consumers(name):
                    require_all_products(demand, name, products)
                    demand = demand.with_demographic(name, apply(demand.demographic(name), self._number(name, amount)))
                    continue
                amounts = amount if hasattr(amount, "items") else dict.fromkeys(products, amount)
                old = demand.variable(name)
                values = per_product(demand, amounts, torch.nan)
                demand = demand.with_variable(name, torch.where(values.isnan(), old, apply(old, values.nan_to_num())))
        return demand.without(self.without) if len(self.without) else demand

    def _number(self, name: str, amount: Any) -> Tensor:
        if not isinstance(amount, numbers.Real) or not math.isfinite(amount):
            raise InputError(f"{name!r} describes the consumer, so its amount is one finite number, unlike {amount!r}.")
        return torch.tensor(float(amount), dtype=torch.float64)


def applied(scenario: Scenario | None, demand: Demand) -> Demand:
    if scenario is not None and not callable(scenario):
        raise InputError(f"A scenario is made with tp.Scenario(...), unlike {scenario!r}.")
    return demand if scenario is None else scenario(demand)
