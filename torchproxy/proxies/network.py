"""An encoder and a projection head, bound to a catalogue of products."""

import copy
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.data.ids import id_key
from torchproxy.errors import InputError, require_one_of, warn
from torchproxy.proxies.catalogue import TextCatalogue, module_inputs
from torchproxy.proxies.depth import DEPTHS, merge_adapters, set_depth
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.head import FreeProxies, ProjectionHead
from torchproxy.proxies.pca import component_names


class ProxyNetwork(nn.Module):
    """Called with no argument, it gives the ``[J, r]`` proxies of its products. They start at the PCA proxies.

    It works on its own copy of the encoder, with dropout off, so the proxies are not random.

    Args:
        encoder: A ``TextEncoder`` or its name. Or any module from a batch of products' inputs to ``[J, width]``
            vectors. Or None, to tune given proxies freely.
        inputs: Texts for a ``TextEncoder``. For another module, a numeric DataFrame or a dict of tensors, which
            it gets stacked, or a dict of anything else, which it gets as a list. Without an encoder, the proxies.
        products: The order of the rows, as in the model.
        depth: What to train beside the head: ``"head"`` (nothing), ``"top"`` (the last ``layers`` layers),
            ``"lora"`` (adapters of rank ``lora_rank``) or ``"full"``.
        head: ``"linear"`` or ``"mlp"``.
        bfloat16: Whether a text encoder trains in bfloat16; by default where the hardware has it.
    """

    start: Tensor
    frozen_embeddings: Tensor
    residual: Tensor | None

    def __init__(
        self,
        encoder: nn.Module | str | os.PathLike[str] | None,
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
    ) -> None:
        super().__init__()
        require_one_of("depth", depth, DEPTHS)
        if not isinstance(encoder, nn.Module | str | os.PathLike | None):
            raise InputError(
                f"The encoder must be a name, a folder, an nn.Module or None, not {type(encoder).__name__}."
            )
        self.encoder = TextEncoder(encoder) if isinstance(encoder, str | os.PathLike) else copy.deepcopy(encoder)
        self.products, self.depth, self.use_bfloat16, self.sharded = tuple(products), depth, bfloat16, False
        self.names = component_names(rank)
        self._inputs: Any = None
        if isinstance(self.encoder, TextEncoder):
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                frozen = set_depth(self.encoder, depth, layers, lora_rank)
            self._inputs = TextCatalogue(self.encoder.tokenize(inputs, products), frozen)
        elif self.encoder is None and (depth, head) != ("head", "linear"):
            raise InputError("Without an encoder the proxies are tuned directly, so leave depth and head unset.")
        elif depth in ("top", "lora"):
            raise InputError(f"depth={depth!r} needs a TextEncoder. For your own module use 'head' or 'full'.")
        else:
            self._inputs = module_inputs(inputs, products)[1]
            if self.encoder is not None and depth == "head":
                self.encoder.requires_grad_(False)
        self.train()
        with torch.no_grad():
            embeddings = self._embeddings(bfloat16=False)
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

    @classmethod
    def restore(
        cls,
        encoder: nn.Module | None,
        head: Mapping[str, Tensor],
        embeddings: Tensor,
        start: pd.DataFrame,
        residual: Tensor | None,
    ) -> Self:
        """A frozen network from its saved parts."""
        stand_in = start if encoder is None else pd.DataFrame(np.eye(len(start), embeddings.shape[1]), start.index)
        kind = "mlp" if "hidden" in head else "linear"
        network = cls(
            None if encoder is None else nn.Identity(), stand_in, list(start.index), start.shape[1], head=kind
        )
        network.head.load_state_dict(head)
        network.encoder, network.frozen_embeddings, network.start = encoder, embeddings, torch.tensor(start.to_numpy())
        network.residual = residual
        return network.freeze()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        if self.encoder is not None:
            self.encoder.eval()
        return self

    def forward(self) -> Tensor:
        return self._proxies(self.embeddings(self.use_bfloat16))

    def embeddings(self, bfloat16: bool | None) -> Tensor:
        """``[J, width]``: what the head gets."""
        return self.frozen_embeddings if self.depth == "head" else self._embeddings(bfloat16)

    @torch.no_grad()
    def to_frame(self) -> pd.DataFrame:
        """The present proxies, computed in full precision and indexed by product id."""
        proxies = self._proxies(self.embeddings(bfloat16=False))
        return pd.DataFrame(proxies.cpu().numpy(), pd.Index(self.products), self.names)

    @torch.no_grad()
    def embed(self, inputs: Any) -> pd.DataFrame:
        """Proxies for any products, new ones included, from inputs of the kind it was built with.

        A product that was tuned with a residual of its own keeps that.
        """
        if self.encoder is None:
            raise InputError(
                "These proxies were tuned without an encoder, so there is nothing to embed new products with."
            )
        if isinstance(self.encoder, TextEncoder):
            frame = self.encoder.embed(inputs)
            products, embeddings = list(frame.index), torch.tensor(frame.to_numpy())
        else:
            products, batch = module_inputs(inputs, None)
            embeddings = self._apply_module(batch, len(products))
        proxies = self.head(embeddings)
        if self.residual is not None:
            known = {id_key(product): row for row, product in enumerate(self.products)}
            rows = torch.tensor([known.get(id_key(product), -1) for product in products])
            proxies[rows >= 0] += self.residual[rows[rows >= 0]]
        return pd.DataFrame(proxies.cpu().numpy(), pd.Index(products), self.names)

    def freeze(self) -> Self:
        """End training: merge any adapters, fix the catalogue's embeddings, and let go of texts and caches."""
        if self.depth != "head":
            with torch.no_grad():
                self.sharded = False
                if isinstance(self.encoder, TextEncoder):
                    merge_adapters(self.encoder)
                self.frozen_embeddings = self._embeddings(bfloat16=False)
        self.depth, self._inputs = "head", None
        self.zero_grad()
        return self.cpu().requires_grad_(False)

    def export(self, folder: str | os.PathLike[str], head: bool = False) -> None:
        """Write the text encoder as a folder that sentence-transformers loads.

        With ``head``, a linear head becomes its last stage, so that it gives proxies and not embeddings.
        """
        if not isinstance(self.encoder, TextEncoder):
            raise InputError("Only a TextEncoder can be exported for sentence-transformers.")
        encoder = copy.deepcopy(self.encoder).cpu()
        merge_adapters(encoder)
        if head:
            assert isinstance(self.head, ProjectionHead)
            if self.residual is not None:
                warn("The exported head leaves out each product's own residual. Those proxies are in fit.proxies.")
            encoder.after.extend([self.head.as_linear(), nn.Identity()])
        encoder.save(folder)

    def _proxies(self, embeddings: Tensor) -> Tensor:
        return self.head(embeddings) if self.residual is None else self.head(embeddings) + self.residual

    def _embeddings(self, bfloat16: bool | None) -> Tensor:
        if isinstance(self.encoder, TextEncoder):
            return self._inputs(self.encoder, self.sharded, bfloat16)
        return self._inputs if self.encoder is None else self._apply_module(self._inputs, len(self.products))

    def _apply_module(self, batch: Any, count: int) -> Tensor:
        assert self.encoder is not None
        weight = next(self.encoder.parameters(), None)
        if torch.is_tensor(batch) and weight is not None:
            batch = batch.to(weight) if batch.is_floating_point() else batch.to(weight.device)
        vectors = self.encoder(batch)
        if not torch.is_tensor(vectors) or vectors.dim() != 2 or len(vectors) != count or not vectors.isfinite().all():
            raise InputError(f"The encoder must return a finite tensor with a row for each of the {count} products.")
        return vectors
