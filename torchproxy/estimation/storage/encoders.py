"""Save and load the encoder of a tuned fit. A user's module leaves its weights, and never its code."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchproxy.errors import InputError, listing
from torchproxy.proxies.base import Encoder
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.image_encoder import ImageEncoder
from torchproxy.proxies.sources import AbsentModule, Attributes, Sources

Supplied = nn.Module | Mapping[str, nn.Module] | None


def describe(encoder: nn.Module | None, folder: Path) -> dict[str, Any]:
    """What goes in the index. An encoder that has a folder is written to ``folder``."""
    if encoder is None:
        return {"kind": "none"}
    if isinstance(encoder, Sources):
        parts = {name: describe(part, folder / str(place)) for place, (name, part) in enumerate(encoder.items())}
        return {"kind": "sources", "parts": list(parts.items()), "scale": encoder.scale, "columns": encoder.columns}
    if isinstance(encoder, Encoder) and encoder.has_folder:
        encoder.write(folder)
        if isinstance(encoder, TextEncoder):
            return {"kind": "text", "name": encoder.name, "long_texts": encoder.long_texts, "split": encoder.has_split}
        return {"kind": "image", "name": encoder.name}
    kind = "attributes" if isinstance(encoder, Attributes) else "identity" if isinstance(encoder, nn.Identity) else None
    state = encoder.saved if isinstance(encoder, AbsentModule) else dict(encoder.state_dict())
    return {"kind": kind or "module", "state": state}


def restore(described: dict[str, Any], folder: Path, supplied: Supplied, trust_remote_code: bool) -> nn.Module | None:
    kind = described["kind"]
    if kind == "sources":
        parts = dict(described["parts"])
        if supplied is not None and not (isinstance(supplied, Mapping) and set(supplied) <= set(parts)):
            raise InputError(f"This fit has the sources {listing(parts)}. Give encoder= as a dict by those names.")
        loaded: dict[str, Any] = {
            name: restore(
                part, folder / str(place), None if supplied is None else supplied.get(name), trust_remote_code
            )
            for place, (name, part) in enumerate(parts.items())
        }
        return Sources(loaded, described["scale"], described["columns"])
    if supplied is not None and (kind != "module" or not isinstance(supplied, nn.Module)):
        raise InputError("encoder= is only for a fit that tuned your own module, and takes one of the same shape.")
    if kind in ("text", "image"):
        options = {"long_texts": described["long_texts"]} if kind == "text" else {}
        encoder = (TextEncoder if kind == "text" else ImageEncoder)(
            folder, trust_remote_code=trust_remote_code, **options
        )
        encoder.name = described["name"]
        if isinstance(encoder, TextEncoder):  # Before format 6 it was not noted.
            encoder.has_split = described.get("split", False)
        return encoder
    if kind != "module":
        return {"none": None, "identity": nn.Identity(), "attributes": Attributes()}[kind]
    if not isinstance(supplied, nn.Module):
        return AbsentModule(described["state"])
    module = copy.deepcopy(supplied).cpu().eval()
    try:
        module.load_state_dict(described["state"])
    except RuntimeError as error:
        raise InputError(f"The saved weights do not fit the given encoder. {error}") from error
    return module
