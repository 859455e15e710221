"""Keep a job's fit beside its results folder until they are written, so that a rerun need not make it again."""

import hashlib
import json
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchproxy import __version__
from torchproxy.cli.config import Config
from torchproxy.errors import InputError
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.loading import load
from torchproxy.folders import new_file, require_writable

_STAMP = "stamp.txt"


def stamp(config: Config) -> str:
    """It changes with the version, and with any setting or file that the fit depends on."""
    parts = (config.data, config.proxies, config.model, config.products, config.compare)
    sections = [asdict(each) for each in parts if each]
    digest = hashlib.sha256(json.dumps([__version__, sections, config.keep_ids], default=str).encode())
    for path in _files(sections, config.folder):
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def kept_fit(config: Config, out: Path, make: Callable[[], Fit], part: str = "fit", trusted: bool = False) -> Fit:
    """That of an interrupted run of this job, or else a new one, which is saved at once.

    A job with several fits gives each its own ``part``. ``trusted`` lets a saved encoder run its own code.
    """
    folder = _beside(out) / part
    mark = stamp(config)
    with suppress(InputError, OSError):  # One that is missing or damaged is made again.
        if (folder / _STAMP).read_bytes() == mark.encode():
            fit = load(folder, trust_remote_code=trusted)
            print(f"Resuming from the fit that an earlier run left in {folder.parent}.", flush=True)
            return fit
    require_writable(folder)
    with suppress(OSError):
        folder.parent.rmdir()  # If it is empty, a fit that fails should not leave it behind.
    fit = make()
    _remove(folder)
    fit.save(folder, keep_ids=config.keep_ids)
    with new_file(folder / _STAMP) as draft:
        draft.write_text(mark)
    return fit


@contextmanager
def naming_kept_fits(out: Path) -> Iterator[None]:
    """If the job fails after a fit was kept, say where that is."""
    try:
        yield
    except BaseException:
        if any(_beside(out).glob(f"fit*/{_STAMP}")):
            print(f"What was fitted is kept in {_beside(out)}. The same command goes on from there.", file=sys.stderr)
        raise


def discard(out: Path) -> None:
    """Anything that is no kept fit stays."""
    for folder in (_beside(out) / "fit", *_beside(out).glob("fit-[0-9]*")):
        _remove(folder)
    with suppress(OSError):
        _beside(out).rmdir()


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)


def _beside(out: Path) -> Path:
    path = out.expanduser().resolve()
    return path.with_name(f"{path.name}.unfinished")


def _files(value: Any, folder: Path) -> Iterator[Path]:
    """Those that any setting names, or that lie in a folder that it names."""
    if isinstance(value, dict):
        value = [each for key, each in value.items() if key != "checkpoints"]
    if isinstance(value, list):
        for each in value:
            yield from _files(each, folder)
    elif isinstance(value, str) and value.strip(". /~"):
        with suppress(OSError, RuntimeError):  # Most settings are no paths, and some could not be one.
            path = folder / Path(value).expanduser()
            yield from sorted(filter(Path.is_file, [path, *path.rglob("*")]))
