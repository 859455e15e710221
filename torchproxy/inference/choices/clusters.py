"""What weights and clusters do to the variance of a sum over people."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.errors import IdentificationError
from torchproxy.estimation.covariance import cluster_sums
from torchproxy.inference.choices.demands import ChoiceDemands


def by_cluster(blocks: Iterator[Tensor], clusters: Tensor) -> Iterator[Tensor]:
    """``cluster_sums`` of a tall matrix whose columns sum to zero, block by block if each row is a cluster."""
    count = int(clusters.max()) + 1
    if count == len(clusters) > 1:
        yield from (block * math.sqrt(count / (count - 1)) for block in blocks)
    else:
        yield cluster_sums(cluster_totals(blocks, clusters), torch.arange(count))


def cluster_totals(blocks: Iterator[Tensor], clusters: Tensor) -> Tensor:
    """A row for each cluster, from a tall matrix with a row for each person."""
    count = int(clusters.max()) + 1
    sums = None
    start = 0
    for block in blocks:
        sums = block.new_zeros(count, block.shape[1]) if sums is None else sums
        sums.index_add_(0, clusters[start : start + len(block)], block)
        start += len(block)
    assert sums is not None
    return sums


def weight_effect(batch: ChoiceBatch) -> float:
    """The score's variance over its information, for independent people."""
    return float(batch.weight.square().sum() / batch.weight.sum())


def cluster_effect(demands: ChoiceDemands, scores: Iterator[Tensor]) -> float:
    """What people's resembling others in their cluster does to the mean variance of the score.

    ``scores`` are the people's, in blocks, weighted and on one scale. Only this ratio is taken from them: their own
    squares would grow with any error in the model, and so hide it.
    """
    clusters = demands.clusters
    if clusters is None or (count := int(clusters.max()) + 1) == len(clusters):
        return 1.0
    if count < 2:
        raise IdentificationError("There is one cluster, and clustered standard errors need many.")
    rows = torch.cat(list(scores))
    return float(cluster_sums(rows, clusters).square().sum() / (rows.var(0).sum() * len(rows)))
