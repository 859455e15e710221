"""The directions in which a composite parameter can move probabilities, found by construction.

The correction depends only on which directions are allowed, so any basis gives the paper's answer. This one
needs no pivoting, and reaches the right limit when a variance is zero.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.checks import flat_directions, involved
from torchproxy.models.composite import Composite
from torchproxy.models.integration.selector import RuleSelector, principal_axes

FLOOR = 1e-3
"""A taste with a smaller spread is raised to this. The derivative in a standard deviation vanishes at zero,
but at the floor it points, to about six digits, along the derivative in the variance."""


def lift_collapsed(selector: RuleSelector, composite: Composite, proxies: Tensor) -> Composite:
    """The composite parameter on its principal axes, with collapsed tastes raised to the floor."""
    spec = selector.specification
    composite = principal_axes(selector, composite)
    units = selector.units(composite)[:, None]
    scales = _lift(
        composite.scales * units,
        torch.eye(len(units), dtype=units.dtype),
        selector.outer(composite),
        "full" if spec.turns_freely else "diagonal",
    )
    loadings = composite.loadings
    if not selector.outside_option:
        loadings = loadings - loadings.mean(0)
        proxies = proxies - proxies.mean(0)
    return replace(
        composite, scales=scales / units, loadings=_lift(loadings, proxies, selector.inner(composite), spec.covariance)
    )


def _lift(root: Tensor, span: Tensor, spread: Tensor, covariance: str) -> Tensor:
    """Replace each collapsed column by a short one from the part of ``span`` that it stands for."""
    collapsed = spread < FLOOR
    if not collapsed.any():
        return root
    if covariance == "full":
        span = torch.linalg.qr(span).Q
        kept = torch.linalg.qr(root[:, ~collapsed]).Q
        missing = torch.linalg.svd(span - kept @ (kept.T @ span), full_matrices=False).U[:, : int(collapsed.sum())]
    else:
        missing = span[:, collapsed]
    lifted = root.clone()
    lifted[:, collapsed] = FLOOR * missing / missing.abs().amax(0)
    return lifted


def complement(columns: Tensor) -> Tensor:
    """An orthonormal basis of what is orthogonal to the linearly independent ``columns``."""
    return torch.linalg.qr(columns, mode="complete").Q[:, columns.shape[1] :]


def without_rotations(root: Tensor, fixed: Tensor) -> list[Tensor]:
    """For each column of a covariance's square root, the directions left once rotations are removed.

    A column may not move along the longer columns, nor along ``fixed``.
    """
    order = root.norm(dim=0).argsort(descending=True, stable=True)
    place = order.argsort()
    return [complement(torch.cat([fixed, root[:, order[: place[column]]]], 1)) for column in range(root.shape[1])]


def embed(size: int, entries: Tensor, block: Tensor | None = None) -> Tensor:
    """Directions that move only the given entries of the flat vector: each on its own, or as ``block`` says."""
    block = torch.eye(len(entries), dtype=torch.float64) if block is None else block
    return block.new_zeros(size, block.shape[1]).index_copy_(0, entries, block)


def random_directions(selector: RuleSelector, composite: Composite, shift_is_flat: bool) -> list[Tensor]:
    """The identified directions of the ``scales`` and the ``loadings``."""
    at = composite.positions()
    size = len(composite.vector())
    scales = composite.scales
    loadings = composite.loadings
    units = selector.units(composite)[:, None]
    if selector.specification.random_covariance == "diagonal":
        directions = [embed(size, at.scales.diagonal())]
    elif not selector.specification.turns_freely:
        directions = [embed(size, at.scales[column:, column]) for column in range(len(scales))]
    else:
        blocks = without_rotations(scales * units, scales[:, :0])
        directions = [embed(size, at.scales[:, column], block / units) for column, block in enumerate(blocks)]
    blocks = without_rotations(loadings, loadings.new_ones(len(loadings), int(shift_is_flat)))
    return directions + [embed(size, at.loadings[:, column], block) for column, block in enumerate(blocks)]


def whiten(basis: Tensor, information: Tensor, names: Sequence[str]) -> Tensor:
    """``W`` with ``W' information W = I``, or an error that names what the data cannot determine."""
    flat = flat_directions(information.numpy())
    if flat.size:
        moved = (basis / basis.norm(dim=0)).numpy() @ flat
        raise IdentificationError(
            f"The correction lets every product have its own loadings, and the data cannot determine "
            f"{listing(involved(moved, names))} separately. It needs prices or choice sets that vary between "
            "consumers or markets, and coefficients on them that are not zero. Try a lower rank or fewer random "
            "coefficients."
        )
    lengths = information.diagonal().sqrt()
    factor = torch.linalg.cholesky(information / lengths / lengths[:, None])
    return torch.linalg.inv(factor).T / lengths[:, None]
