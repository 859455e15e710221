"""Standard errors of parameters: the inverse curvature, or a sandwich for clustered or weighted data."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.checks import involved
from torchproxy.estimation.newton import Vector


def cluster_sums(values: Tensor, clusters: Tensor) -> Tensor:
    """Centred ``[clusters, ...]`` sums, scaled so that their squares add up to the variance of the total."""
    count = int(clusters.max()) + 1
    if count < 2:
        raise IdentificationError("There is one cluster, and clustered standard errors need many.")
    sums = values.new_zeros(count, *values.shape[1:]).index_add_(0, clusters, values)
    return (sums - sums.mean(0)) * (count / (count - 1)) ** 0.5


def inverse_curvature(
    curvature: Vector, transform: Vector, names: Sequence[str], boundary: NDArray[np.bool_]
) -> Vector:
    """The inverse in terms of the free parameters, from the curvature in the optimiser's coordinates.

    A flat direction is an error, unless it lies among the ``boundary`` parameters of a collapsed variance.
    """
    values, vectors = np.linalg.eigh(curvature)
    directions = transform @ vectors
    scaled = directions / np.linalg.norm(transform, axis=1)[:, None]
    inside = np.linalg.norm(scaled[~boundary], axis=0) > 0.02 * np.linalg.norm(scaled, axis=0)
    flat = values < 1e-9 * values.max()
    if (flat & inside).any():
        raise IdentificationError(
            f"The likelihood is flat in {listing(involved(scaled[:, flat & inside], names))}, so the data cannot "
            "determine them. Random coefficients need prices or choice sets that vary between consumers. "
            "Try fewer random coefficients or a lower rank."
        )
    return (directions[:, ~flat] / values[~flat]) @ directions[:, ~flat].T
