"""Sizes past which torchproxy refuses at once, before it allocates memory."""

from torchproxy.errors import InputError

LIMITS = {
    "bytes in a file": 8 * 2**30,
    "products": 100_000,
    "products with market shares": 5_000,
    "products with counted second choices": 5_000,
    "cells of choices by products": 500_000_000,
    "rows of purchases joined to offers": 200_000_000,
    "rows that frequencies stand for": 50_000_000,
    "parameters": 3_500_000,
    "parameters for the exact method": 10_000,
    "parameters in a covariance matrix": 12_000,
    "cells of people by parameters": 500_000_000,
    "numbers in the scores": 2_000_000_000,
    "cells of values by parameters": 50_000_000,
    "coefficients from one term": 2_000,
    "integration nodes": 1_048_576,
    "values in a counterfactual": 1_000_000,
    "characters in a text": 1_000_000,
    "pixels in an image": 64_000_000,
    "bytes in a config": 2**20,
    "levels of nesting in a config": 20,
}

_MOST_ITERATED_VALUES = 200


def check_limit(what: str, size: int, advice: str) -> None:
    if size > LIMITS[what]:
        raise InputError(f"There are {size:,} {what}, and the limit is {LIMITS[what]:,}. {advice}")


def most_regularised_values(parameters: int) -> int:
    """How many values can get a regularised standard error. Each needs a gradient and a solve of its own."""
    most = LIMITS["cells of values by parameters"] // parameters
    return min(most, _MOST_ITERATED_VALUES) if parameters > LIMITS["parameters in a covariance matrix"] else most
