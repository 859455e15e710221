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
    """The median time of the runs, the whole process's peak memory, and what the last run returned.

    ``added`` is the part of that peak above what the process held after its imports and loading.
    """

    seconds: float
    gigabytes: float
    added: float
    value: Any


class Table:
    """Prints Markdown rows as they come, with ratios to the first."""

    def __init__(self, title: str, last: str) -> None:
        self.first: Measurement | None = None
        print(
            f"\n| {title} | Seconds | Time ratio | Peak GB | Memory ratio | Added GB | {last} |\n" + "| --- " * 7 + "|"
        )

    def add(self, name: str, row: Measurement, last: str = "") -> None:
        first = self.first = self.first or row
        time_cells = f"{row.seconds:.2f} | {row.seconds / first.seconds:.1f}"
        memory = f"{row.gigabytes:.2f} | {row.gigabytes / first.gigabytes:.1f} | {row.added:.2f}"
        print(f"| {name} | {time_cells} | {memory} | {last} |", flush=True)


def measure(task: Task, *arguments: Any, repeats: int = 1) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, task, arguments, repeats).result()


def _run(task: Task, arguments: tuple[Any, ...], repeats: int) -> Measurement:
    run, times, value = task(*arguments), [], None
    before = memory_bytes("VmRSS")
    for _ in range(repeats):
        start = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - start)
    return Measurement(
        statistics.median(times), memory_bytes("VmHWM") / 1e9, (memory_bytes("VmHWM") - before) / 1e9, value
    )


def memory_bytes(field: str) -> int:
    """The present (VmRSS) or peak (VmHWM) memory. Outside Linux, both are the peak."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's memory too.
        return int(re.findall(rf"{field}:\s*(\d+)", status.read_text())[0]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{cpu_count()} cores, {names[0] if names else platform.machine()}"
