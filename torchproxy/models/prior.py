"""A learned prior over products: ``value = head(text) + residual``, with a normal prior on each part.

Every column has its own prior variance for the head and for the residuals, so a column that the data does not need
shrinks to nothing. The posterior is a diagonal normal. Both are learned by maximising the evidence lower bound::

    E_posterior[log-likelihood] - KL(posterior | prior)
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

_STREAMS = 4
"""The effects and the loadings each have a head and residuals."""

_FIRST_LOG_DEVIATION = -1.5
_SHORTEST_AXIS = 1e-3
"""Beside the longest. Shorter axes of the embeddings are mostly rounding."""


@dataclass(frozen=True)
class Draw:
    """One draw from a posterior. The same seed with the other ``sign`` gives its mirror image."""

    seed: int
    sign: float

    def noise(self, like: Tensor, stream: int) -> Tensor:
        generator = torch.Generator().manual_seed(_STREAMS * self.seed + stream)
        return torch.randn(like.shape, generator=generator).to(like).mul_(self.sign)


class Normal(nn.Module):
    """``[rows, C]`` values, as each column's prior scale times standardised ones, so that it shrinks as a whole."""

    def __init__(self, rows: int, columns: int, scale: float, stream: int) -> None:
        super().__init__()
        self._stream = stream
        self.mean = nn.Parameter(torch.zeros(rows, columns))
        self.log_deviation = nn.Parameter(torch.full((rows, columns), _FIRST_LOG_DEVIATION))
        self.log_scale = nn.Parameter(torch.full((columns,), math.log(scale)))

    def forward(self, draw: Draw | None) -> Tensor:
        """The posterior mean, or a draw."""
        if draw is None:
            return self.mean * self.log_scale.exp()
        return self.mean.addcmul(self.log_deviation.exp(), draw.noise(self.mean, self._stream)) * self.log_scale.exp()

    def divergence(self) -> Tensor:
        return ((self.mean.square() + (2 * self.log_deviation).exp() - 1) / 2 - self.log_deviation).sum().double()

    @property
    def precision(self) -> float:
        """One over the prior variance, averaged over columns."""
        return 1 / float((2 * self.log_scale.detach()).exp().mean())


class Prior(nn.Module):
    """``[J, C]`` values. The head's prior scale along a principal axis is a learned power of the axis's length.

    Args:
        axes: From ``text_axes``, or None for no head.
        residual: Whether each product has a part of its own.
        scale: The first prior scale of each part.
        level: Whether each column has a free mean.
        stream: Zero or one. It sets these draws apart from another prior's.
    """

    axes: Tensor | None

    def __init__(
        self, shape: tuple[int, int], axes: Tensor | None, residual: bool, scale: float, level: bool, stream: int
    ) -> None:
        super().__init__()
        self.register_buffer("axes", axes, persistent=False)
        self.head = None if axes is None else Normal(axes.shape[1], shape[1], scale, 2 * stream)
        self.power = None if axes is None else nn.Parameter(torch.ones(()))
        self.residual = Normal(*shape, scale, 2 * stream + 1) if residual else None
        self.level = nn.Parameter(torch.zeros(shape[1]), requires_grad=level)

    def forward(self, embeddings: Tensor | None, draw: Draw | None = None) -> Tensor:
        """``embeddings`` are those that gave the axes, or an encoder's later ones."""
        values: Tensor = self.level if self.residual is None else self.level + self.residual(draw)
        if embeddings is not None and self.head is not None:
            values = values + embeddings.to(values) @ self.coefficients(draw)
        return values

    def coefficients(self, draw: Draw | None = None) -> Tensor:
        """``[width, C]``: the head, as a linear map."""
        assert self.axes is not None and self.head is not None and self.power is not None
        shares = (-2 * self.power * self.axes.norm(dim=0).log()).softmax(0)
        return self.axes @ (shares.sqrt()[:, None] * self.head(draw))

    def divergence(self) -> Tensor:
        """``KL(posterior | prior)``, of the head and the residuals together."""
        parts = (part.divergence() for part in (self.head, self.residual) if part is not None)
        return sum(parts, self.level.new_zeros((), dtype=torch.float64))


def text_axes(embeddings: Tensor) -> Tensor:
    """``[width, F]``: it takes centred embeddings to principal components of unit variance."""
    variances, axes = torch.linalg.eigh(embeddings.T @ embeddings / len(embeddings))
    kept = variances > _SHORTEST_AXIS**2 * variances[-1]
    signs = axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    return ((axes * signs)[:, kept] / variances[kept].sqrt()).float()
