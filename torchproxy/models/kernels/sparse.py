"""The mixed logit on listed choice sets, by autograd. Its cost is entries times nodes.

With ``exp(u[e, q]) = a[e] B[option[e], q]``, a situation's denominators are a weighted sum of a few rows of ``B``,
which is what ``embedding_bag`` computes, or a matrix product where sets hold most of the products. No tensor then has a
row for each entry and a column for each node.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad
from torch.utils.checkpoint import checkpoint

from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.chunks import chunk_budget

_CHUNK_MULTIPLE = 12
"""Chunks are larger than the dense kernel's, because each builds its own ``B`` and the gradient of that."""

_ENTRIES_PER_OPTION = 4

_FULL = 0.5
"""With this share of the options in each set, a matrix product is faster than a lookup."""

_CHUNKS_IN_GRAPH = 16

_SAFE_RANGE = 0.45
"""The part of the precision's exponent range that ``B`` may reach on either side, so that its ratios stay finite."""


def mean_utility(system: ChoiceSystem) -> Tensor:
    """``[E]``: the utility that is the same at all nodes."""
    batch = system.batch
    choice_sets = batch.choice_sets
    composite = system.composite
    outside = (0, int(batch.outside_option))
    cell = choice_sets.option
    if len(composite.effects) > 1:
        cell = cell + batch.market[choice_sets.row] * choice_sets.n_options
    utility = pad(composite.effects, outside).flatten().index_select(0, cell)
    coefficients = system.fixed_coefficients()
    if len(coefficients) == 1:
        utility = utility + choice_sets.variables @ coefficients[0]
    else:
        utility = utility + (choice_sets.variables * coefficients.index_select(0, choice_sets.row)).sum(1)
    if len(composite.slopes):
        slopes = pad(composite.slopes, outside).T.index_select(0, choice_sets.option)
        utility = utility + (batch.demographics[choice_sets.row, : slopes.shape[1]] * slopes).sum(1)
    return utility


class SparseKernel:
    """One chunk of a system. The work at each node is in the nodes' ``precision``, and the rest in float64.

    Args:
        shift: ``[E]``, added to each entry's utility, for derivatives in that.
    """

    def __init__(self, system: ChoiceSystem, shift: Tensor | None = None) -> None:
        system.specification.require_logit("The sparse kernel")
        self._system = system
        self._batch = system.batch
        self._choice_sets = system.batch.choice_sets
        self._weights = system.nodes.weights.to(system.nodes.precision)
        utility = mean_utility(system) if shift is None else mean_utility(system) + shift
        # Only differences matter, and measuring from the best entry keeps exp from overflowing.
        self._best = self._choice_sets.largest(utility)
        self._utility = (utility - self._best.index_select(0, self._choice_sets.row)).to(self._weights.dtype)

    def log_likelihood(self) -> Tensor:
        """``[P]``: the log-probability of all of each person's choices."""
        batch = self._batch
        chosen = self._choice_sets.entry_of(self._batch.chosen)
        if self._denominators is None:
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
        relative = self._by_entry[1] if self._denominators is None else self._denominators.log()
        return relative + self._best[:, None] + self._uncentred.detach().mean(0) @ self._tastes.double()

    @cached_property
    def _present(self) -> tuple[Tensor | slice, Tensor]:
        """The options that get a row of ``B``, and each entry's row. A small chunk leaves out those that it lacks."""
        option = self._choice_sets.option
        return (
            option.unique(return_inverse=True) if len(option) < self._choice_sets.n_options else (slice(None), option)
        )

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

    @cached_property
    def _tastes(self) -> Tensor:
        """``[r, Q]``."""
        return self._system.nodes.points[:, len(self._system.specification.random) :].T.to(self._weights.dtype)

    def _factor(self, loadings: Tensor) -> Tensor:
        """Rows of ``B``. They are NaN if they could overflow."""
        by_node = loadings @ self._tastes
        safe = -_SAFE_RANGE * math.log(torch.finfo(by_node.dtype).tiny)
        bound = loadings.detach().norm(dim=1).max() * self._tastes.norm(dim=0).max()  # It spares a pass over B.
        fits = bound < safe or max(map(abs, torch.aminmax(by_node.detach()))) < safe
        return by_node.exp_() if fits else by_node * torch.nan

    @cached_property
    def _denominators(self) -> Tensor | None:
        """``[N, Q]``, or None if utility does not factor, or ``B`` would overflow."""
        if self._system.specification.random:
            return None
        choice_sets = self._choice_sets
        loadings = self._loadings
        weights = self._utility.exp()
        if len(choice_sets) < _FULL * len(choice_sets.sizes) * len(loadings):
            factor = self._factor(loadings)
            sums = embedding_bag(self._option, factor, choice_sets.starts, mode="sum", per_sample_weights=weights)
        else:
            grid = weights.new_zeros(len(loadings), len(choice_sets.sizes)).index_put(
                (self._option, choice_sets.row), weights
            )
            size = max(chunk_budget(grid.device) // len(self._weights), 1)
            blocks = list(zip(grid.split(size), loadings.split(size), strict=True))
            block_sum = bounded(lambda by_option, rows: by_option.T @ self._factor(rows), len(blocks))
            sums = reduce(torch.add, (block_sum(*block) for block in blocks))
        return None if sums[0, 0].isnan() else sums

    @cached_property
    def _by_entry(self) -> tuple[Tensor, Tensor]:
        """``[E, Q]`` utilities and ``[N, Q]`` log sums, for random coefficients on variables and for extreme tastes."""
        system = self._system
        choice_sets = self._choice_sets
        dtype = self._weights.dtype
        spec = system.specification
        coefficients = system.random_coefficients(system.nodes.points[:, : len(spec.random)]).T
        varying = choice_sets.variables[:, spec.random_columns]
        features = torch.cat([self._utility[:, None], varying.to(dtype), self._loadings[self._option]], 1)
        utility = features @ torch.cat([torch.ones_like(self._weights)[None], coefficients.to(dtype), self._tastes])
        peak = choice_sets.largest(utility)
        return utility, choice_sets.sum((utility - peak.index_select(0, choice_sets.row)).exp_()).log() + peak


class SparseShares:
    """Choice probabilities on one chunk, as the derivatives of the log sum. They need no ``[E, Q]`` tensor either."""

    @torch.enable_grad()
    def __init__(self, system: ChoiceSystem) -> None:
        self._weights = system.nodes.weights
        self._shift = self._weights.new_zeros(len(system.batch.choice_sets), requires_grad=True)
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
    mean_size = int(batch.set_sizes.sum()) / len(batch) if batch.sparse else batch.n_options
    budget = _CHUNK_MULTIPLE * chunk_budget(batch.chosen.device)
    if system.specification.random:
        return max(int(budget / (len(system.nodes) * mean_size)), 1)
    # With fewer rows than a few for each product, building B would cost more than using it.
    return max(
        int(budget / max(len(system.nodes), mean_size)), int(_ENTRIES_PER_OPTION * batch.n_options / mean_size), 1
    )


def sparse_chunks(system: ChoiceSystem) -> Iterator[ChoiceSystem]:
    size = chunk_rows(system)
    return iter([system]) if size >= len(system.batch) else system.split(size)


def bounded(function: Callable[..., Tensor], calls: int) -> Callable[..., Tensor]:
    """For so many calls. If they are many, the backward pass makes each again, and so keeps none of their graphs."""
    many = torch.is_grad_enabled() and calls > _CHUNKS_IN_GRAPH
    return partial(checkpoint, function, use_reentrant=False) if many else function


def by_chunk(system: ChoiceSystem, compute: Callable[[SparseKernel], Tensor]) -> Tensor:
    """The results for all chunks, in bounded memory."""
    on_part = bounded(lambda part: compute(SparseKernel(part)), math.ceil(len(system.batch) / chunk_rows(system)))
    return torch.cat([on_part(part) for part in sparse_chunks(system)])


def sparse_log_likelihood(system: ChoiceSystem) -> Tensor:
    """``[P]``."""
    return by_chunk(system, SparseKernel.log_likelihood)
