"""Logit probabilities at every node, ``p[n, o, q] = exp(u[n, o, q]) / sum_m exp(u[n, m, q])``, and their moments.

Everything the package needs from a mixed logit is a weighted sum of these. ``Kernel`` holds the full table
and works in log space. ``FactoredKernel`` gives the same numbers from matrix products, without the table.
"""

from functools import cached_property

import torch
from torch import Tensor

LARGEST_FACTORED_RANGE = 150.0
"""If node utilities span no more than this, no denominator of the factored kernel, even to the fourth power,
can underflow, whatever the mean utilities."""

_NEAR_UNDERFLOW = 0.8
"""A probability below the smallest float to this power is redone in logs, before it can lose digits."""

_FEW_OPTIONS = 32
"""Up to so many, a table of every pair of options at every node is small enough to pay."""

_SHORT_AXIS = 16


class Kernel:
    """The log-space kernel.

    Args:
        utility: ``[N, O, Q]``.
        available: ``[N, O]``, with at least one option in each row.
        weights: ``[N, Q]`` or ``[1, Q]``.
    """

    def __init__(self, utility: Tensor, available: Tensor, weights: Tensor) -> None:
        self.available = available
        self.weights = weights
        self._utility = utility if available.all() else utility.masked_fill(~available[..., None], -torch.inf)

    @cached_property
    def table(self) -> Tensor:
        """``[N, O, Q]``."""
        return self._utility.softmax(1)

    def restricted(self, available: Tensor) -> "Kernel":
        """The same utilities with fewer options."""
        return Kernel(self._utility, available, self.weights)

    @property
    def utility(self) -> Tensor:
        """``[N, O, Q]``, whose softmax is ``table``. The factored kernel has none."""
        return self._utility

    def of_second_choice(self, remaining: Tensor) -> "Kernel":
        """At each node, where those go whose first choice is not among the ``remaining`` options."""
        return self.restricted(remaining)

    def pairs(self) -> Tensor:
        """``[N, O, O, Q]``: the probability of each first and second choice. Each row needs two options."""
        others = 1 - torch.eye(self.available.shape[1]).to(self.table)
        rest = (others @ self.table).clamp(min=torch.finfo(self.table.dtype).tiny ** 0.5)
        return (self.table / rest)[:, :, None] * self.table[:, None] * others[..., None]

    def log_response(self, change: Tensor) -> Tensor:
        """``[..., N, O, Q]``: what a small ``change`` in the utilities does to ``log p``."""
        if self.table.shape[2] == 1:
            return change - self.table.mT @ change
        return change - (self.table * change).sum(-2, keepdim=True)

    def log_sum(self) -> Tensor:
        """``[N, Q]``: the log of the denominator."""
        return self._utility.logsumexp(1)

    def log_probabilities(self) -> Tensor:
        """``[N, O]``, integrated over nodes. Minus infinity for what is not available."""
        finite = self._utility.log_softmax(1).masked_fill(~self.available[..., None], 0.0)
        return (finite + self.weights.log()[:, None]).logsumexp(2).masked_fill(~self.available, -torch.inf)

    def chosen(self, option: Tensor) -> Tensor:
        """``[N, Q]``: the probability of each row's ``option``."""
        return self.table[torch.arange(len(option), device=option.device), option]

    def log_chosen(self, option: Tensor) -> Tensor:
        """The log of ``chosen``, without underflow."""
        chosen = self.chosen(option)
        if chosen.detach().min() > torch.finfo(chosen.dtype).tiny ** _NEAR_UNDERFLOW:
            return chosen.log()
        return self._utility[torch.arange(len(option), device=option.device), option] - self.log_sum()

    def condition(self, option: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probability ``[N]`` of an available option, and the node weights ``[N, Q]`` of its choosers."""
        log_chosen = self.log_chosen(option)
        peak = log_chosen.detach().amax(1, keepdim=True)
        joint = (log_chosen - peak).exp() * self.weights
        total = joint.sum(1, keepdim=True)
        return (total.log() + peak)[:, 0], joint / total

    def mean(self, weights: Tensor | None = None) -> Tensor:
        """``[N, O]``: ``sum_q weights p``, by default with the rule's own weights."""
        return self.spread((self.weights if weights is None else weights)[None])[0]

    def spread(self, weights: Tensor) -> Tensor:
        """``[F, N, O]``: ``sum_q weights[f, n, q] p[n, o, q]``."""
        return (weights.transpose(0, 1) @ self.table.mT).transpose(0, 1)

    def average(self, weights: Tensor, factors: Tensor) -> Tensor:
        """``[N, G, O]``: ``sum_q weights[n, q] factors[g, q] p[n, o, q]``. Factors may be ``[G, N, Q]`` too."""
        if factors.dim() == 3:
            return (self.table * weights[:, None] @ factors.permute(1, 2, 0)).mT
        if len(factors) <= self.available.shape[1]:
            return (weights[:, None] * factors) @ self.table.mT
        return ((self.table * weights[:, None]) @ factors.T).mT

    def second(self, weights: Tensor, factors: Tensor) -> Tensor:
        """``[N, G, O, O]``: ``sum_q weights[n, q] factors[g, q] p[n, o, q] p[n, m, q]``."""
        scaled = (weights[:, None] * factors)[:, :, None] * self.table[:, None]
        return (scaled.flatten(1, 2) @ self.table.mT).unflatten(1, (len(factors), -1))

    def by_node(self, weights: Tensor) -> Tensor:
        """``[F, Q, O]``: ``sum_n weights[f, n, q] p[n, o, q]``."""
        return torch.einsum("fnq,noq->fqo", weights, self.table)

    def product_total(self, weights: Tensor, features: Tensor) -> Tensor:
        """``[F, O]``: ``by_node`` of ``project``, summed over nodes."""
        return self.by_node(self.project(features, weights)).sum(1)

    def second_total(self, weights: Tensor, factors: Tensor) -> Tensor:
        """``[G, O, O]``: ``second`` summed over rows."""
        table = self.table.transpose(0, 1).flatten(1)
        return torch.stack([(table * (weights * factor).flatten()) @ table.T for factor in factors])

    def project(self, features: Tensor, scale: Tensor | None = None) -> Tensor:
        """``[F, N, Q]``: ``scale[n, q] sum_o features[f, n, o] p[n, o, q]``."""
        projected = (features.transpose(0, 1) @ self.table).transpose(0, 1)
        return projected if scale is None else projected * scale


class FactoredKernel(Kernel):
    """The kernel for ``u[n, o, (s, q)] = consumer[n, s, o] + node[q, o]``, so that ``exp(u) = A B``.

    Args:
        consumer: ``[N, S, O]``, with ``S`` nodes for coefficients on variables.
        node: ``[Q, O]``, spanning at most ``LARGEST_FACTORED_RANGE``.
        available: ``[N, O]``.
        weights: ``[N, S * Q]`` or ``[1, S * Q]``.
    """

    def __init__(self, consumer: Tensor, node: Tensor, available: Tensor, weights: Tensor) -> None:
        self.available = available
        self.weights = weights
        self._consumer = consumer
        self._node = node
        masked = torch.where(available[:, None], consumer, -torch.inf)
        self._consumer_peak = masked.detach().amax(2, keepdim=True)
        self._node_peak = node.detach().amax(1, keepdim=True)
        self._log_a = masked - self._consumer_peak
        self._a = self._log_a.exp()
        self._b = (node - self._node_peak).exp()
        self._inverse = (self._a @ self._b.T).reciprocal_()

    @cached_property
    def table(self) -> Tensor:
        return (self._a.mT[..., None] * self._b.T[:, None] * self._inverse[:, None]).flatten(2)

    def restricted(self, available: Tensor) -> Kernel:
        return FactoredKernel(self._consumer, self._node, available, self.weights)

    def chosen(self, option: Tensor) -> Tensor:
        numerator = self._b.T.contiguous().index_select(0, option)[:, None] * self._log_a_of(option).exp()
        return _times(numerator, self._inverse).flatten(1)

    def log_sum(self) -> Tensor:
        return (self._consumer_peak + self._node_peak.T - self._inverse.log()).flatten(1)

    def log_probabilities(self) -> Tensor:
        finite = self._log_a.masked_fill(~self.available[:, None], 0.0)
        total = finite + (self._over_denominator(self.weights) @ self._b).log()
        return total.logsumexp(1).masked_fill(~self.available, -torch.inf)

    def log_chosen(self, option: Tensor) -> Tensor:
        return (self._log_a_of(option) + (self._b.T[option][:, None] * self._inverse).log()).flatten(1)

    def condition(self, option: Tensor) -> tuple[Tensor, Tensor]:
        log_a = self._log_a_of(option)
        peak = log_a.detach().amax(1, keepdim=True)
        joint = _times(self._over_denominator(self.weights), self._b.T.contiguous().index_select(0, option)[:, None])
        if log_a.shape[1] > 1:
            joint = _times(joint, (log_a - peak).exp())
            shift = peak
        else:
            shift = log_a
        joint = joint.flatten(1)
        total = joint.sum(1, keepdim=True)
        return total.log()[:, 0] + shift[:, 0, 0], _times(joint, total.reciprocal())

    def spread(self, weights: Tensor) -> Tensor:
        sums = (weights.unflatten(2, self._inverse.shape[1:]) * self._inverse).contiguous() @ self._b
        return _dot(sums.movedim(2, 0), self._a.transpose(0, 1)[:, None])

    def average(self, weights: Tensor, factors: Tensor) -> Tensor:
        sums = self._contract(self._over_denominator(weights), factors, self._b)
        return _dot(sums, self._a.transpose(0, 1)[:, :, None])

    def second(self, weights: Tensor, factors: Tensor) -> Tensor:
        nodes, options = self._b.shape
        if options > min(nodes, _FEW_OPTIONS):
            return super().second(weights, factors)
        pairs = (self._b[:, :, None] * self._b[:, None]).flatten(1)
        sums = self._contract(_times(self._over_denominator(weights), self._inverse), factors, pairs)
        a = self._a.transpose(0, 1)
        outer = (a[..., None] * a[:, :, None]).flatten(2)
        return _dot(sums, outer[:, :, None]).unflatten(2, (options, options))

    def by_node(self, weights: Tensor) -> Tensor:
        scaled = (weights.unflatten(2, self._inverse.shape[1:]) * self._inverse).permute(2, 0, 3, 1)
        sums = torch.stack([rows @ a for rows, a in zip(scaled, self._a.transpose(0, 1), strict=True)], 1)
        return (sums * self._b).flatten(1, 2)

    def product_total(self, weights: Tensor, features: Tensor) -> Tensor:
        scaled = _times(self._over_denominator(weights), self._inverse)
        sums = (_times((feature[:, None] * self._a) @ self._b.T, scaled) @ self._b for feature in features)
        return torch.stack([_times(each, self._a).sum((0, 1)) for each in sums])

    def second_total(self, weights: Tensor, factors: Tensor) -> Tensor:
        a = self._a.transpose(0, 1)
        b = self._b
        scaled = (_times(self._over_denominator(weights), self._inverse)).permute(1, 2, 0)
        pairs = zip(scaled, a.mT.contiguous(), strict=True)
        if len(b) < b.shape[1]:  # Expand over the shorter of nodes and options.
            sums = torch.stack([((rows[:, None] * block) @ block.T).flatten(1) for rows, block in pairs])
        else:
            sums = torch.stack([rows @ (block[:, None] * block).flatten(0, 1).T for rows, block in pairs])
        return (factors @ (sums * (b[:, :, None] * b[:, None]).flatten(1)).flatten(0, 1)).unflatten(1, (b.shape[1], -1))

    def project(self, features: Tensor, scale: Tensor | None = None) -> Tensor:
        sums = (features[:, :, None] * self._a).contiguous() @ self._b.T
        factor = self._inverse if scale is None else self._over_denominator(scale)
        return _times(sums, factor).flatten(2)

    def _log_a_of(self, option: Tensor) -> Tensor:
        return self._log_a.gather(2, option[:, None, None].expand(-1, self._log_a.shape[1], 1))

    def _over_denominator(self, weights: Tensor) -> Tensor:
        return weights.unflatten(1, self._inverse.shape[1:]) * self._inverse

    @staticmethod
    def _contract(weights: Tensor, factors: Tensor, columns: Tensor) -> Tensor:
        """``[S, N, G, C]``: ``sum_q weights[n, s, q] factors[g, (s, q)] columns[q, c]``."""
        right = factors.T.unflatten(0, weights.shape[1:])[..., None] * columns[:, None]
        if len(right) == 1:
            return (weights[:, 0] @ right[0].flatten(1)).unflatten(1, right.shape[2:])[None]
        return (weights.transpose(0, 1) @ right.flatten(2)).unflatten(2, right.shape[2:])


def _times(fresh: Tensor, other: Tensor) -> Tensor:
    """The product, written over ``fresh`` unless autograd needs it."""
    return fresh * other if fresh.requires_grad or other.requires_grad else fresh.mul_(other)


def _dot(fresh: Tensor, other: Tensor) -> Tensor:
    """The product summed over the first axis, in one pass over ``fresh`` if that axis is short."""
    if len(fresh) > 1 and (len(fresh) > _SHORT_AXIS or fresh.requires_grad or other.requires_grad):
        return _times(fresh, other).sum(0)
    total = _times(fresh[0], other[0])
    for left, right in zip(fresh[1:], other[1:], strict=True):
        total.addcmul_(left, right)
    return total
