"""A progress bar that long loops advance, shown only where a caller asks for one."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm.auto import tqdm

_BAR: ContextVar[Any] = ContextVar("bar", default=None)


@contextmanager
def showing(description: str) -> Iterator[None]:
    """Count the steps and time of the work inside, if it lasts more than a moment."""
    with tqdm(desc=description, unit=" steps", delay=2, mininterval=1) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def advance() -> None:
    if (bar := _BAR.get()) is not None:
        bar.update()
