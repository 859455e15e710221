"""The correction for individual choices: Case 2 of Christensen and Compiani, and our extensions of it.

    corrected = naive + u' S,    u = (H + R)^-1 k

``k`` is the naive estimate's gradient, ``S`` the sum of people's scores ``s_i``, and ``H`` the information. With
``d_i`` a person's part in the naive mean's own error, the variance is

    sum_i d_i^2 + k' H^-1 k                     in the paper, where R = 0;
    sum_c (sum_{i in c} d_i + u' s_i)^2 + u' R u    as a sandwich over clusters c.

The last term is for the error ``u' R (estimate - truth)`` that a ridge leaves, where ``R`` is that error's precision.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchproxy.estimation.leverage import Leverage
from torchproxy.inference.bias import BiasCorrection, Blocks, Clustered
from torchproxy.inference.choices.clusters import by_cluster, cluster_totals
from torchproxy.inference.rows import Rows
from torchproxy.inference.solvers import Solver, Whitened

_BLOCK_VALUES = 2**22


def debias(
    gradient: Tensor,
    deviations: Blocks,
    total: Tensor,
    scores: Rows,
    solver: Solver,
    clusters: Tensor | None,
    leverage: Leverage | None,
) -> BiasCorrection:
    """``corrected = naive + k' (H + R)^-1 S``, for ``V`` values.

    Args:
        gradient: ``[V, size]``, the paper's ``k``.
        deviations: The ``d_i``, a row for each person.
        total: ``S``.
        scores: The ``s_i``. Any rows after the people's are counted second choices.
        clusters: Each person's. None asks for the paper's variance.
        leverage: The clusters', unless they are simply many people.
    """
    solved = solver.solve(gradient.T)

    def influence() -> Iterator[Tensor]:
        mean = scores.total() @ solved / scores.height
        yield from _added((block - mean for block in scores.times(solved)), deviations())

    def covariance_factor() -> Iterator[Tensor]:
        if clusters is None:
            assert isinstance(solver, Whitened)
            yield from deviations()
            yield (gradient @ solver.basis).T
            return
        yield from by_cluster(influence(), clusters)
        if solver.ridge is not None:
            rows = max(_BLOCK_VALUES // len(gradient), 1)
            for block, ridge in zip(solved.split(rows), solver.ridge.split(rows), strict=True):
                yield block * ridge.sqrt()[:, None]

    clustered = None
    if clusters is not None and leverage is not None:
        clustered = Clustered(leverage, leverage.directions(solved.T), cluster_totals(deviations(), clusters).T)
    return BiasCorrection(total @ solved, influence, covariance_factor, clustered)


def _added(blocks: Iterator[Tensor], others: Iterator[Tensor]) -> Iterator[Tensor]:
    """The sum of two tall matrices that are cut into blocks at different rows. The second may end early."""
    other = torch.empty(0)
    for block in blocks:
        start = 0
        while start < len(block) and (len(other) or len(other := next(others, other))):
            count = min(len(block) - start, len(other))
            block[start : start + count] += other[:count]
            other = other[count:]
            start += count
        yield block
