"""The scores and information of individual choices with nests. The Hessian comes from autograd."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.models.choices.directions import Directions, Term, chain
from torchproxy.models.choices.likelihood import Likelihood
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.differentiate import hessian
from torchproxy.models.kernels.nested import NestedKernel


def likelihood_along(system: ChoiceSystem, directions: Directions) -> Likelihood:
    return (Likelihood if system.specification.nests is None else NestedLikelihood)(system, directions)


class NestedLikelihood(Likelihood):
    """The directions that move rho come after those of the ``terms``."""

    kernel: NestedKernel

    def __init__(self, system: ChoiceSystem, directions: Directions) -> None:
        super().__init__(system, directions)
        assert system.specification.nests is not None
        moves = self.directions.of_rho[1].expand(len(system.specification.nests.levels), -1)
        self._rho_moves = pad(moves, (0, 0, 0, 1))[self.kernel.nest]

    @cached_property
    def index(self) -> Tensor:
        return torch.cat([*(term.index for term in self.terms), self.directions.of_rho[0]])

    @cached_property
    def scores(self) -> Tensor:
        return -self.batch.sum_by_person(self.node_means(self.terms, self.row_posterior).sum(2).T)

    def node_means(self, terms: list[Term], scale: Tensor | None = None) -> Tensor:
        slopes = -self.kernel.log_slopes(self.batch.chosen)
        slopes = slopes if scale is None else slopes * scale[:, None]
        blocks = [(term.features.transpose(0, 1) @ slopes) * self._factors[:, term.group, None] for term in terms]
        return torch.cat([*blocks, self._rho_moves.mT @ (slopes * self.kernel.log_within)], 1).transpose(0, 1)

    def _at_fixed_prior(self) -> tuple[Tensor, Tensor]:
        kernel = self.kernel
        prior = self.prior[:, None]
        by_utility = torch.stack([kernel.slopes(prior * factor) for factor in self._factors.split(1, 1)], 1)
        changes = self._rho_moves.permute(2, 0, 1)[..., None] * kernel.log_within
        by_rho = (kernel.log_response(changes) * kernel.table * prior).sum(3).permute(1, 2, 0)
        return kernel.mean(self.prior), torch.cat([chain(by_utility, self.terms), by_rho], 2) if self.terms else by_rho

    @property
    def _factors(self) -> Tensor:
        """``[N or 1, G, Q]``."""
        factors = self.directions.factors
        return factors[None] if self.directions.shared else factors.transpose(0, 1)


@torch.enable_grad()
def nested_hessian(system: ChoiceSystem, basis: Tensor) -> Tensor:
    """Of a chunk's weighted log-likelihood, along the columns of ``basis``."""
    step = basis.new_zeros(basis.shape[1], requires_grad=True)
    moved = replace(system, composite=system.composite.like(system.composite.vector() + basis @ step))
    return hessian(system.batch.person_weight @ Likelihood(moved).values, step)
