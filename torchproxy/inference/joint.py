"""Critical values for statements about several estimates at once, by simulation from their joint normal law."""

import torch
from scipy.special import ndtr
from torch import Tensor

from torchproxy.errors import require_count
from torchproxy.estimation.leverage import Reliability, critical_value
from torchproxy.inference.bias import BiasCorrection, Blocks
from torchproxy.tolerances import ROUNDING

_DIRECT = 3000
_SAME_ESTIMATE = 1e-9
"""A difference with a smaller standard error, beside the largest, is that of an estimate from itself."""

LEAST_DRAWS = 100

_FEW_DEGREES = 30
"""With fewer degrees of freedom, estimated correlations are mostly noise. Bonferroni's bound needs none."""

_MOST_LEVEL = 1 - 1e-15


def normal_draws(covariance: Tensor, draws: int, seed: int) -> Tensor:
    """``[draws, V]``. The covariance may be singular."""
    require_count("draws", draws, LEAST_DRAWS)
    values, vectors = torch.linalg.eigh(covariance)
    noise = torch.randn(draws, len(values), dtype=values.dtype, generator=torch.Generator().manual_seed(seed))
    return noise @ (vectors * values.clamp(min=0).sqrt()) @ vectors.T


def joint_level(errors: BiasCorrection, level: float, draws: int, seed: int) -> float:
    """The level that each interval needs, for all to cover at once with probability ``level``."""
    require_count("draws", draws, LEAST_DRAWS)
    if errors.reliability.freedom.min() < _FEW_DEGREES:
        return 1 - (1 - level) / len(errors.se)
    return _level_of(max(_sup_t(errors.covariance_factor, errors.se, level, draws, seed), critical_value(level)))


def _level_of(critical: float) -> float:
    return min(float(2 * ndtr(critical) - 1), _MOST_LEVEL)


def _sup_t(covariance_factor: Blocks, se: Tensor, level: float, draws: int, seed: int) -> float:
    """The ``level`` quantile of the largest absolute t-statistic."""
    scale = torch.where(se > ROUNDING * se.max(), 1 / se, 0.0)
    if len(se) <= _DIRECT:
        correlation = sum((block * scale).T @ (block * scale) for block in covariance_factor())
        return float(normal_draws(torch.as_tensor(correlation), draws, seed).abs().amax(1).quantile(level))
    generator = torch.Generator().manual_seed(seed)
    errors = torch.zeros(draws, len(se), dtype=torch.float32)
    for block in covariance_factor():
        errors.addmm_(torch.randn(draws, len(block), dtype=torch.float32, generator=generator), (block * scale).float())
    return float(errors.abs_().amax(1).quantile(level))


def could_be_largest(
    estimates: Tensor, covariance: Tensor, level: float, draws: int, seed: int, reliability: Reliability | None = None
) -> Tensor:
    """Multiple comparisons with the best: keep each value that no other exceeds significantly, one-sided."""
    reliability = reliability or Reliability.usual(len(estimates))
    known = ~reliability.unknown
    # A difference is taken to be as unreliable as the worst of the values.
    worst = Reliability(reliability.shown.where(known, 1.0).min()[None], reliability.freedom.min()[None])
    errors = normal_draws(covariance, draws, seed)
    variances = covariance.diagonal()
    kept = []
    for candidate in range(len(estimates)):
        se = (variances + variances[candidate] - 2 * covariance[candidate]).clamp(min=0).sqrt()
        scale = torch.where(se > _SAME_ESTIMATE * se.max(), 1 / se, 0.0)
        critical = ((errors - errors[:, candidate, None]) * scale).amax(1).quantile(level)
        if worst.freedom.isfinite():
            bonferroni = 1 - 2 * (1 - level) / max(len(estimates) - 1, 1)
            each = bonferroni if worst.freedom < _FEW_DEGREES else _level_of(float(critical))
            critical = worst.critical(each) if each > 0 else critical
        kept.append(bool((estimates - estimates[candidate] <= critical * se)[known].all()))
    return torch.tensor(kept) | ~known
