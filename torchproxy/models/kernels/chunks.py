"""How much work to do at a time."""

from functools import cache

import torch

CHUNK_ELEMENTS = 2**19
"""The size of the largest tensors in a chunk. They should fit the processor's cache."""

_LARGEST_REUSED = 2**25 - 2**16
"""In bytes: just under the most to which glibc raises its threshold for mapping memory."""

_ACCELERATOR_FACTOR = 64
"""Chunks on the CPU fit its cache. Other devices need large ones to stay busy."""


@cache
def _keep_freed_memory() -> None:
    """Free one large, untouched block. After that glibc reuses a chunk's memory instead of unmapping it."""
    torch.empty(_LARGEST_REUSED, dtype=torch.uint8)


def chunk_budget(device: torch.device) -> int:
    _keep_freed_memory()
    return CHUNK_ELEMENTS * (1 if device.type == "cpu" else _ACCELERATOR_FACTOR)
