"""One debiased estimator for each fit and method, kept for as long as the fit lives."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError, InputError, listing, require_one_of
from torchproxy.estimation.cautions import require_estimates
from torchproxy.estimation.choices.checks import all_chosen
from torchproxy.estimation.choices.feedback import needs_whole_histories
from torchproxy.estimation.fit import is_large
from torchproxy.estimation.result import Fit
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.histories import HistoryEstimator, history_work
from torchproxy.inference.choices.pairwise import PairwiseEstimator
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.inference.integration import accurately
from torchproxy.inference.markets.estimator import MarketEstimator
from torchproxy.limits import LIMITS, check_limit
from torchproxy.progress import warn_if_long
from torchproxy.threads import quiet_numpy

METHODS = ("auto", "exact", "pairs", "regularised")

SHORT_HISTORY = 4
"""Up to so many choices, a whole history needs about as few nodes as a pair."""

_EXACT_WORK = 2e12
"""Multiplications that take a minute or two on a laptop."""

_NEEDED_WORK = 2e13
"""The most where no other method is right."""

_MOST_WITHOUT_RIDGE = 500
"""With more effects and loadings, too few pairs can be drawn to determine them all."""

_ESTIMATORS: WeakKeyDictionary[Fit, dict[str, DebiasedEstimator]] = WeakKeyDictionary()

Check = Callable[[ChoiceDemands], object] | None


@quiet_numpy()
def estimator_of(fit: Fit, method: str = "auto", before: Check = None) -> DebiasedEstimator:
    """``before`` is called ahead of the costly work on individual choices, to refuse what would waste it."""
    require_fit(fit)
    require_one_of("method", method, METHODS)
    fit = accurately(fit)
    known = _ESTIMATORS.setdefault(fit, {})
    if method not in known:
        if isinstance(fit.data, ChoiceData):
            demands = ChoiceDemands(fit)
            lagged = needs_whole_histories(demands.model, fit.data)
            estimator = _for_choices(demands, _whole(demands, method, lagged) if lagged else method, before, known)
        elif method in ("auto", "exact"):
            estimator = known.get("exact") or settled(MarketEstimator(fit))
        else:
            raise InputError(f"The {method} correction is for individual choices.")
        known[method] = known[estimator.method] = estimator
    return known[method]


def settled(estimator: DebiasedEstimator) -> DebiasedEstimator:
    """Under a rule that is fine enough for the whole score, which the diagnostics need and one value may not."""
    while not estimator.is_accurate() and (finer := estimator.refined()) is not None:
        estimator = finer
    return estimator


def require_fit(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"Pass a Fit, from tp.fit, tp.finetune or tp.fit_at, not a {type(fit).__name__}.")
    require_estimates(fit)


def _for_choices(
    demands: ChoiceDemands, method: str, before: Check, known: dict[str, DebiasedEstimator]
) -> DebiasedEstimator:
    *preferred, last = _suitable(demands) if method == "auto" else [method]
    for name in preferred:
        try:
            return known.get(name) or _build(demands, name, before)
        except IdentificationError:
            continue  # The next can do with less. The result names its method.
    return known.get(last) or _build(demands, last, before)


def _whole(demands: ChoiceDemands, method: str, lagged: tuple[str, ...]) -> str:
    """The method for columns that follow earlier choices. Pairs would take the tastes behind them for habit."""
    cause = f"Column {listing(lagged)} follows each person's earlier choices, so the correction needs whole histories"
    if method not in ("auto", "exact"):
        raise InputError(f"{cause}, and the {method} one takes choices in pairs. Use method='exact'.")
    if method == "auto" and is_large(demands.model) and not _is_affordable(demands, _NEEDED_WORK):
        raise InputError(
            f"{cause}. Those are out of reach, or would take very long, at this size. Insist with method='exact', use "
            "fewer people or products, leave the column out, or take the fit's own values from tp.naive."
        )
    return "exact"


def _is_affordable(demands: ChoiceDemands, work: float) -> bool:
    """For the paper's estimator."""
    batch = demands.system.batch
    return (
        len(demands.vector) <= LIMITS["parameters for the exact method"]
        and len(batch) * batch.n_options <= LIMITS["cells of choices by products"]
        and (batch.shared is None or int(batch.set_sizes.sum()) <= LIMITS["rows of purchases joined to offers"])
        and history_work(demands) <= work
    )


def _suitable(demands: ChoiceDemands) -> list[str]:
    """The methods to try in turn. Pairs identify less than whole histories, and rare products need a ridge."""
    model = demands.model
    batch = demands.system.batch
    if batch.counts is not None or model.specification.nests is not None:
        return ["exact"]
    longest = demands.longest_history if model.rank or model.specification.random else 1
    if is_large(model):
        affordable = longest == 1 and _is_affordable(demands, _EXACT_WORK) and all_chosen(model, batch)
        return ["exact", "regularised"] if affordable else ["regularised"]
    if longest <= SHORT_HISTORY:
        return ["exact"]
    return ["pairs", "exact"] if model.n_product_parameters <= _MOST_WITHOUT_RIDGE else ["regularised"]


def _build(demands: ChoiceDemands, method: str, before: Check) -> DebiasedEstimator:
    batch = demands.system.batch
    if method == "pairs" and demands.longest_history == 1:
        method = "exact"
    if method != "exact":
        demands.model.specification.require_logit(f"The {method} correction", "Use method='exact'.")
    if method != "exact" and batch.counts is not None:
        raise InputError(f"The {method} correction cannot use counted second choices. Give each person's instead.")
    if method == "regularised":
        return PairwiseEstimator(demands.for_pairs(), regularised=True)
    demands.model.check_exact_size("A correction without a ridge, like its diagnostics,")
    if before is not None:
        before(demands)
    if method == "pairs":
        estimator = PairwiseEstimator(demands.for_pairs(), regularised=False)
        _ = estimator.solver  # It refuses what the data cannot determine.
        return estimator
    advice = "Use method='regularised', or fewer people."
    if batch.shared is not None:
        check_limit("rows of purchases joined to offers", int(batch.set_sizes.sum()), advice)
    warn_if_long("The paper's correction", history_work(demands), advice)
    return HistoryEstimator(demands)
