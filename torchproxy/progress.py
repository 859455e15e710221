"""A progress bar that long loops advance. ``TQDM_DISABLE=1`` in the environment hides it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm.auto import tqdm

_BAR: ContextVar[Any] = ContextVar("bar", default=None)
_PATIENCE = 5
"""Seconds before the bar appears."""


@contextmanager
def showing(description: str) -> Iterator[None]:
    """Count the steps and time of the work inside, if it lasts more than a moment."""
    if _BAR.get() is not None:  # The outermost caller names the work.
        yield
        return
    with tqdm(desc=description, unit=" steps", delay=_PATIENCE, mininterval=1) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def advance() -> None:
    if (bar := _BAR.get()) is not None:
        bar.update()


def bar_options(shown: bool) -> dict[str, Any]:
    """An explicit ``disable=False`` would override the user's ``TQDM_DISABLE``."""
    return {} if shown else {"disable": True}
