"""Choose the penalties one at a time, by the held-out loss."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torchproxy.training.sampled_module import Penalties
from torchproxy.training.settings import PENALTIES, Tuning

_LADDERS = {"residual_penalty": (0.5, 2.0, 8.0, 32.0, 128.0, 512.0), "head_penalty": (0.5, 4.0, 32.0, 256.0, 2048.0)}
_FIRST = 32.0

Noise = Callable[[Penalties, Penalties], float]
"""The standard deviation of the difference between two held-out losses."""


@dataclass(frozen=True)
class Search:
    """``given`` values are all tried. A ``ladder`` is climbed from the middle for as long as the gain is clear.

    Near the best rung the held-out loss is flat, and its lowest value there is mostly noise.
    """

    given: dict[str, tuple[float, ...]]
    ladders: dict[str, tuple[float, ...]]

    @classmethod
    def of(cls, tuning: Tuning, has_head: bool) -> "Search":
        """A ``penalty`` acts on the whole change in the loadings, which the head then makes alone if there is one."""
        unset = {"penalty": 0.0} if has_head else {"penalty": 0.0, "head_penalty": math.inf}
        if tuning.penalty is not None:
            unset = {"head_penalty": 0.0, "residual_penalty": math.inf if has_head else 0.0} | unset
        given: dict[str, tuple[float, ...]] = {name: (value,) for name, value in unset.items()}
        given |= {name: tuning.candidates(name) for name in PENALTIES if tuning.candidates(name)}
        return cls(given, {name: ladder for name, ladder in _LADDERS.items() if name not in given})

    @property
    def first(self) -> Penalties:
        middles = {name: sorted(values)[len(values) // 2] for name, values in self.given.items()}
        return Penalties(**middles, **dict.fromkeys(self.ladders, _FIRST))

    def best(self, loss: Callable[[Penalties], float], noise: Noise) -> Penalties:
        """``loss`` is the held-out one, and should remember its results."""
        best = self.first
        for name in PENALTIES:
            if name in self.given:
                best = min((replace(best, **{name: value}) for value in self.given[name]), key=loss)
            else:
                best = self._climb(loss, noise, best, name)
        return best

    def _climb(self, loss: Callable[[Penalties], float], noise: Noise, start: Penalties, name: str) -> Penalties:
        ladder = self.ladders[name]
        best = start
        middle = ladder.index(_FIRST)
        for rungs in (reversed(ladder[:middle]), ladder[middle + 1 :]):
            for value in rungs:
                trial = replace(start, **{name: value})
                if loss(best) - loss(trial) <= noise(best, trial):
                    break
                best = trial
            if best is not start:
                break
        return best
