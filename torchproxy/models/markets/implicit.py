"""How mean utilities, margins and micro moments move with the parameters while the observed shares stay fixed.

All of it follows from the implicit function theorem, by autograd. A plain logit's kernel has a faster, hand-derived
form for mean utilities and first choices, in ``derivatives.py``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchproxy.models.differentiate import gradient, hessian, jacobian
from torchproxy.models.markets.derivatives import MarketDirections, curvature, delta_jacobian
from torchproxy.models.markets.micro import Surveyed, survey_in
from torchproxy.models.markets.supply import Margins
from torchproxy.models.markets.system import MarketSystem

Scalar = Callable[[MarketSystem, Tensor], Tensor]
"""A number from a moved system, and from the step that moved it."""


class Implicit:
    """Along the ``F`` columns of ``basis``. Each method takes some solved markets, and their ``delta_slopes``."""

    def __init__(self, system: MarketSystem, basis: Tensor) -> None:
        self._basis = basis
        self.size = basis.shape[1]
        is_logit = system.specification.nests is None
        self._by_hand = MarketDirections(system, basis) if is_logit and self.size else None

    def delta_slopes(self, part: MarketSystem) -> Tensor:
        """``[N, J, F]``."""
        if self._by_hand is not None:
            return delta_jacobian(part, self._by_hand.changes(part))
        unmoved = part.delta.new_zeros(*part.delta.shape, self.size)
        if not self.size:
            return unmoved
        return part.share_jacobian.offsetting(self._slopes(lambda moved: moved.kernel.mean(), part, unmoved))

    def margin_slopes(self, part: MarketSystem, margins: Margins, delta_slopes: Tensor) -> Tensor:
        """``[N, J, F]``."""
        return self._slopes(lambda moved: margins.near(moved, margins.values), part, delta_slopes)

    def survey_slopes(self, each: Surveyed, delta_slopes: Tensor) -> Tensor:
        """``[parts, F]``."""
        if self._by_hand is not None and each.by_hand:
            return each.along(self._by_hand.changes(each.system), delta_slopes)
        return self._slopes(each.to_first_order, each.system, delta_slopes)

    def curvature(self, part: MarketSystem, delta_slopes: Tensor, pull: Tensor, extra: Scalar | None = None) -> Tensor:
        """``[F, F]``: the Hessian of ``sum(pull * delta) + extra``."""
        total = self._basis.new_zeros(self.size, self.size)
        if extra is not None:
            # Mean utilities move in a straight line here. What their bending adds goes into the pull.
            with torch.enable_grad():
                step = total.new_zeros(self.size, requires_grad=True)
                shift = torch.zeros_like(part.delta, requires_grad=True)
                value = extra(part.moved(self._basis @ step, delta_slopes @ step + shift), step)
                pull = pull + gradient(value, shift)
                total = hessian(value, step)
        if self._by_hand is not None:
            return total + curvature(part, self._by_hand.changes(part), delta_slopes, pull, None)
        slopes = part.share_jacobian
        adjoint = -slopes.solve(pull[..., None], transposed=True)[..., 0] / slopes.shares
        with torch.enable_grad():
            step = total.new_zeros(self.size, requires_grad=True)
            shares = part.moved(self._basis @ step, delta_slopes @ step).kernel.mean()[:, :-1]
            return total + hessian((adjoint * shares).sum(), step)

    def survey_curvature(self, each: Surveyed, delta_slopes: Tensor, pull: Tensor) -> Tensor:
        """``[F, F]``: the Hessian of the parts' sum with the weights ``pull``."""
        part = each.system
        no_pull = torch.zeros_like(part.delta)
        if self._by_hand is not None and each.by_hand:
            direct = torch.einsum("mpoq,p->moq", each.centred, pull)
            return curvature(part, self._by_hand.changes(part), delta_slopes, no_pull, direct)
        return self.curvature(part, delta_slopes, no_pull, lambda moved, _: pull @ survey_in(moved, each.survey).mean)

    @torch.enable_grad()
    def _slopes(self, function: Callable[[MarketSystem], Tensor], part: MarketSystem, delta_slopes: Tensor) -> Tensor:
        step = self._basis.new_zeros(self.size, requires_grad=True)
        return jacobian(function(part.moved(self._basis @ step, delta_slopes @ step)), step)
