"""The composite parameter of a model: its names, its identified directions and its flat ones."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import torch
from scipy.linalg import qr
from torch import Tensor

from torchproxy.counterfactuals.names import Getter, Names, covariance_getters, entry
from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.estimation.parameter_map import effect_names, offered_products, products_with_effects
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tastes import unseen_changes
from torchproxy.inference.identified import embed, random_directions
from torchproxy.models.base import RHO_UNIT, DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.integration.selector import COLLAPSED, RuleSelector, collapsed_tastes

LEVEL = (
    "the level of utility, and without an outside option only differences between products are identified. "
    "Ask for a change instead"
)

_SHORT = 3e-5
"""The length of a direction that is flat but for integration error. That error then passes for rounding."""


def entry_names(model: DemandModel) -> list[str]:
    """A name for each entry of the flat composite parameter."""
    spec = model.specification
    names = [*spec.variables, *map(":".join, spec.interactions), *effect_names(model)]
    names += [f"{name}.{option}" for name, option in product(spec.demographics + spec.product_specific, spec.products)]
    names += [f"sd.{name}" for name in spec.random for _ in spec.random]
    names += [f"loading.{option}" for option in spec.products for _ in range(spec.rank)]
    return names + [name for part in (spec.nests, spec.supply) if part is not None for name in part.names]


def identified_directions(
    model: DemandModel,
    batch: ChoiceBatch | MarketBatch,
    composite: Composite,
    selector: RuleSelector,
    absorbed: Sequence[int] = (),
) -> tuple[Tensor, list[tuple[str, Tensor]]]:
    """A basis of the identified directions, and the flat directions that a counterfactual might depend on.

    ``absorbed`` are the variables whose mean coefficient the correction's product effects take over.
    """
    at = composite.positions()
    size = len(composite.vector())
    closed = not batch.outside_option
    shared, null_directions = flat_directions(model, batch, composite, absorbed)
    offered = products_with_effects(model, batch)
    effects = offered.scatter(1, offered.int().argmax(1, keepdim=True), False) if closed else offered
    entries = [torch.tensor(shared, dtype=torch.long), at.effects[effects], at.slopes[:, int(closed) :].flatten()]
    last = embed(size, torch.cat([at.rho, at.costs]))
    basis = torch.cat([embed(size, torch.cat(entries)), *random_directions(selector, composite, closed), last], 1)
    basis, unseen = _without_unseen(model, batch, composite, basis[:, ~basis[fixed_entries(model, composite)].any(0)])
    return basis, null_directions + unseen


def _without_unseen(
    model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite, basis: Tensor
) -> tuple[Tensor, list[tuple[str, Tensor]]]:
    """Free loadings can undo a change in an attribute's variance. Only integration error would tell the two apart."""
    at = composite.positions()
    with_loadings = len(composite.loadings) if model.rank else 0
    positions = torch.block_diag(at.scales + 1, at.loadings[:with_loadings] + 1) - 1
    places = (positions >= 0).nonzero().T
    moves = basis[positions[positions >= 0]]
    random = moves.any(0).nonzero()[:, 0]
    if len(positions.T) < 2 or not len(random):
        return basis, []
    root = torch.block_diag(composite.scales, composite.loadings[:with_loadings])
    products = torch.eye(len(composite.loadings), with_loadings, dtype=torch.float64)
    sizes, flat = unseen_changes(model.specification, batch, products, root, places, moves[:, random])
    if not flat.shape[1]:
        return basis, []
    # The directions that have the largest part in the flat ones go, and the others still reach every probability.
    spare = random[qr(flat.T.numpy(), mode="r", pivoting=True)[1][: flat.shape[1]]]
    unseen = basis[:, random] @ (flat / sizes[:, None])
    reason = "a variance that the data cannot tell apart from the products' free loadings. Ask about demand instead"
    kept = torch.ones(basis.shape[1], dtype=torch.bool).index_fill(0, spare, False)
    return basis[:, kept], [(reason, _SHORT * each / each.abs().max()) for each in unseen.T]


def identified_count(model: DemandModel, batch: ChoiceBatch, composite: Composite) -> int:
    """The number of ``identified_directions``, without building them."""
    spec = model.specification
    closed = not batch.outside_option
    random = len(spec.random)
    scales = random if spec.random_covariance == "diagonal" else random * (random + 1) // 2
    effects = (int(offered_products(model, batch).sum()) - closed * len(model.effects)) * model.has_product_effects
    by_product = (len(spec.products) - closed) * (spec.rank + len(composite.slopes)) - spec.rank * (spec.rank - 1) // 2
    shared = flat_directions(model, batch, composite)[0]
    return len(shared) + scales - len(fixed_entries(model, composite)) + effects + by_product + len(composite.rho)


def free_entries(model: DemandModel, batch: ChoiceBatch, composite: Composite) -> Tensor:
    """The positions of the entries that the correction may move, in order."""
    at = composite.positions()
    free = torch.zeros(len(composite.vector()), dtype=torch.bool)
    free[flat_directions(model, batch, composite)[0]] = True
    free[at.effects] = products_with_effects(model, batch)
    free[at.scales.diagonal() if model.specification.random_covariance == "diagonal" else at.scales] = True
    free[at.slopes] = True
    free[at.loadings] = True
    free[at.rho] = True
    free[fixed_entries(model, composite)] = False
    return free.nonzero()[:, 0]


def entry_units(model: DemandModel, batch: ChoiceBatch, composite: Composite) -> Tensor:
    """For each entry, the change that moves utility by about one."""
    units = torch.ones_like(composite.vector())
    by_block = composite.like(units)
    steps = model.step_units(batch)
    by_block.coefficients.mul_(steps["coefficients"])
    by_block.interactions.mul_(steps["interactions"])
    by_block.slopes.div_(batch.demographics.square().mean(0).sqrt()[: len(composite.slopes), None])
    by_block.scales.mul_(steps["random_scale"].view(len(composite.scales), 1))
    by_block.rho.mul_(RHO_UNIT)
    return torch.where(units.isfinite(), units, 1.0)  # A column that never varies has no scale.


def fixed_entries(model: DemandModel, composite: Composite) -> Tensor:
    """The positions of the parameters that ``fixed`` names. The proxies' own are freed with the proxies."""
    spec = model.specification
    at = composite.positions()
    scales = at.scales.diagonal() if spec.random_covariance == "diagonal" else at.scales.flatten()
    names = [name for group in spec.shared_names.values() for name in group]
    return (
        torch.cat([at.coefficients, at.interactions, scales, at.rho, at.costs])[[name in spec.held for name in names]]
        if names
        else scales
    )


def flat_directions(
    model: DemandModel, batch: ChoiceBatch | MarketBatch, composite: Composite, absorbed: Sequence[int] = ()
) -> tuple[list[int], list[tuple[str, Tensor]]]:
    """The positions of the identified coefficients and interactions, and the flat directions with their meanings."""
    spec = model.specification
    at = composite.positions()
    zeros = torch.zeros_like(composite.vector())
    shared = []
    null_directions = []
    for column, name in enumerate(spec.variables):
        free_means = model.has_proxy_means and spec.is_linear[column] and name not in spec.held
        attribute = batch.fixed_attribute(column) if free_means else None
        direction = zeros.index_fill(0, at.coefficients[column], 1.0)
        if attribute is not None:
            direction = direction.index_copy(0, at.slopes[0], -attribute) / attribute.abs().max()
        if attribute is not None or column in absorbed:
            null_directions.append(
                (f"the coefficient on {name!r}, which a free mean for each product absorbs", direction)
            )
        else:
            shared.append(int(at.coefficients[column]))
    for position, demographic, column in zip(at.interactions, *spec.interaction_columns, strict=True):
        attribute = batch.fixed_attribute(column) if demographic < len(at.slopes) else None
        on_a_log = spec.columns[column] in spec.signs and isinstance(batch, MarketBatch)
        if attribute is None or on_a_log or entry_names(model)[position] in spec.held:
            shared.append(int(position))
        else:
            direction = zeros.index_fill(0, position, 1.0).index_copy(0, at.slopes[demographic], -attribute)
            reason = (
                f"the interaction of {spec.consumer_columns[demographic]!r} with {spec.columns[column]!r}, which "
                "cannot be told apart from that demographic's interaction with the products' true attributes"
            )
            null_directions.append((reason, direction / attribute.abs().max()))
    if not batch.outside_option:
        null_directions += [(LEVEL, zeros.index_fill(0, rows, 1.0)) for rows in (*at.effects, *at.slopes)]
    return shared, null_directions


def parameter_names(
    fit: Fit,
    model: DemandModel,
    batch: ChoiceBatch | MarketBatch,
    composite: Composite,
    selector: RuleSelector,
    absorbed: Sequence[str],
) -> Names:
    spec = model.specification
    at = composite.positions()
    names = entry_names(model)
    closed = not batch.outside_option
    getters: dict[str, Getter] = {}
    for position in torch.cat([at.coefficients, at.interactions, at.rho, at.costs]).tolist():
        getters[names[position]] = partial(entry, position=position)
    rows = [row[shown] for row, shown in zip(at.effects, products_with_effects(model, batch), strict=True)]
    for row in (*rows, *at.slopes[len(spec.demographics) :]):
        for position in row.tolist():
            getters[names[position]] = partial(entry, position=position, base=int(row[0]) if closed else None)
    correlated = spec.random_covariance == "full"
    spread = covariance_getters(spec.random, correlated)
    spreads = composite.scales.norm(dim=1) * selector.units(composite)
    collapsed = [f"sd.{name}" for name, size in zip(spec.random, spreads, strict=True) if size < COLLAPSED]
    if correlated and collapsed_tastes(selector, composite)[0].any():
        collapsed += [name for name in spread if name.startswith(("chol.", "corr."))]
    return Names(getters | spread, list(fit.parameters.index), [str(name) for name in fit.proxies], collapsed, absorbed)
