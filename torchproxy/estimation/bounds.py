"""The range of rho, for an optimiser and for a user's values."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchproxy.errors import InputError
from torchproxy.estimation.optimize.newton import Vector
from torchproxy.models.composite import Composite
from torchproxy.models.nests import LARGEST_RHO, is_at_bound
from torchproxy.models.specification import Specification


def rho_bounds(composite: Composite, basis: Tensor, transform: Vector) -> tuple[Vector, Vector] | None:
    """On the coordinates of ``basis @ transform``, in which each rho has one of its own."""
    if not len(composite.rho):
        return None
    units = (basis[composite.positions().rho].numpy() @ transform).max(0)
    return np.where(units > 0, 0.0, -np.inf), np.divide(
        LARGEST_RHO, units, np.full_like(units, np.inf), where=units > 0
    )


def rho_at_bounds(spec: Specification, composite: Composite) -> dict[str, float]:
    """Those that were estimated."""
    pairs = zip(() if spec.nests is None else spec.nests.names, composite.rho.tolist(), strict=True)
    return {name: value for name, value in pairs if is_at_bound(value) and name not in spec.held}


def check_start(spec: Specification, start: Mapping[str, float] | None) -> None:
    if spec.nests is None or start is None:
        return
    for name in spec.nests.names:
        if name in start and name not in spec.held and not -1e-9 <= start[name] <= LARGEST_RHO + 1e-9:
            raise InputError(f"{name} is estimated between 0 and {LARGEST_RHO}, so it cannot start at {start[name]}.")
