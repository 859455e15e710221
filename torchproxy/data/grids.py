"""Summaries of variables that have a column for each product."""

import torch
from torch import Tensor

_NARROW = 0.8


def fixed_attribute(values: Tensor, available: Tensor) -> Tensor | None:
    by_product = values.gather(0, available.int().argmax(0, keepdim=True))
    return by_product[0] if ((values == by_product) | ~available).all() else None


def variable_ranges(variables: Tensor, available: Tensor) -> tuple[float, ...]:
    """The root mean square of each variable's range within a choice set."""
    if available.all():
        return tuple(float((column.amax(1) - column.amin(1)).square().mean().sqrt()) for column in variables.unbind(2))
    ranges = (
        torch.where(available, column, -torch.inf).amax(1) - torch.where(available, column, torch.inf).amin(1)
        for column in variables.unbind(2)
    )
    return tuple(float(each.square().mean().sqrt()) for each in ranges)


def offered_first(offered: Tensor) -> Tensor:
    """``[N, S]`` columns: each row's products on offer, and then others up to the most that any row has."""
    return (~offered).int().argsort(dim=1, stable=True)[:, : int(offered.sum(1).max())]


def narrow_positions(offered: Tensor) -> Tensor | None:
    """The same, or None if some row has nearly the whole catalogue."""
    return offered_first(offered) if offered.sum(1).max() < _NARROW * offered.shape[1] else None


def among(matrix: Tensor, positions: Tensor) -> Tensor:
    """The rows and columns of an ``[N or 1, J, J]`` matrix at each row's ``positions [N, S]``."""
    return matrix.take_along_dim(positions[:, :, None], 1).take_along_dim(positions[:, None], 2)
