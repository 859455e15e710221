"""Diagnostic 1: is the composite parameter near enough to the truth for the correction to work?"""

import math
from dataclasses import dataclass

from scipy.special import chdtri, fdtri

from torchproxy.estimation.result import Fit
from torchproxy.inference.methods import estimator_of, settled
from torchproxy.progress import showing
from torchproxy.threads import quiet_numpy

LEVEL = 0.05
"""Of the chi-squared quantile in the paper's threshold."""


@dataclass(frozen=True)
class LM1:
    """``statistic = n S' H^-1 S``, which behaves like ``n`` times the squared error of the composite parameter.

    Attributes:
        threshold: The paper's, ``chi2(dim, 0.95) log n``. With very few clusters it is ``dim F(dim, n - 1, 0.95)``,
            if that is larger.
        dim: The number of identified directions of the composite parameter.
        method: As in ``Result``.
    """

    statistic: float
    threshold: float
    dim: int
    method: str = "exact"

    @property
    def passed(self) -> bool:
        return self.statistic <= self.threshold

    def __str__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        about = f"dimension {self.dim}" + (f", {self.method}" if self.method != "exact" else "")
        return f"LM1 {self.statistic:.2f} against a threshold of {self.threshold:.1f} ({about}): {verdict}"


@quiet_numpy()
@showing("LM1")
def lm1(fit: Fit, *, method: str = "auto") -> LM1:
    """``S' H^-1 S``, the paper's first diagnostic. Among proxy sets of one rank, smaller is better.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        method: As for ``correct``.

    Returns:
        An ``LM1``, with the ``statistic``, its ``threshold`` and whether it ``passed``.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> test = tp.lm1(fit)
        >>> test.passed, test.dim
        (True, 15)
    """
    estimator = settled(estimator_of(fit, method))
    dim = estimator.dim
    count = estimator.sample_size
    # With clusters the statistic is divided by a variance, which rests on their number.
    threshold = max(chdtri(dim, LEVEL) * math.log(count), dim * fdtri(dim, max(count - 1, 1), 1 - LEVEL))
    return LM1(estimator.lm1(), float(threshold), dim, estimator.method)
