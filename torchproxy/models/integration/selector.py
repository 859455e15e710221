"""How far each random taste moves utility differences, which decides the integration rule."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import Integration, Nodes, finer_level
from torchproxy.models.specification import Specification

COLLAPSED = 0.01
"""A taste with a smaller spread than this counts as having no variance."""

RANGE_IN_SD = 2.5
"""Starting values take a variable's range within a choice for this many of its standard deviations."""


def product_ranges(values: Tensor, outside_option: bool) -> Tensor:
    """The range over options of each column of a ``[J, r]`` matrix."""
    values = pad(values, (0, 0, 0, int(outside_option)))
    return values.amax(0) - values.amin(0)


@dataclass(frozen=True, eq=False)
class RuleSelector:
    """Chooses nodes for one model and data set as the parameters change.

    Attributes:
        fixed: With market shares, the random coefficients on attributes that are the same in every market.
    """

    specification: Specification
    integration: Integration
    ranges: Tensor
    choices_per_person: float
    outside_option: bool
    fixed: tuple[int, ...] = ()

    @classmethod
    def measure(
        cls, specification: Specification, integration: Integration, batch: ChoiceBatch | MarketBatch
    ) -> "RuleSelector":
        ranges = batch.demographics.new_tensor(batch.ranges)[specification.random_columns]
        fixed: tuple[int, ...] = ()
        if batch.factors_attributes and specification.random_covariance == "diagonal":
            fixed = tuple(
                row
                for row, column in enumerate(specification.random_columns)
                if column >= len(specification.variables) and batch.fixed_attribute(column) is not None
            )
        return cls(specification, integration, ranges, batch.choices_per_person, batch.outside_option, fixed)

    def units(self, composite: Composite) -> Tensor:
        """``[R]``: the spread that a unit standard deviation gives each random coefficient on a variable."""
        spec = self.specification
        units = self.ranges.clone()
        for name in spec.signs:
            units[spec.random.index(name)] *= composite.coefficients[spec.columns.index(name)].detach().exp()
        return units

    def outer(self, composite: Composite) -> Tensor:
        """``[R]``."""
        scales = composite.scales.detach()
        spread = scales * self.units(composite)[:, None]
        for name in self.specification.signs:
            row = self.specification.random.index(name)
            spread[row] = torch.maximum(spread[row].abs().clamp(max=1) * 3 * scales[row].abs(), spread[row].abs())
        return spread.norm(dim=0)

    def inner(self, composite: Composite) -> Tensor:
        """``[r]``."""
        return product_ranges(composite.loadings.detach(), self.outside_option)

    def axes(self, composite: Composite) -> tuple[Tensor, Tensor]:
        """The rotations that give ``scales`` and ``loadings`` orthogonal columns; none for a diagonal covariance."""
        spec = self.specification
        scales = composite.scales
        loadings = composite.loadings
        outer, inner = (torch.eye(root.shape[1]).to(root) for root in (scales, loadings))
        if spec.turns_freely and scales.numel():
            outer = _axes(scales * self.units(composite)[:, None])
        if spec.covariance == "full" and loadings.numel():
            inner = _axes(loadings if self.outside_option else loadings - loadings.mean(0))
        return outer, inner

    def sharpened(self, composite: Composite) -> tuple[list[float], list[float]]:
        """The spreads along the principal axes, widened because repeated choices narrow a person's likelihood."""
        turned = principal_axes(self, composite)
        sharpness = math.sqrt(self.choices_per_person)
        return (self.outer(turned) * sharpness).tolist(), (self.inner(turned) * sharpness).tolist()

    def finer(self, composite: Composite, level: int, used: int, mirrored: bool = True) -> tuple[int, Nodes]:
        """The level and the rule against which to check one of ``used`` nodes at ``level``."""
        finer = finer_level(lambda candidate: len(self.nodes(composite, candidate, mirrored)), level, used)
        return finer, self.nodes(composite, finer, mirrored)

    def nodes(self, composite: Composite, level: int, mirrored: bool = True) -> Nodes:
        """Nodes along the principal axes, so that the rule does not depend on how the proxies are rotated."""
        first, second = self.axes(composite)
        outer, inner = self.sharpened(composite)
        fixed = list(self.fixed)
        varying = [row for row in range(len(outer)) if row not in self.fixed]
        inner = [outer[row] for row in fixed] + inner
        nodes = self.integration.nodes(
            [outer[row] for row in varying], inner, level, composite.effects.device, mirrored
        )
        by_attribute, by_proxy = nodes.inner.tensor_split([len(fixed)], 1)
        return replace(
            nodes,
            outer=nodes.outer @ first.T[varying],
            inner=by_proxy @ second.T,
            by_attribute=by_attribute @ first.T[fixed] if fixed else None,
        )


def principal_axes(selector: RuleSelector, composite: Composite) -> Composite:
    """The same demand system, with each full covariance's square root rotated to orthogonal columns."""
    outer, inner = selector.axes(composite)
    return replace(composite, scales=composite.scales @ outer, loadings=composite.loadings @ inner)


def _axes(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix.detach().nan_to_num(), full_matrices=len(matrix) < matrix.shape[1])
    signs = left.gather(0, left.abs().argmax(0, keepdim=True)).sign()
    return right.T * pad(signs, (0, len(right) - signs.shape[1]), value=1.0)


def collapsed_tastes(selector: RuleSelector, composite: Composite) -> tuple[Tensor, Tensor]:
    """Which principal axes of the coefficients on variables, and on proxies, have no variance."""
    composite = principal_axes(selector, composite)
    return selector.outer(composite) < COLLAPSED, selector.inner(composite) < COLLAPSED
