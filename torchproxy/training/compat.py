"""What earlier checkpoints need, to resume to the result that they were heading for.

Up to format 3 they learned no prior. A job of gradient steps took any penalty that was not given from a ladder, and a
small job with checkpoints trained with Adam at one penalty, which its folder names.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchproxy.training.settings import Tuning
from torchproxy.training.variances import Penalties

FIRST_RUNG = 32.0
_LADDERS = {"residual_penalty": (0.5, 2.0, 8.0, 32.0, 128.0, 512.0), "head_penalty": (0.5, 4.0, 32.0, 256.0, 2048.0)}


def is_earlier(job: dict[str, Any] | None) -> bool:
    """Whether a folder's ``job`` was begun before priors were learned."""
    return job is not None and "format" not in job


def is_before_products(job: dict[str, Any] | None) -> bool:
    """Whether a folder's ``job`` was begun before format 5.

    Its gradient steps train the encoder with all else, on the whole catalogue, and its proxies keep their first size.
    """
    return job is not None and job.get("format", 0) < 5


def earlier_solver(job: dict[str, Any]) -> str:
    """Format 1 had only the exact method, and does not name it."""
    return "gradient" if job.get("method") == "sampled" else "fixed"


def with_saved_penalty(tuning: Tuning, job: dict[str, Any] | None) -> Tuning:
    """With the one penalty that the job chose, if the user gave none."""
    saved = None if job is None else job.get("penalty")
    return replace(tuning, penalty=saved) if tuning.penalty is None and isinstance(saved, float) else tuning


def climb(start: Penalties, name: str, is_clearly_better: Callable[[Penalties, Penalties], bool]) -> Penalties:
    """Down the ladder for as long as the held-out gain is clear, or else up it."""
    ladder = _LADDERS[name]
    middle = ladder.index(FIRST_RUNG)
    best = start
    for rungs in (reversed(ladder[:middle]), ladder[middle + 1 :]):
        for trial in (replace(start, **{name: value}) for value in rungs):
            if not is_clearly_better(trial, best):
                break
            best = trial
        if best is not start:
            break
    return best
