"""The mixed logit at given parameters, facing given consumers."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import Nodes
from torchproxy.models.kernels.dense import LARGEST_FACTORED_RANGE, FactoredKernel, Kernel
from torchproxy.models.specification import Specification
from torchproxy.models.system import System

_SINGLE_PRECISION_RANGE = 80.0
"""The exponential of minus this is still a normal float32."""


@dataclass(frozen=True, eq=False)
class ChoiceSystem(System):
    """The mixed logit on a batch of individual choices."""

    specification: Specification
    composite: Composite
    nodes: Nodes
    batch: ChoiceBatch

    @property
    def markets(self) -> tuple[tuple[Hashable, ...] | None, Tensor]:
        return self.specification.markets, self.batch.market

    def rows(self, rows: Tensor | slice) -> Self:
        return replace(self, batch=self.batch.rows(rows))

    def with_batch(self, batch: ChoiceBatch) -> Self:
        return replace(self, batch=batch)

    def detached(self) -> Self:
        return replace(self, composite=self.composite.like(self.composite.vector().detach()))

    def changed(self, variables: Tensor, available: Tensor) -> Self:
        return replace(self, batch=replace(self.batch, variables=variables, available=available))

    def with_demographics(self, demographics: Tensor) -> Self:
        return self.with_batch(self.batch.replace(demographics=demographics))

    def split(self, rows: int) -> Iterator[Self]:
        """The system on consecutive parts of about this many rows, each with whole people."""
        return map(self.with_batch, self.batch.chunks(rows))

    def sample(self) -> Self:
        """A system on which ``points`` is small."""
        return self

    @property
    def points(self) -> Tensor:
        """``[Q, R + r]`` standard normal tastes."""
        return self.nodes.points

    @property
    def log_weights(self) -> Tensor:
        """``[1, Q]``."""
        return self.nodes.weights.log()[None]

    @property
    def nest(self) -> Tensor:
        by_option = super().nest
        return by_option[:, : self.batch.n_options] if self.batch.slots is None else by_option[0, self.batch.slots]

    @cached_property
    def kernel(self) -> Kernel:
        nodes = self.nodes
        weights = self.nodes.weights[None]
        loadings = pad(self.composite.loadings, (0, 0, 0, int(self.batch.outside_option)))
        factors = nodes.factorable and self.batch.slots is None and self.specification.nests is None
        node = nodes.inner @ loadings.T if factors else None
        if node is not None and node.max() - node.min() < LARGEST_FACTORED_RANGE:
            mean, varying = self._mean_and_varying()
            consumer = mean[:, None]
            for values, coefficient in zip(varying.unbind(2), self.random_coefficients(nodes.outer).T, strict=True):
                consumer = torch.addcmul(consumer, values[:, None], coefficient[:, None])
            return FactoredKernel(consumer, node, self.available, weights)
        return self._log_space_kernel(self.tastes(nodes.points).mT, weights)

    def _log_space_kernel(self, tastes: Tensor, weights: Tensor, person: Tensor | slice = slice(None)) -> Kernel:
        """In the nodes' precision, if the batch is compact and no probability could underflow in it."""
        features = self.features
        dtype = torch.float64
        if self.batch.slots is not None and self.nodes.precision != dtype and self.specification.nests is None:
            apart = (features - features[:, :1]) * self.available[..., None]  # Only differences matter.
            bound = apart[..., 0].abs().max() + apart[..., 1:].norm(dim=2).max() * tastes.norm(dim=-2).max()
            features = apart
            dtype = self.nodes.precision if bound < _SINGLE_PRECISION_RANGE else dtype
        return self.kernel_of(features.to(dtype) @ tastes.to(dtype).contiguous()[person], weights.to(dtype)[person])

    @property
    def features(self) -> Tensor:
        """``[N, O, 1 + R + r]``. Utility is their product with ``tastes``."""
        mean, varying = self._mean_and_varying()
        loadings = pad(self.composite.loadings, (0, 0, 0, int(self.batch.outside_option)))
        loadings = loadings.expand(len(mean), -1, -1) if self.batch.slots is None else loadings[self.batch.slots]
        return torch.cat([mean[..., None], varying, loadings], 2)

    def tastes(self, points: Tensor) -> Tensor:
        """``[..., 1 + R + r]``: one, the random coefficients on variables, and the tastes for the loadings."""
        outer, inner = points.tensor_split([len(self.specification.random)], -1)
        return pad(torch.cat([self.random_coefficients(outer), inner], -1), (1, 0), value=1.0)

    def kernel_at(self, points: Tensor) -> Kernel:
        """With one node, at which each row has its own ``[N, R + r]`` standard normal tastes."""
        return self.kernel_of(self.features @ self.tastes(points)[..., None], points.new_ones(1, 1))

    def utility_at(self, points: Tensor) -> Tensor:
        """``[N, O]`` utilities when each row has its own ``[N, R + r]`` standard normal tastes."""
        return (self.features * self.tastes(points)[:, None]).sum(2)

    def random_coefficients(self, points: Tensor) -> Tensor:
        """``[..., R]``: a normal coefficient's deviation from its mean, or a lognormal coefficient itself."""
        spec = self.specification
        values = points @ self.composite.scales.T
        if not spec.lognormal:
            return values
        columns = list(values.unbind(-1))
        for name, sign in spec.signs.items():
            row = spec.random.index(name)
            columns[row] = sign * (self.composite.coefficients[spec.columns.index(name)] + columns[row]).exp()
        return torch.stack(columns, -1)

    def coefficient(self, name: str) -> Tensor:
        spec = self.specification
        value = self.fixed_coefficients()[:, spec.columns.index(name), None].expand(-1, len(self.nodes))
        if name not in spec.random:
            return value
        return value + self.random_coefficients(self.nodes.points[:, : len(spec.random)])[:, spec.random.index(name)]

    def _mean_and_varying(self) -> tuple[Tensor, Tensor]:
        """The ``[N, O]`` utility that is the same at all nodes, and the ``[N, O, R]`` variables of the rest."""
        coefficients = self.fixed_coefficients()
        variables = self.variables.permute(2, 0, 1)
        mean = (variables * coefficients.T[..., None]).sum(0) + self._product_utility()
        return mean, variables[self.specification.random_columns].permute(1, 2, 0)

    def fixed_coefficients(self) -> Tensor:
        """``[N, K]`` or ``[1, K]``: the part of each coefficient that is the same at all nodes."""
        spec = self.specification
        means = self.composite.coefficients
        if spec.lognormal:
            means = means * means.new_tensor(spec.is_linear)
        means = pad(means, (0, len(spec.columns) - len(means)))[None]
        if not spec.interactions:
            return means
        demographics, columns = spec.interaction_columns
        shifts = self.batch.demographics[:, demographics] * self.composite.interactions
        return means.expand(len(shifts), -1).index_add(1, torch.tensor(columns, device=means.device), shifts)

    def _product_utility(self) -> Tensor:
        effects = self.composite.effects
        slopes = self.composite.slopes
        if (slots := self.batch.slots) is not None:
            effects, slopes = (pad(each, (0, int(self.batch.outside_option))) for each in (effects, slopes))
            by_slopes = (self.batch.demographics.T[: len(slopes), :, None] * slopes[:, slots]).sum(0)
            return effects[self.batch.market[:, None], slots] + by_slopes
        utility = effects if len(effects) == 1 else effects[self.batch.market]
        if len(slopes):
            utility = utility + self.batch.demographics[:, : len(slopes)] @ slopes
        return pad(utility, (0, int(self.batch.outside_option)))
