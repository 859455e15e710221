"""Checkpoints that are written whole, and checked before a run goes on from one."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import TorchCheckpointIO

from torchproxy.folders import new_file


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning drafts in the system's temporary folder. From another disk it then copies over the only good file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        content = io.BytesIO()  # Writing to a file, torch reports a full disk as a fault of its own.
        torch.save(checkpoint, content)
        with new_file(path, overwrite=True) as draft:
            draft.write_bytes(content.getbuffer())


def is_intact(checkpoint: Path) -> bool:
    """A checkpoint is a zip file, whose checksums torch writes but does not read."""
    try:
        with zipfile.ZipFile(checkpoint) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, FileNotFoundError, EOFError, ValueError, NotImplementedError):
        return False
