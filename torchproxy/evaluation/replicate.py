"""Run a seeded simulation many times, in parallel, and resume it after an interruption."""

import json
import os
import pickle
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from torchproxy.errors import InputError, TorchproxyWarning, require_count, warn
from torchproxy.folders import new_file, require_writable
from torchproxy.progress import bar_options

Replication = Callable[[int], Any]
_JSON = ".json"
_PICKLE = ".pickle"


def replicate(
    function: Replication,
    replications: int,
    folder: str | os.PathLike[str] | None = None,
    *,
    first_seed: int = 0,
    jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Call ``function(seed)`` for consecutive seeds, and collect what it returns, which can be anything picklable.

    The table is indexed by seed. A dict or Series gives a column for each key, and anything else the column ``result``.
    A row that JSON can hold passes through it, so its arrays and tuples come back as lists and its keys as texts.

    A replication that raises keeps its row, with the message in ``error``, and
    its warnings are in ``warnings``. Inside ``joblib.parallel_config``, the work goes to that backend.

    Args:
        function: From a seed to a result.
        replications: The number of seeds.
        folder: Where each finished replication is saved. Seeds that are already there are not run again, so use
            a new folder when the function changes. Other rows are pickled, so resume only from a folder that you trust.
        first_seed: Where they begin.
        jobs: Worker processes, or -1 for all. By default ``parallel_config``'s ``n_jobs``, or else all.
        progress: Whether to show a progress bar.

    Returns:
        A DataFrame with a row for each seed.

    Example:
        >>> def study(seed):
        ...     return {"square": seed**2}
        >>> tp.replicate(study, 3, jobs=1, progress=False)["square"].tolist()
        [0, 1, 4]
    """
    require_count("replications", replications)
    seeds = range(first_seed, first_seed + replications)
    rows = {}
    path = None if folder is None else Path(folder).expanduser()
    if path is not None:
        require_writable(path / f"{first_seed}{_JSON}")
        files = ((seed, path / f"{seed}{suffix}") for seed in seeds for suffix in (_JSON, _PICKLE))
        for seed, file in files:
            with suppress(FileNotFoundError, EOFError, ValueError, pickle.UnpicklingError):  # A damaged one is redone.
                rows[seed] = _decoded(file.suffix, file.read_bytes())
    with tqdm(
        desc="Replications", total=replications, initial=len(rows), mininterval=2, **bar_options(progress)
    ) as bar:
        for seed, suffix, content in _finished(function, [seed for seed in seeds if seed not in rows], jobs):
            rows[seed] = _decoded(suffix, content)
            if path is not None:
                with new_file(path / f"{seed}{suffix}", overwrite=True) as draft:
                    draft.write_bytes(content)
            bar.update()
    table = _table([rows[seed] for seed in seeds]).set_axis(pd.Index(list(seeds), name="seed"))
    if (failed := table["error"][table["error"] != ""]).size:
        warn(
            f"{len(failed)} of {replications} replications failed. The first, seed {failed.index[0]}: {failed.iloc[0]}"
        )
    return table


def _table(rows: list[dict[Any, Any]]) -> pd.DataFrame:
    """Cell by cell, or pandas would unpack tuples as keys, and tables as values."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = np.full((len(rows), len(names)), np.nan, dtype=object)
    for (row, column), _ in np.ndenumerate(cells):
        cells[row, column] = rows[row].get(names[column], np.nan)
    return pd.DataFrame(cells, columns=pd.Index(names, tupleize_cols=False)).infer_objects()


def _finished(function: Replication, seeds: list[int], jobs: int | None) -> Iterator[tuple[int, str, bytes]]:
    """Each replication as it ends or, on a backend that cannot stream results, a few for each worker."""
    tasks = [delayed(_attempt)(function, seed) for seed in seeds]
    backend, configured = get_active_backend()
    jobs = (configured or -1) if jobs is None else jobs
    if tasks and backend.supports_return_generator:
        yield from Parallel(jobs, return_as="generator_unordered")(tasks)
    elif tasks:
        with Parallel(jobs) as parallel:
            for start in range(0, len(tasks), size := 4 * effective_n_jobs(jobs)):
                yield from parallel(tasks[start : start + size])


def _attempt(function: Replication, seed: int) -> tuple[int, str, bytes]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchproxyWarning)
        try:
            result = function(seed)
            error = ""
            row = dict(result.items()) if isinstance(result, Mapping | pd.Series) else {"result": result}
        except Exception as failure:
            row = {}
            error = f"{type(failure).__name__}: {failure}"
    if {"error", "warnings"} & set(row):
        raise InputError("A replication cannot return the keys 'error' or 'warnings'.")
    notes = " ".join(dict.fromkeys(str(each.message) for each in caught if each.category is TorchproxyWarning))
    return seed, *_encoded(row | {"error": error, "warnings": notes})


def _encoded(row: dict[Any, Any]) -> tuple[str, bytes]:
    def plain(value: Any) -> Any:
        if isinstance(value, pd.Series):  # A list would lose its labels.
            raise TypeError
        return value.tolist()

    try:
        return _JSON, json.dumps(row, default=plain).encode()
    except (TypeError, AttributeError, ValueError):
        try:
            return _PICKLE, pickle.dumps(row)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"A replication returned something that cannot be pickled: {error}") from error


def _decoded(suffix: str, content: bytes) -> dict[Any, Any]:
    row: dict[Any, Any] = json.loads(content) if suffix == _JSON else pickle.loads(content)
    return row
