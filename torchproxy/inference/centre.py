"""The point from which the correction takes its step, where that is not the user's fit."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.models.composite import Composite

NO_DIRECTION = 1e-8
"""Loadings that vary less give no direction, so the starting proxy is kept."""


@dataclass(frozen=True)
class Recentring:
    """What ``correct`` did before its step, because one step from the fit was not enough.

    Attributes:
        penalty: One over the learned variance of the change in a loading. It is infinite if the proxies were kept,
            and only the other parameters were estimated again.
    """

    penalty: float

    def __str__(self) -> str:
        done = "the parameters were first estimated again, with the proxies as they are"
        if math.isfinite(self.penalty):
            done = f"the loadings were first moved under a learned prior, whose penalty is {self.penalty:.3g}"
        return f"Re-centred: one step from the fit was not enough, so {done}. The naive values are the fit's own"


@dataclass(frozen=True, eq=False, repr=False)
class Centre(Fit):
    """A fit's model and data at any composite parameter, which the model itself need not be able to give."""

    composite: Composite = field(kw_only=True)

    @classmethod
    def of(cls, fit: Fit, composite: Composite) -> "Centre":
        """Its proxies are the loadings, but for any that have no direction."""
        given: dict[str, Any] = {each.name: getattr(fit, each.name) for each in fields(Fit)}
        loadings = composite.loadings.detach().numpy()
        given["_proxies"] = fit.proxies.mask(np.broadcast_to(loadings.std(0) > NO_DIRECTION, loadings.shape), loadings)
        return cls(**given, composite=composite)


def composite_of(fit: Fit) -> Composite:
    return fit.composite if isinstance(fit, Centre) else fit.model.composite(proxy_tensor(fit.proxies))
