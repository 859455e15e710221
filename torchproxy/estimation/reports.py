"""How integration and optimisation went."""

import math
from dataclasses import dataclass

from torchproxy.models.integration.rules import USUAL_TOLERANCE, Integration, more_nodes

SAME_OPTIMUM = 0.2
"""Two starts whose log-likelihoods differ by less count as agreeing."""

_SHIFT = 0.02
_SIMULATED_SHIFT = 0.2
_SHIFT_WITH_TOLERANCE = 0.1
"""The most that a finer rule may move an estimate, in standard errors."""

_OBJECTIVE_ERROR = 0.05
"""Small beside any difference that a likelihood-ratio test would count."""


def is_lone(gaps: tuple[float, ...]) -> bool:
    """Whether one start alone reached the best optimum, and another ended at a worse one."""
    return gaps.count(0.0) == 1 and any(0 < gap < math.inf for gap in gaps)


@dataclass(frozen=True)
class IntegrationReport:
    """The rule that was used, and what changed under a much finer one.

    Attributes:
        nodes: The number of nodes.
        simulated: Whether they are Sobol points and not Gauss-Hermite.
        error: The root mean square change in a person's log-likelihood, or in a mean utility.
        objective_error: The change in the objective.
        shift: The largest move of an estimate, in standard errors.
    """

    nodes: int
    simulated: bool
    error: float
    objective_error: float
    shift: float

    def holds(self, integration: Integration) -> bool:
        """Whether the tolerance is met, or the estimates hold still. Sobol points can do no better than the second."""
        if integration.fixed or self.error <= (integration.tolerance or USUAL_TOLERANCE):
            return True
        if self.simulated:
            return self.shift <= (_SIMULATED_SHIFT if integration.by_estimates else _SHIFT_WITH_TOLERANCE)
        return integration.by_estimates and self.shift <= _SHIFT and self.objective_error <= _OBJECTIVE_ERROR

    def shortfall(self, integration: Integration) -> str:
        """What to say if the rule does not hold, without the last full stop."""
        return (
            f"Integration stopped at {self.nodes:,} nodes. A finer rule changes the objective by "
            f"{self.objective_error:.2g} and an estimate by {self.shift:.2g} standard errors. "
            f"To go further, use tp.Integration(max_nodes={more_nodes(integration):_})"
        )


@dataclass(frozen=True)
class OptimizerReport:
    """How a fit by autograd ended.

    Attributes:
        next_step: The most that another step would move an estimate, in approximate standard errors. NaN for
            posterior means, which are no maximum of this likelihood.
        effect_penalty: The strength of the pull of the product effects toward each other.
        penalty: The part of the objective that is not the likelihood: that pull, and what a subclass's loss adds.
        held: The module's parameters that were not estimated, and have no standard errors.
    """

    next_step: float
    effect_penalty: float
    penalty: float
    held: tuple[str, ...]

    def __str__(self) -> str:
        if math.isnan(self.next_step):
            return "The estimates are posterior means. Standard errors take the tuned proxies as known"
        penalised = f", with effect_penalty {self.effect_penalty:g}" if self.effect_penalty > 0 else ""
        return (
            f"By autograd{penalised}: another step moves no estimate by more than {self.next_step:.1g} standard errors"
        )
