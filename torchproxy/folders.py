"""Deliver a file or a folder whole or not at all. Everything that the package writes goes through here.

A writer locks its destination, fills a draft beside it, and renames the draft. The lock is taken and the draft is
made first, so a destination that is taken or cannot be written is refused before the work in the block.
"""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchproxy.errors import InputError, listing

Location = str | os.PathLike[str]

PATIENCE = 60.0
"""The seconds to wait for another writer of the same destination."""

_CLUTTER = (".DS_Store", "Thumbs.db", "desktop.ini")
"""File managers put these in any folder that they show."""

_NO_ROOM = (*map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)), "not enough space on the disk")
"""safetensors and tokenizers raise errors of their own, which show the cause only in their text."""

_LEFTOVER = r"\.(draft|previous)-(\w{8}\.tmp|[0-9a-f]{8})"


class WriteError(InputError, OSError):
    """The system would not let a destination be written."""


@contextmanager
def new_file(file: Location, overwrite: bool = False, flag: str = "overwrite=True") -> Iterator[Path]:
    """Yields the path for a draft, which becomes ``file`` only if the block finishes."""

    def check(path: Path) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"{file} is a folder or a device. Give the name of a file.")
        if path.exists() and not overwrite:
            raise InputError(f"{file} already exists. Give another name, or {flag} to replace it.")

    with _delivery(file, check, PATIENCE) as draft:
        yield draft


@contextmanager
def new_folder(
    folder: Location,
    overwrite: bool = False,
    owns: Callable[[Path], Collection[str]] | None = None,
    flag: str = "overwrite=True",
    patience: float = PATIENCE,
) -> Iterator[Path]:
    """Yields an empty draft, which becomes ``folder`` only if the block finishes.

    ``owns`` lists the files of earlier output in a folder. Only those are ever replaced, and only with ``overwrite``.
    """

    def check(path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise InputError(f"{folder} cannot be a folder: a file is in the way.")
        if Path.cwd().is_relative_to(path) or os.path.ismount(path):
            raise InputError(
                f"{folder} is replaced as a whole, so it cannot be the working directory or a mounted disk. "
                "Give a new folder inside it."
            )
        present = files_in(path)
        own = set(owns(path)) if present and owns else set()
        if foreign := [name for name in present if name not in own]:
            raise InputError(f"{folder} holds other files ({listing(foreign)}). Give a new or empty folder.")
        if present and not overwrite:
            raise InputError(f"{folder} holds earlier output. Give another folder, or {flag} to replace it.")

    with _delivery(folder, check, patience) as draft:
        draft.mkdir()
        yield draft


def files_in(folder: Path) -> list[str]:
    """Every file below the folder, by its relative path."""
    files = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return sorted(path.relative_to(folder).as_posix() for path in files if path.name not in _CLUTTER)


def require_writable(file: Location) -> None:
    """For a file that is written only after long work."""
    with _reserved(file, PATIENCE):
        pass


def recover(folder: Location) -> None:
    """If a run was killed between moving earlier output aside and putting its own in place, put the earlier back."""
    path = Path(folder).expanduser().resolve()
    if not path.exists() and any(kind == "previous" for kind, _ in _leftovers(path)):
        require_writable(path)


@contextmanager
def _delivery(destination: Location, check: Callable[[Path], None], patience: float) -> Iterator[Path]:
    with _reserved(destination, patience) as (path, scratch):
        check(path)
        draft = scratch / f"new{path.suffix}"
        try:
            yield draft
        except Exception as error:
            is_anothers = isinstance(error, WriteError) and str(scratch) not in str(error)
            cause = next((text for text in _NO_ROOM if text in str(error)), None)
            if cause is None or is_anothers:
                raise
            raise _unwritten(destination, cause) from error
        check(path)
        with _explained(destination):
            _flush(draft)
            _swap(draft, path, scratch)


@contextmanager
def _reserved(destination: Location, patience: float) -> Iterator[tuple[Path, Path]]:
    """The resolved destination, which nobody else writes meanwhile, and a temporary folder on the same disk."""
    path = Path(destination).expanduser().resolve()
    lock = path.parent / f".{path.name}.lock"
    with ExitStack() as held:
        with _explained(destination):
            if any(each.exists() and not each.is_dir() for each in path.parents):
                raise InputError(f"{destination} cannot be written: a file is in the way.")
            if path.exists() and not os.access(path, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(lock, timeout=patience))
            held.callback(_remove, lock)  # While it is still held. Whoever waits on it then makes a new one.
            for kind, leftover in _leftovers(path):  # With the lock held, they can only be a killed run's.
                if kind == "previous" and not path.exists():
                    leftover.rename(path)
                shutil.rmtree(leftover, ignore_errors=True)
            scratch = tempfile.TemporaryDirectory(".tmp", f"{path.name}.draft-", path.parent, True)
        yield path, Path(held.enter_context(scratch))


def _swap(draft: Path, path: Path, scratch: Path) -> None:
    if path.exists():
        shutil.copymode(path, draft)  # What was private stays private.
    if not path.is_dir():
        draft.replace(path)
        return
    # No system call replaces a full folder everywhere, so the earlier one steps aside, under a name that finds it.
    previous = path.with_name(path.name + scratch.name.removeprefix(path.name).replace("draft", "previous", 1))
    try:
        path.rename(previous)
        draft.rename(path)
    finally:
        if previous.exists():
            previous.rename(scratch / "previous" if path.exists() else path)


def _flush(draft: Path) -> None:
    """To the disk itself, or a power cut could leave empty files under the new name."""
    for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
        with file.open("r+b") as stream:
            os.fsync(stream.fileno())


def _leftovers(path: Path) -> list[tuple[str, Path]]:
    entries = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    matches = ((re.fullmatch(re.escape(path.name) + _LEFTOVER, entry.name), entry) for entry in entries)
    return [(match[1], entry) for match, entry in matches if match and entry.is_dir()]


def _remove(file: Path) -> None:
    with suppress(OSError):  # Windows cannot remove an open file, and there filelock does it afterwards.
        file.unlink()


@contextmanager
def _explained(destination: Location) -> Iterator[None]:
    try:
        yield
    except Timeout:
        raise InputError(f"Another run is writing {destination}. Wait for it to end, or give another name.") from None
    except OSError as error:
        raise _unwritten(destination, error.strerror or str(error)) from error


def _unwritten(destination: Location, cause: str) -> WriteError:
    return WriteError(f"{destination} cannot be written: {cause}. Whatever was there before is unchanged.")
