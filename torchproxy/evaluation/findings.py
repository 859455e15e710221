"""What the evidence says, in plain words. Each check is a small function in ``CHECKS``."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from scipy.special import chdtri

from torchproxy.data.choices.data import ChoiceData
from torchproxy.estimation.cautions import not_converged
from torchproxy.estimation.fit import is_large
from torchproxy.estimation.result import Fit, critical_value
from torchproxy.evaluation.agreement import FALSE_ALARMS, Agreement
from torchproxy.evaluation.evidence import Evidence
from torchproxy.evaluation.power import POWER

LARGE_TASTE = 0.9
"""The standard deviation of a taste with half the variance of the logit error. A useful test detects one."""

_WIDE_INTERVAL = 0.5
_CHANCE = 0.05
_ROUNDING = 1e-9
_MORE_DATA = "Use more data, or a simpler model."
_OTHER_PROXIES = "Add proxies, raise the rank, or try other proxies."


@dataclass(frozen=True)
class Finding:
    """``text`` and ``advice`` need no knowledge of the method. ``statistics`` is shown beneath them."""

    kind: Literal["good", "caution", "problem"]
    text: str
    advice: str = ""
    statistics: str = ""

    def __str__(self) -> str:
        words = f"- {self.text} {self.advice}".strip()
        return f"{words}\n    {self.statistics}" if self.statistics else words


def _cautions(evidence: Evidence) -> Iterator[Finding]:
    failure = not_converged(evidence.fit)
    for text in evidence.fit.cautions:
        yield Finding("problem" if text == failure else "caution", text)


def _failed_counterfactuals(evidence: Evidence) -> Iterator[Finding]:
    for name, reason in evidence.failures.items():
        if evidence.results or evidence.has_answers:
            yield Finding("caution", f"{name} could not be computed, which does not affect the others. {reason}")
        else:
            yield Finding("problem", f"{name} could not be computed. {reason}")


def _distance_from_truth(evidence: Evidence) -> Iterator[Finding]:
    found = evidence.lm1
    if found is None:
        text = "Whether the estimates are near enough to the truth for the correction to work could not be checked."
        yield Finding("problem", text, statistics=f"LM1 could not be computed. {evidence.reasons['lm1']}")
        return
    fit = evidence.fit
    noise = float(chdtri(found.dim, _CHANCE))
    figures = (
        f"LM1 is {found.statistic:.1f} and the paper's threshold is {found.threshold:.0f}. "
        f"Chance alone rarely gives more than {noise:.0f}."
    )
    recentred = evidence.results and all(result.recentring is not None for result in evidence.results.values())
    if recentred and found.statistic > noise:
        text = "The fit's own estimates misfit, so its naive values are biased. The correction re-centred first."
        yield Finding("caution", text, _remedy(fit), figures)
    elif not found.passed:
        text = "The estimates are too far from the truth for the correction to work."
        yield Finding("problem", text, _remedy(fit), figures)
    elif found.statistic > noise:
        text = "The model misfits by more than chance explains. Some bias may remain, and intervals may be too narrow."
        yield Finding("caution", text, _remedy(fit), figures)
    else:
        if fit.tuning is not None and fit.tuning.epochs:
            figures += " Fine-tuning lowers LM1 by construction."
        text = "There is no sign that the estimates are too far from the truth for the correction to work."
        yield Finding("good", text, statistics=figures)


def _remedy(fit: Fit) -> str:
    if not fit.proxies.shape[1]:
        return "Re-estimate the model."
    if fit.tuning is None:
        return "Fine-tune the proxies, or compare others."
    return "Tune for longer or deeper, or raise the rank."


def _doubtful_errors(evidence: Evidence) -> Iterator[Finding]:
    for name, result in evidence.results.items():
        for text in result.cautions:
            if text not in evidence.fit.cautions:
                yield Finding("caution", f"In {name}: {text}")


def _missing_taste(evidence: Evidence) -> Iterator[Finding]:
    found = evidence.lm2
    if found is None:
        text = "Whether the model misses a dimension of taste could not be checked."
        yield Finding("caution", text, statistics=f"LM2 could not be computed. {evidence.reasons['lm2']}")
        return
    figures = (
        f"LM2 is {found.statistic:.1f} and its threshold is {found.threshold:.1f} (p = {found.p_value:.3f}). "
        f"It searched {found.searched}."
    )
    if not found.passed:
        ends = f"product {evidence.name(found.direction.idxmax())} from {evidence.name(found.direction.idxmin())}"
        text = f"The model misses a dimension of taste, which most separates {ends}."
        yield Finding("problem", text, _OTHER_PROXIES, figures)
    elif evidence.detectable is None:
        text = "No missing dimension of taste was found, but whether the data could reveal one is not known."
        yield Finding("caution", text, statistics=f"{figures} {evidence.reasons['detectable']}")
    else:
        figures += f" {_power_figures(evidence.detectable)}"
        if evidence.detectable <= LARGE_TASTE:
            yield Finding("good", "There is no sign of a missing dimension of taste.", statistics=figures)
        else:
            text = "The data is too thin to tell whether the model misses a dimension of taste, even a strong one."
            yield Finding("caution", text, _MORE_DATA, figures)


def _power_figures(detectable: float) -> str:
    if math.isinf(detectable):
        return f"No missing taste, however strong, would be detected {POWER:.0%} of the time."
    return (
        f"To be detected {POWER:.0%} of the time, a missing taste needs a standard deviation of about "
        f"{detectable:.2f} in utility. A strong taste has {LARGE_TASTE}."
    )


def _few_observations(evidence: Evidence) -> Iterator[Finding]:
    """A threshold above the sample size passes an error as large as the noise of one person's or market's data."""
    found = evidence.lm1
    if found is None or evidence.estimator is None or not found.passed:
        return
    size = evidence.estimator.sample_size
    if found.threshold >= size:
        text = "The data is too thin for a model of this size: even estimates far from the truth could pass its check."
        figures = (
            f"LM1's threshold, {found.threshold:.0f}, is above the number of independent people, clusters or "
            f"markets, {size:,}."
        )
        yield Finding("caution", text, _MORE_DATA, figures)


def _no_tastes(evidence: Evidence) -> Iterator[Finding]:
    fit = evidence.fit
    spec = fit.model.specification
    has_tastes = len(fit.collapsed) < spec.rank + len(spec.random)
    if has_tastes or spec.nests is not None or len(spec.consumer_columns) > fit.model.has_proxy_means:
        return
    cause = "All the model's differences in taste collapsed to zero" if fit.collapsed else "The model has no tastes"
    text = (
        f"{cause}, so it is a plain logit. It assumes that a product's buyers switch to the others in proportion to "
        "their shares, however alike or unlike they are."
    )
    yield Finding("caution", text, "Add proxies that describe the products, or random coefficients.")


def _collapsed_tastes(evidence: Evidence) -> Iterator[Finding]:
    if collapsed := ", ".join(evidence.fit.collapsed):
        text = f"The variance of the taste for {collapsed} collapsed to zero, so the naive estimates ignore it."
        advice = "For a proxy this suggests a poor one, and the correction can repair that only in part."
        yield Finding("caution", text, advice)


def _several_optima(evidence: Evidence) -> Iterator[Finding]:
    fit = evidence.fit
    if fit.disagreement and fit.starts.count(0.0) > 1:
        text = "Some starting points led to worse estimates, but several agree on these."
        yield Finding("good", text, statistics=f"{fit.disagreement}.")


def _extension(evidence: Evidence) -> Iterator[Finding]:
    method = "exact" if evidence.estimator is None else evidence.estimator.method
    tested = "It has been tested in simulations, and the paper's theory does not cover it."
    if method == "regularised":
        text = (
            "The catalogue is too large for the paper's correction, so a regularised one was used, for the checks too."
        )
        yield Finding("caution", f"{text} {tested}")
    elif method == "pairs":
        text = (
            "The correction and its checks take each person's choices two at a time, which extends the paper's method."
        )
        yield Finding("good", f"{text} {tested}")


def _invalid_probabilities(evidence: Evidence) -> Iterator[Finding]:
    for name, result in evidence.results.items():
        frame = result.to_frame()
        outside = int((~frame["corrected"].between(-_ROUNDING, 1 + _ROUNDING)).sum())
        if "projected" in frame and outside:
            text = (
                f"In {name}, {outside:,} of {len(frame):,} corrected probabilities lie outside 0 to 1, a sign "
                "that they are noisy."
            )
            advice = "Read them with their intervals. The column 'projected' has valid predictions."
            yield Finding("caution", text, advice)


def _wide_intervals(evidence: Evidence) -> Iterator[Finding]:
    for name, result in evidence.results.items():
        frame = result.to_frame()
        widths = frame["upper"].clip(0, 1) - frame["lower"].clip(0, 1)
        wide = int((widths > _WIDE_INTERVAL).sum())
        if "projected" in frame and wide:
            text = (
                f"In {name}, the data is too thin to say much about {wide:,} of {len(frame):,} probabilities: "
                "their intervals span most of 0 to 1."
            )
            yield Finding("caution", text, _MORE_DATA, f"The widest spans {widths.max():.2f}.")


def _observed_second_choices(evidence: Evidence) -> Iterator[Finding]:
    if "agreement" in evidence.reasons:
        text = "The model could not be tested against the observed second choices."
        yield Finding("caution", text, statistics=evidence.reasons["agreement"])
    found = evidence.agreement
    if found is None:
        return
    figures = _agreement_figures(found)
    if not found.doubtful:
        yield Finding("good", "The observed second choices do not contradict the intervals.", statistics=figures)
        return
    worst = found.worst
    example = (
        f"Of those who chose {evidence.name(worst.first)}, {worst.observed:.1%} name {evidence.name(worst.second)} "
        f"second, where the model says {worst.predicted:.1%}."
    )
    if not found.contradicted:
        text = f"The observed second choices lie at the edge of what chance explains. {example}"
        figures += f" If they come from other people than the fit's, {found.doubtful:,} lie outside."
        yield Finding("caution", text, _OTHER_PROXIES, figures)
    elif found.lacks_outside:
        text = f"The observed second choices lie outside the intervals, but none of them is to buy nothing. {example}"
        advice = "If that answer was not allowed, the two cannot be compared. If it was, do not rely on the model."
        yield Finding("caution", text, advice, figures)
    elif found.answers is None:
        text = f"The observed second choices lie outside the intervals. {example}"
        advice = "Shares have no known sample size, so this may be their own noise. Give counts to settle it."
        yield Finding("caution", text, advice, figures)
    else:
        yield Finding(
            "problem", f"The observed second choices contradict the model. {example}", _OTHER_PROXIES, figures
        )


def _agreement_figures(found: Agreement) -> str:
    if found.answers is None:
        noise = "The observed values are read as shares, of no known sample size, so their noise is not allowed for."
    else:
        noise = f"That allows for the noise in {found.answers.sum():,.0f} answers, taken as independent."
    figures = (
        f"{found.contradicted:,} of {found.pairs:,} pairs lie outside {1 - FALSE_ALARMS:.0%} intervals that hold for "
        f"all pairs at once. {noise} The clearest gap is {abs(found.worst.observed - found.worst.predicted):.3f}, "
        f"and {found.worst.allowed:.3f} is allowed."
    )
    if found.left_out:
        figures += f" {len(found.shares):,} first choices were tested, and {found.left_out:,} were not."
    return figures


def _against_logit(evidence: Evidence) -> Iterator[Finding]:
    if "contest" in evidence.reasons:
        text = "The model could not be compared with a plain logit."
        yield Finding("caution", text, statistics=evidence.reasons["contest"])
    found = evidence.contest
    if found is None:
        return
    figures = f"Among those who chose each product, the RMSE is {found.model:.4f}, and plain logit's {found.logit:.4f}."
    if found.z is None:
        figures += " Shares have no known sample size, so the difference is not tested."
        lead = found.logit - found.model
        margin = 0.0
    else:
        figures += f" The gain in squared error is {found.z:.1f} standard errors."
        lead = found.z
        margin = critical_value(1 - _CHANCE)
    text = "The model predicts the observed second choices {} than a plain logit does."
    if lead > margin:
        yield Finding("good", text.format("better"), statistics=figures)
    elif lead < -margin:
        yield Finding("caution", text.format("worse"), "Try other proxies, or more data.", figures)
    else:
        advice = "Either its tastes add little, or there are too few second choices to tell."
        yield Finding("caution", text.format("no better"), advice, figures)


def _large_tuned_panel(evidence: Evidence) -> Iterator[Finding]:
    fit = evidence.fit
    panel = isinstance(fit.data, ChoiceData) and fit.data.n_people < len(fit.data)
    if panel and fit.tuning is not None and is_large(fit.model):
        text = (
            "This is a tuned model of a panel in a large catalogue. On real people's tastes, the intervals of such "
            "models can cover the truth less often than 95%."
        )
        yield Finding(
            "caution", text, "Take them as the least uncertainty there is, and try a change in a few stores first."
        )


def uncorrected_findings(evidence: Evidence) -> list[Finding]:
    """Where nothing was corrected, the diagnostics of the correction do not apply."""
    text = "No counterfactual was corrected, so there are no intervals, and the proxies are taken for the truth."
    checks = (_cautions, _failed_counterfactuals, _no_tastes, _collapsed_tastes, _several_optima)
    found = [finding for check in checks for finding in check(evidence)]
    return [*found, Finding("caution", text, "For intervals, ask for a counterfactual.")]


CHECKS: list[Callable[[Evidence], Iterator[Finding]]] = [
    _cautions,
    _failed_counterfactuals,
    _observed_second_choices,
    _against_logit,
    _no_tastes,
    _distance_from_truth,
    _doubtful_errors,
    _missing_taste,
    _few_observations,
    _collapsed_tastes,
    _several_optima,
    _extension,
    _invalid_probabilities,
    _wide_intervals,
    _large_tuned_panel,
]
