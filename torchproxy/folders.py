"""Write a folder all at once, so that an interruption never damages earlier output."""

import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from torchproxy.errors import InputError, listing


def check_destination(
    folder: str | os.PathLike[str], expected: Collection[str], overwrite: bool, flag: str, marker: str
) -> Path:
    """Refuse a folder that is in use, unless ``overwrite`` is set and it has ``marker`` and only ``expected`` files."""
    path = Path(folder).expanduser().resolve()
    if any(each.exists() and not each.is_dir() for each in (path, *path.parents)):
        raise InputError(f"{folder} cannot be a folder: a file is in the way.")
    if path == Path.cwd():
        raise InputError("The output folder is replaced as a whole, so it cannot be the working directory.")
    present = sorted(entry.name for entry in path.iterdir()) if path.exists() else []
    if foreign := [name for name in present if (name not in expected or marker not in present) and name != ".DS_Store"]:
        raise InputError(f"{folder} holds other files ({listing(foreign)}). Give a new or empty folder.")
    if present and not overwrite:
        raise InputError(f"{folder} holds earlier output. Give another folder, or {flag} to replace it.")
    return path


def clear_leftovers(folder: str | os.PathLike[str]) -> None:
    """Remove the drafts that a killed run left beside the folder, and put back any output that it had moved aside."""
    path = Path(folder).expanduser().resolve()
    pattern = re.compile(rf"{re.escape(path.name)}\.(draft|previous)-[0-9a-f]{{8}}")
    for entry in sorted(path.parent.iterdir()) if path.parent.is_dir() else []:
        if (match := pattern.fullmatch(entry.name)) and entry.is_dir():
            if match[1] == "previous" and not path.exists():
                entry.rename(path)
            else:  # Renamed first, so that a run that is still writing it fails, and delivers no half of it.
                shutil.rmtree(entry.rename(_beside(path, "draft")), ignore_errors=True)


def _beside(path: Path, kind: str) -> Path:
    return path.with_name(f"{path.name}.{kind}-{secrets.token_hex(4)}")


@contextmanager
def replacing_file(target: Path) -> Iterator[Path]:
    """Yields a draft file, which takes the target's place only if the block finishes."""
    draft = target.with_name(f"{target.name}.draft")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        yield draft
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(
    folder: str | os.PathLike[str], expected: Collection[str], overwrite: bool, flag: str, marker: str
) -> Iterator[Path]:
    """Yields a draft folder, which takes the destination's place only if the block finishes."""
    clear_leftovers(folder)
    path = check_destination(folder, expected, overwrite, flag, marker)
    draft = _beside(path, "draft")
    previous = _beside(path, "previous")
    draft.mkdir(parents=True)
    try:
        yield draft
        check_destination(folder, expected, overwrite, flag, marker)
        if path.exists():
            path.rename(previous)
        draft.rename(path)
    finally:
        if previous.exists() and not path.exists():
            previous.rename(path)
        for leftover in (draft, previous):
            shutil.rmtree(leftover, ignore_errors=True)
