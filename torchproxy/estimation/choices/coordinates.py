"""Coordinates in which a unit step is about one standard error, found without a Hessian."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch, Distinct
from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.checks import involved
from torchproxy.estimation.choices.ridge import entry_cells, product_means
from torchproxy.models.choices.model import MixedLogit
from torchproxy.tolerances import TINY

_SWEEPS = 200
_SETTLED = 0.98
"""Sweeps stop when one leaves this much of the least variation in any combination of the variables."""

_COLLINEAR = 1e-10
_FEWEST_CHOOSERS = 0.5
"""What a product that nobody chose counts as."""


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A step changes the module's parameters by ``units * step``, and the effects offset the coefficients' part.

    Without that offset, a price that differs mostly between products would give the optimiser a narrow valley.

    Attributes:
        units: One for each number in the module's parameters.
        offsets: ``[markets * J, F]``, what the effects absorb of each variable and interaction.
    """

    units: Tensor
    offsets: Tensor

    @classmethod
    def of(cls, model: MixedLogit, batch: ChoiceBatch, proxies: Tensor, effect_penalty: float) -> "Coordinates":
        """Refuses collinear variables, and those that separate the choices."""
        spec = model.specification
        names = [*spec.variables, *map(":".join, spec.interactions)]
        distinct = batch.distinct()
        free = [index for index, name in enumerate(names) if name not in spec.held]
        features = _features(model, distinct.rows)[:, free]
        estimated = [names[index] for index in free]
        _refuse_separation(distinct, features, _features(model, batch.only(batch.chosen))[:, free], estimated)
        variances = features.new_ones(len(names))
        offsets = features.new_zeros(model.effects.numel(), len(names))
        variances[free], offsets[:, free] = _within_variances(model, distinct, features, estimated)
        total = batch.weight.sum()
        units = {name: unit / total.sqrt() for name, unit in proxy_units(model, batch, proxies).items()}
        linear = torch.tensor([name not in spec.signs for name in names], dtype=torch.bool)
        slopes = torch.where(linear, (variances * total).rsqrt(), total.rsqrt())
        units["coefficients"], units["interactions"] = slopes.tensor_split([len(spec.variables)])
        information = _choosers(model, batch) + max(effect_penalty, _FEWEST_CHOOSERS)
        units["effects"] = information.rsqrt()
        units["product_slopes"] = units["product_slopes"] * (total / information.sum(0)).sqrt()
        each = [
            units.get(name, total.rsqrt()).expand(value.shape).flatten() for name, value in model.named_parameters()
        ]
        return cls(torch.cat(each), offsets * linear)

    def change(self, step: Tensor) -> Tensor:
        change = self.units * step
        cells, slopes = self.offsets.shape
        change[slopes : slopes + cells] -= self.offsets @ change[:slopes]
        return change

    def slope(self, gradient: Tensor) -> Tensor:
        """The gradient in these coordinates."""
        gradient = gradient.clone()
        cells, slopes = self.offsets.shape
        gradient[:slopes] -= gradient[slopes : slopes + cells] @ self.offsets
        return self.units * gradient


def proxy_units(model: MixedLogit, batch: ChoiceBatch, proxies: Tensor) -> dict[str, Tensor]:
    """For each parameter, the change that moves a product's utility by about one, with these proxies."""
    units = model.step_units(batch)
    size = proxy_sizes(proxies, batch.outside_option)
    units["product_slopes"] = units["product_slopes"] / units["effects"]
    units["effects"] = torch.ones_like(units["effects"])
    units["proxy_slopes"] = units["proxy_slopes"] / size
    units["proxy_scale"] = 1 / (size if model.proxy_scale.dim() == 1 else size[:, None])
    return units


def proxy_sizes(proxies: Tensor, outside_option: bool) -> Tensor:
    """``[r]``: each proxy's standard deviation over the options. The outside option's proxies are zero."""
    options = pad(proxies, (0, 0, 0, int(outside_option)))
    return ((options - options.mean(0)).square().sum(0) / (len(options) - 1)).sqrt()


def share_effects(model: MixedLogit, batch: ChoiceBatch) -> Tensor:
    """``[markets, J]`` rough effects: the log of each product's choosers over what chance would give it."""
    if not model.has_product_effects:
        return torch.zeros_like(model.effects)
    distinct = batch.distinct()
    choice_sets = distinct.rows.choice_sets
    chances = (distinct.rows.weight / distinct.counts / choice_sets.sizes)[choice_sets.row]
    means, counts = product_means(model, distinct, chances[:, None])
    return ((_choosers(model, batch) + _FEWEST_CHOOSERS) / (means[..., 0] * counts + _FEWEST_CHOOSERS)).log()


def _choosers(model: MixedLogit, batch: ChoiceBatch) -> Tensor:
    """``[markets, J]``, weighted. At the optimum that is about the information in an effect."""
    counts = batch.weight.new_zeros(len(model.effects), batch.n_options)
    return counts.index_put_((batch.market, batch.chosen), batch.weight, accumulate=True)[:, : len(model.products)]


def _features(model: MixedLogit, batch: ChoiceBatch) -> Tensor:
    """``[E, F]``: the variables, then the interactions."""
    spec = model.specification
    choice_sets = batch.choice_sets
    demographics, columns = spec.interaction_columns
    interacted = choice_sets.variables[:, columns] * batch.demographics[:, demographics][choice_sets.row]
    return torch.cat([choice_sets.variables[:, : len(spec.variables)], interacted], 1)


def _refuse_separation(distinct: Distinct, features: Tensor, chosen: Tensor, names: list[str]) -> None:
    choice_sets = distinct.rows.choice_sets
    for name, column, of_chosen in zip(names, features.unbind(1), chosen.unbind(1), strict=True):
        best = [torch.equal(choice_sets.largest(sign * column)[distinct.group], sign * of_chosen) for sign in (1, -1)]
        if sum(best) == 1:
            raise IdentificationError(
                f"{name!r} separates the choices: the chosen option always has its {('lowest', 'highest')[best[0]]} "
                "value, so the likelihood rises without limit. Drop it, or check how it was built."
            )


def _within_variances(
    model: MixedLogit, distinct: Distinct, features: Tensor, names: list[str]
) -> tuple[Tensor, Tensor]:
    """The features' variances once the means of products and of choice sets are out, and the products' part."""
    batch = distinct.rows
    choice_sets = batch.choice_sets
    cell = entry_cells(model, batch)
    absorbed = features.new_zeros(*model.effects.shape, len(names))
    if not names:
        return features.new_zeros(0), absorbed.flatten(0, 1)

    def centred(values: Tensor) -> Tensor:
        sums = torch.segment_reduce(values, "mean", lengths=choice_sets.sizes, unsafe=True)
        return values - sums.index_select(0, choice_sets.row)

    lengths = centred(features).norm(dim=0).clamp(min=TINY)
    residual = features
    least = np.inf
    for _ in range(_SWEEPS):
        means = product_means(model, distinct, residual)[0] * model.has_product_effects
        absorbed += means
        residual = centred(residual - pad(means, (0, 0, 0, int(batch.outside_option))).flatten(0, 1)[cell])
        values, vectors = np.linalg.eigh((residual.T @ residual / lengths / lengths[:, None]).numpy())
        if values[0] < _COLLINEAR:
            raise IdentificationError(
                f"{listing(involved(vectors[:, values < _COLLINEAR], names))} are collinear with each other or with "
                "the product effects, so the data cannot tell them apart. Drop one. A variable that is fixed for each "
                "product is absorbed by the product effects: list it in attributes, or use effects=[]."
            )
        if values[0] > _SETTLED * least:
            break
        least = values[0]
    return residual.square().mean(0), absorbed.flatten(0, 1)
