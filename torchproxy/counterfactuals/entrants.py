"""New products, each offered alone to the consumers of a choice system."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.errors import InputError, NumericalError, listing
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.sparse import SparseShares, sparse_chunks
from torchproxy.models.terms import Computed

_ITERATIONS = 200
_TOLERANCE = 1e-9
"""On the log odds of the share."""

_LONGEST_STEP = 10


class _Part:
    """A chunk of consumers, on whichever kernel suits its batch."""

    def __init__(self, system: ChoiceSystem) -> None:
        self.system = system
        self.kernel = SparseShares(system) if system.batch.sparse else system.kernel

    def mean(self, values: Tensor) -> Tensor:
        """``[N, Q]`` values, integrated over nodes and summed over consumers."""
        return self.system.batch.weight @ values @ self.system.nodes.weights

    def drawn(self, chance: Tensor) -> Tensor:
        """``[O]``: the consumers that each option loses to a product with these ``[N, Q]`` probabilities."""
        batch = self.system.batch
        lost = self.kernel.mean(batch.weight[:, None] * self.system.nodes.weights * chance)
        return batch.choice_sets.option.bincount(lost, batch.n_options) if batch.sparse else lost.sum(0)


@dataclass(frozen=True, eq=False)
class Entrants:
    """At a node, a new product with probability ``p`` takes the fraction ``p`` of every other option's.

    The tensors have a row for each new product. ``terms`` are computed from ``variables``. Consumers keep their own
    columns, so a term that has one is always computed.
    """

    system: ChoiceSystem
    loadings: Tensor
    slopes: Tensor
    variables: Mapping[int, Tensor]
    terms: list[Computed]

    def drawn(self, effects: Tensor) -> Tensor:
        """``[new, O]``: the share that each option loses."""
        total = effects.new_zeros(len(effects), self.system.batch.n_options)
        for part in self._parts():
            for row, chance in enumerate(self._chances(part, effects)):
                total[row] += part.drawn(chance)
        return total / self.system.batch.weight.sum()

    def shares(self, effects: Tensor) -> Tensor:
        """``[new]``."""
        parts = (torch.stack(list(map(part.mean, self._chances(part, effects)))) for part in self._parts())
        return torch.stack(list(parts)).sum(0) / self.system.batch.weight.sum()

    def expected_choices(self) -> Tensor:
        """``[O]``: each option's weighted number of choosers, with no new product."""
        everyone = self.system.nodes.weights.new_ones(())
        return torch.stack([part.drawn(everyone) for part in self._parts()]).sum(0)

    def effects_for(self, shares: Tensor) -> Tensor:
        """Newton's method on the log-odds of the share, kept within the bracket found so far."""
        if not ((shares > 0) & (shares < 1)).all():
            raise InputError(
                f"A share must lie between 0 and 1, unlike {listing(shares[(shares <= 0) | (shares >= 1)])}."
            )
        first = next(self._parts())
        effects = shares.logit() - torch.stack([odds.mean() for odds in self._log_odds(first)])
        low = torch.full_like(shares, -torch.inf)
        high = torch.full_like(shares, torch.inf)
        for _ in range(_ITERATIONS):
            sums = shares.new_zeros(len(shares), 2)
            for part in self._parts():
                for row, chance in enumerate(self._chances(part, effects)):
                    level, squared = (part.mean(each) for each in (chance, chance**2))
                    sums[row] += torch.stack([level, level - squared])
            found, slope = (sums / self.system.batch.weight.sum()).T
            gap = found.logit() - shares.logit()
            if gap.abs().max() < _TOLERANCE:
                return effects
            low = torch.where(gap < 0, effects, low)
            high = torch.where(gap > 0, effects, high)
            trial = effects - (gap * found * (1 - found) / slope).nan_to_num().clamp(-_LONGEST_STEP, _LONGEST_STEP)
            # A Newton step that leaves the bracket gives way to bisection.
            effects = torch.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
        raise NumericalError("No mean utility was found that gives the new product its share. Check its variables.")

    def _parts(self) -> Iterator[_Part]:
        return map(_Part, sparse_chunks(self.system) if self.system.batch.sparse else chunks(self.system))

    def _chances(self, part: _Part, effects: Tensor) -> Iterator[Tensor]:
        return (odds.add_(effect).sigmoid_() for odds, effect in zip(self._log_odds(part), effects, strict=True))

    def _log_odds(self, part: _Part) -> Iterator[Tensor]:
        """Each new product's ``[N, Q]`` log-odds against all other options, at a product effect of zero."""
        log_sum = part.kernel.log_sum()
        system = part.system
        tastes = self.loadings @ system.nodes.points[:, len(system.specification.random) :].T
        by_person = self.slopes @ system.batch.demographics[:, : self.slopes.shape[1]].T
        choice_sets = system.batch.choice_sets
        known = system.specification.terms
        first = choice_sets.variables[choice_sets.starts]
        of_consumer = {column: first[:, column, None] for column in known.of_buyers}
        terms = [each for each in known.computed if each in self.terms or of_consumer.keys() & each.sources]
        for row in range(len(tastes)):
            odds = (tastes[row] - log_sum).add_(by_person[row, :, None])
            entrant = {column: values[row] for column, values in self.variables.items()} | of_consumer
            for each in terms:
                value = each.term.value([entrant[source] for source in each.sources])
                if not value.isfinite().all():
                    raise InputError(f"The term {each.name!r} is not finite for the new product.")
                entrant[each.column] = value
            for column, value in entrant.items():
                odds += value * system.coefficient(system.columns[column])
            yield odds
