"""Aggregate diversions from some products to all others, as dense blocks. They cost what the distinct sets cost.

From ``j`` to ``k`` it is ``sum p_j p_k / (1 - p_j) / sum p_j``, with both sums over consumers and their tastes.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.removal import Removal
from torchproxy.models.choices.slots import compact_parts
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.progress import advance

_CELLS = 2**24
"""The most slots times nodes of one choice set that are held at a time."""


@torch.no_grad()
def diversions(system: ChoiceSystem, removed: Tensor) -> Tensor:
    """``[removed, O]``: ``sum p_j p_k / (1 - p_j) / sum p_j``, or zeros if ``j`` is never beside another option."""
    options = system.batch.n_options
    place = torch.full((options,), -1).index_put_((removed,), torch.arange(len(removed)))
    flows = torch.zeros(len(removed), options, dtype=torch.float64)
    batch = system.batch
    has_any = batch.choice_sets.sum((place[batch.choice_sets.option] >= 0).long()) > 0
    if not (wanted := has_any & (batch.set_sizes > 1)).any():
        return flows
    add = _add_flows if system.specification.nests is None else _add_nested_flows
    for part in compact_parts(system.with_batch(batch.rows(wanted).separately())):
        size = max(_CELLS // part.batch.n_options, 1)
        for start in range(0, len(system.nodes), size):
            for chunk in chunks(replace(part, nodes=system.nodes.some(slice(start, start + size)))):
                advance()
                add(flows, chunk, place)
    flows[torch.arange(len(removed)), removed] = 0.0
    # All that leaves a product goes somewhere, so a row's total is the product's share.
    return flows / flows.sum(1, keepdim=True).clamp(min=torch.finfo(flows.dtype).tiny)


def _add_nested_flows(flows: Tensor, system: ChoiceSystem, place: Tensor) -> None:
    """A slot at a time, since each removal changes the shares within a nest."""
    batch = system.batch
    assert batch.slots is not None
    rows = torch.where(batch.available, place[batch.slots], -1)
    for slot in (rows >= 0).any(0).nonzero()[:, 0].tolist():
        removal = Removal(system, slot)
        moved = removal.values * (removal.share * batch.weight * (rows[:, slot] >= 0))[:, None]
        flows.index_put_((rows[:, slot, None].clamp(min=0), batch.slots), moved, accumulate=True)


def _add_flows(flows: Tensor, system: ChoiceSystem, place: Tensor) -> None:
    batch = system.batch
    assert batch.slots is not None
    table = system.kernel.table
    rows = torch.where(batch.available, place[batch.slots], -1)
    rows, slots = rows.topk(int((rows >= 0).sum(1).max()))
    leaving = table.gather(1, slots[..., None].expand(-1, -1, table.shape[2]))
    rest = 1 - leaving
    if leaving.max() > 0.5:  # One less a large share would lose its digits.
        rest = torch.where(leaving > 0.5, (table * (table <= 0.5)).sum(1, keepdim=True), rest)
    odds = leaving / rest.clamp(min=torch.finfo(rest.dtype).tiny) * system.kernel.weights[:, None]
    moved = (odds @ table.mT).double() * (batch.weight[:, None] * (rows >= 0))[..., None]
    cells = rows.clamp(min=0)[..., None] * flows.shape[1] + batch.slots[:, None]
    flows.view(-1).scatter_add_(0, cells.flatten(), moved.flatten())
