"""The mixed logit for individual choices."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import fields

import torch
from torch import Tensor, nn

from torchproxy.data.batch import ChoiceBatch
from torchproxy.data.ids import unique_ids
from torchproxy.errors import InputError
from torchproxy.limits import check_limit
from torchproxy.models.composite import Composite
from torchproxy.models.counts import counts_log_likelihood
from torchproxy.models.integration import USUAL_LEVEL, Integration
from torchproxy.models.likelihood import Likelihood, chunks
from torchproxy.models.specification import Specification, names
from torchproxy.models.spreads import Spreads
from torchproxy.models.system import ChoiceSystem


def root(scale: Tensor) -> Tensor:
    """A lower-triangular square root of a covariance, from standard deviations or a Cholesky factor."""
    return scale.diag() if scale.dim() == 1 else scale.tril()


def initial_scale(size: int, covariance: str) -> nn.Parameter:
    scale = torch.full((size,), 0.5, dtype=torch.float64)
    return nn.Parameter(scale if covariance == "diagonal" else scale.diag())


class MixedLogit(nn.Module):
    """``u_ij = xi_j + alpha_i' x_ij + beta_i' e_j + y_i' Pi (x_ij, e_j) + epsilon_ij``.

    ``xi`` are product effects, ``x`` variables, ``e`` proxies and ``y`` demographics. The tastes ``beta_i``
    for the proxies are normal with mean zero and independent of ``alpha_i``. Parameters are float64.

    Args:
        products: The product ids. They fix the order of the proxies' rows and of the output's columns.
        variables: Columns with a coefficient, such as price.
        random: Those variables and attributes whose coefficient varies between people.
        rank: The number of proxies. Zero gives an ordinary mixed logit.
        covariance: ``"diagonal"`` or ``"full"``, among the coefficients on proxies and among those on variables.
        random_covariance: Overrides ``covariance`` for the coefficients on variables.
        attributes: Columns that are fixed for a product. The product effects absorb their mean, so they
            enter through ``random`` or ``interactions``.
        lognormal: Random variables whose coefficient is lognormal, with its sign: ``{"price": "negative"}``.
        demographics: Consumer columns to interact with the proxies.
        product_specific: Consumer columns with a free coefficient for each product.
        interactions: Pairs of a consumer column and a variable or attribute: ``[("income", "price")]``.
        markets: Market ids, if each market has its own product effects.
        integration: How to integrate over tastes.
    """

    def __init__(
        self,
        products: Iterable[Hashable],
        variables: Iterable[str] = (),
        random: Iterable[str] = (),
        rank: int = 0,
        covariance: str = "diagonal",
        *,
        random_covariance: str | None = None,
        attributes: Iterable[str] = (),
        lognormal: Mapping[str, str] | None = None,
        demographics: Iterable[str] = (),
        product_specific: Iterable[str] = (),
        interactions: Iterable[Iterable[str]] = (),
        markets: Iterable[Hashable] | None = None,
        integration: Integration | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(lognormal, Mapping | None):
            raise InputError("lognormal gives each coefficient's sign, as in {'price': 'negative'}.")
        self.specification = spec = Specification(
            products=unique_ids(products, "products"),
            variables=names(variables, "variables"),
            random=names(random, "random"),
            rank=rank,
            covariance=covariance,
            random_covariance=covariance if random_covariance is None else random_covariance,
            attributes=names(attributes, "attributes"),
            lognormal=tuple((lognormal or {}).items()),
            demographics=names(demographics, "demographics"),
            product_specific=names(product_specific, "product_specific"),
            interactions=tuple(tuple(pair) for pair in interactions),  # type: ignore[misc]
            markets=None if markets is None else unique_ids(markets, "markets"),
        )
        self.integration = integration or Integration()
        self.integration.check_size(len(spec.random) + rank)
        self.level = USUAL_LEVEL
        size, n_markets = len(spec.products), len(spec.markets or [None])
        per_product = n_markets + rank + len(spec.demographics + spec.product_specific)
        check_limit("parameters", size * per_product, "Use fewer products, markets, demographics or proxies.")

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64))

        self.coefficients = zeros(len(spec.variables))
        self.interactions = zeros(len(spec.interactions))
        self.effects = zeros(n_markets, size)
        self.proxy_slopes = zeros(len(spec.demographics), rank)
        self.product_slopes = zeros(len(spec.product_specific), size)
        self.random_scale = initial_scale(len(spec.random), spec.random_covariance)
        self.proxy_scale = initial_scale(rank, covariance)

    @property
    def products(self) -> tuple[Hashable, ...]:
        return self.specification.products

    @property
    def markets(self) -> tuple[Hashable, ...] | None:
        return self.specification.markets

    @property
    def rank(self) -> int:
        return self.specification.rank

    @property
    def columns(self) -> tuple[str, ...]:
        return self.specification.columns

    @property
    def consumer_columns(self) -> tuple[str, ...]:
        return self.specification.consumer_columns

    def extra_repr(self) -> str:
        spec = self.specification
        return f"{len(spec.products)} products, variables={spec.variables}, random={spec.random}, rank={spec.rank}"

    def with_rank(self, rank: int) -> "MixedLogit":
        """A new, unfitted model with the same terms and another number of proxies."""
        terms = {field.name: getattr(self.specification, field.name) for field in fields(self.specification)}
        terms |= {"rank": rank, "lognormal": dict(self.specification.lognormal)}
        return MixedLogit(**terms, integration=self.integration)

    def composite(self, proxies: Tensor | None = None) -> Composite:
        """The composite parameter at the present parameter values and the given ``[J, r]`` proxies."""
        if self.effects.dtype != torch.float64:
            raise InputError(
                f"The model's parameters were cast to {self.effects.dtype}, and the likelihood needs float64. "
                "Cast only the encoder; in Lightning avoid the '16-true' and 'bf16-true' precisions."
            )
        proxies = self.effects.new_zeros(len(self.products), 0) if proxies is None else proxies
        if not torch.is_tensor(proxies) or proxies.shape != (len(self.products), self.rank):
            raise InputError(
                f"The proxies must be a tensor of shape {(len(self.products), self.rank)} (products by rank), "
                f"not a {type(proxies).__name__} of shape {tuple(getattr(proxies, 'shape', ()))}."
            )
        proxies = proxies.to(self.effects)
        slopes = torch.cat([self.proxy_slopes @ proxies.T, self.product_slopes])
        loadings = proxies @ root(self.proxy_scale)
        return Composite(self.coefficients, self.interactions, self.effects, slopes, root(self.random_scale), loadings)

    def forward(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> Tensor:
        """``[N, O]`` log-probabilities: the products in order, then the outside option if there is one."""
        return torch.cat([part.kernel.log_probabilities() for part in chunks(self.system(batch, proxies))])

    def log_likelihood(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> Tensor:
        """``[P]``: the log-probability of all of each person's choices, before sampling weights."""
        return torch.cat([Likelihood(part).values for part in chunks(self.system(batch, proxies))])

    def loss(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> Tensor:
        """Minus the batch's weighted log-likelihood, counted second choices included. A sum, not a mean."""
        total = batch.person_weight @ self.log_likelihood(batch, proxies)
        if batch.counts is not None:
            total = total + counts_log_likelihood(self.system(batch.counts.sample, proxies), batch.counts.table)
        return -total

    def step_units(self, batch: ChoiceBatch) -> dict[str, Tensor]:
        """For each parameter, the change that moves utility by about one, for proxies of unit variance."""
        spec = self.specification
        ranges = self.effects.new_tensor(batch.ranges) / 3
        sizes = batch.demographics.square().mean(0).sqrt().to(ranges)
        variables = torch.where(ranges.new_tensor([name in spec.signs for name in spec.columns]) > 0, 1.0, 1 / ranges)
        random, (demographics, columns) = variables[spec.random_columns], spec.interaction_columns
        rarity = ranges.new_tensor(len(self.products) * len(self.effects)).sqrt()
        return {
            "coefficients": variables[: len(spec.variables)],
            "interactions": 1 / (sizes[demographics] * ranges[columns]),
            "effects": rarity,
            "proxy_slopes": 1 / sizes[: len(spec.demographics), None],
            "product_slopes": rarity / sizes[len(spec.demographics) :][: len(spec.product_specific), None],
            "random_scale": random if self.random_scale.dim() == 1 else random[:, None],
            "proxy_scale": torch.ones_like(rarity),
        }

    def system(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> ChoiceSystem:
        if not isinstance(batch, ChoiceBatch):
            raise InputError(f"The model takes a batch from data.batch(model), not a {type(batch).__name__}.")
        composite = self.composite(proxies)
        nodes = Spreads.measure(self.specification, self.integration, batch).nodes(composite, self.level)
        return ChoiceSystem(self.specification, composite, nodes, batch)
