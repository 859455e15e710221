"""The mark that tells one job's folder of checkpoints from another's."""

import json
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchproxy.errors import InputError, listing

CHECKPOINT_FORMAT = 5
_MARKER = "job.json"


def claimed(folder: Path | None) -> dict[str, Any] | None:
    """The description of the job whose checkpoints are in the folder, if there is one."""
    if folder is None or not (folder / _MARKER).is_file():
        return None
    return json.loads((folder / _MARKER).read_text())


def signature(values: Tensor) -> str:
    """What tells one table of numbers from another, in few enough digits to survive rounding."""
    values = values.detach().cpu().double().flatten()
    return f"{torch.arange(len(values), dtype=torch.float64).cos() @ values:.3g}"


def claim(folder: Path, description: dict[str, Any]) -> None:
    """Mark a checkpoint folder as this job's, or refuse if it is another's."""
    marker = folder / _MARKER
    text = json.dumps(description | {"format": CHECKPOINT_FORMAT}, indent=2, default=str)
    if (before := claimed(folder)) is not None:
        if before.get("format", 0) > CHECKPOINT_FORMAT:
            raise InputError(f"The checkpoints in {folder} were written by a newer torchproxy. Upgrade to open them.")
        now = json.loads(text)
        changed = [name for name in description if before.get(name, now[name]) != now[name]]
        if changed:
            raise InputError(
                f"The checkpoints in {folder} are from a run that differs in {listing(changed)}. Use a new folder."
            )
    else:
        folder.mkdir(parents=True, exist_ok=True)
        draft = marker.with_suffix(f".{os.getpid()}")
        draft.write_text(text)
        draft.replace(marker)
