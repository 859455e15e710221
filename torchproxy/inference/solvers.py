"""Solve ``(H + R) x = b``, directly or by conjugate gradients. ``R`` is diagonal, and zero in the paper."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchproxy.errors import NumericalError
from torchproxy.inference.rows import Rows
from torchproxy.limits import LIMITS
from torchproxy.progress import tracked

_TOLERANCE = 1e-3
_ROUGH_TOLERANCE = 0.03
"""On the length of the preconditioned residual, relative to the first."""

_SKETCH = 32
_MOST_STEPS = 2000
_USUAL_STEPS = 40
_USUAL_COLUMNS = 16
"""A fit is seldom asked one question, so a factor is weighed against at least this many solves."""


class Solver(ABC):
    """
    Attributes:
        ridge: The diagonal of ``R``, or None.
    """

    ridge: Tensor | None = None

    @abstractmethod
    def solve(self, right: Tensor, rough: int = 0) -> Tensor:
        """``[size, V]``. The last ``rough`` columns need only a digit or two."""

    @abstractmethod
    def whitening(self) -> Tensor:
        """``[size, columns]``: directions in which scores have about equal variances."""


class Whitened(Solver):
    """Without a ridge. ``basis`` has the identified directions, scaled so that the information is the identity."""

    def __init__(self, basis: Tensor) -> None:
        self.basis = basis

    def solve(self, right: Tensor, rough: int = 0) -> Tensor:
        return self.basis @ (self.basis.T @ right)

    def whitening(self) -> Tensor:
        return self.basis


class Ridged(Solver):
    """For ``H = rows' rows``. It forms and factorises the matrix if that is cheaper than iterating."""

    ridge: Tensor

    def __init__(self, rows: Rows, ridge: Tensor) -> None:
        self._rows = rows
        self.ridge = ridge

    def solve(self, right: Tensor, rough: int = 0) -> Tensor:
        if "_factor" in vars(self) or self._should_factorise(right.shape[1]):
            return torch.cholesky_solve(right, self._factor)
        solution = torch.zeros_like(right)
        tolerance = right.new_tensor([_TOLERANCE] * (right.shape[1] - rough) + [_ROUGH_TOLERANCE] * rough)
        for _ in tracked("solving", self._conjugate_gradients(right, tolerance, solution), 100, lambda gained: gained):
            pass
        return solution

    def whitening(self) -> Tensor:
        sketch = torch.randn(self._rows.width, _SKETCH, generator=torch.Generator().manual_seed(2))
        return sketch / self.diagonal.sqrt()[:, None]

    @cached_property
    def diagonal(self) -> Tensor:
        return self._rows.column_squares() + self.ridge

    def _should_factorise(self, columns: int) -> bool:
        size = self._rows.width
        by_steps = max(columns, _USUAL_COLUMNS) * _USUAL_STEPS * 2 * self._rows.work
        return size <= LIMITS["parameters in a covariance matrix"] and self._rows.gram_work + size**3 / 3 < by_steps

    @cached_property
    def _factor(self) -> Tensor:
        matrix = self._rows.gram()
        matrix.diagonal().add_(self.ridge)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if failed:
            raise NumericalError("The correction's information is not positive definite. Try a lower rank.")
        return factor

    def _conjugate_gradients(self, right: Tensor, tolerance: Tensor, solution: Tensor) -> Iterator[int]:
        """Improve ``solution`` in place. Each step gives the percentage of the wanted digits that it gained."""
        residual = right.clone()
        direction = residual / self.diagonal[:, None]
        first = length = (residual * direction).sum(0)
        columns = torch.arange(right.shape[1])
        done = 0
        for _ in range(_MOST_STEPS):
            progress = (length / first[columns]).nan_to_num().sqrt().log() / tolerance[columns].log()
            gained = max(int(100 * progress.min().clamp(max=1)) - done, 0)
            done += gained
            yield gained
            if not (going := progress < 1).any():
                return
            if not going.all():
                columns, length, residual, direction = (
                    each[..., going] for each in (columns, length, residual, direction)
                )
            product = self._rows.weighted_sums(self._rows.product(direction)).addcmul_(self.ridge[:, None], direction)
            step = length / (direction * product).sum(0)
            solution.index_add_(1, columns, step * direction)
            residual.addcmul_(step, product, value=-1)
            scaled = residual / self.diagonal[:, None]
            before = length
            length = (residual * scaled).sum(0)
            direction = scaled.addcmul_(length / before, direction)
        raise NumericalError(f"The correction's equations did not settle in {_MOST_STEPS} steps. Try a lower rank.")
