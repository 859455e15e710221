"""Write a folder all at once, so that an interruption never damages earlier output."""

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchproxy.errors import InputError, listing


def check_destination(
    folder: str | os.PathLike[str], own: Collection[str], overwrite: bool, flag: str, marker: str
) -> Path:
    """Refuse a folder that is in use, unless ``overwrite`` is set and it holds ``marker`` and only ``own`` names."""
    path = Path(folder).expanduser().resolve()
    if any(each.exists() and not each.is_dir() for each in (path, *path.parents)):
        raise InputError(f"{folder} cannot be a folder: a file is in the way.")
    if path == Path.cwd():
        raise InputError("The output folder is replaced as a whole, so it cannot be the working directory.")
    present = sorted(entry.name for entry in path.iterdir()) if path.exists() else []
    if foreign := [name for name in present if (name not in own or marker not in present) and name != ".DS_Store"]:
        raise InputError(f"{folder} holds other files ({listing(foreign)}). Give a new or empty folder.")
    if present and not overwrite:
        raise InputError(f"{folder} holds earlier output. Give another folder, or {flag} to replace it.")
    return path


@contextmanager
def replacing(
    folder: str | os.PathLike[str], own: Collection[str], overwrite: bool, flag: str, marker: str
) -> Iterator[Path]:
    """Yields a draft folder, which takes the destination's place only if the block finishes."""
    path = check_destination(folder, own, overwrite, flag, marker)
    draft, previous = (path.with_name(f"{path.name}.{kind}-{secrets.token_hex(4)}") for kind in ("draft", "previous"))
    draft.mkdir(parents=True)
    try:
        yield draft
        check_destination(folder, own, overwrite, flag, marker)
        if path.exists():
            path.rename(previous)
        draft.rename(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        for leftover in (draft, previous):
            shutil.rmtree(leftover, ignore_errors=True)
