"""The random-coefficients logit for market shares."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchproxy.data.market_batch import MarketBatch
from torchproxy.errors import InputError
from torchproxy.models.base import DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.integration import Integration
from torchproxy.models.markets.inversion import differentiable_delta, solved
from torchproxy.models.markets.linear import LinearPart
from torchproxy.models.markets.micro import micro_residual
from torchproxy.models.markets.system import MarketSystem
from torchproxy.models.specification import Specification, names, require_among
from torchproxy.models.spreads import Spreads


class BLP(DemandModel):
    """``u_ijt = delta_jt + nu_i' x_jt + beta_i' e_j + y_i' Pi (x_jt, e_j) + epsilon_ijt``, and ``u_i0t = epsilon_i0t``.

    The mean utility is ``delta_jt = alpha' x_jt + effects + xi_jt``, with ``xi`` orthogonal to the instruments.
    The column ``"1"`` is a constant for the inside goods.

    Args:
        products, variables, random, rank, covariance, random_covariance, attributes, demographics, interactions,
            integration: As for ``MixedLogit``. ``integration`` is not used if the agents have their own nodes.
        effects: ``"product"``, ``"market"``, both or neither. Without product effects the proxies get mean
            coefficients, and the correction still frees a mean for each product.
        endogenous: The variables that are not their own instruments; by default ``prices`` or ``price``.
    """

    concentrated = ("coefficients",)

    def __init__(
        self,
        products: Iterable[Hashable],
        variables: Iterable[str] = ("prices",),
        random: Iterable[str] = (),
        rank: int = 0,
        covariance: str = "diagonal",
        *,
        random_covariance: str | None = None,
        attributes: Iterable[str] = (),
        demographics: Iterable[str] = (),
        interactions: Iterable[Iterable[str]] = (),
        effects: Iterable[str] = ("product",),
        endogenous: Iterable[str] | None = None,
        integration: Integration | None = None,
    ) -> None:
        columns = {"variables": variables, "random": random, "attributes": attributes, "demographics": demographics}
        spec = Specification.of(
            products, rank, covariance, random_covariance, interactions, None, None, product_specific=(), **columns
        )
        super().__init__(spec, 0, integration)
        self.check_exact_size("A model of market shares")
        self.absorbed = names(effects, "effects")
        require_among(self.absorbed, "effects", ("product", "market"), "the kinds of effect")
        prices = tuple(name for name in spec.columns if name.casefold() in ("price", "prices"))
        if endogenous is None and not prices:
            raise InputError("No variable is called prices, so name the endogenous ones with endogenous=, or pass [].")
        self.endogenous = prices if endogenous is None else names(endogenous, "endogenous")
        require_among(self.endogenous, "endogenous", spec.columns, "variables or attributes")

    def arguments(self) -> dict[str, Any]:
        shared = ("products", "variables", "random", "rank", "covariance", "random_covariance", "attributes")
        terms = {name: getattr(self.specification, name) for name in (*shared, "demographics", "interactions")}
        return terms | {"effects": self.absorbed, "endogenous": self.endogenous, "integration": self.integration}

    def forward(self, batch: MarketBatch, proxies: Tensor | None = None) -> Tensor:
        """The ``[N, J]`` mean utilities that give the observed shares; zero where a product is not offered."""
        return self._inverted(batch, proxies).delta

    def loss(self, batch: MarketBatch, proxies: Tensor | None = None) -> Tensor:
        """Half the one-step GMM objective on a chi-squared scale, with the linear coefficients concentrated out."""
        system = self._inverted(batch, proxies)
        linear = self.linear(batch, system.composite.loadings[:, :0] if proxies is None else proxies.to(self.effects))
        moments = linear.instruments.T @ linear.residual(system.delta)[1]
        return (moments @ moments / linear.variance + micro_residual(system).square().sum()) / 2

    @property
    def has_product_effects(self) -> bool:
        return "product" in self.absorbed

    def plain(self) -> "BLP":
        variables = self.specification.variables
        endogenous = [name for name in self.endogenous if name in variables]
        return BLP(self.products, variables, effects=self.absorbed, endogenous=endogenous)

    def own_methods(self) -> list[str]:
        return self._overridden(BLP, ("loss", "composite"))

    def linear(self, batch: MarketBatch, proxies: Tensor) -> LinearPart:
        return LinearPart(self.specification, self.absorbed, self.endogenous, batch, proxies)

    def system(self, batch: MarketBatch, composite: Composite, level: int | None = None) -> MarketSystem:
        """The system before its shares are inverted."""
        if not isinstance(batch, MarketBatch):
            raise InputError(f"The model takes a batch from MarketData.batch(model), not a {type(batch).__name__}.")
        spreads = Spreads.measure(self.specification, self.integration, batch)
        rule = None if batch.nodes is not None else spreads.nodes(composite, self.level if level is None else level)
        return MarketSystem(self.specification, composite, rule, batch, batch.guess)

    def _inverted(self, batch: MarketBatch, proxies: Tensor | None) -> MarketSystem:
        system = solved(self.system(batch, self.composite(proxies)))
        with torch.inference_mode(False), torch.no_grad():
            batch.guess.data.copy_(system.delta)
        return replace(system, delta=differentiable_delta(system)) if torch.is_grad_enabled() else system
