"""Embed every product's texts or images once a step, as cheaply as what is being trained allows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.checkpoint import checkpoint

from torchproxy.devices import device_of, fast_bfloat16
from torchproxy.errors import InputError
from torchproxy.progress import advance
from torchproxy.proxies.base import Encoder, Pieces
from torchproxy.proxies.sentence_models import Features

GRAPH_BYTES = 500_000_000
"""Activations are kept until they take this much, and those of later batches are recomputed."""

CACHED_ELEMENTS = 250_000_000
"""Inputs and the frozen layers' output are cached up to this many entries, and recomputed beyond it."""


class _SumOverProcesses(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _SumOverProcesses.forward(context, gradients[0])


class Catalogue:
    """Pieces in batches. If the encoder trains, their inputs and the ``frozen`` lower layers' output are cached."""

    def __init__(
        self, encoder: Encoder, pieces: Pieces, frozen: Sequence[nn.Module] = (), trains: bool = False
    ) -> None:
        self.encoder = encoder
        self.pieces = pieces
        self.products = pieces.products
        self._frozen = list(frozen)
        self._cache: dict[tuple[int, ...], tuple[Features, Any]] = {}
        self._room = CACHED_ELEMENTS * trains
        self._kept = 0
        if self._frozen and not self._can_skip():
            self._frozen = []

    def __call__(self, sharded: bool, bfloat16: bool | None) -> Tensor:
        """``[J, width]``. If ``sharded``, each process encodes its own pieces and all get the sum."""
        shard = (distributed.get_rank(), distributed.get_world_size()) if sharded else (0, 1)
        if len(self.pieces.sizes) < shard[1]:
            raise InputError(f"{len(self.pieces.sizes)} texts or images cannot be shared among {shard[1]} processes.")
        half = fast_bfloat16(device_of(self.encoder)) if bfloat16 is None else bfloat16
        batches = self.pieces.batches(*shard)
        pooled = []
        self._kept = 0
        for batch in batches:
            advance()
            self._fill(batch)
            if torch.is_grad_enabled() and self._kept >= GRAPH_BYTES:
                pooled.append(checkpoint(partial(self._encode, batch, half), use_reentrant=False))
            else:
                with torch.autograd.graph.saved_tensors_hooks(self._count, lambda saved: saved):
                    pooled.append(self._encode(batch, half))
        by_item = self.pieces.sum_by_item(batches, pooled)
        return self.encoder.combine(self.pieces, _SumOverProcesses.apply(by_item) if sharded else by_item)

    def _count(self, saved: Tensor) -> Tensor:
        if not isinstance(saved, nn.Parameter) and not isinstance(saved._base, nn.Parameter):
            self._kept += saved.numel() * saved.element_size()
        return saved.detach()

    def _encode(self, batch: list[int], half: bool) -> Tensor:
        features, lower = self._cache.get(tuple(batch)) or (self.encoder.features(self.pieces, batch), None)
        with self._skipping(lower):
            return self.encoder.pool(features, half)

    @torch.inference_mode(False)
    def _fill(self, batch: list[int]) -> None:
        if self._room > 0 and tuple(batch) not in self._cache:
            features = self.encoder.features(self.pieces, batch)
            entry = self._cache[tuple(batch)] = features, self._lower_output(features)[0] if self._frozen else None
            self._room -= sum(each.numel() for each in tree_leaves(entry) if torch.is_tensor(each))

    @torch.no_grad()
    def _lower_output(self, features: Features) -> tuple[Any, Tensor]:
        """What the last frozen layer returns, and the pooled output."""
        outputs = []
        with self._frozen[-1].register_forward_hook(lambda _, __, output: outputs.append(self._copy(output))):
            pooled = self.encoder.pool(features)
        return outputs[-1], pooled

    @torch.no_grad()
    def _can_skip(self) -> bool:
        """Not if the model also reads the lower layers, as pooling over all layers and some convolutional nets do."""
        features = self.encoder.features(self.pieces, self.pieces.batches()[-1][-1:])
        with suppress(RuntimeError, ValueError, IndexError):
            lower, pooled = self._lower_output(features)
            with self._skipping(lower):
                return torch.allclose(self.encoder.pool(features), pooled, 1e-4, 1e-6)
        return False

    @contextmanager
    def _skipping(self, output: Any) -> Iterator[None]:
        """Make the frozen layers return ``output`` at once. The model still builds its own masks and positions."""
        skipped = [] if output is None else self._frozen
        output = self._copy(output)
        own = {layer: vars(layer)["forward"] for layer in skipped if "forward" in vars(layer)}
        for layer in skipped:
            layer.forward = lambda *_, **__: output
        try:
            yield
        finally:
            for layer in skipped:
                del layer.forward
            for layer, forward in own.items():
                layer.forward = forward

    def _copy(self, output: Any) -> Any:
        """On the encoder's present device, and safe from a later layer that works in place."""
        device = device_of(self.encoder)
        return tree_map_only(Tensor, lambda each: each.to(device, copy=True), output)
