"""The mixed logit where many choices share a choice set, and so share its denominators.

At a node with tastes ``z``, a person's log-likelihood is ``sum_t (v_t + x_t' z) - sum_t log D[set_t](z)``, where ``v``
and ``x`` are the chosen option's. The first sum is taken before it meets the nodes, and ``D`` once for each set.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.chunks import chunk_budget
from torchproxy.models.kernels.sparse import SparseKernel, bounded, by_chunk, mean_utility

_MOST_DENOMINATORS = 2**25
"""Sets times nodes that are held at a time."""


def shared_log_likelihood(system: ChoiceSystem) -> Tensor:
    """``[P]``: ``log sum_q w_q exp(sum_t (v_t + x_t' z_q) - sum_t log D_t(z_q))``."""
    size = rows_at_once(system)
    if size >= len(system.batch):
        return _log_likelihood(system)
    compute = bounded(_log_likelihood, len(system.batch) // size)
    return torch.cat([compute(part) for part in system.split(size)])


def rows_at_once(system: ChoiceSystem) -> int:
    """All of them, unless demographics make too many of them distinct."""
    batch = system.batch
    most = max(_MOST_DENOMINATORS // len(system.nodes), 1)
    return len(batch) if len(batch) <= most or len(batch.distinct().rows) <= most else most


def work_per_node(batch: ChoiceBatch) -> int:
    """About how many entries the likelihood touches at each node."""
    return int(batch.set_sizes.sum()) if batch.shared is None else len(batch.distinct().rows.choice_sets) + len(batch)


def _log_likelihood(system: ChoiceSystem) -> Tensor:
    batch = system.batch
    assert batch.shared is not None
    distinct = batch.distinct()
    log_sums = by_chunk(system.with_batch(distinct.rows), SparseKernel.log_sum)
    level = log_sums.detach().mean(1)  # Taking it out leaves numbers that single precision can hold.
    relative = (log_sums - level[:, None]).to(system.nodes.precision)
    tastes = system.tastes(system.nodes.points)[:, 1:].T
    mean, features = _utility(system, batch.chosen)
    cells, counts = (batch.person * len(level) + distinct.group).unique(return_counts=True)
    later = (batch.shared.removed >= 0).any(1).nonzero()[:, 0]

    def integrate(first: int, feature_sums: Tensor) -> Tensor:
        """For the people from ``first`` on, whose sums of features these are."""
        people = torch.arange(first, first + len(feature_sums) + 1, device=feature_sums.device)
        starts = torch.searchsorted(cells, people * len(level))
        sets = slice(int(starts[0]), int(starts[-1]))
        sums = _row_sums(relative, cells[sets] % len(level), starts[:-1] - starts[0], counts[sets].to(relative))
        joint = torch.addmm(sums, feature_sums, tastes.to(feature_sums), beta=-1)
        if len(rows := later[slice(*torch.searchsorted(batch.person[later], people[[0, -1]]).tolist())]):
            kept = _log_kept(system.rows(rows), log_sums[distinct.group[rows]], tastes)
            joint = joint.index_add(0, batch.person[rows] - first, kept.to(joint), alpha=-1)
        return joint.add_(system.log_weights.to(joint)).logsumexp(1)

    size = max(chunk_budget(level.device) // len(system.nodes), 1)
    parts = batch.sum_by_person(features).to(relative).split(size)
    values = map(bounded(integrate, len(parts)), range(0, batch.n_people, size), parts)
    return torch.cat(list(values)).double() + batch.sum_by_person(mean - level[distinct.group])


def _utility(system: ChoiceSystem, option: Tensor) -> tuple[Tensor, Tensor]:
    """Of each row's ``option``: the ``[N]`` part that is the same at all nodes, and ``[N, R + r]`` slopes in tastes."""
    alone = system.with_batch(system.batch.only(option))
    loadings = system.composite.loadings
    loadings = pad(loadings, (0, 0, 0, 1)) if system.batch.outside_option else loadings
    varying = alone.batch.choice_sets.variables[:, system.specification.random_columns]
    return mean_utility(alone), torch.cat([varying, loadings.index_select(0, option)], 1)


def _row_sums(values: Tensor, rows: Tensor, starts: Tensor, counts: Tensor) -> Tensor:
    """For each run of ``rows`` from one of ``starts``, the sum of those rows of ``values``, each ``counts`` times."""
    if len(values) == 1:
        return counts[:, None] @ values
    return embedding_bag(rows, values, starts, mode="sum", per_sample_weights=counts)


def _log_kept(system: ChoiceSystem, log_sums: Tensor, tastes: Tensor) -> Tensor:
    """``[N, Q]``: the log of the part of each denominator that is left without the removed options."""
    batch = system.batch
    assert batch.shared is not None
    kept = torch.ones_like(log_sums)
    for option in batch.shared.removed.unbind(1):
        mean, features = _utility(system, torch.where(option >= 0, option, batch.chosen))
        kept = kept - (mean[:, None] + features @ tastes - log_sums).exp() * (option >= 0)[:, None]
    # Where the removed options had nearly all of it, the difference has lost its digits, and the rest is summed anew.
    lost = (kept < torch.finfo(system.nodes.precision).eps ** (1 / 3)).any(1)
    found = kept.masked_fill(lost[:, None], 1.0).log()
    if not lost.any():
        return found
    return found.index_put((lost,), by_chunk(system.rows(lost), SparseKernel.log_sum) - log_sums[lost])
