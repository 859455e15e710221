"""The mixed logit on shelves, in plain torch. Its cost is entries times nodes, and autograd gives its derivatives.

With ``exp(u[e, q]) = a[e] B[option[e], q]``, a situation's denominators are a weighted sum of a few rows of ``B``,
which is what ``embedding_bag`` computes. No tensor then has a row for each entry and a column for each node.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad
from torch.utils.checkpoint import checkpoint

from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.chunks import chunk_budget

_CHUNK_MULTIPLE = 12
"""Chunks are larger than the dense kernel's, because each builds its own ``B`` and the gradient of that."""

_ENTRIES_PER_OPTION = 4

_CHUNKS_IN_GRAPH = 16
"""With more chunks than this, the backward pass computes each again, where it would otherwise keep them all."""

_SAFE_RANGE = 0.45
"""The part of the precision's exponent range that ``B`` may reach on either side, so that its ratios stay finite."""


class SparseKernel:
    """One chunk of a system. The work at each node is in the nodes' ``precision``, and the rest in float64.

    Args:
        shift: ``[E]``, added to each entry's utility, for derivatives in that.
    """

    def __init__(self, system: ChoiceSystem, shift: Tensor | None = None) -> None:
        self._system = system
        self._batch = system.batch
        self._shelves = system.batch.shelves
        self._weights = system.nodes.weights.to(system.nodes.precision)
        utility = self._mean_utility() if shift is None else self._mean_utility() + shift
        # Only differences matter, and measuring from the best entry keeps exp from overflowing.
        self._best = self._shelves.largest(utility)
        self._utility = (utility - self._best.index_select(0, self._shelves.row)).to(self._weights.dtype)

    def log_likelihood(self) -> Tensor:
        """``[P]``: the log-probability of all of each person's choices."""
        batch = self._batch
        chosen = self._shelves.entry_of(self._batch.chosen)
        if self._factor is None:
            utility, log_sum = self._by_entry
            joint = batch.sum_by_person(utility.index_select(0, chosen) - log_sum)
            constant = 0.0
        else:
            # The numerators are linear in the tastes, so a person's are summed before they meet the nodes.
            loadings = batch.sum_by_person(self._loadings.index_select(0, self._option[chosen]))
            joint = loadings @ self._tastes - batch.sum_by_person(self._denominators.log())
            constant = batch.sum_by_person(self._utility[chosen].double())  # type: ignore[assignment]
        return (joint + self._weights.log()).logsumexp(1).double() + constant

    def log_sum(self) -> Tensor:
        """``[N, Q]``: the log of the denominator."""
        relative = self._by_entry[1] if self._factor is None else self._denominators.log()
        return relative + self._best[:, None] + self._uncentred.detach().mean(0) @ self._tastes.double()

    def _mean_utility(self) -> Tensor:
        """``[E]``: the utility that is the same at all nodes."""
        batch = self._batch
        shelves = self._shelves
        composite = self._system.composite
        outside = (0, int(batch.outside_option))
        cell = shelves.option
        if len(composite.effects) > 1:
            cell = cell + batch.market[shelves.row] * shelves.n_options
        utility = pad(composite.effects, outside).flatten().index_select(0, cell)
        coefficients = self._system.fixed_coefficients()
        if len(coefficients) == 1:
            utility = utility + shelves.variables @ coefficients[0]
        else:
            utility = utility + (shelves.variables * coefficients.index_select(0, shelves.row)).sum(1)
        if len(composite.slopes):
            slopes = pad(composite.slopes, outside).T.index_select(0, shelves.option)
            utility = utility + (batch.demographics[shelves.row, : slopes.shape[1]] * slopes).sum(1)
        return utility

    @cached_property
    def _present(self) -> tuple[Tensor | slice, Tensor]:
        """The options that get a row of ``B``, and each entry's row. A small chunk leaves out those that it lacks."""
        option = self._shelves.option
        return option.unique(return_inverse=True) if len(option) < self._shelves.n_options else (slice(None), option)

    @property
    def _option(self) -> Tensor:
        return self._present[1]

    @cached_property
    def _uncentred(self) -> Tensor:
        return pad(self._system.composite.loadings, (0, 0, 0, int(self._batch.outside_option)))[self._present[0]]

    @cached_property
    def _loadings(self) -> Tensor:
        """Less their mean, which moves no probability and keeps ``B`` near one."""
        return (self._uncentred - self._uncentred.detach().mean(0)).to(self._weights.dtype)

    @property
    def _tastes(self) -> Tensor:
        """``[r, Q]``."""
        return self._system.nodes.points[:, len(self._system.specification.random) :].T.to(self._weights.dtype)

    @cached_property
    def _factor(self) -> Tensor | None:
        """``B``, or None if utility does not factor, or ``B`` would overflow."""
        if self._system.specification.random:
            return None
        by_node = self._loadings @ self._tastes
        safe = -_SAFE_RANGE * math.log(torch.finfo(by_node.dtype).tiny)
        bound = self._loadings.detach().norm(dim=1).max() * self._tastes.norm(dim=0).max()  # It spares a pass over B.
        return by_node.exp_() if bound < safe or by_node.detach().abs().max() < safe else None

    @cached_property
    def _denominators(self) -> Tensor:
        """``[N, Q]``."""
        assert self._factor is not None
        return embedding_bag(
            self._option, self._factor, self._shelves.starts, mode="sum", per_sample_weights=self._utility.exp()
        )

    @cached_property
    def _by_entry(self) -> tuple[Tensor, Tensor]:
        """``[E, Q]`` utilities and ``[N, Q]`` log sums, for random coefficients on variables and for extreme tastes."""
        system = self._system
        shelves = self._shelves
        dtype = self._weights.dtype
        spec = system.specification
        coefficients = system.random_coefficients(system.nodes.points[:, : len(spec.random)]).T
        varying = shelves.variables[:, spec.random_columns]
        features = torch.cat([self._utility[:, None], varying.to(dtype), self._loadings[self._option]], 1)
        utility = features @ torch.cat([torch.ones_like(self._weights)[None], coefficients.to(dtype), self._tastes])
        peak = shelves.largest(utility)
        return utility, shelves.sum((utility - peak.index_select(0, shelves.row)).exp_()).log() + peak


class SparseShares:
    """Choice probabilities on one chunk, as the derivatives of the log sum. They need no ``[E, Q]`` tensor either."""

    @torch.enable_grad()
    def __init__(self, system: ChoiceSystem) -> None:
        self._weights = system.nodes.weights
        self._shift = self._weights.new_zeros(len(system.batch.shelves), requires_grad=True)
        self._log_sum = SparseKernel(system, self._shift).log_sum()

    def log_sum(self) -> Tensor:
        return self._log_sum.detach()

    def mean(self, weights: Tensor | None = None) -> Tensor:
        """``[E]``: ``sum_q weights[n, q] p[e, q]``, by default with the rule's own weights."""
        weights = (self._weights if weights is None else weights).expand_as(self._log_sum)
        return torch.autograd.grad(self._log_sum, self._shift, weights, retain_graph=True)[0]


def chunk_rows(system: ChoiceSystem) -> int:
    """How many situations to take at a time."""
    batch = system.batch
    shelf = len(batch.shelves) / len(batch) if batch.sparse else batch.n_options
    budget = _CHUNK_MULTIPLE * chunk_budget(batch.chosen.device)
    if system.specification.random:
        return max(int(budget / (len(system.nodes) * shelf)), 1)
    # With fewer rows than a few for each product, building B would cost more than using it.
    return max(int(budget / max(len(system.nodes), shelf)), int(_ENTRIES_PER_OPTION * batch.n_options / shelf), 1)


def sparse_chunks(system: ChoiceSystem) -> Iterator[ChoiceSystem]:
    size = chunk_rows(system)
    return iter([system]) if size >= len(system.batch) else system.split(size)


def sparse_log_likelihood(system: ChoiceSystem) -> Tensor:
    """``[P]``, in bounded memory."""

    def compute(part: ChoiceSystem) -> Tensor:
        return SparseKernel(part).log_likelihood()

    if torch.is_grad_enabled() and len(system.batch) > _CHUNKS_IN_GRAPH * chunk_rows(system):
        return torch.cat([checkpoint(compute, part, use_reentrant=False) for part in sparse_chunks(system)])
    return torch.cat([compute(part) for part in sparse_chunks(system)])
