"""The settings of estimation and correction with market shares."""

from collections.abc import Mapping
from dataclasses import dataclass

from torchproxy.errors import require_one_of


@dataclass(frozen=True)
class GMM:
    """How to weight moments, and which instruments the correction and the diagnostics use.

    Attributes:
        steps: 1 weights as two-stage least squares does. 2 then reweights efficiently.
        correction_instruments: ``"optimal"`` for the composite parameter, or the data's ``"original"`` ones,
            of which there must then be as many as the composite parameter has directions.
        expected_prices: How optimal instruments predict each endogenous variable from the instruments:
            ``"product"`` by product, from the other markets; ``"pooled"``; or ``"auto"``, which goes by product if
            every product has ten markets for each regressor and that predicts better. Or a dict from the variable to
            your own column of predictions.
        covariance: Of the moments, for a second step and for the coefficient table: ``"clustered"`` by the data's
            clusters or else by market, ``"robust"`` for independent rows, or ``"unadjusted"`` for rows with one
            variance. The correction always clusters.
        initial_weights: For the first step. ``"scaled"`` divides the moments of demand and of costs each by its own
            variance, so that the units of price do not matter. ``"unscaled"`` is PyBLP's default, which differs only
            with a supply side. ``"updated"`` takes the efficient weights at the starting values.
        correct_from: With a supply side, whether the correction and the diagnostics use ``"both"`` sides, or
            ``"demand"`` alone, which holds even if the firms' conduct is wrong.
        correction_nodes: If the agents have their own nodes, whether the correction and the diagnostics integrate
            normal tastes in their place, which is ``"accurate"``, or take the ``"given"`` agents for the whole market.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> gmm = tp.GMM(steps=2, covariance="robust")
        >>> tp.fit(markets.model, markets.data, markets.attributes[["e1"]], gmm=gmm, starts=1).converged
        True
    """

    steps: int = 1
    correction_instruments: str = "optimal"
    expected_prices: str | Mapping[str, str] = "auto"
    covariance: str = "clustered"
    initial_weights: str = "scaled"
    correct_from: str = "both"
    correction_nodes: str = "accurate"

    def __post_init__(self) -> None:
        require_one_of("steps", self.steps, (1, 2))
        require_one_of("covariance", self.covariance, ("clustered", "robust", "unadjusted"))
        require_one_of("correction_instruments", self.correction_instruments, ("optimal", "original"))
        require_one_of("initial_weights", self.initial_weights, ("scaled", "unscaled", "updated"))
        require_one_of("correct_from", self.correct_from, ("both", "demand"))
        require_one_of("correction_nodes", self.correction_nodes, ("accurate", "given"))
        if not isinstance(self.expected_prices, Mapping):
            require_one_of("expected_prices", self.expected_prices, ("auto", "product", "pooled"))

    @property
    def expected(self) -> dict[str, str]:
        """The user's own columns of predictions."""
        return dict(self.expected_prices) if isinstance(self.expected_prices, Mapping) else {}
