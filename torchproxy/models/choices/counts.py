"""The likelihood of second choices that are known only as counts.

It is ``sum n_AB log P(B | A)``, where ``P(B | A)`` is the ratio of aggregate shares over a sample of the consumers.
Being conditional on the first choice, it adds to the likelihood of first choices without counting them twice.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchproxy.models.choices.directions import Directions, indices
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.removal import Removal
from torchproxy.models.choices.system import ChoiceSystem


def aggregate_second_choices(system: ChoiceSystem, removed: list[int]) -> tuple[Tensor, Tensor]:
    """``[len(removed), O]`` probabilities ``P(B | A)``, and each ``A``'s share summed over rows."""
    sums = []
    for part in chunks(system):
        removals = (Removal(part, option) for option in removed)
        sums.append(torch.stack([removal.share @ removal.values for removal in removals]))
    joint = torch.stack(sums).sum(0)
    return joint / joint.sum(1, keepdim=True), joint.sum(1)


def counted_rows(table: Tensor) -> list[int]:
    return table.sum(1).nonzero()[:, 0].tolist()


def counts_log_likelihood(system: ChoiceSystem, table: Tensor) -> Tensor:
    removed = counted_rows(table)
    if not removed:
        return table.sum()
    counts = table[removed]
    probabilities = aggregate_second_choices(system, removed)[0]
    return counts[counts > 0] @ probabilities[counts > 0].log()


class CountedTerm:
    """That likelihood, with its derivatives along ``directions``."""

    def __init__(self, system: ChoiceSystem, directions: Directions) -> None:
        assert system.batch.counts is not None
        self.removed = counted_rows(system.batch.counts.table)
        self.counts = system.batch.counts.table[self.removed]
        self.system = system = replace(system, batch=system.batch.counts.sample)
        self.probabilities, self.shares = aggregate_second_choices(system, self.removed)
        derivatives = self.counts.new_zeros(*self.counts.shape, directions.size)
        for part in chunks(system, 2):
            terms = directions.terms(part.batch)
            for row, option in enumerate(self.removed):
                removal = Removal(part, option)
                gradient = removal.gradient(directions.factors, terms, removal.share, self.probabilities[row])
                derivatives[row, :, indices(terms)] += gradient / self.shares[row]
        self._inverse = torch.where(self.probabilities > 0, 1 / self.probabilities, 0.0)
        self.cell_scores = (derivatives * self._inverse[..., None]).flatten(0, 1)
        self.value = float(torch.xlogy(self.counts, self.probabilities).sum())
        self.gradient = self.counts.flatten() @ self.cell_scores

    def scores(self) -> Tensor:
        """A row for each counted person."""
        return self.cell_scores.repeat_interleave(self.counts.flatten().long(), 0)

    def information(self) -> Tensor:
        expected = self.counts.sum(1, keepdim=True) * self.probabilities
        return (self.cell_scores.T * expected.flatten()) @ self.cell_scores

    @torch.enable_grad()
    def hessian(self, basis: Tensor) -> Tensor:
        """The part with second derivatives of ``P(B | A)`` comes from autograd."""
        step = basis.new_zeros(basis.shape[1], requires_grad=True)
        composite = self.system.composite
        moved = replace(self.system, composite=composite.like(composite.vector() + basis @ step))
        residual = self.counts * self._inverse - self.counts.sum(1, keepdim=True)
        total = (residual * aggregate_second_choices(moved, self.removed)[0]).sum()
        (slope,) = torch.autograd.grad(total, step, create_graph=True)
        curved = torch.stack([torch.autograd.grad(entry, step, retain_graph=True)[0] for entry in slope])
        return curved - (self.cell_scores.T * self.counts.flatten()) @ self.cell_scores
