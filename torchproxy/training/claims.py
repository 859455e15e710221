"""The mark that tells one job's folder of checkpoints from another's."""

import json
import os
from pathlib import Path
from typing import Any

from torchproxy.errors import InputError, listing

CHECKPOINT_FORMAT = 4
_MARKER = "job.json"


def claimed(folder: Path | None) -> dict[str, Any] | None:
    """The description of the job whose checkpoints are in the folder, if there is one."""
    if folder is None or not (folder / _MARKER).is_file():
        return None
    return json.loads((folder / _MARKER).read_text())


def claim(folder: Path, description: dict[str, Any]) -> None:
    """Mark a checkpoint folder as this job's, or refuse if it is another's."""
    marker = folder / _MARKER
    text = json.dumps(description | {"format": CHECKPOINT_FORMAT}, indent=2, default=str)
    if (before := claimed(folder)) is not None:
        changed = [name for name, value in json.loads(text).items() if before.get(name, value) != value]
        if changed:
            raise InputError(
                f"The checkpoints in {folder} are from a run that differs in {listing(changed)}. Use a new folder."
            )
    else:
        folder.mkdir(parents=True, exist_ok=True)
        draft = marker.with_suffix(f".{os.getpid()}")
        draft.write_text(text)
        draft.replace(marker)
