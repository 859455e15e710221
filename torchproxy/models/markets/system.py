"""Demand in markets: ``u = delta + (random tastes and demographics) x (variables and proxies)``."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.grids import narrow_positions
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import InputError
from torchproxy.limits import check_limit
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import Nodes
from torchproxy.models.kernels.chunks import chunk_budget
from torchproxy.models.kernels.dense import LARGEST_FACTORED_RANGE, FactoredKernel, Kernel
from torchproxy.models.markets.share_jacobian import ShareJacobian
from torchproxy.models.specification import Specification
from torchproxy.models.system import System


@dataclass(frozen=True, eq=False)
class MarketSystem(System):
    """``delta [N, J]`` is the whole mean utility. ``rule`` is None if the batch has the user's own nodes.

    Otherwise each of a market's agents is paired with every node of the rule, whose index runs fastest. After
    ``narrowed``, ``slots [N, O]`` says which option each column has.
    """

    specification: Specification
    composite: Composite
    rule: Nodes | None
    batch: MarketBatch
    delta: Tensor
    slots: Tensor | None = None

    rows_are_markets: ClassVar[bool] = True

    @property
    def markets(self) -> tuple[tuple[Hashable, ...], Tensor]:
        return self.batch.markets, self.batch.row

    @property
    def firms(self) -> tuple[tuple[Hashable, ...], Tensor] | None:
        return None if self.batch.firms is None else (self.batch.firm_ids, self.batch.firms)

    @property
    def ownership(self) -> Tensor | None:
        return self.batch.ownership

    @property
    def nest(self) -> Tensor:
        nest = super().nest if self.batch.nests is None else self.batch.nests
        return nest if self.slots is None else nest.take_along_dim(self.slots, 1)

    def moved(self, change: Tensor, delta: Tensor) -> Self:
        """With ``change`` added to the flat composite parameter, and ``delta`` to the mean utilities."""
        return replace(self, composite=self.composite.like(self.composite.vector() + change), delta=self.delta + delta)

    def detached(self) -> Self:
        return replace(self, composite=self.composite.like(self.composite.vector().detach()), delta=self.delta.detach())

    def changed(self, variables: Tensor, available: Tensor) -> Self:
        delta = self.delta + (variables - self.variables)[:, :-1] @ self.mean_coefficients
        return replace(self, batch=replace(self.batch, variables=variables, available=available), delta=delta)

    def with_demographics(self, demographics: Tensor) -> Self:
        return replace(self, batch=replace(self.batch, demographics=demographics))

    @property
    def has_consumer(self) -> Tensor:
        return self.batch.weights != 0

    def is_normal(self, name: str) -> bool:
        return self.rule is not None and super().is_normal(name)

    @property
    def mean_coefficients(self) -> Tensor:
        """``[K]``: each column's part in ``delta``. A lognormal coefficient has none."""
        spec = self.specification
        coefficients = self.composite.coefficients
        return pad(coefficients * coefficients.new_tensor(spec.is_linear), (0, len(spec.columns) - len(coefficients)))

    @cached_property
    def lognormal_columns(self) -> list[int]:
        return [self.columns.index(name) for name in self.specification.signs]

    @cached_property
    def lognormal_coefficients(self) -> Tensor:
        """``[N or 1, lognormal columns, Q]``. Their tastes and interactions act on the log."""
        columns = self.lognormal_columns
        signs = self.delta.new_tensor(list(self.specification.signs.values()))
        logs = self.composite.coefficients[columns, None] + self.taste_map[columns] @ self.draws
        return signs[:, None] * logs.exp()

    def with_delta(self, delta: Tensor) -> Self:
        """Other mean utilities, keeping what was computed that does not depend on them."""
        system = replace(self, delta=delta)
        vars(system).update(
            {name: vars(self)[name] for name in ("weights", "draws", "_deviations") if name in vars(self)}
        )
        return system

    def rows(self, rows: Tensor | slice) -> Self:
        return replace(self, batch=self.batch.rows(rows), delta=self.delta[rows])

    def narrowed(self) -> tuple["MarketSystem", Tensor | None]:
        batch = self.batch
        positions = narrow_positions(batch.offered)
        if positions is None:
            return self, None
        slots = pad(positions, (0, 1), value=len(self.products))
        variables = batch.variables.take_along_dim(slots[..., None], 1)
        batch = replace(batch, variables=variables, available=batch.available.gather(1, slots))
        spec = replace(self.specification, products=tuple(range(positions.shape[1])))
        return MarketSystem(spec, self.composite, self.rule, batch, self.delta.gather(1, positions), slots), positions

    def chunks(self, width: int = 1) -> Iterator[Self]:
        """Consecutive markets, sized for work on ``width`` numbers per market and node or option."""
        options = self.available.shape[1]
        agents = self.batch.weights.shape[1]
        rule = self.rule
        nodes = agents * (1 if rule is None else len(rule))
        check_limit("integration nodes", nodes, "Use fewer agents, or give them their own nodes.")
        per_row = max(options, width) * max(nodes, options)
        if rule is not None and self._factors and len(rule.inner) > options:
            per_row = max(nodes * max(width, options // 8), agents * len(rule.outer) * options * max(options, width))
        size = max(chunk_budget(self.delta.device) // per_row, 1)
        size = -(-len(self.batch) // -(-len(self.batch) // size))
        return (self.rows(slice(start, start + size)) for start in range(0, len(self.batch), size))

    def per_node(self, values: Tensor, axis: int = 1) -> Tensor:
        """Repeat what is given for each agent, for each of its nodes."""
        return values if self.rule is None else values.repeat_interleave(len(self.rule), axis)

    @cached_property
    def weights(self) -> Tensor:
        """``[N, Q]``."""
        return (
            self.batch.weights if self.rule is None else (self.batch.weights[..., None] * self.rule.weights).flatten(1)
        )

    @cached_property
    def draws(self) -> Tensor:
        """``[N, R + r + D, Q]``: each node's standard tastes, then its demographics. One row if all are the same."""
        needed = len(self.specification.random) + self.specification.rank
        batch = self.batch
        if self.rule is not None:
            points = self.rule.points.repeat(batch.weights.shape[1], 1)[None]
            if not batch.demographics.shape[2]:
                return points.mT.contiguous()
            points = points.expand(len(batch), -1, -1)
        elif batch.nodes is not None and batch.nodes.shape[2] >= needed:
            points = batch.nodes[..., :needed]
        else:
            raise InputError(
                f"The model has {needed} random coefficients, so the agents need nodes0 to nodes{needed - 1}."
            )
        return torch.cat([points.mT, self.per_node(batch.demographics).mT], 1)

    @cached_property
    def taste_map(self) -> Tensor:
        """``[K, R + r + D]``: from draws to the deviation of each variable's coefficient, or of its log."""
        spec = self.specification
        composite = self.composite
        start = len(spec.random) + spec.rank
        demographics, columns = spec.interaction_columns
        matrix = composite.scales.new_zeros(len(spec.columns), start + len(spec.consumer_columns))
        matrix[spec.random_columns, : len(spec.random)] = composite.scales
        matrix[columns, [start + each for each in demographics]] = composite.interactions
        return matrix

    @property
    def product_map(self) -> Tensor:
        """``[O, R + r + D]``: from draws to the utility of each product's proxies."""
        spec = self.specification
        composite = self.composite
        unused = len(spec.consumer_columns) - len(spec.demographics)
        return pad(torch.cat([composite.loadings, composite.slopes.T], 1), (len(spec.random), unused, 0, 1))

    @property
    def _factors(self) -> bool:
        return self.rule is not None and self.rule.factorable and self.specification.nests is None

    @cached_property
    def _deviations(self) -> tuple[Tensor, Tensor | None]:
        """Utility less its mean (mu): ``[N, O, Q]`` or, for the factored kernel, ``[N, S, O]`` and ``[Q / S, O]``."""
        rule = self.rule
        columns = self.lognormal_columns
        linear = self.taste_map.index_fill(0, self.batch.row.new_tensor(columns), 0.0)
        slopes = self.variables @ linear + (self.product_map if self.slots is None else self.product_map[self.slots])
        if self.slots is None and rule is not None and self._factors and len(rule.inner) > 1:
            shared = pad(rule.shared, (0, slopes.shape[2] - rule.shared.shape[1]))
            offering = self.available.int().argmax(0)
            node = shared @ slopes[offering, torch.arange(len(offering), device=offering.device)].T
            if node.max() - node.min() < LARGEST_FACTORED_RANGE:
                by_agent = (self.draws[..., :: len(shared)].mT - shared[0]) @ slopes.mT
                if columns:
                    by_agent = (
                        by_agent + self.lognormal_coefficients[..., :: len(shared)].mT @ self.variables[..., columns].mT
                    )
                return by_agent, node
        by_agent = slopes @ self.draws
        return by_agent + self.variables[..., columns] @ self.lognormal_coefficients if columns else by_agent, None

    def kernel_at(self, delta: Tensor) -> Kernel:
        by_agent, node = self._deviations
        delta = pad(delta, (0, 1))
        if node is None:
            return self.kernel_of(by_agent + delta[..., None], self.weights)
        return FactoredKernel(by_agent + delta[:, None], node, self.available, self.weights)

    @cached_property
    def share_jacobian(self) -> ShareJacobian:
        return ShareJacobian(self.kernel)

    @cached_property
    def kernel(self) -> Kernel:
        return self.kernel_at(self.delta)

    def coefficient(self, name: str) -> Tensor:
        column = self.columns.index(name)
        if column in self.lognormal_columns:
            return self.lognormal_coefficients[:, self.lognormal_columns.index(column)]
        return self.mean_coefficients[column] + self.taste_map[column] @ self.draws
