"""Keep a job's fit beside its results folder until they are written, so that a rerun need not make it again."""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchproxy import __version__
from torchproxy.cli.config import Config
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.loading import load
from torchproxy.folders import replacing

_STAMP = "stamp.txt"


def stamp(config: Config) -> str:
    """It changes with the version, and with any setting or file that the fit depends on."""
    sections = [asdict(each) for each in (config.data, config.proxies, config.model, config.products) if each]
    digest = hashlib.sha256(json.dumps([__version__, sections], default=str).encode())
    for path in _files(sections, config.folder):
        with path.open("rb") as stream:
            digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def kept_fit(config: Config, out: Path, make: Callable[[], Fit]) -> Fit:
    """That of an interrupted run of this job, or else a new one, which is saved at once."""
    folder = _beside(out)
    mark = stamp(config)
    if (folder / _STAMP).is_file() and (folder / _STAMP).read_text() == mark:
        print(f"Resuming from the fit that an earlier run left in {folder}.", flush=True)
        return load(folder / "fit", trust_remote_code=config.proxies is not None and config.proxies.trust_remote_code)
    fit = make()
    with replacing(folder, ("fit", _STAMP), True, "", marker=_STAMP) as draft:
        fit.save(draft / "fit")
        (draft / _STAMP).write_text(mark)
    return fit


def discard(out: Path) -> None:
    shutil.rmtree(_beside(out))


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
