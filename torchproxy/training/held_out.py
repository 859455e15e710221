"""What both methods of tuning share in judging a gain on held-out data."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData

_PARTS_OF_ONE_FOLD = 5


def split(data: ChoiceData | MarketData, folds: int, seed: int, **options: Any) -> Iterator[tuple[Any, Any]]:
    """Training and held-out parts. A single fold holds out a fifth."""
    return islice(data.folds(_parts(folds), seed, **options), folds)


def gain_noise(training_gain: float, folds: int) -> float:
    """The standard deviation of a held-out gain, where tuning has found nothing real.

    The best of many noisy totals nearly always shows some gain, so it must exceed its noise. A step that gains
    ``T`` in training has a squared length of at most ``2 T`` standard errors, and that, scaled by the size of
    the held-out data, is the variance of its held-out gain.
    """
    return math.sqrt(2 * max(training_gain, 0) / (_parts(folds) - 1))


def _parts(folds: int) -> int:
    return folds if folds > 1 else _PARTS_OF_ONE_FOLD
