"""Solve ``(rows' rows + diag(ridge)) x = b`` for a tall sparse matrix, by whichever way is cheaper."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchproxy.errors import NumericalError
from torchproxy.limits import LIMITS
from torchproxy.progress import advance

_TOLERANCE = 1e-5
"""On the squared preconditioned residual, relative to the first."""

_MOST_STEPS = 2000
_SPARSE_COST = 1000
"""What all the steps for one right-hand side cost for each stored number, in dense multiplications."""

_BLOCK = 2**24


class RidgeSystem:
    """A ridge of infinity holds an entry at zero."""

    def __init__(self, rows: sparse.csr_array, ridge: Tensor) -> None:
        self._rows = rows
        self._free = ridge.isfinite()
        self._ridge = torch.where(self._free, ridge, 1.0)
        self.diagonal = torch.from_numpy(np.bincount(rows.indices, rows.data**2, rows.shape[1])) + self._ridge
        self._factor: Tensor | None = None

    def solve(self, right: Tensor) -> Tensor:
        """``[entries, V]``."""
        right = right * self._free[:, None]
        height, size = self._rows.shape
        by_steps = right.shape[1] * self._rows.nnz * _SPARSE_COST
        by_factor = size**2 * (height + size / 3)
        if self._factor is None and by_factor < by_steps and size <= LIMITS["parameters in a covariance matrix"]:
            self._factor = self._factorise()
        return self._conjugate_gradients(right) if self._factor is None else torch.cholesky_solve(right, self._factor)

    def _factorise(self) -> Tensor:
        height, size = self._rows.shape
        matrix = self._ridge.diag()
        step = max(_BLOCK // size, 1)
        for start in range(0, height, step):
            advance()
            block = torch.from_numpy(self._rows[start : start + step].toarray()).double()
            matrix.addmm_(block.T, block)
        return torch.linalg.cholesky(matrix)

    def _conjugate_gradients(self, right: Tensor) -> Tensor:
        solution = torch.zeros_like(right)
        residual = right.clone()
        direction = residual / self.diagonal[:, None]
        first = length = (residual * direction).sum(0)
        for _ in range(_MOST_STEPS):
            if (length <= _TOLERANCE * first).all():
                return solution
            advance()
            product = self._rows.T @ (self._rows @ direction.numpy().astype(self._rows.dtype))
            product = torch.from_numpy(product) + self._ridge[:, None] * direction
            step = (length / (direction * product).sum(0)).nan_to_num()
            solution += step * direction
            residual -= step * product
            scaled = residual / self.diagonal[:, None]
            before = length
            length = (residual * scaled).sum(0)
            direction = scaled + (length / before).nan_to_num() * direction
        raise NumericalError(f"The correction's equations did not settle in {_MOST_STEPS} steps. Try a lower rank.")
