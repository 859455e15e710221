"""Critical values for statements about several estimates at once, by simulation from their joint normal law."""

import torch
from torch import Tensor

from torchproxy.errors import require_count
from torchproxy.inference.estimator import Blocks
from torchproxy.tolerances import ROUNDING

_DIRECT = 3000
_SAME_ESTIMATE = 1e-9
"""A difference with a smaller standard error, beside the largest, is that of an estimate from itself."""

LEAST_DRAWS = 100


def normal_draws(covariance: Tensor, draws: int, seed: int) -> Tensor:
    """``[draws, V]``. The covariance may be singular."""
    require_count("draws", draws, LEAST_DRAWS)
    values, vectors = torch.linalg.eigh(covariance)
    noise = torch.randn(draws, len(values), dtype=values.dtype, generator=torch.Generator().manual_seed(seed))
    return noise @ (vectors * values.clamp(min=0).sqrt()) @ vectors.T


def sup_t(covariance_factor: Blocks, se: Tensor, level: float, draws: int, seed: int) -> float:
    """The ``level`` quantile of the largest absolute t-statistic."""
    require_count("draws", draws, LEAST_DRAWS)
    scale = torch.where(se > ROUNDING * se.max(), 1 / se, 0.0)
    if len(se) <= _DIRECT:
        correlation = sum((block * scale).T @ (block * scale) for block in covariance_factor())
        return float(normal_draws(torch.as_tensor(correlation), draws, seed).abs().amax(1).quantile(level))
    generator = torch.Generator().manual_seed(seed)
    errors = torch.zeros(draws, len(se), dtype=torch.float32)
    for block in covariance_factor():
        errors.addmm_(torch.randn(draws, len(block), dtype=torch.float32, generator=generator), (block * scale).float())
    return float(errors.abs_().amax(1).quantile(level))


def could_be_largest(estimates: Tensor, covariance: Tensor, level: float, draws: int, seed: int) -> Tensor:
    """Multiple comparisons with the best: keep each value that no other exceeds significantly, one-sided."""
    errors = normal_draws(covariance, draws, seed)
    variances = covariance.diagonal()
    kept = []
    for candidate in range(len(estimates)):
        se = (variances + variances[candidate] - 2 * covariance[candidate]).clamp(min=0).sqrt()
        scale = torch.where(se > _SAME_ESTIMATE * se.max(), 1 / se, 0.0)
        critical = ((errors - errors[:, candidate, None]) * scale).amax(1).quantile(level)
        kept.append(bool((estimates - estimates[candidate] <= critical * se).all()))
    return torch.tensor(kept)
