"""Loadings for a large catalogue: stretched components, a head on the text, and a residual for each product."""

import copy
from typing import Self

import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.proxies.head import ProjectionHead
from torchproxy.proxies.network import ProxyNetwork

_FIRST_SIZE = 0.6
"""The standard deviation of a product's utility at the start, over all tastes. At zero nothing gets a gradient."""

_FIRST_TEXT_WEIGHT = 0.5


class Loadings(nn.Module):
    """``components @ stretch + head(text) + residual``, in utility: the proxies of a model whose scale is the identity.

    A stretch of its own, where the model's scale would multiply all three parts, keeps the other two learning when
    the components turn out to be useless. The network's encoder stays out of training until ``encode`` is called.

    Args:
        sizes: ``[r]``, the size of each starting proxy.
        full: Whether the components may mix, as they do under a full covariance.
        unseen: ``[J]``, the products whose choices do not train the head. Each has the others' mean loadings, and
            ``text_weight`` times its text's departure from those, and its residual.
    """

    start: Tensor
    sizes: Tensor
    unseen: Tensor | None
    _unit: Tensor | None

    def __init__(self, network: ProxyNetwork, sizes: Tensor, full: bool, unseen: Tensor | None = None) -> None:
        super().__init__()
        self._source = (network,)  # In a tuple, so that its weights do not count as this module's.
        self.products = network.products
        self.depth = "head"
        self.full = full
        self.encoder: nn.Module | None = None
        self.head = copy.deepcopy(network.head) if isinstance(network.head, ProjectionHead) else None
        unit = None if self.head is None else self.head.parts(network.frozen_embeddings)[1]
        for name, value in (("start", network.start), ("sizes", sizes), ("unseen", unseen), ("_unit", unit)):
            self.register_buffer(name, value, persistent=False)
        first = torch.full_like(sizes, _FIRST_SIZE / len(sizes) ** 0.5)
        self.stretch = nn.Parameter(first.diag() if full else first)
        self.residual = nn.Parameter(torch.zeros_like(network.start))
        self.text_weight = None if unseen is None else nn.Parameter(sizes.new_tensor(_FIRST_TEXT_WEIGHT))

    @property
    def network(self) -> ProxyNetwork:
        return self._source[0]

    @property
    def sharded(self) -> bool:
        return self.network.sharded

    @sharded.setter
    def sharded(self, value: bool) -> None:
        self.network.sharded = value

    def place_encoder(self) -> None:
        self.network.place_encoder()

    def encode(self) -> None:
        """From now on, run the network's encoder in every call, and train it."""
        self.encoder = self.network.encoder
        self.depth = self.network.depth

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.train(mode)
        return self

    def forward(self, exactly: bool = False) -> Tensor:
        """``[J, r]``. If ``exactly``, the encoder runs in full precision."""
        components = self.start
        unit = self._unit
        if self.encoder is not None and self.head is not None:
            components, unit = self.head.parts(self.network.embeddings(False if exactly else self.network.use_bfloat16))
        text = components @ self.mixing()
        if self.head is not None and unit is not None:
            text = text + self.head.change(unit)
        if self.unseen is None or self.text_weight is None:
            return text + self.residual
        centre = (text + self.residual)[~self.unseen].mean(0)
        guess = centre + self.text_weight * (text - centre).detach()
        return torch.where(self.unseen[:, None], guess, text) + self.residual

    def untuned(self) -> Tensor:
        """``[J, r]``: the stretched starting proxies."""
        return self.start @ self.mixing()

    @torch.no_grad()
    def centre(self) -> None:
        """Without an outside option a shift of all loadings moves nothing, so training leaves it to chance."""
        if self.head is not None:
            self.head.bias.sub_(self(exactly=True).mean(0))

    @torch.no_grad()
    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self(exactly=True).cpu().numpy(), pd.Index(self.products), self.network.names)

    @torch.no_grad()
    def settle(self, scale: Tensor) -> ProxyNetwork:
        """The network, frozen, giving these loadings over ``[r]`` ``scale`` as its proxies."""
        network = self.network
        proxies = self(exactly=True) / scale
        network.freeze()
        if self.head is not None:
            self.head.absorb(self.mixing(), scale)
            network.head = self.head
        if self.head is None or self.residual.any():
            network.residual = proxies - network.head(network.frozen_embeddings)
        return network.freeze()

    def mixing(self) -> Tensor:
        """``[r, r]``: the stretch, as it acts on the starting proxies in their own units."""
        return (self.stretch.tril() if self.full else self.stretch.diag()) / self.sizes[:, None]
