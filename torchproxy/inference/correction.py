"""``correct``."""

from torchproxy.correction.correct import correct

__all__ = ["correct"]
