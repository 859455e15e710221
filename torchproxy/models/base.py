"""What the models for individual choices and for market shares have in common."""

import copy
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.data.terms.columns import PRODUCT
from torchproxy.errors import InputError
from torchproxy.limits import check_limit
from torchproxy.models.composite import Composite
from torchproxy.models.integration.rules import USUAL_LEVEL, Integration
from torchproxy.models.nests import LARGEST_RHO
from torchproxy.models.specification import Specification

PARAMETERS = (
    "coefficients",
    "interactions",
    "effects",
    "proxy_slopes",
    "product_slopes",
    "random_scale",
    "proxy_scale",
    "rho",
    "cost_coefficients",
)
"""A model's parameters, in order. The last two need nests and a supply side. A subclass's come after them."""

FIRST_RHO = 0.3
RHO_UNIT = 0.25
"""The change in rho that moves utility by about one."""

_SMALLER = "Use fewer products, markets, demographics or proxies."


def covariance_factor(scale: Tensor) -> Tensor:
    """A lower-triangular square root of a covariance, from standard deviations or a Cholesky factor."""
    return scale.diag() if scale.dim() == 1 else scale.tril()


def _sizes(spec: Specification) -> list[int]:
    return list(map(len, (*spec.shared_names.values(), spec.demographics, spec.product_specific)))


class DemandModel(nn.Module):
    """Holds the float64 parameters, and maps them and the proxies to the composite parameter.

    Attributes:
        relative_effects: Whether the effects were estimated without an outside option, so their level is arbitrary.
        absorbed: The argument ``effects``.
        level: How fine the integration rule is.
        n_product_parameters: The number of entries of the composite parameter that belong to products.
    """

    relative_effects = False
    absorbed: tuple[str, ...] = ("product",)

    def __init__(self, spec: Specification, effect_rows: int, integration: Integration | None) -> None:
        super().__init__()
        self.specification = spec
        self.integration = integration or Integration()
        self.level = USUAL_LEVEL
        self.integration.check_size(len(spec.random) + spec.rank)
        self._allocate(effect_rows)

    @torch.no_grad()
    def _allocate(self, effect_rows: int) -> None:
        spec = self.specification
        size = len(spec.products)
        self.n_product_parameters = size * (effect_rows + spec.rank + len(spec.demographics + spec.product_specific))
        check_limit("parameters", self.n_product_parameters, _SMALLER)

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64))

        def scale(size: int, covariance: str) -> nn.Parameter:
            deviations = torch.full((size,), 0.5, dtype=torch.float64)
            return nn.Parameter(deviations if covariance == "diagonal" else deviations.diag())

        self.coefficients = zeros(len(spec.variables))
        self.interactions = zeros(len(spec.interactions))
        self.effects = zeros(effect_rows, size)
        self.proxy_slopes = zeros(len(spec.demographics), spec.rank)
        self.product_slopes = zeros(len(spec.product_specific), size)
        self.random_scale = scale(len(spec.random), spec.random_covariance)
        self.proxy_scale = scale(spec.rank, spec.covariance)
        if spec.nests is not None:
            self.rho = nn.Parameter(zeros(len(spec.nests.names)) + FIRST_RHO)
        if spec.supply is not None:
            self.cost_coefficients = zeros(len(spec.supply.names))
        for name in spec.shared_names:
            self.get_parameter(name).copy_(self._held(name))

    def for_data(self, data: ChoiceData | MarketData) -> Self:
        """The model with its names read against the data, and a coefficient for each level of a category.

        ``fit`` and ``finetune`` do this themselves. Your own training loop needs it only for categories. Unless there
        are any, the two models share their parameters.
        """
        if self.specification.is_bound:
            return self
        model = copy.copy(self)
        model._bind(data)
        if _sizes(model.specification) != _sizes(self.specification):
            model = copy.deepcopy(model)
            model._allocate(len(self.effects))
            model.to(self.effects.device)
        return model

    def with_places(self, count: int) -> Self:
        """For unlabelled alternatives: the same model with room for ``count`` of them."""
        spec = self.specification
        if count <= len(spec.products):
            return self
        if spec.product_specific or PRODUCT in spec.terms.categories:
            raise InputError(f"The model has coefficients for each of {len(spec.products)} places, not for {count}.")
        model = copy.deepcopy(self)
        model.specification = replace(spec, products=tuple(range(count)))
        model._allocate(len(self.effects))
        kept = {name: tensor for name, tensor in self.state_dict().items() if name not in ("effects", "product_slopes")}
        model.load_state_dict(kept, strict=False)
        return model.requires_grad_(False)

    def _bind(self, data: Any) -> None:
        """Replace the specification with one that is bound to the data."""
        raise NotImplementedError

    def _held(self, name: str) -> Tensor:
        """A parameter with the values in ``fixed``, which no gradient reaches."""
        spec = self.specification
        if name not in spec.shared_names:
            return self.effects.new_zeros(0)
        values = getattr(self, name)
        if not spec.fixed:
            return values
        given = values.new_tensor([spec.held.get(str(entry), torch.nan) for entry in spec.shared_names[name]])
        return torch.where(given.isnan().view_as(values), values, given.view_as(values))

    @property
    def concentrated(self) -> tuple[str, ...]:
        """The parameters that ``loss`` solves for itself, and that training leaves alone."""
        return ()

    def arguments(self) -> dict[str, Any]:
        """What builds a new model with the same terms."""
        raise NotImplementedError

    def with_rank(self, rank: int) -> Self:
        """A new, unfitted model with the same terms and another number of proxies.

        Args:
            rank: The number of proxies.
        """
        arguments: dict[str, Any] = self.arguments() | {"rank": rank}
        return type(self)(**arguments)

    def loss(self, batch: Any, proxies: Tensor | None = None) -> Tensor:
        """What training minimises, on the scale of a negative log-likelihood."""
        raise NotImplementedError

    def plain(self) -> "DemandModel":
        """A new plain logit with the same variables and effects: the baseline for every held-out score."""
        raise NotImplementedError

    def own_methods(self) -> list[str]:
        """Which methods that define the objective a subclass has replaced. Hand-derived derivatives miss those."""
        raise NotImplementedError

    def _overridden(self, base: type, methods: Iterable[str]) -> list[str]:
        return [name for name in methods if name in vars(self) or getattr(type(self), name) is not getattr(base, name)]

    def check_exact_size(self, purpose: str) -> None:
        """Refuse work that needs a matrix over the whole composite parameter, if that is too large."""
        check_limit(
            "parameters for the exact method", self.n_product_parameters, f"{purpose} needs that method. {_SMALLER}"
        )

    @property
    def has_product_effects(self) -> bool:
        return "product" in self.absorbed

    @property
    def has_proxy_means(self) -> bool:
        """Whether the first of the demographics is a column of ones that gives the proxies their mean coefficients."""
        return False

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

    @property
    def cost_columns(self) -> tuple[str, ...] | None:
        """None without a supply side."""
        supply = self.specification.supply
        return None if supply is None else supply.variables

    @property
    def effect_columns(self) -> tuple[str, ...]:
        """The effects of demand, and then of costs."""
        supply = self.specification.supply
        return tuple(dict.fromkeys(self.absorbed + (() if supply is None else supply.effects)))

    @property
    def nests_by_row(self) -> tuple[str, tuple[Hashable, ...]] | None:
        """The column and the nests' names, if a product's nest is read from each of its rows."""
        nests = self.specification.nests
        return None if nests is None or nests.column is None else (nests.column, nests.levels)

    @property
    def label_columns(self) -> tuple[str, ...]:
        """All that puts rows in groups."""
        return self.effect_columns if self.nests_by_row is None else (*self.effect_columns, self.nests_by_row[0])

    def extra_repr(self) -> str:
        spec = self.specification
        return f"{len(spec.products)} products, variables={spec.variables}, random={spec.random}, rank={spec.rank}"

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
        loadings = proxies @ covariance_factor(self.proxy_scale)
        effects = self.effects if self.has_product_effects else 0 * self.effects
        scales = covariance_factor(self._held("random_scale"))
        rho = self._held("rho")
        if len(rho) and not (rho < 1).all():
            raise InputError(
                f"rho must be less than 1, and is {float(rho.detach().max()):g}. In your own training loop, call "
                "model.keep_in_bounds() after each step."
            )
        means = self._held("coefficients"), self._held("interactions")
        return Composite(*means, effects, slopes, scales, loadings, rho, self._held("cost_coefficients"))

    @torch.no_grad()
    def keep_in_bounds(self) -> None:
        """Move any rho back to between 0 and 0.99, as a training loop should after each step."""
        if self.specification.nests is not None:
            self.rho.clamp_(0, LARGEST_RHO)

    def step_units(self, batch: ChoiceBatch | MarketBatch) -> dict[str, Tensor]:
        """For each parameter, the change that moves utility by about one, for proxies of unit variance."""
        spec = self.specification
        ranges = self.effects.new_tensor(batch.ranges) / 3
        sizes = batch.demographics.flatten(0, -2).square().mean(0).sqrt().to(ranges)
        variables = torch.where(ranges.new_tensor([name in spec.signs for name in spec.columns]) > 0, 1.0, 1 / ranges)
        random = variables[spec.random_columns]
        demographics, columns = spec.interaction_columns
        rarity = ranges.new_tensor(len(self.products) * len(self.effects)).sqrt()
        return {
            "coefficients": variables[: len(spec.variables)],
            "interactions": 1 / (sizes[demographics] * ranges[columns]),
            "effects": rarity,
            "proxy_slopes": 1 / sizes[: len(spec.demographics), None],
            "product_slopes": rarity / sizes[len(spec.demographics) :][: len(spec.product_specific), None],
            "random_scale": random if self.random_scale.dim() == 1 else random[:, None],
            "proxy_scale": torch.ones_like(rarity),
            **({} if spec.nests is None else {"rho": torch.full_like(rarity, RHO_UNIT)}),
        }
