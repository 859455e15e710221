"""The point from which the correction takes its step, where that is not the user's fit."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.models.composite import Composite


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
    """A fit's model and data at any composite parameter, which its proxies need not be able to give."""

    composite: Composite = field(kw_only=True)

    @classmethod
    def of(cls, fit: Fit, composite: Composite) -> "Centre":
        given: dict[str, Any] = {each.name: getattr(fit, each.name) for each in fields(Fit)}
        return cls(**given, composite=composite)


def composite_of(fit: Fit) -> Composite:
    return fit.composite if isinstance(fit, Centre) else fit.model.composite(proxy_tensor(fit.proxies))
