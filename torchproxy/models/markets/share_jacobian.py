"""How market shares respond to mean utilities, factorised once for several solves."""

import torch
from torch import Tensor

from torchproxy.data.grids import among, narrow_positions
from torchproxy.models.kernels.dense import Kernel
from torchproxy.models.kernels.nested import NestedKernel


class ShareJacobian:
    """The ``[N, J, J]`` derivatives of log shares in mean utility; the identity for what is not offered.

    In an unbalanced panel they are factorised over each market's own products.

    Attributes:
        shares: ``[N, J]``, one for what is not offered.
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel) -> None:
        offered = kernel.available[:, :-1]
        self.shares = shares = torch.where(offered, kernel.mean()[:, :-1], 1.0)
        self._positions = positions = narrow_positions(offered)
        if isinstance(kernel, NestedKernel):
            second = (shares * offered).diag_embed() - kernel.slopes(kernel.weights[:, None])[:, :-1, :-1]
            second, shares = (
                (second, shares) if positions is None else (among(second, positions), shares.gather(1, positions))
            )
        elif positions is None:
            second = kernel.second(kernel.weights, torch.ones_like(kernel.weights[:1]))[:, 0, :-1, :-1]
        else:
            table = kernel.table.take_along_dim(positions[..., None], 1)
            second = (table * kernel.weights[:, None]) @ table.mT
            shares = shares.gather(1, positions)
        matrix = second / -shares[:, None]  # The transpose, which is LAPACK's layout.
        matrix.diagonal(dim1=1, dim2=2).add_(1)
        self._factors = torch.linalg.lu_factor_ex(matrix.mT)[:2]

    def solve(self, changes: Tensor, transposed: bool = False) -> Tensor:
        """The ``[N, J, F]`` changes in mean utility that give these changes in log shares."""
        if self._positions is None:
            return torch.linalg.lu_solve(*self._factors, changes, adjoint=transposed)
        positions = self._positions[..., None].expand(-1, -1, changes.shape[2])
        return changes.scatter(
            1, positions, torch.linalg.lu_solve(*self._factors, changes.gather(1, positions), adjoint=transposed)
        )

    def offsetting(self, by_share: Tensor) -> Tensor:
        """``[N, J, F]`` changes in mean utility that undo ``[N, O, F]`` changes in shares."""
        return self.solve(by_share[:, :-1] / -self.shares[..., None])
