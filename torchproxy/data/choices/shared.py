"""Choice sets that many choices share, such as a whole catalogue or a store's offers in a week. Each is stored once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchproxy.data.choices.choice_sets import ChoiceSets
from torchproxy.limits import check_limit


@dataclass(frozen=True, eq=False)
class SharedSets:
    """Choice ``n`` is from the set ``index[n]`` of ``sets``, less the options ``removed[n]``.

    Attributes:
        removed: ``[N, places]``, the earlier choices in a ranking. Minus one stands for none.
    """

    sets: ChoiceSets
    index: Tensor
    removed: Tensor

    @classmethod
    def of(cls, sets: ChoiceSets, index: Tensor) -> "SharedSets":
        return cls(sets, index, index.new_zeros(len(index), 0))

    @property
    def n_options(self) -> int:
        return self.sets.n_options

    @property
    def sizes(self) -> Tensor:
        """``[N]``."""
        return self.sets.sizes[self.index] - (self.removed >= 0).sum(1)

    @cached_property
    def listed(self) -> ChoiceSets:
        """With entries for every choice, for the work that cannot be shared."""
        advice = "This step needs each purchase's own offers. Use a sample of the people."
        check_limit("rows of purchases joined to offers", int(self.sizes.sum()), advice)
        choice_sets = self.sets.take(self.index)
        for option in self.removed.unbind(1):
            choice_sets = choice_sets.without(option)
        return choice_sets

    def only(self, option: Tensor) -> ChoiceSets:
        """One entry for each choice: its ``option [N]``, which must be in its set."""
        entries = torch.searchsorted(self.sets.cells, self.index * self.n_options + option)
        return ChoiceSets(option, self.sets.variables[entries], torch.ones_like(option), self.n_options)

    def take(self, rows: Tensor | slice) -> "SharedSets":
        return replace(self, index=self.index[rows], removed=self.removed[rows])

    def without(self, option: Tensor) -> "SharedSets":
        return replace(self, removed=torch.cat([self.removed, option[:, None]], 1))

    def fixed_attribute(self, column: int, products: int) -> Tensor | None:
        return self.sets.fixed_attribute(column, products)

    def to(self, *args: Any, **kwargs: Any) -> "SharedSets":
        device = self.sets.variables[:0].to(*args, **kwargs).device
        if device == self.index.device:  # The sets then keep what they have worked out.
            return self
        return SharedSets(self.sets.to(*args, **kwargs), self.index.to(device), self.removed.to(device))
