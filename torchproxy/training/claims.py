"""The mark that tells one job's folder of checkpoints from another's."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchproxy.errors import InputError, listing
from torchproxy.folders import new_file

CHECKPOINT_FORMAT = 6
MARKER = "job.json"
_RUNS = ("everyone*", "fold-*")


def claimed(folder: Path | None) -> dict[str, Any] | None:
    """The description of the job whose checkpoints are in the folder, if there is one."""
    if folder is None:
        return None
    try:
        return dict(json.loads((folder / MARKER).read_text()))
    except (FileNotFoundError, ValueError, TypeError) as error:
        # A run may have written both since the marker was read.
        has_runs = any(any(folder.glob(f"{name}/last.ckpt")) for name in _RUNS)
        if has_runs and not (isinstance(error, FileNotFoundError) and (folder / MARKER).exists()):
            raise InputError(
                f"{folder / MARKER} is damaged or missing, so nothing shows whose checkpoints are beside it. "
                "Use a new folder."
            ) from None
        return None


def signature(values: Tensor) -> str:
    """What tells one table of numbers from another, in few enough digits to survive rounding."""
    values = values.detach().cpu().double().flatten()
    return f"{torch.arange(len(values), dtype=torch.float64).cos() @ values:.3g}"


def claim(folder: Path, description: dict[str, Any]) -> None:
    """Mark a checkpoint folder as this job's, or refuse if it is another's."""
    now = json.loads(json.dumps(description | {"format": CHECKPOINT_FORMAT}, default=str))
    if (before := claimed(folder)) is None:
        with new_file(folder / MARKER, overwrite=True) as draft:
            before = claimed(folder) or now  # Another run may have had the lock first.
            draft.write_text(json.dumps(before, indent=2))
    if before.get("format", 0) > CHECKPOINT_FORMAT:
        raise InputError(f"The checkpoints in {folder} were written by a newer torchproxy. Upgrade to open them.")
    if changed := [name for name in description if before.get(name, now[name]) != now[name]]:
        raise InputError(
            f"The checkpoints in {folder} are from a run that differs in {listing(changed)}. Use a new folder."
        )
