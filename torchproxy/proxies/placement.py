"""Place a new product among the tuned ones, by kernel ridge regression of their proxies on their embeddings."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchproxy.proxies.sentence_models import Layer

FEWEST_TO_PLACE = 12
"""With fewer products, too few can be left out to say how far their texts can be trusted."""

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
    """``proxies = centre + exp(-sharpness |x - anchors|^2) @ weights``.

    Attributes:
        radius: If given, embeddings are brought to this length before they are centred and scaled into ``x``.
    """

    anchors: Tensor
    weights: Tensor
    centre: Tensor
    sharpness: float
    radius: float | None = None

    def __call__(self, embeddings: Tensor) -> Tensor:
        blocks = (_kernel(block, self.anchors.double(), self.sharpness) for block in embeddings.split(_BLOCK))
        return self.centre + torch.cat([block @ self.weights for block in blocks])

    def as_layers(self, mean: Tensor, length: Tensor) -> list[Layer]:
        """The same map of embeddings ``e`` of length one, where ``x = (radius e - mean) / length``.

        A squared distance is then linear in ``e``. It is never negative, so ELU gives the kernel less one.
        """
        assert self.radius is not None
        anchors = mean + length * self.anchors.double()
        rate = self.sharpness / length**2
        distances = 2 * rate * self.radius * anchors.T, -rate * (self.radius**2 + anchors.square().sum(1))
        return [(*distances, nn.ELU()), (self.weights, self.centre + self.weights.sum(0), nn.Identity())]


@dataclass(frozen=True, eq=False)
class Regression:
    """What ``fit_placement`` finds.

    Attributes:
        reliability: The part of a predicted departure from the mean that holds for a product that is left out.
        left_out: For some products' positions, what the others predict for each.
    """

    placement: Placement
    reliability: float
    left_out: Callable[[Tensor], Tensor]


def how_well_known(choices: Tensor) -> Tensor:
    """Each product's weight in a regression of its proxies, from the times that it was chosen. The largest is one."""
    known = (choices.double() + 1) / (choices + 1 + _HALF_KNOWN)
    return known / known.max()


def reliability(guessed: Tensor, wanted: Tensor) -> float:
    """The slope of departures from the mean on their predictions, within 0 and 1."""
    return float(((guessed * wanted).sum() / guessed.square().sum()).nan_to_num().clamp(0, 1))


def fit_placement(embeddings: Tensor, proxies: Tensor, sizes: Tensor, choices: Tensor) -> Regression:
    """Leaving one product out at a time chooses the kernel and the ridge. ``sizes [r]`` put the proxies in utility."""
    best_known = choices.argsort(descending=True, stable=True)[:_MOST_ANCHORS]
    anchors = embeddings[best_known].float()
    root = how_well_known(choices[best_known]).sqrt()
    centre = root.square() @ proxies[best_known] / root.square().sum()
    target = root[:, None] * (proxies[best_known] - centre)

    def weighted_kernel(rows: slice, sharpness: float) -> Tensor:
        block = anchors[rows].double()
        return _kernel(block, block, sharpness).mul_(root[rows]).mul_(root[rows, None])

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
    factor = torch.linalg.cholesky(matrix)
    solved = torch.cholesky_solve(target, factor)
    placement = Placement(anchors, root[:, None] * solved, centre, sharpness)

    def left_out(rows: Tensor) -> Tensor:
        missed = solved / (torch.cholesky_inverse(factor).diagonal() * root)[:, None]
        guessed = torch.zeros_like(proxies).index_put_((rows,), placement(embeddings[rows]))
        return guessed.index_put_((best_known,), proxies[best_known] - missed)[rows]

    return Regression(placement, reliability(wanted - errors, wanted), left_out)


def _kernel(rows: Tensor, columns: Tensor, sharpness: float) -> Tensor:
    squares = torch.addmm(columns.square().sum(1), rows, columns.T, alpha=-2).add_(rows.square().sum(1, keepdim=True))
    return squares.mul_(-sharpness).exp_()


def _left_out(kernel: Tensor, target: Tensor) -> list[tuple[float, Tensor]]:
    """For each ridge, each row's error when it is predicted from the others: ``(A target)_i / A_ii``."""
    values, axes = torch.linalg.eigh(kernel)
    along = axes.T @ target
    inverses = ((float(ridge), 1 / (values.clamp(min=0) + ridge)) for ridge in _RIDGES)
    return [
        (ridge, axes @ (inverse[:, None] * along) / (axes.square() @ inverse)[:, None]) for ridge, inverse in inverses
    ]
