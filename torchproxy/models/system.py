"""A demand system: a model at given parameters, facing given consumers or markets."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.models.composite import Composite
from torchproxy.models.kernels.dense import Kernel
from torchproxy.models.kernels.nested import NestedKernel
from torchproxy.models.specification import Specification


class System(ABC):
    """What counterfactuals need from a model. A row is a choice situation or a market."""

    specification: Specification
    composite: Composite
    batch: ChoiceBatch | MarketBatch

    rows_are_markets: ClassVar[bool] = False
    """Whether each row has its own prices and firms, as a market does and a consumer does not."""

    @property
    def firms(self) -> tuple[tuple[Hashable, ...], Tensor] | None:
        """The firms' ids and each product's ``[N, J]`` position among them, if the data names them."""
        return None

    @property
    def products(self) -> tuple[Hashable, ...]:
        return self.specification.products

    @property
    def columns(self) -> tuple[str, ...]:
        return self.specification.columns

    @property
    def variables(self) -> Tensor:
        """``[N, O, K]``."""
        return self.batch.variables

    @property
    def available(self) -> Tensor:
        """``[N, O]``."""
        return self.batch.available

    @property
    @abstractmethod
    def markets(self) -> tuple[tuple[Hashable, ...] | None, Tensor]:
        """The market ids, and each row's position among them."""

    @property
    @abstractmethod
    def kernel(self) -> Kernel: ...

    @property
    def ownership(self) -> Tensor | None:
        """``[N, J, J]``: the weight on k's profit when j's price is set, if the data has such a matrix."""
        return None

    @property
    def nest(self) -> Tensor:
        """``[N or 1, O]``: each option's position among the nests."""
        assert self.specification.nests is not None
        return torch.tensor([self.specification.nests.positions], device=self.available.device)

    def kernel_of(self, utility: Tensor, weights: Tensor) -> Kernel:
        """For any ``[N, O, Q]`` utilities of these options."""
        nests = self.specification.nests
        if nests is None:
            return Kernel(utility, self.available, weights)
        return NestedKernel(utility, self.available, weights, self.nest, self.composite.rho.expand(len(nests.levels)))

    @abstractmethod
    def detached(self) -> Self:
        """The same system, cut from the autograd graph."""

    @abstractmethod
    def rows(self, rows: Tensor | slice) -> Self: ...

    @abstractmethod
    def changed(self, variables: Tensor, available: Tensor) -> Self: ...

    @abstractmethod
    def coefficient(self, name: str) -> Tensor:
        """``[N, Q]`` or ``[1, Q]``: the coefficient on one of ``columns`` at each node."""

    @property
    def has_consumer(self) -> Tensor:
        """Which rows of the batch's ``demographics`` are real, and not padding."""
        return torch.ones_like(self.available[:, 0])

    def narrowed(self) -> tuple["System", Tensor | None]:
        """If that saves work, a system over each row's own products, and their ``[N, S]`` columns in this one."""
        return self, None

    def is_normal(self, name: str) -> bool:
        """Whether a coefficient has a normal density, and so is near zero for some people."""
        return name in self.specification.random and name not in self.specification.signs

    @abstractmethod
    def with_demographics(self, demographics: Tensor) -> Self: ...
