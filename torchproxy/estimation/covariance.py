"""Standard errors of parameters: the inverse curvature, or a sandwich for clustered or weighted data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.bounds import rho_at_bounds
from torchproxy.estimation.checks import flat_directions, involved
from torchproxy.estimation.optimize.newton import Vector
from torchproxy.models.composite import Composite
from torchproxy.models.integration.selector import RuleSelector, collapsed_tastes

_CURVED = 1e-10


def cluster_sums(values: Tensor, clusters: Tensor) -> Tensor:
    """Centred ``[clusters, ...]`` sums, scaled so that their squares add up to the variance of the total."""
    count = int(clusters.max()) + 1
    if count < 2:
        raise IdentificationError("There is one cluster, and clustered standard errors need many.")
    sums = values.new_zeros(count, *values.shape[1:]).index_add_(0, clusters, values)
    return (sums - sums.mean(0)) * (count / (count - 1)) ** 0.5


def require_identified(information: Vector, names: Sequence[str], boundary: NDArray[np.bool_]) -> None:
    """Refuse a flat direction, unless it lies among the ``boundary`` parameters of a collapsed variance."""
    flat = flat_directions(information[np.ix_(~boundary, ~boundary)])
    if flat.size:
        raise IdentificationError(
            f"The objective is flat in {listing(involved(flat, np.array(names)[~boundary].tolist()))}, so the data "
            "cannot determine them. Random coefficients need prices or choice sets that vary. Try fewer random "
            "coefficients or a lower rank. A panel also needs more people than parameters."
        )


def inverse_curvature(curvature: Vector, transform: Vector) -> Vector:
    """The inverse for the free parameters, from the curvature in the optimiser's coordinates.

    A collapsed Cholesky factor can rotate freely, and that direction is left out.
    """
    values, vectors = np.linalg.eigh(curvature)
    curved = values > _CURVED * values.max()
    directions = transform @ vectors[:, curved]
    return (directions / values[curved]) @ directions.T


def collapsed_parameters(
    selector: RuleSelector, composite: Composite, proxies: pd.DataFrame, parameters: Sequence[str]
) -> tuple[tuple[str, ...], NDArray[np.bool_]]:
    """The names of the collapsed tastes, and which parameters are on a boundary, as their scales and a rho may be."""
    spec = selector.specification
    outer, inner = collapsed_tastes(selector, composite)
    collapsed = []
    boundary = set(rho_at_bounds(spec, composite))
    for names, covariance, flat in (
        (list(spec.random), spec.random_covariance, outer),
        ([str(name) for name in proxies.columns], spec.covariance, inner),
    ):
        if covariance == "diagonal" or flat.all():
            collapsed += [name for name, is_flat in zip(names, flat, strict=True) if is_flat]
        elif flat.any():
            collapsed.append(f"a combination of {listing(names)}")
        boundary |= {f"sd.{name}" for name, is_flat in zip(names, flat, strict=True) if is_flat}
        boundary |= {f"chol.{first}.{second}" for first in names for second in names if flat.any()}
    return tuple(collapsed), np.array([name in boundary for name in parameters], dtype=bool)
