"""The composite parameter (the paper's gamma): all that choice probabilities know of parameters and proxies."""

from dataclasses import dataclass, field, fields

import torch
from torch import Tensor


def _empty() -> Tensor:
    return torch.zeros(0, dtype=torch.float64)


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
        rho: One for all nests, or one for each. Empty without nests.
        costs: The coefficients of marginal cost. Empty without a supply side.
    """

    coefficients: Tensor
    interactions: Tensor
    effects: Tensor
    slopes: Tensor
    scales: Tensor
    loadings: Tensor
    rho: Tensor = field(default_factory=_empty)
    costs: Tensor = field(default_factory=_empty)

    def blocks(self) -> list[Tensor]:
        return [getattr(self, each.name) for each in fields(self)]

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
