"""A person's choices in random blocks, each taken as if another person had made it: a composite likelihood.

A long history confines a person's tastes to a region that few integration nodes reach, and leans hard on tastes being
normal. Short blocks do neither, and hold less information.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.choice_sets import runs


@dataclass(frozen=True, eq=False)
class Blocks:
    """``rows`` has positions in a batch, block after block. ``sizes`` and ``starts`` have an entry for each block."""

    rows: Tensor
    sizes: Tensor
    starts: Tensor

    @classmethod
    def drawn(cls, batch: ChoiceBatch, size: int, seed: int) -> "Blocks":
        """Blocks of ``size`` choices, and a shorter one for what is left. A ranking stays together."""
        first = batch.first.nonzero()[:, 0]
        lengths = first.diff(append=first.new_tensor([len(batch)]))
        person = batch.person[first]
        lots = torch.rand(len(first), dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        order = (person + lots).argsort()
        opens = (torch.arange(len(first)) - torch.searchsorted(person, person)) % size == 0
        sizes = first.new_zeros(int(opens.sum())).index_add_(0, opens.cumsum(0) - 1, lengths[order])
        return cls(runs(first[order], lengths[order]), sizes, sizes.cumsum(0) - sizes)

    def __len__(self) -> int:
        return len(self.sizes)

    def take(self, batch: ChoiceBatch, blocks: Tensor) -> ChoiceBatch:
        sizes = self.sizes[blocks]
        part = batch.rows(self.rows[runs(self.starts[blocks], sizes)])
        return part.replace(person=torch.repeat_interleave(sizes), choices_per_person=len(part) / len(blocks))


def history_lengths(batch: ChoiceBatch) -> Tensor:
    """``[P]``: each person's number of choices."""
    return batch.person[batch.first].bincount()


def pair_share(batch: ChoiceBatch, size: int | None) -> float:
    """The share of a choice's pairs, with the same person's others, that fall within its block.

    Pairs are what reveal loadings. Each step draws new blocks, so in the end every pair counts, but for this much.
    """
    lengths = history_lengths(batch).double()
    lengths = lengths[lengths > 1]
    if size is None or not len(lengths):
        return 1.0
    return float(lengths @ ((size - 1) / (lengths - 1)).clamp(max=1) / lengths.sum())


def in_pairs(batch: ChoiceBatch, rounds: int) -> tuple[ChoiceBatch, Tensor]:
    """Several random pairings, weighted so that each choice counts once, and each pair's person."""
    drawn = [Blocks.drawn(batch, 2, seed) for seed in range(rounds)]
    rows = torch.cat([each.rows for each in drawn])
    sizes = torch.cat([each.sizes for each in drawn])
    blocks = Blocks(rows, sizes, sizes.cumsum(0) - sizes)
    pairs = blocks.take(batch, torch.arange(len(blocks)))
    return pairs.replace(weight=pairs.weight / rounds, counts=batch.counts), batch.person[rows[blocks.starts]]
