"""The composite parameter (the paper's gamma): all that choice probabilities know of parameters and proxies."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Composite:
    """The blocks of the composite parameter.

    Attributes:
        coefficients: One for each variable: the mean, or the mean of the log if it is lognormal.
        interactions: One for each interaction of a demographic with a variable or attribute.
        effects: ``[markets, J]`` product effects (xi).
        slopes: ``[D, J]``, each demographic's coefficient for each product (``Pi_e e'``).
        scales: ``[R, R]``, a square root of the covariance of the random coefficients on variables.
        loadings: ``[J, r]``, a square root of ``e Sigma_e e'``.
    """

    coefficients: Tensor
    interactions: Tensor
    effects: Tensor
    slopes: Tensor
    scales: Tensor
    loadings: Tensor

    def blocks(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def vector(self) -> Tensor:
        return torch.cat([block.flatten() for block in self.blocks()])

    def like(self, vector: Tensor) -> "Composite":
        """Views of a flat vector, in the shapes of these blocks."""
        blocks = self.blocks()
        parts = vector.split([block.numel() for block in blocks])
        return Composite(*(part.view(block.shape) for part, block in zip(parts, blocks, strict=True)))

    def positions(self) -> "Composite":
        """Each entry's position in the flat vector."""
        return self.like(torch.arange(len(self.vector()), device=self.effects.device))
