"""How much work to do at a time."""

from functools import cache

import torch

CHUNK_ELEMENTS = 2**19
"""The size of the largest tensors in a chunk. They should fit the processor's cache."""


@cache
def _keep_freed_memory() -> None:
    """Free one large, untouched block. After that glibc reuses a chunk's memory instead of unmapping it."""
    torch.empty(2**25 - 2**16, dtype=torch.uint8)


def chunk_budget(device: torch.device) -> int:
    _keep_freed_memory()
    return CHUNK_ELEMENTS * (1 if device.type == "cpu" else 64)
