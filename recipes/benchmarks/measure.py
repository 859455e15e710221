"""Time a task, and read its peak memory, in a process of its own."""

import multiprocessing
import platform
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from os import cpu_count
from pathlib import Path
from typing import Any

Task = Callable[..., Callable[[], Any]]
"""Does the imports and loads the data, then returns the function to time."""


@dataclass(frozen=True)
class Measurement:
    """The median time of the runs, the peak memory of the whole process, and what the last run returned."""

    seconds: float
    gigabytes: float
    value: Any


def measure(task: Task, *arguments: Any, repeats: int = 1) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, task, arguments, repeats).result()


def _run(task: Task, arguments: tuple[Any, ...], repeats: int) -> Measurement:
    run, times, value = task(*arguments), [], None
    for _ in range(repeats):
        start = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - start)
    return Measurement(statistics.median(times), _peak_bytes() / 1e9, value)


def _peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's memory too.
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{cpu_count()} cores, {names[0] if names else platform.machine()}"
