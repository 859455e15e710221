"""The trainable map from embeddings to proxies."""

import torch
from torch import Tensor, nn

from torchproxy.errors import InputError, require_one_of
from torchproxy.proxies.pca import principal_map
from torchproxy.proxies.sentence_models import Layer

HEADS = ("linear", "mlp")
RANK_TOLERANCE = 1e-6
"""Directions of the embeddings that are shorter than this, beside the longest, are float32 rounding."""

_HIDDEN = 64
_OUTPUT_GAIN = 3 / _HIDDEN


class ProjectionHead(nn.Module):
    """``proxies = (x - mean) @ components + change(x)``, where ``change`` starts at zero.

    It therefore starts exactly at the PCA proxies of the embeddings it is built from. ``change`` is scaled so
    that a step of a given size in its weights moves the proxies by about as much, whatever the embeddings' width.

    Args:
        embeddings: ``[J, width]``.
        rank: The number of proxies.
        kind: ``"linear"``, or ``"mlp"`` to add a hidden layer beside the linear change.
        seed: For the hidden layer's starting weights.

    Example:
        >>> import torch
        >>> embeddings = torch.randn(30, 384, dtype=torch.float64)
        >>> tuple(tp.ProjectionHead(embeddings, rank=2)(embeddings).shape)
        (30, 2)
    """

    mean: Tensor
    components: Tensor
    length: Tensor
    gain: Tensor

    def __init__(self, embeddings: Tensor, rank: int, kind: str = "linear", seed: int = 0) -> None:
        super().__init__()
        require_one_of("head", kind, HEADS)
        mean, components = principal_map(embeddings, rank)
        self.register_buffer("mean", mean)
        self.register_buffer("components", components)
        self.register_buffer("length", (embeddings.detach() - mean).square().sum(1).mean().sqrt())
        self.register_buffer(
            "gain", mean.new_tensor(3 * min(len(embeddings), len(mean), 256) ** 0.5 / len(mean) ** 0.5)
        )
        self.weight = nn.Parameter(torch.zeros_like(components))
        self.bias = nn.Parameter(components.new_zeros(rank))
        self.hidden = self.output = None
        if kind == "mlp":
            draws = torch.randn(len(mean), _HIDDEN, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
            self.hidden = nn.Parameter(draws.to(mean))
            self.output = nn.Parameter(mean.new_zeros(_HIDDEN, rank))

    def forward(self, embeddings: Tensor) -> Tensor:
        """``[J, rank]`` in float64."""
        return self._add_change(*self.parts(embeddings))

    def parts(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        """The components, and the embeddings as ``change`` takes them: centred, with a mean squared length of one."""
        centred = embeddings.to(self.mean) - self.mean
        return centred @ self.components, centred / self.length

    def change(self, unit: Tensor) -> Tensor:
        """What training has added to the components."""
        return self._add_change(torch.zeros_like(self.bias), unit)

    def coefficients(self) -> Tensor:
        """``[features, rank]``: the weights of ``change`` on its features, which is what a ridge acts on."""
        if self.output is None:
            return self.weight * self.gain
        return torch.cat([self.weight * self.gain, self.output * _OUTPUT_GAIN])

    @torch.no_grad()
    def absorb(self, stretch: Tensor, scale: Tensor) -> None:
        """Make the head give ``(components @ stretch + change) / scale``."""
        extra = self.components @ stretch / scale - self.components
        self.weight.div_(scale).add_(extra * self.length / self.gain)
        self.bias.div_(scale)
        if self.output is not None:
            self.output.div_(scale)

    @torch.no_grad()
    def regress(self, embeddings: Tensor, proxies: Tensor, weights: Tensor, ridge: float) -> None:
        """Make all that is linear in the head a weighted ridge regression of what any hidden layer leaves."""
        self.weight.copy_(-self.components * self.length / self.gain)
        self.bias.zero_()
        left = proxies - self(embeddings)
        unit = self.parts(embeddings)[1]
        mean_unit, mean_left = (weights @ each / weights.sum() for each in (unit, left))
        unit = unit - mean_unit
        squares = (unit.T * weights) @ unit + ridge * torch.eye(unit.shape[1])
        slopes = torch.linalg.solve(squares, (unit.T * weights) @ left)
        self.weight.add_(slopes / self.gain)
        self.bias.add_(mean_left - mean_unit @ slopes)

    def _add_change(self, proxies: Tensor, unit: Tensor) -> Tensor:
        linear = (self.weight.T @ unit.T).T  # With thousands of products, this way round is twice as fast.
        proxies = proxies + linear * self.gain + self.bias
        if self.hidden is not None and self.output is not None:
            proxies = proxies + nn.functional.gelu(unit @ self.hidden) @ self.output * _OUTPUT_GAIN
        return proxies

    def features(self, embeddings: Tensor) -> Tensor:
        """``[J, width + 1]``: a linear head adds these, times its weights and then its bias, to the components."""
        return nn.functional.pad((embeddings.to(self.mean) - self.mean) * (self.gain / self.length), (0, 1), value=1.0)

    @torch.no_grad()
    def shift(self, embeddings: Tensor, change: Tensor) -> None:
        """Add ``change`` to the proxies of these embeddings, by the smallest move of a linear head's weights."""
        step = torch.linalg.pinv(self.features(embeddings), rtol=RANK_TOLERANCE) @ change
        self.weight.add_(step[:-1])
        self.bias.add_(step[-1])

    @torch.no_grad()
    def as_layers(self) -> list[Layer]:
        if self.hidden is not None:
            raise InputError("An MLP head is not one linear layer. Export the encoder without its head.")
        bias = self(torch.zeros_like(self.mean)[None])
        return [(self(torch.eye(len(self.mean))) - bias, bias[0], nn.Identity())]


class FreeProxies(nn.Module):
    """Proxies without an encoder: each product's are free, and start at the given ``[J, r]`` values."""

    def __init__(self, proxies: Tensor) -> None:
        super().__init__()
        self.change = nn.Parameter(torch.zeros_like(proxies))

    def forward(self, proxies: Tensor) -> Tensor:
        proxies = proxies.to(self.change)
        return proxies + self.change * proxies.std(0)

    def features(self, proxies: Tensor) -> Tensor:
        return torch.eye(len(proxies)).to(self.change)

    @torch.no_grad()
    def shift(self, proxies: Tensor, change: Tensor) -> None:
        self.change.add_(change / proxies.to(self.change).std(0))
