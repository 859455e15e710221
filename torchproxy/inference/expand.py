"""One expansion for each fit and method, kept for as long as the fit lives."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError, InputError, require_one_of, warn
from torchproxy.estimation.fit import is_large
from torchproxy.estimation.result import Fit
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.expansion import ChoiceExpansion
from torchproxy.inference.choices.regularised import RegularisedExpansion
from torchproxy.inference.expansion import Expansion
from torchproxy.inference.markets.expansion import MarketExpansion
from torchproxy.limits import LIMITS, check_limit
from torchproxy.threads import quiet_numpy

METHODS = ("auto", "exact", "regularised")

_EXACT_WORK = 2e12
"""Multiplications that take a minute or two on a laptop."""

_PANEL_COST = 4
"""A panel's terms are mostly elementwise, and so slower."""

_EXPANSIONS: WeakKeyDictionary[Fit, dict[str, Expansion]] = WeakKeyDictionary()


@quiet_numpy()
def expand(fit: Fit, method: str = "auto", before: Callable[[ChoiceDemands], object] | None = None) -> Expansion:
    """``before`` is called ahead of the costly work on individual choices, to refuse what would waste it."""
    require_fit(fit)
    require_one_of("method", method, METHODS)
    if fit.status == "failed":
        warn("The fit did not converge. The correction holds only near the truth, so check LM1 before relying on it.")
    known = _EXPANSIONS.setdefault(fit, {})
    if method not in known:
        expansion = _first(fit, method, before)
        while not expansion.holds() and (finer := expansion.refined()) is not None:
            expansion = finer
        if expansion.caution is not None:
            warn(expansion.caution)
        known[method] = known[expansion.method] = expansion
    return known[method]


def require_fit(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Pass a Fit, from tp.fit, tp.finetune or tp.fit_at, not a {type(fit).__name__}.")


def _first(fit: Fit, method: str, before: Callable[[ChoiceDemands], object] | None) -> Expansion:
    if not isinstance(fit.data, ChoiceData):
        if method == "regularised":
            raise InputError("The regularised correction is for individual choices.")
        return MarketExpansion(fit)
    demands = ChoiceDemands(fit)
    advice = "The correction and the diagnostics need them all. Use tp.substitutes or tp.naive, or fewer people."
    if demands.system.batch.shared is not None:
        check_limit("rows of purchases joined to offers", fit.data.n_offers, advice)
    has_counts = demands.system.batch.counts is not None
    if method == "regularised" and has_counts:
        raise InputError("The regularised correction cannot use counted second choices. Give each person's instead.")
    # A fit by Newton's method has shown that matrices over its products are within reach.
    may_regularise = method == "auto" and not has_counts and fit.descent is not None and is_large(demands.model)
    if method == "regularised" or (may_regularise and not _exact_is_affordable(demands)):
        return RegularisedExpansion(demands.coarse())
    demands.model.check_exact_size("The paper's correction, like its diagnostics,")
    if before is not None:
        before(demands)
    try:
        return ChoiceExpansion(demands)
    except IdentificationError:
        if not may_regularise:
            raise
        return RegularisedExpansion(demands.coarse())  # Rare products make H singular. The result names its method.


def _exact_is_affordable(demands: ChoiceDemands) -> bool:
    batch = demands.system.batch
    size = len(demands.vector)
    nodes = len(demands.system.nodes)
    cells = len(batch) * batch.n_options
    per_cell = (
        batch.n_options * (demands.model.rank + 1) * nodes + size**2 + batch.repeated * _PANEL_COST * size * nodes
    )
    within_limits = (
        size <= LIMITS["parameters for the exact method"] and cells <= LIMITS["cells of choices by products"]
    )
    return within_limits and cells * per_cell <= _EXACT_WORK
