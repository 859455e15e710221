"""The package's exceptions and warning, and the phrasing that their messages share."""

import contextlib
import difflib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)
_KEPT: ContextVar[tuple[tuple[list[str], list[str] | None], ...]] = ContextVar("kept", default=())
"""Each open list of cautions, with the held warnings of the time when it was opened."""

_DECORATORS = "contextlib.py"
"""How the names end of the standard library's and torch's files whose wrappers stand between our frames."""


class InputError(ValueError):
    """The data, a setting or an argument cannot be used. The message names the cause.

    Example:
        >>> try:
        ...     tp.MixedLogit(["tea", "cola"], "price")
        ... except tp.InputError as error:
        ...     print(error)
        variables must be a list of names: write ['price'].
    """


class IdentificationError(InputError):
    """The data cannot determine a parameter or a counterfactual.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> try:
        ...     tp.correct(fit, tp.Surplus())
        ... except tp.IdentificationError as error:
        ...     print(str(error).partition(",")[0])
        The counterfactual is not identified: it depends on the level of utility
    """


class NumericalError(ArithmeticError):
    """A computation failed. The message says where, and what to try.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> try:
        ...     tp.correct(fit, lambda demand: (-demand.shares().sum(1)).log())
        ... except tp.NumericalError as error:
        ...     print(type(error).__name__)
        NumericalError
    """


class TorchproxyWarning(UserWarning):
    """A result was returned, but something about it needs attention.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", tp.TorchproxyWarning)
        ...     fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
    """


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect this package's warnings, for work whose result may be set aside."""
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


@contextlib.contextmanager
def kept_cautions() -> Iterator[list[str]]:
    """Collect the cautions of the work inside, but for those of any part of it whose warnings are held."""
    kept: list[str] = []
    token = _KEPT.set((*_KEPT.get(), (kept, _HELD.get())))
    try:
        yield kept
    finally:
        _KEPT.reset(token)


class _Caution(str):
    """Marks a message, so that it is still a caution when it has been held and is given later."""


def caution(message: str) -> None:
    """Warn of a doubt about the fit that is being made, which keeps it in its ``cautions``."""
    warn(_Caution(message))


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    held = _HELD.get()
    for kept, held_outside in _KEPT.get():
        if isinstance(message, _Caution) and held is held_outside:
            kept.append(str(message))
    if held is not None:
        held.append(message)
        return
    package = str(Path(__file__).parent) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and ((file := frame.f_code.co_filename).startswith(package) or file.endswith(_DECORATORS)):
        frame = frame.f_back
        level = level + 1
    warnings.warn(str(message), TorchproxyWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote the first few items and count the rest."""
    values = list(items)
    shown = ", ".join(repr(_plain(value)) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence with the valid names nearest to a misspelt one."""
    names = {str(value).casefold(): value for value in valid}
    close = difflib.get_close_matches(str(name).casefold(), names, n=3)
    if close:
        return f"Did you mean {' or '.join(repr(_plain(names[key])) for key in close)}?"
    return f"The choices are {listing(names.values(), 20)}." if names else "There are none to choose from."


def install_extra(extra: str) -> str:
    return f'Install torchproxy\'s {extra!r} extra: in a clone, pip install ".[{extra}]".'


def require_one_of(setting: str, value: Any, valid: Sequence[Any]) -> None:
    if value not in valid:
        raise InputError(f"{setting} cannot be {value!r}. {suggestion(value, valid)}")


def require_count(setting: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{setting} must be a whole number of at least {least}, not {value!r}.")


def require_strength(setting: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < float("inf"):
        raise InputError(f"{setting} must be a finite number of at least zero, not {value!r}.")


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_plain(part) for part in value)
    return value.item() if hasattr(value, "item") else value
