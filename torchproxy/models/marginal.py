"""The marginal utility of a column, through every term that it enters, and what it makes utility worth in money."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.grids import among
from torchproxy.errors import IdentificationError
from torchproxy.models.kernels.nested import NestedKernel
from torchproxy.models.system import System


@dataclass(frozen=True, eq=False)
class Marginal:
    """For the column at position ``column``."""

    system: System
    column: int

    @property
    def columns(self) -> list[int]:
        """The positions that a change reaches and that have a coefficient."""
        spec = self.system.specification
        itself = [self.column] if self.column < len(spec.variables + spec.attributes) else []
        return itself + [each.column for each in spec.terms.using(self.column)]

    @property
    def is_linear(self) -> bool:
        return self.columns == [self.column]

    @cached_property
    def utility(self) -> Tensor:
        """``[N or 1, J or 1, Q]``. It is the same for all products if the column enters no term."""
        system = self.system
        size = len(self.system.products)
        coefficients = [system.coefficient(system.columns[column]) for column in self.columns]
        if self.is_linear:
            return coefficients[0][:, None]
        offered = system.available[:, :size]
        slopes = system.specification.terms.slopes(system.variables[:, :size], offered, self.column)
        slopes = [offered.double()] * (len(coefficients) - len(slopes)) + slopes
        return torch.stack(slopes, 2) @ torch.stack(torch.broadcast_tensors(*coefficients), 1)

    def own_terms(self) -> Tensor:
        """``[N, J]``: the mean of marginal utility times probability, over ``1 - rho``."""
        kernel = self.system.kernel
        if isinstance(kernel, NestedKernel):
            return self._weighted.sum(2) * kernel.stretch[:, : len(self.system.products), 0]
        if self.is_linear:
            return kernel.mean(kernel.weights * self.utility[:, 0])[:, : len(self.system.products)]
        return self._weighted.sum(2)

    def derivatives(self) -> Tensor:
        """``[N, O, J]``: of each option's share, in each product's value of the column."""
        kernel = self.system.kernel
        size = len(self.system.products)
        if isinstance(kernel, NestedKernel):
            utility = self.utility if self.is_linear else pad(self.utility, (0, 0, 0, kernel.nest.shape[1] - size))
            return kernel.slopes(utility * kernel.weights[:, None])[..., :size]
        if self.is_linear:
            weights = kernel.weights * self.utility[:, 0]
            cross = kernel.second(weights, torch.ones_like(weights[:1]))[:, 0, :, :size]
        else:
            cross = kernel.table @ self._weighted.mT
        return torch.eye(*cross.shape[1:]).to(cross) * self.own_terms()[:, None] - cross

    def profit_slopes(self, margins: Tensor, firms: Tensor) -> tuple[Tensor, Tensor]:
        """``s_j + sum_k m_k ds_k / dp_j`` over the products of j's firm, and own terms."""
        system, positions = self.system.narrowed()
        if positions is not None:
            firms = among(firms, positions) if firms.dim() == 3 else firms.take_along_dim(positions, 1)
            found = Marginal(system, self.column).profit_slopes(margins.take_along_dim(positions, 1), firms)
            slopes, terms = (
                each.new_zeros(len(positions), margins.shape[1]).scatter(1, positions, each) for each in found
            )
            return slopes, terms
        kernel = system.kernel
        size = len(system.products)
        if firms.dim() == 3 or isinstance(kernel, NestedKernel):
            by_price = (ownership(firms) * self.derivatives()[:, :size].mT * margins[:, None]).sum(2)
            return kernel.mean()[:, :size] + by_price, self.own_terms()
        members = (firms[:, None] == firms.unique()[:, None]).to(margins)
        profits = pad(members * margins[:, None], (0, system.available.shape[1] - size)) @ kernel.table
        if self.is_linear:  # One product with the table then serves, which spares most of a backward pass.
            weights = kernel.weights.expand(len(profits), -1)[:, None]
            factors = torch.cat([weights, weights * self.utility * pad(profits, (0, 0, 1, 0), value=1.0)], 1)
            shares, terms, lost = (factors @ kernel.table.mT)[..., :size].tensor_split([1, 2], 1)
        else:
            shares = kernel.mean()[:, None, :size]
            terms = self._weighted.sum(2)[:, None]
            lost = profits @ self._weighted.mT
        return shares[:, 0] + terms[:, 0] * margins - (lost * members).sum(1), terms[:, 0]

    def mean(self) -> Tensor:
        """``[N]``: over people, and over the products that each would buy."""
        return over_people(self.system, over_purchases(self.system, self.utility))

    def money_per_utility(self, at_mean: bool) -> Tensor:
        """``[N or 1, J or 1, Q or 1]``, if the column is a price."""
        system = self.system
        name = self.system.columns[self.column]
        sensitivity = -(self.mean()[:, None, None] if at_mean else self.utility)
        if sensitivity.shape[1] > 1:
            sensitivity = torch.where(system.available[:, : len(system.products), None], sensitivity, 1.0)
        problem = None
        if not at_mean and any(system.is_normal(system.columns[column]) for column in self.columns):
            problem = (
                f"a normal coefficient on {name!r} is near zero for some people, so the mean is infinite. "
                f"Make it fixed, or use lognormal={{{name!r}: 'negative'}}"
            )
        elif not ((sensitivity > 0) | (system.kernel.weights[:, None] == 0)).all():
            problem = f"the coefficient on {name!r} is not negative for everyone"
        if problem is not None:
            advice = " With mean_coefficient=True the mean coefficient is used instead."
            if not (self.mean() < 0).all():
                problem = f"the mean coefficient on {name!r} is not negative"
                advice = (
                    " If it is only imprecise, a ratio of coefficients has an unbounded interval: correct each "
                    "tp.Parameter, and call of_attribute.transform(lambda value, price: -value / price, of_price)."
                )
            raise IdentificationError(f"Utility cannot be put in money: {problem}.{advice}")
        return 1 / torch.where(sensitivity > 0, sensitivity, 1.0)  # Agents that only pad a market may have none.

    @cached_property
    def _weighted(self) -> Tensor:
        kernel = self.system.kernel
        return kernel.table[:, : len(self.system.products)] * self.utility * kernel.weights[:, None]


def ownership(firms: Tensor) -> Tensor:
    """``[N, J, J]``, from each product's ``[N, J]`` firm or from such a matrix."""
    return firms if firms.dim() == 3 else (firms[:, :, None] == firms[:, None]).double()


def over_purchases(system: System, values: Tensor) -> Tensor:
    """``[N, J or 1, Q]`` to ``[N, Q]``: the mean over products, weighted by each person's chance of buying them."""
    if values.shape[1] == 1:
        return values[:, 0]
    inside = system.kernel.table[:, : len(system.products)]
    return (inside * values).sum(1) / inside.sum(1).clamp(min=torch.finfo(inside.dtype).tiny ** 0.5)


def over_people(system: System, values: Tensor) -> Tensor:
    """``[N, Q]`` to ``[N]``. Importance weights need not sum to one."""
    weights = system.kernel.weights
    return ((weights * values).sum(1) / weights.sum(1)).expand(len(system.available))
