"""An encoder and a projection head, bound to a catalogue of products."""

import copy
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchproxy.data.ids import id_key
from torchproxy.devices import device_of, has_float64
from torchproxy.errors import InputError, held_warnings, require_one_of, warn
from torchproxy.progress import showing
from torchproxy.proxies.adapters import merge_adapters
from torchproxy.proxies.base import Encoder, require_finite
from torchproxy.proxies.depth import DEPTHS
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.head import FreeProxies, ProjectionHead
from torchproxy.proxies.pca import component_names
from torchproxy.proxies.placement import Placement
from torchproxy.proxies.sentence_models import append_layers
from torchproxy.proxies.sources import AnyEncoder, Bound, Depth, Sources, bind, own_encoder

_ROUNDING = 1e-4
"""In proxies of variance one, from embeddings in float32."""


class ProxyNetwork(nn.Module):
    """Called with no argument, it gives the ``[J, r]`` proxies of its products. They start at the PCA proxies.

    It works on its own copy of the encoder, with dropout off, so the proxies are not random.

    Args:
        encoder: A ``TextEncoder``, anything that one is made from, or an ``ImageEncoder``. Or any module from a batch
            of products' inputs to ``[J, width]`` vectors. Or None, to tune given proxies freely. Or a dict of those by
            name, to feed one head from several sources: None then stands for numeric attributes.
        inputs: Texts for a ``TextEncoder``, and images for an ``ImageEncoder``. For another module, a numeric
            DataFrame or a dict of tensors, which it gets stacked, or a dict of anything else, which it gets as a list.
            Without an encoder, the proxies. For several sources, a dict with their names.
        products: The order of the rows, as in the model.
        rank: The number of proxies.
        depth: What to train beside the head: ``"head"`` (nothing), ``"top"`` (the last ``layers`` layers),
            ``"lora"`` (adapters of rank ``lora_rank``) or ``"full"``.
        head: ``"linear"`` or ``"mlp"``.
        layers, lora_rank: For those depths.
        bfloat16: Whether a text or image encoder trains in bfloat16; by default where the hardware has it.
        seed: For any new weights.
        device: Where the encoder runs while the rest trains on the CPU. By default it goes where the rest does, unless
            it is on a device without float64.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> network = tp.ProxyNetwork("sentence-transformers/all-MiniLM-L6-v2", shop.texts, shop.data.products, rank=2)
        >>> tuple(network().shape)
        (6, 2)
    """

    start: Tensor
    frozen_embeddings: Tensor
    residual: Tensor | None

    def __init__(
        self,
        encoder: AnyEncoder,
        inputs: Any,
        products: Sequence[Hashable],
        rank: int,
        *,
        depth: str = "head",
        head: str = "linear",
        layers: int = 2,
        lora_rank: int = 8,
        bfloat16: bool | None = None,
        seed: int = 0,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        require_one_of("depth", depth, DEPTHS)
        if encoder is None and (depth, head) != ("head", "linear"):
            raise InputError("Without an encoder the proxies are tuned directly, so leave depth and head unset.")
        self.encoder = own_encoder(encoder)
        self.products = tuple(products)
        self.depth = depth
        self.use_bfloat16 = bfloat16
        self.sharded = False
        self.names = component_names(rank)
        present = (device_of(each) for each in self.modules())
        self.encoder_device = (
            next((candidate for candidate in present if not has_float64(candidate)), None) if device is None else device
        )
        self.train().place_encoder()
        with torch.random.fork_rng(devices=[]), showing("Embedding"):
            torch.default_generator.manual_seed(seed)
            self._bound: Bound | None = bind(self.encoder, inputs, products, Depth(depth, layers, lora_rank))
            with torch.no_grad():
                embeddings = self._bound(False, False).cpu()
        require_finite(embeddings, products)
        if self.encoder is None:
            if not isinstance(inputs, pd.DataFrame) or inputs.shape[1] != rank:
                raise InputError(
                    f"Without an encoder, pass a DataFrame of {rank} proxies. To put a head on wider embeddings, "
                    "pass encoder=torch.nn.Identity()."
                )
            self.names = list(inputs.columns)
        self.head = FreeProxies(embeddings) if self.encoder is None else ProjectionHead(embeddings, rank, head, seed)
        self.register_buffer("frozen_embeddings", embeddings)
        self.register_buffer("start", self.head(embeddings).detach())
        self.register_buffer("residual", None)  # What the head misses of each product's tuned proxies.
        self.placement: Placement | None = None

    @classmethod
    def restore(
        cls,
        encoder: nn.Module | None,
        head: Mapping[str, Tensor],
        embeddings: Tensor,
        start: pd.DataFrame,
        residual: Tensor | None,
        placement: Placement | None = None,
    ) -> Self:
        """A frozen network from its saved parts."""
        stand_in = start if encoder is None else pd.DataFrame(np.eye(len(start), embeddings.shape[1]), start.index)
        kind = "mlp" if "hidden" in head else "linear"
        identity = None if encoder is None else nn.Identity()
        network = cls(identity, stand_in, list(start.index), start.shape[1], head=kind).freeze()
        network.head.load_state_dict(head)
        network.encoder = encoder
        network.frozen_embeddings = embeddings
        network.start = torch.tensor(start.to_numpy())
        network.residual = residual
        network.placement = placement
        return network.freeze()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.encoder is not None:
            self.encoder.eval()
        return self

    def place_encoder(self) -> None:
        """Put the encoder back on its own device, if it has one, after the whole network was moved."""
        if self.encoder is not None and self.encoder_device is not None:
            self.encoder.to(self.encoder_device)

    def forward(self) -> Tensor:
        return self._proxies(self.embeddings(self.use_bfloat16))

    def embeddings(self, bfloat16: bool | None) -> Tensor:
        """``[J, width]``: what the head gets."""
        self._update_depth()
        return self.frozen_embeddings if self.depth == "head" else self._embeddings(bfloat16)

    def some(self, rows: Tensor) -> Tensor:
        """``[rows, r]``: what the encoder and the head give the products at these positions, at their cost alone."""
        assert self._bound is not None
        return self.head(self._bound.some(rows.cpu(), self.use_bfloat16).to(self.start.device))

    def copy_around(self, encoder: nn.Module | None) -> Self:
        """A copy with this very ``encoder``. It shares the embeddings, which are large and never change in place."""
        kept = {id(self.encoder): encoder, id(self._bound): None, id(self.frozen_embeddings): self.frozen_embeddings}
        return copy.deepcopy(self, kept)

    def with_encoder(self, encoder: nn.Module, inputs: Any, depth: Depth) -> Self:
        """A copy that takes over ``encoder``, which must still give these embeddings, to train it at ``depth``."""
        network = self.copy_around(encoder)
        if isinstance(encoder, Sources) and isinstance(self.encoder, Sources):
            encoder.scale = self.encoder.scale
        network.depth = depth.name
        network.train().place_encoder()
        with held_warnings():  # These inputs have had theirs.
            network._bound = bind(encoder, inputs, self.products, depth)
        return network

    @property
    def encoder_has_moved(self) -> bool:
        """Whether training has changed the catalogue's embeddings."""
        if not isinstance(self.head, ProjectionHead):
            return False
        return not torch.allclose(self.head.parts(self.frozen_embeddings)[0], self.start, atol=_ROUNDING)

    @property
    def placing_radius(self) -> float | None:
        """A sentence model's embeddings are compared by direction, at their root mean squared length."""
        if not isinstance(self.encoder, Encoder) or not isinstance(self.head, ProjectionHead):
            return None
        return float((self.head.mean.square().sum() + self.head.length**2).sqrt())

    def placing_inputs(self, embeddings: Tensor) -> Tensor:
        """What a ``Placement`` takes."""
        assert isinstance(self.head, ProjectionHead)
        radius = self.placing_radius if self.placement is None else self.placement.radius
        return self.head.parts(embeddings if radius is None else radius * normalize(embeddings.double()))[1]

    @torch.no_grad()
    def place(self, embeddings: Tensor) -> Tensor:
        """The proxies that products with these embeddings get, if they are new."""
        return self.head(embeddings) if self.placement is None else self.placement(self.placing_inputs(embeddings))

    @torch.no_grad()
    def to_frame(self) -> pd.DataFrame:
        """The present proxies, computed in full precision and indexed by product id."""
        proxies = self._proxies(self.embeddings(bfloat16=False))
        return pd.DataFrame(proxies.cpu().numpy(), pd.Index(self.products), self.names)

    @torch.no_grad()
    def embed(self, inputs: Any) -> pd.DataFrame:
        """Proxies for any products, new ones included, from ``inputs`` of the kind it was built with.

        A product that was tuned with a residual of its own keeps that. After tuning by gradient steps, a new one is
        placed among the products with similar embeddings.
        """
        if self.encoder is None:
            raise InputError(
                "These proxies were tuned without an encoder, so there is nothing to embed new products with."
            )
        trained = [weight for weight in self.encoder.parameters() if weight.requires_grad]
        bound = bind(self.encoder, inputs, None, Depth())
        for weight in trained:  # Binding froze them.
            weight.requires_grad_(True)
        products = bound.products
        embeddings = bound(False, False).cpu()
        require_finite(embeddings, products)
        proxies = self.head(embeddings).cpu()
        known = {id_key(product): row for row, product in enumerate(self.products)}
        rows = torch.tensor([known.get(id_key(product), -1) for product in products])
        if self.residual is not None:
            proxies[rows >= 0] += self.residual.cpu()[rows[rows >= 0]]
        proxies[rows < 0] = self.place(embeddings[rows < 0]).cpu()
        return pd.DataFrame(proxies.numpy(), pd.Index(products), self.names)

    def freeze(self) -> Self:
        """End training: merge any adapters, fix the catalogue's embeddings, and let go of texts and caches."""
        self._update_depth()
        if self.depth != "head":
            with torch.no_grad(), showing("Embedding"):
                self.sharded = False
                self.place_encoder()
                for encoder in [each for each in self.modules() if isinstance(each, Encoder)]:
                    merge_adapters(encoder)
                self.frozen_embeddings = self._embeddings(bfloat16=False)
        self.depth = "head"
        self._bound = None
        self.encoder_device = None
        self.zero_grad()
        return self.cpu().requires_grad_(False)

    def export(self, folder: str | os.PathLike[str], head: bool = False) -> None:
        """Write the text or image encoder as a ``folder`` that sentence-transformers loads. See ``tp.export``.

        With ``head``, it gives the proxies that a new product would get, and not embeddings.
        """
        encoder = self.exported(head)
        if head and self.residual is not None:
            warn("The exported head leaves out each product's own residual. Those proxies are in fit.proxies.")
        if not head and not self.encoder_has_moved:
            warn("The encoder was not trained, so this is the one that you began with. Use tp.export(fit, folder).")
        encoder.save(folder)

    def exported(self, head: bool) -> Encoder:
        """A copy of the encoder, with what places new products as its last stages if ``head``."""
        if not isinstance(self.encoder, Encoder) or not self.encoder.has_folder:
            raise InputError("Only one TextEncoder or ImageEncoder, not your own module, can be exported.")
        encoder = copy.deepcopy(self.encoder).cpu()
        merge_adapters(encoder)
        if isinstance(encoder, TextEncoder) and encoder.has_split:
            warn(
                f"Tuning read long texts whole, and sentence-transformers cuts them at {encoder.max_length} tokens. "
                "For such texts use tp.embed, or tune with long_texts='cut'."
            )
        if not head:
            return encoder
        linear = copy.deepcopy(self.head).cpu()
        assert isinstance(linear, ProjectionHead)
        if self.placement is not None and self.placement.radius is not None:
            append_layers(encoder.model, self.placement.as_layers(linear.mean, linear.length), normalise=True)
        else:
            if self.placement is not None:
                warn("This fit places new products in a way that an export cannot, so it has the head. Tune again.")
            append_layers(encoder.model, linear.as_layers())
        if isinstance(encoder, TextEncoder):
            encoder.use_one_prompt()
        return encoder

    def _update_depth(self) -> None:
        """A script may unfreeze the encoder. The stored embeddings are stale from then on, even if it is refrozen."""
        if self.depth != "head" or self._bound is None or self.encoder is None:
            return
        if any(weight.requires_grad for weight in self.encoder.parameters()):
            self.depth = "full"

    def _proxies(self, embeddings: Tensor) -> Tensor:
        return self.head(embeddings) if self.residual is None else self.head(embeddings) + self.residual

    def _embeddings(self, bfloat16: bool | None) -> Tensor:
        assert self._bound is not None
        return self._bound(self.sharded, bfloat16).to(self.start.device)
