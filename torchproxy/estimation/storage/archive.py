"""A folder of JSON and safetensors, with checksums."""

import hashlib
import json
import shutil
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from torch import Tensor

from torchproxy.errors import InputError
from torchproxy.estimation.storage.encoding import decode, encode
from torchproxy.estimation.storage.migration import migrate
from torchproxy.folders import files_in, recover

FORMAT = 7
ENCODER = "encoder"
INDEX = "fit.json"
TENSORS = "tensors.safetensors"


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _text_checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write_archive(folder: Path, content: dict[str, Any], version: str) -> None:
    """Files that are already in the folder get a checksum too."""
    tensors: dict[str, Tensor] = {}
    encoded = encode(content, tensors)
    save_file(tensors, folder / TENSORS)
    files = {name: _checksum(folder / name) for name in files_in(folder)}
    index = {
        "format": FORMAT,
        "torchproxy": version,
        "files": files,
        "checksum": _text_checksum(encoded),
        "fit": encoded,
    }
    (folder / INDEX).write_text(json.dumps(index, allow_nan=False), encoding="utf-8")
    # safetensors ignores the umask and lets only the owner read, which would keep a shared fit from opening.
    shutil.copymode(folder / INDEX, folder / TENSORS)


def saved_files(folder: Path) -> list[str]:
    """The files that a save wrote in the folder. If its index is damaged, all that could be a save's."""
    try:
        return [INDEX, *json.loads((folder / INDEX).read_text(encoding="utf-8"))["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        is_save = (folder / TENSORS).is_file() and (folder / INDEX).is_file()
        return [name for name in files_in(folder) if is_save and name.partition("/")[0] in (INDEX, TENSORS, ENCODER)]


def read_archive(folder: Path) -> dict[str, Any]:
    recover(folder)
    if not (folder / INDEX).is_file():
        inside = " Did you mean its subfolder 'fit'?" if (folder / "fit" / INDEX).is_file() else ""
        raise InputError(f"{folder} is not a saved fit: it has no {INDEX}.{inside}")
    try:
        index = json.loads((folder / INDEX).read_text(encoding="utf-8"))
        if index["format"] > FORMAT:
            raise InputError(
                f"{folder} was saved in format {index['format']} by torchproxy {index.get('torchproxy')}, and this "
                f"version reads formats up to {FORMAT}. Upgrade torchproxy."
            )
        files = index["files"].items()
        intact = index["checksum"] == _text_checksum(index["fit"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        files = {}.items()
        intact = False
    present = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    damaged = ([INDEX] if not intact else []) + [
        name for name, checksum in files if name not in present or _checksum(present[name]) != checksum
    ]
    if damaged:
        raise InputError(f"The saved fit in {folder} is damaged: {damaged[0]} is truncated, changed or missing.")
    return migrate(decode(index["fit"], load_file(folder / TENSORS)), index["format"])
