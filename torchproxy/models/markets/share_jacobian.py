"""How market shares respond to mean utilities, factorised once for several solves."""

import torch
from torch import Tensor

from torchproxy.models.kernels.dense import Kernel


class ShareJacobian:
    """The ``[N, J, J]`` derivatives of log shares in mean utility; the identity for what is not offered.

    Attributes:
        shares: ``[N, J]``, one for what is not offered.
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel) -> None:
        self.shares = torch.where(kernel.available[:, :-1], kernel.mean()[:, :-1], 1.0)
        second = kernel.second(kernel.weights, torch.ones_like(kernel.weights[:1]))[:, 0, :-1, :-1]
        matrix = second / -self.shares[:, None]  # The transpose, which is LAPACK's layout.
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        self._factors = torch.linalg.lu_factor_ex(matrix.mT)[:2]

    def solve(self, changes: Tensor, transposed: bool = False) -> Tensor:
        """The ``[N, J, F]`` changes in mean utility that give these changes in log shares."""
        return torch.linalg.lu_solve(*self._factors, changes, adjoint=transposed)

    def offsetting(self, by_share: Tensor) -> Tensor:
        """``[N, J, F]`` changes in mean utility that undo ``[N, O, F]`` changes in shares."""
        return self.solve(by_share[:, :-1] / -self.shares[..., None])
