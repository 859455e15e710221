"""Choices drawn from the model, whose scores show what it implies of their variance."""

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.choice_sets import runs
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.progress import tracked

_ENTRIES = 2**16


def random_pairs(batch: ChoiceBatch, rounds: int, generator: torch.Generator) -> tuple[ChoiceBatch, Tensor]:
    """Pairs of one person's choices, each as a person of its own, and whose each is.

    In a round each choice is in one pair, but for one in an odd history that is in two. A lone choice stays alone. The
    weights make the sum over these pairs an estimate of the pairwise likelihood's.
    """
    first = batch.first.nonzero()[:, 0]
    lengths = first.diff(append=first.new_tensor([len(batch)]))
    person = batch.person[first]
    history = person.bincount()
    starts = history.cumsum(0) - history
    turn = torch.arange(len(first)) - starts[person]
    leads = (turn % 2 == 0).nonzero()[:, 0]
    owner = person[leads]
    places = torch.stack([leads, starts[owner] + (turn[leads] + 1) % history[owner]], 1)
    kept = torch.stack([torch.ones_like(owner, dtype=torch.bool), history[owner] > 1], 1)
    lots = torch.rand(rounds, len(first), dtype=torch.float64, generator=generator)
    choices = (person + lots).argsort(1)[:, places[kept]].flatten()
    pair = torch.repeat_interleave(kept.sum(1).repeat(rounds))
    owner = owner.repeat(rounds)
    share = history[owner].double() / (-(-history // 2) * history.clamp(max=2))[owner] / rounds
    pair = pair.repeat_interleave(lengths[choices])
    pairs = batch.rows(runs(first[choices], lengths[choices]))
    return pairs.replace(person=pair, weight=pairs.weight * share[pair]), owner


@torch.no_grad()
def choosing_again(system: ChoiceSystem, generator: torch.Generator) -> ChoiceBatch:
    """The same people in the same situations, each with the tastes of a random node, and choices to match."""
    batch = system.batch
    count = len(system.nodes)
    node = torch.multinomial(system.nodes.weights, batch.n_people, replacement=True, generator=generator)
    lots = torch.rand(len(batch), dtype=torch.float64, generator=generator)
    distinct = batch.distinct(whole=False)
    cells, cell = (distinct.group * count + node[batch.person]).unique(return_inverse=True)
    sorted_cell, order = cell.sort()
    chosen = torch.empty_like(batch.chosen)
    step = max(_ENTRIES // int(distinct.rows.set_sizes.max()), 1)
    for start in tracked("drawing choices", range(0, len(cells), step), len(cells), lambda _: step):
        some = cells[start : start + step]
        part = system.with_batch(distinct.rows.rows(some // count).compact())
        utility = part.utility_at(system.nodes.points[some % count]).masked_fill(~part.available, -torch.inf)
        # Adding its number to each cell's distribution function lets one search serve them all.
        cumulative = utility.softmax(1).cumsum(1).clamp(max=1) + torch.arange(len(some))[:, None]
        rows = order[slice(*torch.searchsorted(sorted_cell, torch.tensor([start, start + step])).tolist())]
        local_cell = cell[rows] - start
        slot = (
            torch.searchsorted(cumulative.flatten(), local_cell + lots[rows], right=True)
            - local_cell * cumulative.shape[1]
        )
        assert part.batch.slots is not None
        chosen[rows] = part.batch.slots[local_cell, slot.clamp(min=0).minimum(part.batch.set_sizes[local_cell] - 1)]
    return batch.replace(chosen=chosen)
