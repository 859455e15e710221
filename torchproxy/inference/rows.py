"""Tall matrices of scores, known through their products with other matrices."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import torch
from scipy import sparse
from scipy.linalg.blas import get_blas_funcs
from torch import Tensor

from torchproxy.progress import tracked

Block: TypeAlias = Tensor | sparse.csr_array

_BLOCK_VALUES = 2**22
_SPARSE_COST = 30
"""What a product with one stored number of a sparse matrix costs, in the multiplications of a dense product."""


class Rows(ABC):
    """``[height, width]``, with a column for each free entry of the composite parameter. Results are float64.

    Attributes:
        work: What ``times`` costs for one column, in the multiplications of a dense product.
    """

    height: int
    width: int
    work: float

    @abstractmethod
    def times(self, matrix: Tensor) -> Iterator[Tensor]:
        """The product with ``[width, V]``, as consecutive blocks of rows."""

    @abstractmethod
    def weighted_sums(self, weights: Tensor) -> Tensor:
        """``[width, V]``: the transpose times ``[height, V]``."""

    @abstractmethod
    def column_squares(self) -> Tensor:
        """About the diagonal of ``gram``. It serves only to scale the columns."""

    def product(self, matrix: Tensor) -> Tensor:
        return torch.cat(list(self.times(matrix)))

    def total(self) -> Tensor:
        return self.weighted_sums(torch.ones(self.height, 1, dtype=torch.float64))[:, 0]

    @property
    def gram_work(self) -> float:
        return 2 * self.width * self.work

    def gram(self) -> Tensor:
        """The transpose times the matrix itself."""
        columns = torch.eye(self.width, dtype=torch.float64).split(max(_BLOCK_VALUES // self.height, 1), 1)
        parts = tracked("information", columns, self.width, lambda part: part.shape[1])
        return torch.cat([self.weighted_sums(self.product(part)) for part in parts], 1)


class StoredRows(Rows):
    """Consecutive blocks, dense or sparse. A sparse row may have several numbers in one column, which add up."""

    def __init__(self, blocks: list[Block]) -> None:
        self._blocks = blocks
        self.height = sum(block.shape[0] for block in blocks)
        self.width = blocks[0].shape[1]
        self.work = sum(block.numel() if torch.is_tensor(block) else _SPARSE_COST * block.nnz for block in blocks)

    def times(self, matrix: Tensor) -> Iterator[Tensor]:
        first = self._blocks[0]
        right = matrix.to(first.dtype if torch.is_tensor(first) else torch.from_numpy(first.data).dtype).contiguous()
        step = max(_BLOCK_VALUES // matrix.shape[1], 1)
        for block in self._blocks:
            if torch.is_tensor(block):
                yield from ((part @ right).double() for part in block.split(step))
            elif block.shape[0] <= step:
                yield torch.from_numpy(block @ right.numpy()).double()
            else:
                for start in range(0, block.shape[0], step):
                    yield torch.from_numpy(block[start : start + step] @ right.numpy()).double()

    def weighted_sums(self, weights: Tensor) -> Tensor:
        total = weights.new_zeros(self.width, weights.shape[1])
        for block, part in zip(self._blocks, weights.split([block.shape[0] for block in self._blocks]), strict=True):
            if torch.is_tensor(block):
                total += block.T @ part.to(block)
            else:
                total += torch.from_numpy(block.T @ part.numpy().astype(block.dtype))
        return total

    def column_squares(self) -> Tensor:
        total = torch.zeros(self.width, dtype=torch.float64)
        for block in self._blocks:
            if torch.is_tensor(block):
                total += block.square().sum(0)
            else:
                total += torch.from_numpy(np.bincount(block.indices, block.data**2, self.width))
        return total

    @property
    def gram_work(self) -> float:
        return self.height * self.width**2 / 2

    def gram(self) -> Tensor:
        upper = torch.zeros(self.width, self.width, dtype=torch.float64)
        for rows in tracked("information", self._dense(), self.height, len):
            upper += torch.from_numpy(get_blas_funcs("syrk", [rows])(1.0, rows.T))
        return upper + upper.triu(1).T

    def _dense(self) -> Iterator[np.ndarray]:
        step = max(_BLOCK_VALUES // self.width, self.width // 2)
        for block in self._blocks:
            for start in range(0, block.shape[0], step):
                part = block[start : start + step]
                yield part.numpy() if torch.is_tensor(part) else part.toarray()
