"""Embed the texts or images of all products, or of some, as cheaply as what is being trained allows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from torchproxy.devices import device_of, fast_bfloat16
from torchproxy.errors import InputError
from torchproxy.progress import advance
from torchproxy.proxies.base import Encoder, Pieces
from torchproxy.proxies.sentence_models import Features

GRAPH_BYTES = 500_000_000
"""If all activations would take more than this, they are recomputed a batch at a time."""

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


def _random_states(weights: Sequence[Tensor]) -> dict[torch.device, Tensor]:
    """The CPU's, and that of each other device that has a generator of its own."""
    states = {torch.device("cpu"): torch.get_rng_state()}
    for device in {weight.device for weight in weights} - states.keys():
        if hasattr(backend := torch.get_device_module(device), "get_rng_state"):
            states[device] = backend.get_rng_state(device)
    return states


def _set_random_states(states: dict[torch.device, Tensor]) -> None:
    for device, state in states.items():
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def _drawing_again(states: dict[torch.device, Tensor], weights: Sequence[Tensor]) -> Iterator[None]:
    now = _random_states(weights)
    _set_random_states(states)
    try:
        yield
    finally:
        _set_random_states(now)


class _Recomputed(torch.autograd.Function):
    """Encode batches with no graph, and again one at a time for the gradient.

    A checkpoint for each batch would leave small objects among the large freed ones, and the heap would keep growing.
    """

    @staticmethod
    def forward(
        context: Any, encode: Callable[[list[int]], Tensor], batches: list[list[int]], *weights: Tensor
    ) -> Tensor:
        context.encode = encode
        context.batches = batches
        context.weights = weights
        context.random = _random_states(weights)
        first = encode(batches[0])
        pooled = first.new_empty(sum(map(len, batches)), first.shape[1])
        for batch, rows in zip(batches, pooled.split(list(map(len, batches))), strict=True):
            rows.copy_(first if batch is batches[0] else encode(batch))
        return pooled

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        totals = [torch.zeros_like(weight) for weight in context.weights]
        with _drawing_again(context.random, context.weights):  # Dropout must draw the same masks.
            for batch, rows in zip(context.batches, gradients[0].split(list(map(len, context.batches))), strict=True):
                with torch.enable_grad():
                    parts = torch.autograd.grad(context.encode(batch), context.weights, rows, allow_unused=True)
                for total, part in zip(totals, parts, strict=True):
                    if part is not None:
                        total.add_(part)
                del parts
        return None, None, *totals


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
        self._room = self._whole_room = CACHED_ELEMENTS * trains
        self._kept = 0
        if self._frozen and not self._can_skip():
            self._frozen = []
        self._held = [name for name, weight in encoder.named_parameters() if not weight.requires_grad]
        self._held_state: list[tuple[int, float]] = []

    def __call__(self, sharded: bool, bfloat16: bool | None) -> Tensor:
        """``[J, width]``. If ``sharded``, each process encodes its own pieces and all get the sum."""
        shard = (distributed.get_rank(), distributed.get_world_size()) if sharded else (0, 1)
        if len(self.pieces.sizes) < shard[1]:
            raise InputError(f"{len(self.pieces.sizes)} texts or images cannot be shared among {shard[1]} processes.")
        self._drop_stale()
        batches = self.pieces.batches(*shard)
        for batch in batches:
            self._fill(batch)
        by_item = self.pieces.sum_by_item(batches, self._pool(batches, bfloat16))
        return self.encoder.combine(self.pieces, _SumOverProcesses.apply(by_item) if sharded else by_item)

    def some(self, rows: Tensor, bfloat16: bool | None) -> Tensor:
        """``[rows, width]``, at the cost of these products alone."""
        self._drop_cache()
        part, places = self.pieces.part(rows)
        batches = part.batches()
        pooled = self._pool([[places[piece] for piece in batch] for batch in batches], bfloat16)
        return self.encoder.combine(part, part.sum_by_item(batches, pooled))

    def _pool(self, batches: list[list[int]], bfloat16: bool | None) -> list[Tensor]:
        half = fast_bfloat16(device_of(self.encoder)) if bfloat16 is None else bfloat16
        encode = partial(self._encode, half=half)
        if torch.is_grad_enabled():
            self._kept = 0
            with torch.autograd.graph.saved_tensors_hooks(self._count, lambda saved: saved):
                first = encode(batches[0])
            tokens = [len(batch) * self.pieces.sizes[batch[0]] for batch in batches]
            if len(batches) == 1 or self._kept * sum(tokens) <= GRAPH_BYTES * tokens[0]:
                return [first, *map(encode, batches[1:])]
            del first
        return [_Recomputed.apply(encode, batches, *(each for each in self.encoder.parameters() if each.requires_grad))]

    def _drop_stale(self) -> None:
        """The lower layers' output is of no use once a weight that was held has changed, or is being trained."""
        if not self._frozen:
            return
        held = [self.encoder.get_parameter(name) for name in self._held]
        if any(weight.requires_grad for weight in held):
            self._frozen = []
        state = [(weight._version, float(weight.detach().sum())) for weight in held]
        if state != self._held_state or not self._frozen:
            self._drop_cache()
        self._held_state = state

    def _drop_cache(self) -> None:
        self._cache.clear()
        self._room = self._whole_room

    def _count(self, saved: Tensor) -> Tensor:
        if not isinstance(saved, nn.Parameter) and not isinstance(saved._base, nn.Parameter):
            self._kept += saved.numel() * saved.element_size()
        return saved.detach()

    def _encode(self, batch: list[int], half: bool) -> Tensor:
        advance()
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
        patched = {layer: vars(layer)["forward"] for layer in skipped if "forward" in vars(layer)}
        for layer in skipped:
            layer.forward = lambda *_, **__: output
        try:
            yield
        finally:
            for layer in skipped:
                del layer.forward
            for layer, forward in patched.items():
                layer.forward = forward

    def _copy(self, output: Any) -> Any:
        """On the encoder's present device, and safe from a later layer that works in place."""
        device = device_of(self.encoder)
        return tree_map_only(Tensor, lambda each: each.to(device, copy=True), output)
