"""One expansion for each fit, kept for as long as the fit lives."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from torchproxy.errors import InputError, warn
from torchproxy.estimation.result import Fit
from torchproxy.inference.choices.expansion import ChoiceExpansion
from torchproxy.inference.expansion import Expansion
from torchproxy.inference.markets.expansion import MarketExpansion
from torchproxy.threads import quiet_numpy

_KINDS: dict[str, Callable[[Fit], Expansion]] = {"choices": ChoiceExpansion, "markets": MarketExpansion}
_EXPANSIONS: WeakKeyDictionary[Fit, Expansion] = WeakKeyDictionary()


@quiet_numpy()
def expand(fit: Fit) -> Expansion:
    if not isinstance(fit, Fit):
        raise InputError(f"Pass a Fit, from tp.fit, tp.finetune or tp.fit_at, not a {type(fit).__name__}.")
    if fit.status == "failed":
        warn("The fit did not converge. The correction holds only near the truth, so check LM1 before relying on it.")
    if fit not in _EXPANSIONS:
        expansion = _KINDS[fit.data.kind](fit)
        while not expansion.holds() and (finer := expansion.refined()) is not None:
            expansion = finer
        if expansion.caution is not None:
            warn(expansion.caution)
        _EXPANSIONS[fit] = expansion
    return _EXPANSIONS[fit]
