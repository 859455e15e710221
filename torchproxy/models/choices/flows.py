"""Where the buyers of some options go when those are removed, on padded choice sets, with a hand-derived gradient.

At a node let ``p_A`` be the share of the removed set, ``rest = 1 - p_A``, and ``q_B = p_B / rest`` the share of a set
of destinations afterwards. The flow is ``k = sum omega q_B``, with ``omega`` the node weights of the buyers of ``A``.
"""

from functools import cached_property

from torch import Tensor

from torchproxy.models.choices.slots import SlotDirections
from torchproxy.models.choices.system import ChoiceSystem


class Flows:
    """Several removals in each row of one chunk.

    Args:
        removed: ``[N, A, S]`` masks of slots.
        to: ``[N, B, S]`` masks, or None for each slot by itself.

    Attributes:
        defined: ``[N, A]``, whether the row has a removed option and at least one other.
        share: ``[N, A]``, the removed options' probability, or zero where not ``defined``.
        values: ``[N, A, B]``, meaningless where not ``defined`` or where the two sets overlap.
    """

    def __init__(self, system: ChoiceSystem, removed: Tensor, to: Tensor | None) -> None:
        system.specification.require_logit("This form of diversion")
        table = system.kernel.table
        offered = system.available[:, None]
        self.defined = (removed & offered).any(2) & (~removed & offered).any(2)
        undefined = ~self.defined[..., None]
        self._system = system
        self._table = table
        self._removed = removed
        self._to = to
        self._leaving = (removed | undefined).to(table) @ table
        self._rest = (~removed | undefined).to(table) @ table  # One less the other would lose its digits.
        joint = self._leaving * system.kernel.weights[:, None]
        share = joint.sum(2, keepdim=True)
        self._posterior = joint / share
        self.share = share[..., 0].double() * self.defined
        self.values = (self._per_rest @ self._destinations.mT).double()

    @cached_property
    def _destinations(self) -> Tensor:
        """``[N, B, Q]``."""
        return self._table if self._to is None else self._to.to(self._table) @ self._table

    @cached_property
    def _per_rest(self) -> Tensor:
        return self._posterior / self._rest

    def gradient(self, directions: SlotDirections, centre: Tensor, weight: Tensor) -> Tensor:
        """``[N, A B, C]``: ``(d(share k) - centre d share) / share``, times the ``[N, A]`` weight.

        With ``values`` as the centre, that is ``dk``. In the utility of slot ``m`` it is the mean under ``omega`` of
        ``p_m`` times ``(q_B - centre) rest / p_A`` if ``m`` is removed, and otherwise times
        ``(1(m in B) - q_B) / rest - (q_B - centre)``.
        """
        factors = directions.factors.to(self._table)
        removed = self._removed[:, :, None, None].to(factors)
        posterior = self._posterior * weight[..., None].to(factors)
        per_rest = posterior / self._rest

        def moments(of_destination: Tensor, of_centre: Tensor) -> Tensor:
            weights = self._destinations[:, None] * of_destination[:, :, None]
            return self._moments(weights.addcmul_(centre.to(weights)[..., None], of_centre[:, :, None]), factors)

        slopes = moments(-(per_rest + posterior) / self._rest, posterior)
        direct = self._moments(per_rest[:, :, None], factors)
        if self._to is None:
            slopes.diagonal(dim1=2, dim2=4).add_(direct[:, :, 0])
        else:
            slopes += direct * self._to[:, None, :, None]
        slopes.masked_fill_(self._removed[:, :, None, None], 0.0)
        if (self._removed.sum(2) <= 1).all():  # Only differences in utility matter, so the derivatives sum to zero.
            leaving = -slopes.sum(4, keepdim=True)
        else:
            leaving = moments(posterior / self._leaving, -posterior * self._rest / self._leaving)
        return directions.chain(slopes.addcmul_(removed, leaving).flatten(1, 2))

    def _moments(self, weights: Tensor, factors: Tensor) -> Tensor:
        """``[N, A, B, G, S]``: ``sum_q weights[n, a, b, q] factors[g, q] p[n, s, q]``. The shorter side expands."""
        flat = weights.flatten(1, 2)
        table = self._table
        if flat.shape[1] < table.shape[1]:
            sums = (flat[:, :, None] * factors).flatten(1, 2) @ table.mT
        else:
            sums = flat @ (factors[:, None] * table[:, None]).flatten(1, 2).mT
        return sums.view(*weights.shape[:3], len(factors), -1)
