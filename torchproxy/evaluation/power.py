"""How large a missing taste must be before LM2 would notice it.

Add to utility a normal taste with variance ``v`` for an attribute that the proxies lack. For small ``v`` its score
has mean ``v Lambda`` and variance ``Lambda``, so LM2 is at least about ``(v sqrt(Lambda) + Z)^2`` with ``Z`` standard
normal. That passes the threshold with probability ``POWER`` when ``v = (sqrt(threshold) + z_POWER) / sqrt(Lambda)``.

A larger taste also adds to the noise, which sets the fit's scale. So it shows only as ``v / (1 + v / e)``, where ``e``
is the variance of the logit error.
"""

import math

import torch
from scipy.special import ndtri
from torch import Tensor

from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.inference.methods import estimator_of

POWER = 0.8

_ERROR_VARIANCE = math.pi**2 / 6

_ATTRIBUTES = 5
"""How many random attributes stand for a typical one."""


def detectable_taste(fit: Fit, threshold: float) -> float:
    """The smallest standard deviation in utility that LM2 would detect, for a typical attribute in its search.

    It is infinite if no taste would be large enough.
    """
    with torch.inference_mode(False), torch.no_grad():
        variance = estimator_of(fit).neglected_variance(missing_attributes(fit)).variance
    first, second = torch.triu_indices(_ATTRIBUTES, _ATTRIBUTES)
    information = variance.diagonal()[first == second].median()
    shown = float((math.sqrt(threshold) + ndtri(POWER)) / information.sqrt())
    if not shown < _ERROR_VARIANCE:
        return math.inf
    return math.sqrt(shown / (1 - shown / _ERROR_VARIANCE))


def missing_attributes(fit: Fit) -> Tensor:
    """``[J, _ATTRIBUTES]``: random attributes, orthogonal to the proxies, with a mean square of one."""
    known = proxy_tensor(fit.proxies)
    if not fit.data.outside_option:
        known = torch.cat([known.new_ones(len(known), 1), known], 1)
    generator = torch.Generator().manual_seed(0)
    drawn = torch.randn(len(known), _ATTRIBUTES, dtype=known.dtype, generator=generator)
    span = torch.linalg.qr(known).Q
    missing = drawn - span @ (span.T @ drawn)
    return missing / missing.square().mean(0).sqrt()
