"""Place a new product among the tuned ones, by kernel ridge regression of their proxies on their embeddings."""

from dataclasses import dataclass

import torch
from torch import Tensor

_MOST_ANCHORS = 4096
_MOST_IN_SEARCH = 1024
_HALF_KNOWN = 50
"""A product with this many choices has half the weight of one whose proxies are known exactly."""

_SHARPNESS = (0.03, 0.25, 0.7, 2.0)
"""From a nearly linear kernel to a local one, for embeddings with a mean squared length of one."""

_RIDGES = torch.logspace(-3, 3, 13, dtype=torch.float64)
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Placement:
    """``proxies = centre + exp(-sharpness |x - anchors|^2) @ weights``."""

    anchors: Tensor
    weights: Tensor
    centre: Tensor
    sharpness: float

    def __call__(self, embeddings: Tensor) -> Tensor:
        blocks = (_kernel(own, self.anchors.double(), self.sharpness) for own in embeddings.split(_BLOCK))
        return self.centre + torch.cat([block @ self.weights for block in blocks])


def fit_placement(embeddings: Tensor, proxies: Tensor, sizes: Tensor, choices: Tensor) -> tuple[Placement, float]:
    """Also gives the part of a predicted departure from the mean that holds for a product that is left out.

    Leaving one product out at a time chooses the kernel and the ridge. ``sizes [r]`` put the proxies in utility.
    """
    best_known = choices.argsort(descending=True, stable=True)[:_MOST_ANCHORS]
    anchors = embeddings[best_known].float()
    known = (choices[best_known] + 1) / (choices[best_known] + 1.0 + _HALF_KNOWN)
    root = (known / known.max()).sqrt().double()
    centre = root.square() @ proxies[best_known] / root.square().sum()
    target = root[:, None] * (proxies[best_known] - centre)

    def weighted_kernel(rows: slice, sharpness: float) -> Tensor:
        own = anchors[rows].double()
        return _kernel(own, own, sharpness).mul_(root[rows]).mul_(root[rows, None])

    some = slice(None, None, -(-len(anchors) // _MOST_IN_SEARCH))
    wanted = target[some] * sizes
    trials = (
        (float(errors.square().sum()), sharpness, ridge, errors)
        for sharpness in _SHARPNESS
        for ridge, errors in _left_out(weighted_kernel(some, sharpness), wanted)
    )
    _, sharpness, ridge, errors = min(trials, key=lambda trial: trial[0])
    matrix = weighted_kernel(slice(None), sharpness)
    matrix.diagonal().add_(ridge)
    weights = root[:, None] * torch.cholesky_solve(target, torch.linalg.cholesky(matrix))
    guessed = wanted - errors
    slope = (guessed * wanted).sum() / guessed.square().sum()
    return Placement(anchors, weights, centre, sharpness), float(slope.clamp(0, 1))


def _kernel(rows: Tensor, columns: Tensor, sharpness: float) -> Tensor:
    squares = torch.addmm(columns.square().sum(1), rows, columns.T, alpha=-2).add_(rows.square().sum(1, keepdim=True))
    return squares.mul_(-sharpness).exp_()


def _left_out(kernel: Tensor, target: Tensor) -> list[tuple[float, Tensor]]:
    """For each ridge, each row's error when it is predicted from the others: ``(A target)_i / A_ii``."""
    values, axes = torch.linalg.eigh(kernel)
    along = axes.T @ target
    inverses = ((float(ridge), 1 / (values.clamp(min=0) + ridge)) for ridge in _RIDGES)
    return [(ridge, axes @ (own[:, None] * along) / (axes.square() @ own)[:, None]) for ridge, own in inverses]
