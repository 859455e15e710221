"""The covariance of aggregate moments, from their sums within markets, clusters or rows."""

import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import IdentificationError
from torchproxy.tolerances import TINY

_SINGULAR = 1e-10


def centred_sums(by_row: Tensor, batch: MarketBatch, kind: str) -> Tensor:
    """``[units, L]`` from ``[N, J, L]``. Their squares add up to the variance of the total.

    The units are the rows if ``kind`` is ``"robust"``, and otherwise the data's clusters or its markets.
    """
    rows = by_row[batch.offered]
    rows = rows - rows.mean(0)
    if kind == "robust":
        return rows
    unit = batch.units[batch.offered]
    return rows.new_zeros(int(unit.max()) + 1, rows.shape[1]).index_add_(0, unit, rows)


def moment_whitening(sums: Tensor, purpose: str, unit: str, advice: str) -> Tensor:
    """``W`` that gives ``W @ total`` the identity as its covariance, from the centred sums in each ``unit``."""
    count, moments = sums.shape
    lengths = sums.norm(dim=0).clamp(min=TINY)
    factor = torch.linalg.qr(sums / lengths, mode="r").R
    if count <= moments or factor.diagonal().abs().min() < _SINGULAR:
        raise IdentificationError(
            f"{purpose} clusters {moments} moments by {unit}, so it needs more {unit}s than that in which they vary, "
            f"and there are {count} {unit}s. {advice}"
        )
    return torch.linalg.inv(factor).T / lengths
