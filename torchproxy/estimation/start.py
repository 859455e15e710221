"""Starting values for covariances, and coordinates in which a unit step moves utility by about one."""

import numpy as np
import torch

from torchproxy.estimation.optimize.newton import Vector
from torchproxy.estimation.parameter_map import scale_map
from torchproxy.models.base import DemandModel

START = 0.5
"""Each random taste starts at this standard deviation, in utility."""

SMALLEST_LOGNORMAL = 0.1
"""A lognormal coefficient starts at no less than this, in utility for a typical difference."""


def scale_start(model: DemandModel, units: Vector, proxies: Vector) -> tuple[Vector, Vector]:
    """The covariance parameters' starting values, and the map to them from the optimiser's coordinates.

    ``units`` are the random variables' typical sizes.
    """
    starts = []
    transforms = []
    for scale, root in ((model.random_scale, np.diag(units)), (model.proxy_scale, proxies / len(proxies) ** 0.5)):
        whitening = _whitening(root, full=scale.dim() == 2)
        entries = scale_map(scale).numpy()
        entries = entries[:, np.tril(np.ones(scale.shape, dtype=bool)).ravel()] if scale.dim() == 2 else entries
        starts.append(START * whitening.ravel() @ entries)
        transforms.append(entries.T @ np.kron(whitening, np.eye(len(scale))) @ entries)
    return np.concatenate(starts), block_diag(*transforms)


def block_diag(*blocks: Vector) -> Vector:
    return torch.block_diag(*map(torch.from_numpy, blocks)).numpy()


def _whitening(columns: Vector, full: bool) -> Vector:
    """A lower-triangular matrix that gives the columns unit length and, if ``full``, makes them orthogonal."""
    if not full or not columns.size:
        return np.diag(1 / np.linalg.norm(columns, axis=0))
    inverse = np.linalg.inv(np.linalg.qr(columns[:, ::-1], mode="r"))[::-1, ::-1]
    return np.tril(inverse * np.sign(inverse.diagonal()))
