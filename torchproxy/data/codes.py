"""The codes that stand for people's ids in a saved fit.

A code is an id's place in the sorted ids, and a hash of the id under a secret key. Without the key anyone could hash
every card number until one matched, so the key stays with the user and never goes into what is saved.
"""

import hashlib
import os
import re
import secrets
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from platformdirs import user_config_path

from torchproxy.errors import InputError, warn
from torchproxy.folders import new_file

KEY_VARIABLE = "TORCHPROXY_KEY"

_HASH_BYTES = 8
_KEY_BYTES = 32
_CODE = re.compile(rf"anon-\d+-[0-9a-f]{{{2 * _HASH_BYTES}}}")


def is_code(text: str) -> bool:
    return _CODE.fullmatch(text) is not None


def codes(keys: Sequence[str]) -> list[str]:
    """For ids as ``id_key`` writes them. The codes sort in this order, so no row moves and no result changes."""
    width = len(str(len(keys)))
    return [f"anon-{place:0{width}}-{each}" for place, each in enumerate(hashes(keys))]


def hashes(keys: Sequence[str]) -> list[str]:
    """What an id and its code have in common."""
    secret = hashlib.blake2b(_secret().encode(), digest_size=_KEY_BYTES).digest()

    def hashed(key: str) -> str:
        return hashlib.blake2b(key.encode(), key=secret, digest_size=_HASH_BYTES).hexdigest()

    return [key.rpartition("-")[2] if is_code(key) else hashed(key) for key in keys]


def key_file() -> Path:
    return user_config_path("torchproxy", appauthor=False) / "key"


def _secret() -> str:
    return os.environ.get(KEY_VARIABLE, "").strip() or _stored_secret(key_file())


@cache
def _stored_secret(file: Path) -> str:
    """It is made on first use."""
    made = secrets.token_hex(_KEY_BYTES)
    try:
        if not (stored := _read(file)):
            with new_file(file, overwrite=True) as draft:
                draft.touch(0o600)
                draft.write_text(stored := _read(file) or made)  # Another process may have had the lock first.
    except (InputError, OSError) as error:
        warn(
            f"The key for people's ids cannot be kept in {file}, so only this process can match a saved fit's codes to "
            f"ids. To keep that possible, set {KEY_VARIABLE} to a long secret. The cause: {error}"
        )
        return made
    return stored


def _read(file: Path) -> str:
    return file.read_text().strip() if file.is_file() else ""
