"""A folder of JSON and safetensors. Arrays and tables go to the tensor file, and the JSON refers to them."""

import contextlib
import datetime
import hashlib
import json
import shutil
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from torchproxy.errors import InputError, listing

FORMAT = 1
INDEX, TENSORS = "fit.json", "tensors.safetensors"


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _text_checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write_archive(folder: Path, content: dict[str, Any], version: str) -> None:
    """Files that are already in the folder get a checksum too."""
    tensors: dict[str, Tensor] = {}
    encoded = _encode(content, tensors)
    save_file(tensors, folder / TENSORS)
    files = {
        path.relative_to(folder).as_posix(): _checksum(path) for path in sorted(folder.rglob("*")) if path.is_file()
    }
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


def refuse_added_files(folder: Path) -> None:
    """Before a saved fit is replaced, make sure that nobody has put anything else in it."""
    with contextlib.suppress(OSError, json.JSONDecodeError, KeyError):
        own = {INDEX, *json.loads((folder / INDEX).read_text(encoding="utf-8"))["files"]}
        files = (path.relative_to(folder).as_posix() for path in folder.rglob("[!.]*") if path.is_file())
        if added := [name for name in files if name not in own]:
            raise InputError(f"{folder} holds other files ({listing(added)}). Give a new or empty folder.")


def read_archive(folder: Path) -> dict[str, Any]:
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
        files, intact = index["files"].items(), index["checksum"] == _text_checksum(index["fit"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        files, intact = {}.items(), False
    present = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    damaged = [INDEX] * (not intact) + [
        name for name, own in files if name not in present or _checksum(present[name]) != own
    ]
    if damaged:
        raise InputError(f"The saved fit in {folder} is damaged: {damaged[0]} is truncated, changed or missing.")
    return _decode(index["fit"], load_file(folder / TENSORS))


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """What JSON cannot hold becomes an object with the single key ``$kind``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Tensor | np.ndarray):
        name = str(len(tensors))
        own = value.detach().cpu() if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        tensors[name] = own.clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, index]) for index in range(value.shape[1])]
        return {"$table": _encode({"index": value.index, "header": value.columns, "columns": columns}, tensors)}
    if isinstance(value, pd.Index):
        counting = isinstance(value, pd.RangeIndex) and value.equals(pd.RangeIndex(len(value)))
        levels = None if counting else [_column(value.get_level_values(level)) for level in range(value.nlevels)]
        return {"$index": _encode({"names": list(value.names), "length": len(value), "levels": levels}, tensors)}
    if isinstance(value, dict):
        return (
            {"$dict": [[_encode(key, tensors), _encode(item, tensors)] for key, item in value.items()]}
            if any(not isinstance(key, str) or key.startswith("$") for key in value)
            else {key: _encode(item, tensors) for key, item in value.items()}
        )
    if isinstance(value, list | tuple):
        items = [_encode(item, tensors) for item in value]
        return items if isinstance(value, list) else {"$tuple": items}
    return _scalar(value)


def _scalar(value: Hashable) -> Any:
    if isinstance(value, datetime.date):
        return {"$timestamp" if isinstance(value, datetime.datetime) else "$date": value.isoformat()}
    if isinstance(value, pd.Period):
        return {"$period": [str(value), value.freqstr]}
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(f"An id of type {type(value).__name__} cannot be saved: {value!r}. Use text, numbers or dates.")


def _column(values: pd.Series | pd.Index) -> dict[str, Any]:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "bif":
        return {"values": values.to_numpy()}
    codes, labels = pd.factorize(values)
    return {"codes": codes.astype(np.int32), "labels": labels.tolist()}


def _from_column(column: dict[str, Any]) -> Any:
    if "values" in column:
        return column["values"].numpy()
    return pd.Index(column["labels"], tupleize_cols=False)[column["codes"].numpy()]


def _decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [_decode(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: _decode(item, tensors) for key, item in value.items()}
    match next(iter(value.items()), (None, None)):
        case "$tensor", name:
            return tensors[name].clone()
        case "$table", parts:
            columns = dict(enumerate(map(_from_column, parts["columns"])))
            return (
                pd.DataFrame(columns, pd.RangeIndex(len(parts["index"])))
                .set_axis(parts["index"])
                .set_axis(parts["header"], axis=1)
            )
        case "$index", {"levels": None, "length": length, "names": names}:
            return pd.RangeIndex(length, name=names[0])
        case "$index", {"levels": [level], "names": names}:
            return pd.Index(_from_column(level), name=names[0])
        case "$index", {"levels": levels, "names": names}:
            return pd.MultiIndex.from_arrays(list(map(_from_column, levels)), names=names)
        case "$dict", pairs:
            return dict(pairs)
        case "$tuple", items:
            return tuple(items)
        case "$timestamp", text:
            return pd.Timestamp(text)
        case "$date", text:
            return datetime.date.fromisoformat(text)
        case "$period", parts:
            return pd.Period(*parts)
        case "$float", text:
            return float(text)
    return value
