"""The free parameters of a model (the paper's theta), and their linear map to the composite parameter."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import InputError, listing
from torchproxy.estimation.given import set_values
from torchproxy.estimation.optimize.newton import Vector
from torchproxy.models.base import PARAMETERS, DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.specification import require_among, scale_names


def offered_products(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> Tensor:
    """``[markets, J]``: whether anyone in the market could choose the product. No rows for market shares."""
    return batch.offered_by_market(len(model.effects))[:, : len(model.products)]


def products_with_effects(model: DemandModel, batch: ChoiceBatch | MarketBatch) -> Tensor:
    """``offered_products``, or none of them if the model has no product effects."""
    return offered_products(model, batch) & model.has_product_effects


def effect_names(model: DemandModel) -> list[str]:
    prefixes = (
        ["effect"] * len(model.effects) if model.markets is None else [f"effect.{market}" for market in model.markets]
    )
    return [f"{prefix}.{option}" for prefix, option in product(prefixes, model.products)]


def own_names(model: DemandModel) -> list[str]:
    """A name for each number in the parameters that a subclass has added."""
    added = [(name, value) for name, value in model.named_parameters() if name not in PARAMETERS]
    return [name if value.numel() == 1 else f"{name}.{at}" for name, value in added for at in range(value.numel())]


def scale_map(scale: Tensor) -> Tensor:
    """The linear map from a scale parameter to the flattened square root that it stands for."""
    size = len(scale)
    identity = torch.eye(size * size, dtype=torch.float64)
    return identity[:, :: size + 1] if scale.dim() == 1 else identity


@dataclass(frozen=True, eq=False)
class ParameterMap:
    """The module's parameters as one vector, less those that are held fixed or are zero by normalisation.

    Without an outside option, the first product's effect in each market and its product-specific
    coefficients are zero.

    Attributes:
        all_names: A name for each entry of the module's parameters.
        free: Which of those entries are estimated.
        held: The values of the others.
        is_scale: Which free parameters describe a covariance.
        is_mean: Which come before those, and so are in a plain logit. Any rho and cost coefficients come after.
        base: Each market's product with an effect of zero, if there is no outside option.
        normalised_rows: The sets of parameters of which only differences matter.
    """

    all_names: list[str | None]
    free: Tensor
    held: Tensor
    proxies: Tensor
    model: DemandModel
    is_scale: Tensor
    is_mean: Tensor
    template: Composite
    base: Tensor | None
    normalised_rows: list[list[str]]

    @classmethod
    def of(
        cls,
        model: DemandModel,
        batch: ChoiceBatch | MarketBatch,
        proxies: Tensor,
        proxy_names: list[str],
        everywhere: bool = False,
    ) -> "ParameterMap":
        """If ``everywhere``, a product has an effect even in a market that never offers it."""
        spec = model.specification
        effects = offered = (offered_products(model, batch) | everywhere) & model.has_product_effects
        slopes = torch.ones_like(model.product_slopes, dtype=torch.bool)
        base = None if batch.outside_option else effects.int().argmax(1, keepdim=True)
        if base is not None:
            effects = effects.scatter(1, base, False)
            slopes[:, 0] = False
        shared = spec.shared_names
        means = shared["coefficients"] + shared["interactions"]
        means += effect_names(model) if model.has_product_effects else [None] * model.effects.numel()
        prefixes = [
            "" if model.has_proxy_means and not row else f"{name}:" for row, name in enumerate(spec.demographics)
        ]
        by_proxy = [prefix + name for prefix, name in product(prefixes, proxy_names)]
        means += by_proxy
        means += [f"{first}.{second}" for first, second in product(spec.product_specific, spec.products)]
        scales = shared["random_scale"] + scale_names(proxy_names, spec.covariance)
        last = shared.get("rho", []) + shared.get("cost_coefficients", [])
        all_names = means + scales + last + own_names(model)
        if clashes := [name for name, count in Counter(all_names).items() if name is not None and count > 1]:
            raise InputError(f"Two parameters would be called {listing(clashes)}. Rename a proxy or a variable.")
        may_be_fixed = tuple(
            filter(None, (*shared["coefficients"], *shared["interactions"], *by_proxy, *scales, *last))
        )
        require_among(spec.held, "fixed", may_be_fixed, "the coefficients and variances")
        free = torch.tensor([name is not None and name not in spec.held for name in all_names])
        held = torch.tensor([spec.held.get(str(name), 0.0) for name in all_names], dtype=torch.float64)
        start = len(spec.variables) + len(spec.interactions)
        free[start : start + effects.numel()] = effects.flatten()
        free[len(means) - slopes.numel() : len(means)] = slopes.flatten()

        proxies = proxies.clone(memory_format=torch.contiguous_format)
        is_scale = torch.zeros_like(free)
        is_scale[len(means) : len(means) + len(scales)] = True
        with torch.no_grad():
            template = model.composite(proxies)
        named = np.array(effect_names(model)).reshape(offered.shape)
        rows = [row[shown].tolist() for row, shown in zip(named, offered.numpy(), strict=True)]
        rows += [[f"{name}.{option}" for option in spec.products] for name in spec.product_specific]
        is_mean = (torch.arange(len(free)) < len(means))[free]
        rows = [] if base is None else rows
        return cls(all_names, free, held, proxies, model, is_scale[free], is_mean, template, base, rows)

    @cached_property
    def basis(self) -> Tensor:
        """``composite = offset + basis @ free parameters``. Only the exact method builds it."""
        return self._whole()[:, self.free]

    @cached_property
    def offset(self) -> Tensor:
        return self._whole() @ self.held if self.held.any() else torch.zeros_like(self.template.vector())

    @cached_property
    def is_fixed(self) -> Tensor:
        """For each entry of the module's parameters, whether the model's ``fixed`` names it."""
        return torch.tensor([name in self.model.specification.held for name in self.all_names], dtype=torch.bool)

    def free_scales(self, start: Vector, transform: Vector) -> tuple[Vector, Vector]:
        """What ``scale_start`` gives, without the entries that are held fixed."""
        spec = self.model.specification
        count = self.model.random_scale.numel() + self.model.proxy_scale.numel()
        end = len(self.all_names) - len(own_names(self.model)) - len(self.template.rho) - len(self.template.costs)
        keep = np.array([name not in spec.held for name in self.all_names[end - count : end] if name], dtype=bool)
        return start[keep], transform[np.ix_(keep, keep)]

    @torch.no_grad()
    def hold(self, model: DemandModel) -> None:
        """Put the fixed values in the module."""
        set_values(model, torch.where(self.is_fixed, self.held, parameters_to_vector(model.parameters())))

    def _whole(self) -> Tensor:
        model = self.model
        spec = self.model.specification

        def identity(size: int) -> Tensor:
            return torch.eye(size, dtype=torch.float64)

        return torch.block_diag(
            identity(len(spec.variables) + len(spec.interactions) + model.effects.numel()),
            torch.kron(identity(len(spec.demographics)), self.proxies),
            identity(model.product_slopes.numel()),
            scale_map(model.random_scale),
            torch.kron(self.proxies, identity(spec.rank)) @ scale_map(model.proxy_scale),
            identity(len(self.template.rho) + len(self.template.costs)),
        )

    def required(self, parameters: Mapping[str, float]) -> list[str]:
        """What given values must name: every free parameter, but any one product may be a normalised row's base."""
        required = self.names
        for row in self.normalised_rows:
            missing = [name for name in row if name not in parameters]
            if len(missing) == 1 and missing[0] in required:
                required.remove(missing[0])
        return required

    @property
    def names(self) -> list[str]:
        return [str(name) for name, free in zip(self.all_names, self.free.tolist(), strict=True) if free]

    def composite(self, values: Tensor) -> Composite:
        return self.template.like(self.offset + self.basis @ values)

    @torch.no_grad()
    def read(self, model: DemandModel, symmetric: bool = True) -> Tensor:
        """The free parameters, after normalising the module's own in place without changing any probability.

        The signs of standard deviations are normalised only if the nodes are ``symmetric``.
        """
        if self.base is not None:
            model.effects.sub_(model.effects.gather(1, self.base))
            model.product_slopes.sub_(model.product_slopes[:, :1].clone())
        for scale in (model.random_scale, model.proxy_scale) if symmetric and not self._holds_a_scale else ():
            make_positive(scale)
        return parameters_to_vector(model.parameters())[self.free]

    @property
    def _holds_a_scale(self) -> bool:
        """Flipping a taste would then change a fixed value's sign."""
        return any(
            (name.startswith("chol.") and value) or (name.startswith("sd.") and value < 0)
            for name, value in self.model.specification.fixed
        )

    @torch.no_grad()
    def write(self, model: DemandModel, values: Tensor) -> None:
        set_values(model, self.held.masked_scatter(self.free, values))


def make_positive(scale: Tensor) -> None:
    """Flip, in place, the tastes whose standard deviation or Cholesky diagonal is negative."""
    scale *= 1 - 2 * ((scale if scale.dim() == 1 else scale.diagonal()) < 0)
