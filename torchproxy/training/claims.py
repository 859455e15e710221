"""The mark that tells one job's folder of checkpoints from another's."""

import json
import os
from pathlib import Path
from typing import Any

from torchproxy.errors import InputError, listing

_MARKER = "job.json"


def claimed_penalty(folder: Path | None) -> float | None:
    """The one penalty of the job whose checkpoints are in the folder, which then need not be chosen again."""
    marked = folder is not None and (folder / _MARKER).is_file()
    penalty = json.loads((folder / _MARKER).read_text()).get("penalty") if marked and folder else None
    return penalty if isinstance(penalty, float) else None


def claimed_method(folder: Path | None) -> str | None:
    """The method of the job whose checkpoints are in the folder, if there is one. Format 1 had only the exact one."""
    if folder is None or not (folder / _MARKER).is_file():
        return None
    return json.loads((folder / _MARKER).read_text()).get("method", "exact")


def claim(folder: Path, description: dict[str, Any]) -> None:
    """Mark a checkpoint folder as this job's, or refuse if it is another's."""
    marker = folder / _MARKER
    text = json.dumps(description, indent=2, default=str)
    if marker.is_file():
        before = json.loads(marker.read_text())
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
