"""A single parameter as a counterfactual."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.counterfactuals.demand import Demand
from torchproxy.models.nests import LARGEST_RHO

_BOUNDS = {"rho": (0, LARGEST_RHO), "var": (0, math.inf), "sd": (0, math.inf), "corr": (-1, 1)}


@dataclass(frozen=True)
class Parameter(Counterfactual):
    """A row of ``Fit.to_frame`` that does not belong to the proxies, or ``"var.x"``, ``"sd.x"`` or ``"corr.y.x"``.

    Attributes:
        name: The parameter's name.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.correct(fit, tp.Parameter("price")).to_frame()[["corrected", "se"]].round(2)
           corrected    se
        0      -0.86  0.06
    """

    meaning = "A parameter of the model"

    name: str

    def __call__(self, demand: Demand) -> Tensor:
        return demand.parameter(self.name)

    def project(self, corrected: Tensor) -> Tensor:
        return corrected.clamp(*_BOUNDS.get(self.name.partition(".")[0], (-math.inf, math.inf)))
