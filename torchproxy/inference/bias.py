"""The correction of some values, and its sampling error. All of it is linear in the values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchproxy.errors import InputError
from torchproxy.estimation.leverage import Leverage, Reliability

Blocks = Callable[[], Iterator[Tensor]]
"""Gives a tall matrix as consecutive blocks of rows, so that it never has to fit in memory."""


def stored(*blocks: Tensor) -> Blocks:
    """Blocks that are in memory. Unlike a closure, this can be pickled."""
    return partial(iter, blocks)


def no_errors() -> Iterator[Tensor]:
    raise InputError("This result has no standard errors. Leave out se=False.")


@dataclass(frozen=True, eq=False)
class Clustered:
    """The arguments of ``Leverage.reliability``, with a row for each value."""

    leverage: Leverage
    directions: Tensor
    deviations: Tensor


@dataclass(frozen=True, eq=False)
class BiasCorrection:
    """The correction of ``V`` values.

    Attributes:
        shift: What is added to the naive estimates.
        influence: A row for each person or market. The estimate's error is about the sum of the rows.
        covariance_factor: A matrix ``F`` with ``F' F`` the estimates' covariance.
        clustered: How the clusters share in each value, unless they are simply many people.
    """

    shift: Tensor
    influence: Blocks = no_errors
    covariance_factor: Blocks = no_errors
    clustered: Clustered | None = None

    @property
    def has_errors(self) -> bool:
        return self.covariance_factor is not no_errors

    @cached_property
    def se(self) -> Tensor:
        """The usual standard errors, before any allowance for few clusters."""
        if not self.has_errors:
            return torch.full_like(self.shift, math.nan)
        return torch.stack([block.square().sum(0) for block in self.covariance_factor()]).sum(0).sqrt()

    @cached_property
    def reliability(self) -> Reliability:
        if self.clustered is None:
            return Reliability.usual(len(self.shift))
        return self.clustered.leverage.reliability(self.clustered.directions, self.clustered.deviations)

    def __getstate__(self) -> dict[str, Any]:
        """The tall matrices are worked out, since what gives their blocks holds the user's own code."""
        tall = ("influence", "covariance_factor") if self.has_errors else ()
        return vars(self) | {name: stored(*getattr(self, name)()) for name in tall}


def combined(corrections: Sequence[BiasCorrection], slopes: Sequence[Tensor]) -> BiasCorrection:
    """The correction of ``sum_k slopes[k] @ values[k]``, for values of one fit."""

    def total(matrices: Sequence[Tensor]) -> Tensor:
        return torch.stack([slope @ matrix for slope, matrix in zip(slopes, matrices, strict=True)]).sum(0)

    def tall(matrices: Sequence[Blocks]) -> Blocks:
        pairs = zip(matrices, slopes, strict=True)
        return stored(torch.stack([torch.cat([block @ slope.T for block in each()]) for each, slope in pairs]).sum(0))

    clustered = None
    if parts := [each.clustered for each in corrections if each.clustered is not None]:
        directions = total([each.directions for each in parts])
        clustered = replace(parts[0], directions=directions, deviations=total([each.deviations for each in parts]))
    return BiasCorrection(
        total([each.shift for each in corrections]),
        tall([each.influence for each in corrections]),
        tall([each.covariance_factor for each in corrections]),
        clustered,
    )
