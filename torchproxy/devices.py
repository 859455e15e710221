"""What a device can do. Only the encoder ever runs on one without float64."""

from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import nn


def device_of(module: nn.Module) -> torch.device:
    first = next(chain(module.parameters(), module.buffers()), None)
    return torch.device("cpu") if first is None else first.device


def has_float64(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda"):  # A trial would start CUDA, and a notebook could then not fork.
        return True
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities() if device.type == "cpu" else {}
    return bool(features.get("avx512_bf16") or features.get("amx_bf16"))


def precision(device: torch.device, bfloat16: bool) -> AbstractContextManager[Any]:
    """bfloat16 or full precision, whatever autocast is in force outside."""
    outside = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, torch.bfloat16, bfloat16) if bfloat16 or outside else nullcontext()
