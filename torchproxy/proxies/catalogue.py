"""Embed every product once a step, as cheaply as what is being trained allows."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, distributed, nn
from torch.utils.checkpoint import checkpoint

from torchproxy.data.ids import locate, unique_ids
from torchproxy.data.products import align_proxies
from torchproxy.errors import InputError
from torchproxy.proxies.encoder import TextEncoder, Windows

GRAPH_ELEMENTS = 12_000_000
"""Activations are kept for this many hidden-state entries of trained layers, and recomputed beyond it."""

CACHED_ELEMENTS = 250_000_000
"""The frozen layers' output is cached up to this many entries, and recomputed beyond it."""


def fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities() if device.type == "cpu" else {}
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


class _SumOverProcesses(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        total = values.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _SumOverProcesses.forward(context, gradients[0])


class TextCatalogue:
    """Tokenised texts, batched by length, with the output of the ``frozen`` lower layers cached."""

    def __init__(self, windows: Windows, frozen: Sequence[nn.Module]) -> None:
        self.windows, self._frozen = windows, list(frozen)
        self._cache: dict[tuple[Any, ...], Any] = {}
        self._cached_elements = 0

    def __call__(self, encoder: TextEncoder, sharded: bool, bfloat16: bool | None) -> Tensor:
        """``[J, width]``. If ``sharded``, each process encodes its own windows and all get the sum."""
        shard = (distributed.get_rank(), distributed.get_world_size()) if sharded else (0, 1)
        if len(self.windows.tokens) < shard[1]:
            raise InputError(f"{len(self.windows.tokens)} texts cannot be shared among {shard[1]} processes.")
        config, device = encoder.transformer.config, encoder.transformer.device
        half = fast_bfloat16(device) if bfloat16 is None else bfloat16
        per_token = config.hidden_size * (getattr(config, "num_hidden_layers", 12) - len(self._frozen))
        batches, pooled, kept = self.windows.batches(*shard), [], 0
        for batch in batches:
            encode = partial(self._encode, encoder, batch, half)
            kept += per_token * len(batch) * len(self.windows.tokens[batch[0]])
            if torch.is_grad_enabled() and kept > GRAPH_ELEMENTS:
                self._lower_output(encoder, batch)
                pooled.append(checkpoint(encode, use_reentrant=False))
            else:
                pooled.append(encode())
        by_text = encoder.sum_by_text(self.windows, [index for batch in batches for index in batch], torch.cat(pooled))
        return encoder.combine(self.windows, _SumOverProcesses.apply(by_text) if sharded else by_text)

    def _encode(self, encoder: TextEncoder, batch: list[int], half: bool) -> Tensor:
        lower = self._lower_output(encoder, batch)
        with self._skipping(lower), torch.autocast(encoder.transformer.device.type, torch.bfloat16, enabled=half):
            return encoder.encode_windows(self.windows, batch)

    def _lower_output(self, encoder: TextEncoder, batch: list[int]) -> Any:
        """What the last frozen layer returns for a batch, or None if it is not cached."""
        key = (encoder.transformer.device, *batch)
        size = encoder.transformer.config.hidden_size * len(batch) * len(self.windows.tokens[batch[0]])
        if self._frozen and key not in self._cache and self._cached_elements + size <= CACHED_ELEMENTS:
            hook = self._frozen[-1].register_forward_hook(lambda _, __, output: self._cache.update({key: output}))
            with hook, torch.inference_mode(False), torch.no_grad():
                encoder.encode_windows(self.windows, batch)
            self._cached_elements += size
        return self._cache.get(key)

    @contextmanager
    def _skipping(self, output: Any) -> Iterator[None]:
        """Make the frozen layers return ``output`` at once. The model still builds its own masks and positions."""
        skipped = [] if output is None else self._frozen
        for layer in skipped:
            layer.forward = lambda *_, **__: output
        try:
            yield
        finally:
            for layer in skipped:
                del layer.forward


def module_inputs(inputs: Any, products: Sequence[Hashable] | None) -> tuple[list[Hashable], Any]:
    """The products, and their inputs to a user's module: one stacked tensor, or else a list."""
    if isinstance(inputs, pd.DataFrame):
        products = list(inputs.index if products is None else products)
        return products, torch.tensor(align_proxies(inputs, products).to_numpy())
    if not isinstance(inputs, Mapping | pd.Series):
        raise InputError(
            f"Give the inputs as a dict, Series or DataFrame keyed by product id, not {type(inputs).__name__}."
        )
    ids, values = zip(*inputs.items(), strict=True)
    products = list(unique_ids(ids, "The ids of the encoder's inputs") if products is None else products)
    ordered = [values[row] for row in locate(products, ids, "product", "the encoder's inputs")]
    if all(isinstance(value, Tensor | np.ndarray) for value in ordered):
        return products, torch.stack([torch.as_tensor(value) for value in ordered])
    return products, ordered
