"""The nested logit at every node (McFadden 1978; Berry 1994).

    G(u) = log sum_h (sum_{o in h} exp(u_o / (1 - rho_h)))^(1 - rho_h),    p = dG / du

With ``w`` an option's probability within its nest, ``p`` is a plain logit in ``u + rho log w``, and ``G`` is that
logit's log sum. So ``Kernel`` gives every probability and mean. What differs is how they respond to a change.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.models.kernels.dense import Kernel

_LEAST_LOG = -300.0
"""Below this an option is too rare for its size to matter to where its buyers go."""


def nest_sums(values: Tensor, nest: Tensor) -> Tensor:
    """``[..., N, O, Q]``: for each option, the sum over those that have its ``nest [N, O]``."""
    index = nest[..., None].expand_as(values)
    sums = values.new_zeros(*values.shape[:-2], int(nest.max()) + 1, values.shape[-1])
    return sums.scatter_add(-2, index, values).gather(-2, index)


def log_within(logs: Tensor, nest: Tensor, alone: int) -> Tensor:
    """``[N, O, Q]``: the log-softmax of finite ``logs`` within each nest, and zero where ``nest`` is ``alone``."""
    index = nest[..., None].expand_as(logs)
    peak = logs.new_full((len(logs), alone + 1, logs.shape[2]), -torch.inf)
    shifted = logs - peak.scatter_reduce(1, index, logs.detach(), "amax").gather(1, index)
    return (shifted - nest_sums(shifted.exp(), nest).log()) * (nest < alone)[..., None]


class NestedKernel(Kernel):
    """``Kernel`` with nests.

    Args:
        nest: ``[N or 1, O]`` positions in ``rho``. The position after its last is for options that stand alone.
        rho: ``[H]``, each less than one.

    Attributes:
        nest: ``[N, O]``, in which what is not on offer stands alone.
        stretch: ``[N, O, 1]``, ``1 / (1 - rho)``.
        log_within: ``[N, O, Q]``. To first order, a change in rho acts as a change of this much in utility.
    """

    def __init__(self, utility: Tensor, available: Tensor, weights: Tensor, nest: Tensor, rho: Tensor) -> None:
        self._given = utility
        self._rho = rho
        self.nest = torch.where(available, nest, len(rho))
        self._own_rho = pad(rho, (0, 1))[self.nest][..., None]
        self.stretch = 1 / (1 - self._own_rho)
        self.log_within = log_within(utility * self.stretch, self.nest, len(rho))
        super().__init__(utility + self._own_rho * self.log_within, available, weights)

    def restricted(self, available: Tensor) -> "NestedKernel":
        return NestedKernel(self._given, available, self.weights, self.nest, self._rho)

    def of_second_choice(self, remaining: Tensor) -> Kernel:
        """Each remaining option's gain, ``p' - p = p' (1 - rest^rho (1 - leaving))``, scaled to sum to one.

        ``rest`` is the part of its nest that remains, and ``leaving`` the part of the whole denominator that goes.
        """
        after = self.restricted(remaining)
        kept = remaining[..., None]
        nested = (self.nest < len(self._rho))[..., None]
        gone = nest_sums(self.log_within.clamp(min=_LEAST_LOG).exp() * ~kept, self.nest)
        # Each form of log(1 - gone) keeps its digits where the other loses them.
        log_rest = torch.where(gone < 0.5, (-gone.clamp(max=0.5)).log1p(), self.log_within - after.log_within)
        log_rest = log_rest * (kept & nested)
        # A nest that keeps a member shrinks to rest^(1 - rho) of its mass. Anything else that is removed goes whole.
        shrinking = nest_sums(self.table, self.nest) * after.log_within.exp() * (log_rest / self.stretch).expm1()
        goes_whole = ~kept & ~(nested & (nest_sums(kept.double(), self.nest) > 0))
        leaving = (self.table * goes_whole - shrinking).sum(1, keepdim=True)
        gain = leaving - (1 - leaving) * (self._own_rho * log_rest).expm1()
        logs = after.utility.masked_fill(~kept, 0.0) + gain.clamp(min=torch.finfo(gain.dtype).tiny ** 0.5).log()
        return Kernel(logs, remaining, self.weights)

    def pairs(self) -> Tensor:
        options = torch.arange(self.available.shape[1], device=self.nest.device)
        second = [self.of_second_choice(self.available & (options != first)).table for first in options]
        return self.table[:, :, None] * torch.stack(second, 1)

    def log_response(self, change: Tensor) -> Tensor:
        return super().log_response(change) + (self.stretch - 1) * self._less_nest_mean(change)

    def log_slopes(self, option: Tensor) -> Tensor:
        """``[N, O, Q]``: the derivatives of the log-probability of each row's ``option`` in the utilities."""
        is_own = (torch.arange(self.nest.shape[1], device=option.device) == option[:, None])[..., None]
        same = (self.nest == self.nest.gather(1, option[:, None]))[..., None]
        return self.stretch * is_own - (self.stretch - 1) * same * self.log_within.exp() - self.table

    def slopes(self, weights: Tensor) -> Tensor:
        """``[N, O, O]``: ``sum_q weights[n, m, q] dp_o / du_m``, from the Hessian of ``G``.

        ``dp_o / du_m = p_m (1(o = m) / (1 - rho) - 1(same nest) w_o rho / (1 - rho) - p_o)``
        """
        weighted = self.table * weights
        same = (self.nest[:, :, None] == self.nest[:, None]) * (self.stretch - 1)
        diagonal = (weighted * self.stretch).sum(2).diag_embed()
        return diagonal - same * (self.log_within.exp() @ weighted.mT) - self.table @ weighted.mT

    def log_derivatives(self, attributes: Tensor) -> tuple[Tensor, Tensor]:
        """Of ``log p`` along ``[O, d]`` attributes: ``[d, N, O, Q]``, and ``[pairs, N, O, Q]`` for ``a <= b``."""
        first, second = torch.triu_indices(attributes.shape[1], attributes.shape[1])
        change = attributes.T[:, None, :, None]
        in_all = super().log_response(change)
        in_nest = self._less_nest_mean(change)
        odds = self.stretch - 1
        squares = odds * in_nest[first] * in_nest[second]
        of_total = (self.table * (in_all[first] * in_all[second] + squares)).sum(2, keepdim=True)
        return in_all + odds * in_nest, -self.stretch * nest_sums(self.log_within.exp() * squares, self.nest) - of_total

    def _less_nest_mean(self, change: Tensor) -> Tensor:
        return change - nest_sums(self.log_within.exp() * change, self.nest)
