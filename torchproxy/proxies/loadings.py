"""Loadings for a large catalogue: stretched components, a head on the text, and a residual for each product."""

import copy
import math
from functools import cached_property
from typing import Self

import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.models.prior import Draw, Prior, text_axes
from torchproxy.proxies.head import ProjectionHead
from torchproxy.proxies.network import ProxyNetwork

_FIRST_SIZE = 0.6
"""The standard deviation of a product's utility at the start, over all tastes. At zero nothing gets a gradient."""

Text = tuple[Tensor, Tensor | None]
"""The starting components, and the embeddings as a head takes them."""


class Loadings(nn.Module):
    """``components @ stretch + head(text) + residual``, in utility: the proxies of a model whose scale is the identity.

    A stretch of its own, where the model's scale would multiply all three parts, keeps the other two learning when
    the components turn out to be useless. The network's encoder stays out of training until ``encode`` is called.
    ``head`` and ``residual`` are point estimates. After ``learn``, ``prior`` has a posterior for either or both.

    Args:
        sizes: ``[r]``, the size of each starting proxy.
        full: Whether the components may mix, as they do under a full covariance.
    """

    start: Tensor
    sizes: Tensor
    frozen_unit: Tensor | None

    def __init__(self, network: ProxyNetwork, sizes: Tensor, full: bool) -> None:
        super().__init__()
        self._source = (network,)  # In a tuple, so that its weights do not count as this module's.
        self.products = network.products
        self.depth = "head"
        self.full = full
        self.encoder: nn.Module | None = None
        self.head = copy.deepcopy(network.head) if isinstance(network.head, ProjectionHead) else None
        unit = None if self.head is None else self.head.parts(network.frozen_embeddings)[1]
        for name, value in (
            ("start", network.start),
            ("sizes", sizes),
            ("frozen_unit", None if unit is None else unit.float()),
        ):
            self.register_buffer(name, value, persistent=False)
        first = torch.full_like(sizes, _FIRST_SIZE / len(sizes) ** 0.5)
        self.stretch = nn.Parameter(first.diag() if full else first)
        self.residual = nn.Parameter(torch.zeros_like(network.start))
        self.prior: Prior | None = None

    @cached_property
    def axes(self) -> Tensor | None:
        """The principal axes of the embeddings, in which a learned head works."""
        return None if self.frozen_unit is None else text_axes(self.frozen_unit.double())

    def learn(self, head: bool, residual: bool, outside_option: bool) -> None:
        """Put these parts under a learned prior."""
        scale = _FIRST_SIZE / len(self.sizes) ** 0.5
        shape = (len(self.start), len(self.sizes))
        self.prior = Prior(shape, self.axes if head else None, residual, scale, outside_option, stream=0)

    def precisions(self) -> tuple[float, float]:
        """One over the learned variances of the head and of the residuals. Infinite for a part that is not there."""
        head, residual = (None, None) if self.prior is None else (self.prior.head, self.prior.residual)
        return math.inf if head is None else head.precision, math.inf if residual is None else residual.precision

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

    def text(self, exactly: bool = False) -> Text:
        """If ``exactly``, the encoder runs in full precision."""
        if self.head is None:
            return self.start, None
        if self.encoder is not None:
            return self.head.parts(self.network.embeddings(False if exactly else self.network.use_bfloat16))
        if exactly or self.head.weight.requires_grad:
            return self.head.parts(self.network.frozen_embeddings.to(self.start.device))
        return self.start, self.frozen_unit

    def forward(self, draw: Draw | None = None, text: Text | None = None) -> Tensor:
        """``[J, r]``: the posterior means, or a draw."""
        components, unit = text or self.text()
        loadings = components @ self.mixing() + self.residual
        if self.head is not None and unit is not None and unit is not self.frozen_unit:  # A held head adds nothing.
            loadings = loadings + self.head.change(unit)
        return loadings if self.prior is None else loadings + self.prior(unit, draw)

    def exactly(self) -> Tensor:
        return self.forward(None, self.text(exactly=True))

    @torch.no_grad()
    def absorb_prior(self) -> None:
        """Make the posterior means the point estimates."""
        if (prior := self.prior) is None:
            return
        self.prior = None
        if prior.residual is not None:
            self.residual.add_(prior.residual(None))
        if self.head is None:
            self.residual.add_(prior.level)
            return
        self.head.bias.add_(prior.level)
        if prior.head is not None:
            self.head.weight.add_(prior.coefficients() / self.head.gain)

    def untuned(self) -> Tensor:
        """``[J, r]``: the stretched starting proxies."""
        return self.start @ self.mixing()

    @torch.no_grad()
    def centre(self) -> None:
        """Without an outside option a shift of all loadings moves nothing, so training leaves it to chance."""
        if self.head is not None:
            self.head.bias.sub_(self.exactly().mean(0))

    @torch.no_grad()
    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.exactly().cpu().numpy(), pd.Index(self.products), self.network.names)

    @torch.no_grad()
    def settle(self, scale: Tensor) -> ProxyNetwork:
        """The network, frozen, giving these loadings over ``[r]`` ``scale`` as its proxies."""
        network = self.network
        proxies = self.exactly() / scale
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
