"""Groups of products that are never offered together. Choices compare only the effects within each."""

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError
from torchproxy.estimation.estimates import Estimates
from torchproxy.models.base import DemandModel


def product_groups(model: DemandModel, batch: ChoiceBatch) -> Tensor | None:
    """``[markets, J]``: each product's group, or -1 where it is not offered. None if no market has two groups."""
    if batch.outside_option or not model.has_product_effects:
        return None
    cell, lead = (each.numpy() for each in _cells(batch))
    size = len(model.effects) * batch.n_options
    links = coo_array((np.ones(len(cell), bool), (cell, lead)), (size, size))
    offered = np.bincount(cell, minlength=size) > 0
    groups = np.where(offered, connected_components(links, directed=False)[1], -1).reshape(len(model.effects), -1)
    return torch.from_numpy(groups) if len(np.unique(groups[groups >= 0])) > (groups >= 0).any(1).sum() else None


def require_one_group(fit: Estimates, model: DemandModel, batch: ChoiceBatch) -> None:
    """Refuse new choice sets that mix groups. A penalty on the effects relates the groups, as a prior would."""
    assert isinstance(fit.data, ChoiceData)
    if fit.effect_penalty or fit.descent is None:  # The exact method has refused such data.
        return
    if (groups := product_groups(model, fit.data.batch(model))) is None:
        return
    cell, lead = _cells(batch)
    own, leading = groups.flatten()[cell], groups.flatten()[lead]
    if len(mixed := (own != leading).nonzero()):
        first, second = (int(each[mixed[0]]) % batch.n_options for each in (lead, cell))
        raise IdentificationError(
            f"{apart(model, first, second)} Keep each choice set within one group, or fit with effects=[] or "
            "effect_penalty=1, which assume that the groups are alike."
        )


def apart(model: DemandModel, first: int, second: int) -> str:
    return (
        f"Products {model.products[first]!r} and {model.products[second]!r} belong to groups that are never offered "
        "together, so the data cannot say which group is preferred."
    )


def _cells(batch: ChoiceBatch) -> tuple[Tensor, Tensor]:
    """For each entry of the distinct choice sets: its place among all markets' effects, and that of its set's first."""
    rows = batch.distinct().rows
    choice_sets = rows.choice_sets
    cell = rows.market[choice_sets.row] * batch.n_options + choice_sets.option
    return cell, cell[choice_sets.starts[choice_sets.row]]
