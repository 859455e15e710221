"""The composite parameter of a model: its names, its identified directions and its flat ones."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import torch
from torch import Tensor

from torchproxy.counterfactuals.names import Getter, Names, covariance_getters, entry
from torchproxy.data.batch import ChoiceBatch
from torchproxy.data.market_batch import MarketBatch
from torchproxy.estimation.layout import effect_names, offered_products
from torchproxy.estimation.result import Fit
from torchproxy.inference.identified import embed, random_directions
from torchproxy.models.base import DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.spreads import COLLAPSED, Spreads, collapsed_tastes

LEVEL = (
    "the level of utility, and without an outside option only differences between products are identified. "
    "Ask for a change instead"
)


def entry_names(model: DemandModel) -> list[str]:
    """A name for each entry of the flat composite parameter."""
    spec = model.specification
    names = [*spec.variables, *map(":".join, spec.interactions), *effect_names(model)]
    names += [f"{name}.{own}" for name, own in product(spec.demographics + spec.product_specific, spec.products)]
    names += [f"sd.{name}" for name in spec.random for _ in spec.random]
    return names + [f"loading.{own}" for own in spec.products for _ in range(spec.rank)]


def identified_directions(
    model: DemandModel,
    batch: ChoiceBatch | MarketBatch,
    composite: Composite,
    spreads: Spreads,
    absorbed: Sequence[int] = (),
) -> tuple[Tensor, list[tuple[str, Tensor]]]:
    """A basis of the identified directions, and the flat directions that a counterfactual might depend on.

    ``absorbed`` are the variables whose mean coefficient the correction's product effects take over.
    """
    spec = model.specification
    at, size, closed = composite.positions(), len(composite.vector()), not batch.outside_option
    interactions, flats = flat_directions(model, batch, composite, absorbed)
    offered = offered_products(model, batch)
    effects = offered.scatter(1, offered.int().argmax(1, keepdim=True), False) if closed else offered
    coefficients = at.coefficients[[column for column in range(len(spec.variables)) if column not in absorbed]]
    entries = [coefficients, torch.tensor(interactions, dtype=torch.long), at.effects[effects]]
    entries.append(at.slopes[:, int(closed) :].flatten())
    return torch.cat([embed(size, torch.cat(entries)), *random_directions(spreads, composite, closed)], 1), flats


def flat_directions(
    model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite, absorbed: Sequence[int] = ()
) -> tuple[list[int], list[tuple[str, Tensor]]]:
    """The positions of the identified interactions, and the flat directions, each with what it means."""
    spec, at, zeros = model.specification, composite.positions(), torch.zeros_like(composite.vector())
    interactions, flats = [], []
    for position, demographic, column in zip(at.interactions, *spec.interaction_columns, strict=True):
        attribute = batch.fixed_attribute(column) if demographic < len(at.slopes) else None
        if attribute is None:
            interactions.append(int(position))
        else:
            direction = zeros.index_fill(0, position, 1.0).index_copy(0, at.slopes[demographic], -attribute)
            reason = (
                f"the interaction of {spec.consumer_columns[demographic]!r} with {spec.columns[column]!r}, which "
                "cannot be told apart from that demographic's interaction with the products' true attributes"
            )
            flats.append((reason, direction / attribute.abs().max()))
    if not batch.outside_option:
        flats += [(LEVEL, zeros.index_fill(0, rows, 1.0)) for rows in (*at.effects, *at.slopes)]
    for column in absorbed:
        reason = f"the coefficient on {spec.variables[column]!r}, which a free mean for each product absorbs"
        flats.append((reason, zeros.index_fill(0, at.coefficients[column], 1.0)))
    return interactions, flats


def parameter_names(
    fit: Fit, model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite, spreads: Spreads
) -> Names:
    spec, at, names = model.specification, composite.positions(), entry_names(model)
    closed = not batch.outside_option
    getters: dict[str, Getter] = {}
    for position in torch.cat([at.coefficients, at.interactions]).tolist():
        getters[names[position]] = partial(entry, position=position)
    rows = [row[shown] for row, shown in zip(at.effects, offered_products(model, batch), strict=True)]
    for row in (*rows, *at.slopes[len(spec.demographics) :]):
        for position in row.tolist():
            getters[names[position]] = partial(entry, position=position, base=int(row[0]) if closed else None)
    correlated = spec.random_covariance == "full"
    spread = covariance_getters(spec.random, correlated)
    own = composite.scales.norm(dim=1) * spreads.units(composite)
    collapsed = [f"sd.{name}" for name, size in zip(spec.random, own, strict=True) if size < COLLAPSED]
    if correlated and collapsed_tastes(spreads, composite)[0].any():
        collapsed += [name for name in spread if name.startswith(("chol.", "corr."))]
    return Names(getters | spread, list(fit.parameters.index), [str(name) for name in fit.proxies], collapsed)
