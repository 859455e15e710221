"""Keep NumPy's thread pool out of torch's way."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _openblas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def quiet_numpy() -> Iterator[None]:
    """Run OpenBLAS on one thread for the duration.

    After even a tiny eigenproblem its workers spin for a while, and take cores from the torch work that follows.
    """
    with _openblas().limit(limits=1):
        yield
