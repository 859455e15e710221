"""A progress bar that long loops advance. ``TQDM_DISABLE=1`` in the environment hides it."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from tqdm.auto import tqdm

from torchproxy.errors import warn

_Part = TypeVar("_Part")

_BAR: ContextVar[Any] = ContextVar("bar", default=None)
_NAME: ContextVar[str] = ContextVar("name", default="Working")
_PATIENCE = 5
_STEP_PATIENCE = 3
"""Seconds before the bar of a whole call appears, and that of one step."""

_WORK_IN_AN_HOUR = 4e13
"""Multiplications, on a laptop."""

_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}]"


@contextmanager
def showing(description: str) -> Iterator[None]:
    """Count the steps and time of the work inside, if it lasts more than a moment."""
    if _BAR.get() is not None:  # The outermost caller names the work.
        yield
        return
    with tqdm(desc=description, unit=" steps", delay=_PATIENCE, mininterval=1) as bar:
        token = _BAR.set(bar)
        name = _NAME.set(description)
        try:
            yield
        finally:
            _BAR.reset(token)
            _NAME.reset(name)


def tracked(name: str, parts: Iterable[_Part], total: float, size: Callable[[_Part], float]) -> Iterator[_Part]:
    """The ``parts`` of one step, whose sizes add up to ``total``, with a bar of its own if it lasts."""
    with tqdm(
        desc=f"{_NAME.get()}: {name}", total=total, bar_format=_FORMAT, delay=_STEP_PATIENCE, mininterval=1
    ) as bar:
        for part in parts:
            yield part
            bar.update(min(size(part), total - bar.n))


def warn_if_long(what: str, work: float, advice: str) -> None:
    """To be called before ``work`` multiplications begin."""
    if work > _WORK_IN_AN_HOUR:
        warn(f"{what} may take hours: roughly {work / _WORK_IN_AN_HOUR:.2g} on a laptop. {advice}")


def advance() -> None:
    if (bar := _BAR.get()) is not None:
        bar.update()


def bar_options(shown: bool) -> dict[str, Any]:
    """An explicit ``disable=False`` would override the user's ``TQDM_DISABLE``."""
    return {} if shown else {"disable": True}
