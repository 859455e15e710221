"""Where demand goes when products are removed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import (
    SINGLE,
    Counterfactual,
    Labelled,
    by_first_product,
    in_market,
    pair_labels,
    selected,
)
from torchproxy.counterfactuals.demand import Demand
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit
from torchproxy.models.choices.directions import Directions, indices
from torchproxy.models.choices.removal import Removal
from torchproxy.models.choices.system import ChoiceSystem

_LEAST_REST = 1e-150
"""At a node where one product takes all but this, the others' shares are lost. Its square is still finite."""


@dataclass(frozen=True)
class SecondChoice(Counterfactual):
    """``mean_i (P_iB without A - P_iB) / P_iA`` for every product ``A`` and every other option ``B``.

    The mean is over the consumers or markets that have ``A`` and something else to choose.

    Attributes:
        products: The products ``A``; by default all.
        aggregate: Weight each row by ``P_iA``, which gives the ratio of aggregate shares.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.SecondChoice(["coffee-1"])
        >>> tp.correct(fit, asked).to_frame()[["to_product", "corrected", "se"]].round(2).head(2)
          to_product  corrected    se
        0   coffee-2       0.12  0.02
        1   coffee-3       0.34  0.03
    """

    meaning = "The probability that a buyer of one product takes another option when it is removed"

    products: Sequence[Hashable] | None = None
    aggregate: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        removed = selected(demand, self.products)
        check_limit("values in a counterfactual", len(removed) * (len(demand.options) - 1), "Ask for fewer products.")
        if demand.system.rows_are_markets and demand.system.specification.nests is None:
            return self._collect(demand, removed, *self._all_at_once(demand, removed))
        removals = (Removal(demand.system, option) for option in removed)
        return self._collect(demand, removed, *_stacked([(each.values, self._weight(each)) for each in removals]))

    def _all_at_once(self, demand: Demand, removed: list[int]) -> tuple[Tensor, Tensor]:
        """By two matrix products. That suits markets, where no share is small enough to underflow."""
        kernel = demand.system.kernel
        defined = demand.available[:, removed]
        rest = _other_options(removed, len(demand.options)).to(kernel.table) @ kernel.table  # One less p loses digits.
        joint = kernel.table[:, removed] * kernel.weights[:, None]
        share = joint.sum(2)
        values = (joint / rest.clamp(min=_LEAST_REST)) @ kernel.table.mT / torch.where(defined, share, 1.0)[..., None]
        return values, share if self.aggregate else defined

    def with_gradient(
        self, demand: Demand, directions: Directions, weights: Tensor, mean: Tensor | None
    ) -> tuple[Labelled, Tensor]:
        """The values, and this chunk's part of the ``[V, directions]`` gradient, without autograd.

        The gradient is that of the weighted sum of ``values - mean``. ``mean`` is needed only if ``aggregate``.
        """
        system = demand.system
        assert isinstance(system, ChoiceSystem)
        removed = selected(demand, self.products)
        terms = directions.terms(system.batch)
        others = _other_options(removed, len(demand.options))
        centres = (
            [None] * len(removed) if mean is None else weights.new_zeros(others.shape).masked_scatter(others, mean)
        )
        weights = weights if self.market is None else weights * demand.in_market(self.market)
        rows = []
        gradient = weights.new_zeros(*others.shape, directions.size)
        for row, option in enumerate(removed):
            removal = Removal(system, option)
            weight = self._weight(removal)
            gradient[row, :, indices(terms)] = removal.gradient(
                directions.factors, terms, weights * weight, centres[row]
            )
            rows.append((removal.values, weight))
        return self._collect(demand, removed, *_stacked(rows)), gradient[others]

    def distributions(self, labels: pd.Index) -> Tensor:
        return by_first_product(labels)

    def _weight(self, removal: Removal) -> Tensor:
        return removal.share if self.aggregate else removal.defined

    def _collect(self, demand: Demand, removed: list[int], values: Tensor, weights: Tensor) -> Labelled:
        """From ``[N, removed, O]`` values and ``[N, removed]`` weights."""
        options = demand.options
        keep = _other_options(removed, len(options)).flatten()
        labels = pair_labels([options[option] for option in removed], options, ["from_product", "to_product"])
        weights = weights.repeat_interleave(len(options) - 1, 1)
        return in_market(Labelled(values.flatten(1)[:, keep], labels[keep.numpy()], weights), demand, self.market)


def _stacked(rows: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    return torch.stack([values for values, _ in rows], 1), torch.stack([weight for _, weight in rows], 1)


def _other_options(removed: list[int], options: int) -> Tensor:
    return torch.tensor(removed)[:, None] != torch.arange(options)


@dataclass(frozen=True)
class Diversion(Counterfactual):
    """The fraction of the ``removed`` products' buyers who switch to the ``to`` products when they are removed.

    The mean is over the consumers or markets that have a removed product and something else to choose.

    Attributes:
        removed: Product ids.
        to: Product ids, and ``"outside"`` for the outside option.
        aggregate: Weight each row by the removed products' share, which gives the ratio of aggregate shares.
        market: Only this market.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.Diversion(removed=["coffee-1"], to=["coffee-2", "coffee-3"])
        >>> tp.correct(fit, asked).to_frame()[["corrected", "se"]].round(2)
           corrected    se
        0       0.46  0.03
    """

    meaning = "The fraction of the removed products' buyers who switch to the named ones"

    removed: Sequence[Hashable]
    to: Sequence[Hashable]
    aggregate: bool = False
    market: Hashable | None = None

    def __call__(self, demand: Demand) -> Labelled:
        removed = demand.mask(self.removed)
        to = demand.mask(self.to)
        system = demand.system
        if not removed.any() or not to.any():
            raise InputError("Diversion needs at least one product in each of removed and to.")
        if (removed & to).any():
            both = [demand.options[option] for option in (removed & to).nonzero()[:, 0]]
            raise InputError(f"Product {listing(both)} is in both removed and to.")
        defined = (system.available & removed).any(1) & (system.available & ~removed).any(1)
        leaving = (removed | ~defined[:, None]).double()
        joint = system.kernel.weights * system.kernel.project(leaving[None])[0]
        share = joint.sum(1, keepdim=True)
        after = system.kernel.of_second_choice(system.available & ~(removed & defined[:, None]))
        values = after.mean(joint / share)[:, to].sum(1, keepdim=True)
        weights = share * defined[:, None] if self.aggregate else defined[:, None]
        return in_market(Labelled(values, SINGLE, weights), demand, self.market)

    def distributions(self, labels: pd.Index) -> Tensor:
        return torch.zeros(1, dtype=torch.long)
