"""The pairwise composite likelihood of a panel (Lindsay 1988; Varin, Reid and Firth 2011).

A person with ``m`` choices adds ``sum_{s < t} log P(y_s, y_t) / (m - 1)``, so each choice counts once. Two choices
leave a wide posterior, which few nodes cover, and how they go together is what substitution depends on. A person with
one choice adds its log-probability. A first choice and the later places of its ranking count as one choice.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch

LONGEST_BLOCK = 64
"""Pairs grow with the square of a history, so a longer one is dealt into blocks, and pairs are taken within those."""

_SINGLE_PRECISION_RANGE = 60.0


class Pairs:
    """For one chunk of whole people, from ``[N, Q]`` log-probabilities of their choices and ``[Q]`` node weights.

    Attributes:
        posterior: ``[N, Q]``, the mean over a choice's pairs of the node weights given that pair. It is the derivative
            of the composite log-likelihood in ``log_chosen``.
    """

    def __init__(self, batch: ChoiceBatch, log_chosen: Tensor, weights: Tensor) -> None:
        self._choice = None if batch.first.all() else batch.first.cumsum(0) - 1
        logs = self.by_choice(log_chosen)
        logs = logs - logs.amax(1, keepdim=True)
        self._likelihood = (logs if logs.min() > -_SINGLE_PRECISION_RANGE else logs.double()).exp_()
        self._weights = weights.to(self._likelihood)
        self._blocks = []
        posterior = torch.empty_like(self._likelihood)
        for block in _blocks(batch.person[batch.first]):
            likelihood = self._likelihood[block]
            weighted = likelihood * self._weights
            if block.shape[1] == 1:
                posterior[block] = weighted / weighted.sum(2, keepdim=True)
                continue
            inverse = (weighted @ likelihood.mT).mul_(block.shape[1] - 1).reciprocal_()
            inverse.diagonal(dim1=1, dim2=2).zero_()
            posterior[block] = weighted.mul_(inverse @ likelihood)
            self._blocks.append((block, inverse))
        self._posterior = posterior
        self.posterior = (posterior if self._choice is None else posterior[self._choice]).to(log_chosen)

    def by_choice(self, values: Tensor) -> Tensor:
        """``[N, ...]`` summed over the places of each ranking."""
        if self._choice is None:
            return values
        return values.new_zeros(int(self._choice[-1]) + 1, *values.shape[1:]).index_add_(0, self._choice, values)

    def squares(self, values: Tensor) -> Tensor:
        """``[choices, d, d]`` from ``[N, d, Q]``: each choice's part in ``sum_pairs E[(v_s + v_t)(v_s + v_t)']``."""
        values = self.by_choice(values).to(self._likelihood)
        partners = values * self._posterior[:, None]
        for block, inverse in self._blocks:
            likelihood = self._likelihood[block][:, :, None]
            others = (inverse @ values[block].mul_(likelihood).flatten(2)).unflatten(2, values.shape[1:])
            partners.index_add_(0, block.flatten(), others.mul_(likelihood * self._weights).flatten(0, 1))
        return values @ partners.mT


def _blocks(person: Tensor) -> Iterator[Tensor]:
    """The positions of all choices, as ``[blocks, m]`` for each size ``m`` that a block has."""
    counts = -(-person.bincount() // LONGEST_BLOCK)
    turn = torch.arange(len(person)) - torch.searchsorted(person, person)
    block = (counts.cumsum(0) - counts)[person] + turn % counts[person]
    order = block.argsort(stable=True)
    sizes = block.bincount()
    starts = sizes.cumsum(0) - sizes
    for size in sizes.unique().tolist():
        yield order[starts[sizes == size, None] + torch.arange(size)]
