"""Diagnostic 1: is the composite parameter near enough to the truth for the correction to work?"""

import math
from dataclasses import dataclass

from scipy.special import chdtri

from torchproxy.estimation.result import Fit
from torchproxy.inference.expand import expand


@dataclass(frozen=True)
class LM1:
    """``statistic = n S' H^-1 S``, which behaves like ``n`` times the squared error of the composite parameter.

    Attributes:
        threshold: The paper's, ``chi2(dim, 0.95) log n``.
        dim: The number of identified directions of the composite parameter.
    """

    statistic: float
    threshold: float
    dim: int

    @property
    def passed(self) -> bool:
        return self.statistic <= self.threshold

    def __str__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return f"LM1 {self.statistic:.2f} against a threshold of {self.threshold:.1f} (dimension {self.dim}): {verdict}"


def lm1(fit: Fit) -> LM1:
    """The paper's first diagnostic. Among proxy sets of one rank, smaller is better."""
    expansion = expand(fit)
    dim = len(expansion.score)
    return LM1(expansion.lm1(), float(chdtri(dim, 0.05)) * math.log(expansion.sample_size), dim)
