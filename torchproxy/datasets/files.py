"""Other people's data files: read from ``TORCHPROXY_DATA`` or downloaded, and checked against their SHA-256."""

import os
from pathlib import Path

import pooch

from torchproxy.errors import InputError


class DataUnavailableError(InputError):
    """A data set is neither on this computer nor to be had by download."""


def cache_folder() -> Path:
    return Path(pooch.os_cache("torchproxy"))


def _store() -> pooch.Pooch:
    store = pooch.create(cache_folder(), base_url="")
    store.load_registry(Path(__file__).with_name("registry.txt"))
    return store


def registered(prefix: str) -> list[str]:
    return [name for name in _store().registry if name.startswith(prefix)]


def fetch(name: str) -> Path:
    """The path of a file listed in ``registry.txt``."""
    store = _store()
    if folder := os.environ.get("TORCHPROXY_DATA"):
        path = Path(folder) / name
        if not path.is_file():
            raise DataUnavailableError(f"TORCHPROXY_DATA is set to {folder}, which has no {name}.")
        if pooch.file_hash(str(path)) != store.registry[name]:
            raise InputError(f"{path} does not have the published SHA-256. Get it again from {store.get_url(name)}.")
        return path
    try:
        return Path(store.fetch(name))
    except ValueError as error:
        raise InputError(f"What {store.get_url(name)} sent does not have the published SHA-256.") from error
    except OSError as error:
        raise DataUnavailableError(
            f"Could not download {store.get_url(name)}. Save it as {name} in a folder, and set TORCHPROXY_DATA "
            "to that folder."
        ) from error
