"""Run a seeded simulation many times, in parallel, and resume it after an interruption."""

import json
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from tqdm.auto import tqdm

from torchproxy.errors import InputError, TorchproxyWarning, require_count, warn
from torchproxy.progress import bar_options

Replication = Callable[[int], Mapping[str, Any]]


def replicate(
    function: Replication,
    replications: int,
    folder: str | os.PathLike[str] | None = None,
    *,
    first_seed: int = 0,
    jobs: int = -1,
    progress: bool = True,
) -> pd.DataFrame:
    """Call ``function(seed)`` for consecutive seeds, and collect the dicts of numbers or text that it returns.

    The result is indexed by seed. A replication that raises keeps its row, with the message in ``error``, and
    its warnings are in ``warnings``. Inside ``joblib.parallel_config``, the work goes to that backend.

    Args:
        folder: Where each finished replication is saved. Seeds that are already there are not run again, so use
            a new folder when the function changes.
        jobs: Worker processes; -1 for one on each core.
    """
    require_count("replications", replications)
    seeds, rows = range(first_seed, first_seed + replications), {}
    path = None if folder is None else Path(folder)
    if path is not None:
        path.mkdir(parents=True, exist_ok=True)
        rows = {seed: json.loads(file.read_text()) for seed in seeds if (file := path / f"{seed}.json").is_file()}
    with tqdm(
        desc="Replications", total=replications, initial=len(rows), mininterval=2, **bar_options(progress)
    ) as bar:
        for seed, text in _finished(function, [seed for seed in seeds if seed not in rows], jobs):
            rows[seed] = json.loads(text)
            if path is not None:
                (path / f"{seed}.draft").write_text(text)
                (path / f"{seed}.draft").replace(path / f"{seed}.json")
            bar.update()
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("seed")
    if (failed := table["error"][table["error"] != ""]).size:
        warn(
            f"{len(failed)} of {replications} replications failed. The first, seed {failed.index[0]}: {failed.iloc[0]}"
        )
    return table


def _finished(function: Replication, seeds: list[int], jobs: int) -> Iterator[tuple[int, str]]:
    """Each replication as it ends or, on a backend that cannot stream results (Ray's), a few for each worker."""
    tasks = [delayed(_attempt)(function, seed) for seed in seeds]
    if tasks and get_active_backend()[0].supports_return_generator:
        yield from Parallel(jobs, return_as="generator_unordered")(tasks)
    elif tasks:
        with Parallel(jobs) as parallel:
            for start in range(0, len(tasks), size := 4 * effective_n_jobs(jobs)):
                yield from parallel(tasks[start : start + size])


def _attempt(function: Replication, seed: int) -> tuple[int, str]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TorchproxyWarning)
        try:
            row, error = dict(function(seed)), ""
        except Exception as failure:
            row, error = {}, f"{type(failure).__name__}: {failure}"
    if {"error", "warnings"} & set(row):
        raise InputError("A replication cannot return the keys 'error' or 'warnings'.")
    notes = " ".join(dict.fromkeys(str(each.message) for each in caught if each.category is TorchproxyWarning))
    return seed, json.dumps(row | {"error": error, "warnings": notes}, default=lambda value: value.tolist())
