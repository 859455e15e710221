"""Which of an encoder's weights are trained."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchproxy.errors import InputError, require_count
from torchproxy.proxies.adapters import add_adapters
from torchproxy.proxies.base import Encoder

DEPTHS = ("head", "top", "lora", "full")


def set_depth(encoder: Encoder, trial: Callable[[], Tensor], depth: str, layers: int, rank: int) -> list[nn.Module]:
    """Freeze and unfreeze in place. Returns the layers below all trained weights, whose output can be cached.

    ``trial`` runs the encoder on some input, to find the weights that it uses.
    """
    used = set() if depth == "head" else weights_reached(encoder.requires_grad_(True), trial)
    encoder.requires_grad_(False)
    stack = _layer_stack(encoder, used)
    if depth == "full":  # A trainable weight without a gradient breaks DDP. In a layer, another input may reach it.
        for weight in used | set(() if stack is None else stack.parameters()):
            weight.requires_grad_(True)
    if depth in ("head", "full"):
        return []
    if stack is None:
        raise InputError(f"The encoder {encoder.name!r} has no plain stack of layers. Use depth 'head' or 'full'.")
    if depth == "lora":
        add_adapters(encoder.transformer, stack, rank)
        return []
    require_count("layers", layers)
    steps = list(stack.children())
    weighted = _with_weights(stack)
    if layers > len(weighted):
        raise InputError(f"layers is {layers}, and the encoder has {len(weighted)}.")
    for layer in weighted[-layers:]:
        layer.requires_grad_(True)
    return steps[: steps.index(weighted[-layers])]


def weights_reached(module: nn.Module, run: Callable[[], Tensor]) -> set[Tensor]:
    """The module's weights that a backward pass from the output of ``run`` would give a gradient."""
    with torch.enable_grad():
        output = run()
    seen = set()
    waiting = [output.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return {node.variable for node in seen if hasattr(node, "variable")} & set(module.parameters())


def _layer_stack(encoder: Encoder, used: set[Tensor]) -> nn.Module | None:
    """The list of layers that holds the most of the weights in use."""
    stated = getattr(getattr(encoder.transformer, "config", None), "num_hidden_layers", None)

    def size(stack: nn.Module) -> int:
        count = len(_with_weights(stack))
        fits = count == stated if stated else count > 1  # ALBERT runs one layer many times, so it has no top.
        return fits * sum(weight.numel() for weight in stack.parameters() if weight in used)

    stacks = [each for each in encoder.transformer.modules() if isinstance(each, nn.ModuleList | nn.Sequential)]
    return max(filter(size, stacks), key=size, default=None)


def _with_weights(stack: nn.Module) -> list[nn.Module]:
    return [layer for layer in stack.children() if next(layer.parameters(), None) is not None]
