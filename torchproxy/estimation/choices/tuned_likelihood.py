"""The fit at loadings that were tuned by gradient steps, in bounded time."""

import math
from dataclasses import replace

from torchproxy.errors import NumericalError
from torchproxy.estimation.choices.autograd import AutogradLikelihood
from torchproxy.estimation.estimator import Solution
from torchproxy.estimation.optimize.newton import Outcome
from torchproxy.estimation.reports import IntegrationReport
from torchproxy.estimation.result import Fit
from torchproxy.models.integration.rules import Integration, Nodes
from torchproxy.models.kernels.shared import work_per_node

_TOLERANCE = 0.01
"""No estimate would move by a tenth of a standard error. Training's own noise is larger than that."""

_ITERATIONS = 200

_WORK = 1_000_000_000
"""The most entries times nodes in one pass, beyond the coarsest rule."""

_NODES = 4096

_BY_ENTRY_COST = 8
"""How much more an entry costs with random coefficients on variables."""


class TunedLikelihood(AutogradLikelihood):
    """With the default ``Integration``, the rule is refined only while that is cheap, and its error is reported."""

    def finish(self) -> Fit:
        """Go on from the values that the model holds."""
        self._begin(_ITERATIONS)
        return self._conclude()

    def at_posterior(self) -> Fit:
        """Keep those values. Fitting the others again would take the loadings' means for the truth, and bias them."""
        self._begin(0)
        level = self._first_level(self._position)
        self._nodes = self._rule(self._position, level)
        point = self._evaluate(self._position, self._nodes)
        if not math.isfinite(point.value):
            raise NumericalError("The log-likelihood is not finite after tuning. Try a smaller learning rate.")
        report = replace(self._check(point, self._finer(point, level)), shift=0.0)  # No estimate rests on this rule.
        outcome = Outcome(point, True, 0, math.nan, "at the posterior means")
        return self._finish(Solution(outcome, level, report), given=False)

    @property
    def _bounded(self) -> bool:
        return self.model.integration == Integration()

    @property
    def _most_nodes(self) -> int:
        cost = work_per_node(self.batch) * (_BY_ENTRY_COST if self.model.specification.random else 1)
        return min(_WORK // cost, _NODES) if self._bounded else super()._most_nodes

    def _tolerance(self, nodes: Nodes) -> float:
        return _TOLERANCE

    def _needs_more_nodes(self, report: IntegrationReport) -> bool:
        return False  # The correction integrates afresh, and the fit keeps a caution.
