"""Values as JSON. Arrays and the columns of tables go to a dict of tensors, and the JSON refers to them."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.errors import InputError


def encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    """What JSON cannot hold becomes an object with the single key ``$kind``."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Tensor | np.ndarray):
        name = str(len(tensors))
        tensor = value.detach().cpu() if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        tensors[name] = tensor.clone(memory_format=torch.contiguous_format)
        return {"$tensor": name}
    if isinstance(value, pd.DataFrame):
        columns = [_column(value.iloc[:, index]) for index in range(value.shape[1])]
        return {"$table": encode({"index": value.index, "header": value.columns, "columns": columns}, tensors)}
    if isinstance(value, pd.Index):
        counting = isinstance(value, pd.RangeIndex) and value.equals(pd.RangeIndex(len(value)))
        levels = None if counting else [_column(value.get_level_values(level)) for level in range(value.nlevels)]
        return {"$index": encode({"names": list(value.names), "length": len(value), "levels": levels}, tensors)}
    if isinstance(value, dict):
        return (
            {"$dict": [[encode(key, tensors), encode(item, tensors)] for key, item in value.items()]}
            if any(not isinstance(key, str) or key.startswith("$") for key in value)
            else {key: encode(item, tensors) for key, item in value.items()}
        )
    if isinstance(value, list | tuple):
        items = [encode(item, tensors) for item in value]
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
    codes = column["codes"].numpy()
    if (codes < 0).any():  # Minus one is a blank.
        return pd.Index([*column["labels"], None], dtype=object, tupleize_cols=False)[codes]
    return pd.Index(column["labels"], tupleize_cols=False)[codes]


def decode(value: Any, tensors: dict[str, Tensor]) -> Any:
    if isinstance(value, list):
        return [decode(item, tensors) for item in value]
    if not isinstance(value, dict):
        return value
    value = {key: decode(item, tensors) for key, item in value.items()}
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
