"""What weights and clusters do to the variance of a sum over people."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchproxy.errors import IdentificationError
from torchproxy.estimation.covariance import cluster_sums
from torchproxy.inference.choices.demands import ChoiceDemands


def by_cluster(blocks: Iterator[Tensor], clusters: Tensor) -> Iterator[Tensor]:
    """``cluster_sums`` of a tall matrix whose columns sum to zero, block by block if each row is a cluster."""
    count = int(clusters.max()) + 1
    if count == len(clusters):
        yield from (block * math.sqrt(count / (count - 1)) for block in blocks)
        return
    sums = None
    start = 0
    for block in blocks:
        sums = block.new_zeros(count, block.shape[1]) if sums is None else sums
        sums.index_add_(0, clusters[start : start + len(block)], block)
        start += len(block)
    assert sums is not None
    yield cluster_sums(sums, torch.arange(count))


def design_effect(demands: ChoiceDemands, scores: Tensor | sparse.csr_array) -> float:
    """The mean variance of the score over what the model implies for independent people with weights of one.

    ``scores`` are the people's, weighted and on one scale. They give only the part that is due to people resembling
    others in their cluster. Their own squares would grow with any error in the model, and so hide it.
    """
    batch = demands.system.batch
    clusters = demands.clusters
    by_weights = float(batch.weight.square().sum() / batch.weight.sum())
    if clusters is None or (count := int(clusters.max()) + 1) == len(clusters):
        return by_weights
    if count < 2:
        raise IdentificationError("There is one cluster, and clustered standard errors need many.")
    rows = scores.numpy() if torch.is_tensor(scores) else scores
    sums = sparse.csr_array((np.ones(len(clusters)), (clusters.numpy(), np.arange(len(clusters))))) @ rows
    total = float((rows.sum(0) ** 2).sum())

    def variance(terms: np.ndarray | sparse.csr_array) -> float:
        size = terms.shape[0]
        return (float((terms * terms).sum()) - total / size) * size / (size - 1)

    return by_weights * variance(sums) / variance(rows)
