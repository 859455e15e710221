"""Which of the prior's variances are learned, and which the user gave."""

import math
from dataclasses import dataclass

from torchproxy.training.settings import PENALTIES, Tuning


@dataclass(frozen=True)
class Penalties:
    """As in ``Tuning``: one over a prior variance. None is learned, and an infinite one holds its part at zero."""

    penalty: float
    residual_penalty: float | None
    head_penalty: float | None

    @property
    def learned(self) -> bool:
        return self.residual_penalty is None or self.head_penalty is None

    def __str__(self) -> str:
        named = {"penalty": self.penalty, "residual": self.residual_penalty, "head": self.head_penalty}
        given = [f"{name} {value:g}" for name, value in named.items() if value and value < math.inf]
        return ", ".join(given + (["learned prior"] if self.learned else [])) or "no penalty"


UNTUNED = Penalties(0.0, math.inf, math.inf)


def given_penalties(tuning: Tuning, has_head: bool, free: bool) -> dict[str, tuple[float, ...]]:
    """The values to try for those that are not learned.

    A ``penalty`` acts on the whole change in the loadings, which the head then makes alone if there is one. They are
    ``free`` if an encoder is to be trained afterwards, since that can make any change.
    """
    unset = {"penalty": 0.0} if has_head else {"penalty": 0.0, "head_penalty": math.inf}
    if tuning.penalty is not None:
        unset = {"head_penalty": 0.0, "residual_penalty": math.inf if has_head and not free else 0.0} | unset
    given: dict[str, tuple[float, ...]] = {name: (value,) for name, value in unset.items()}
    return given | {name: tuning.candidates(name) for name in PENALTIES if tuning.candidates(name)}
