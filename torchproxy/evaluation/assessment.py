"""Whether to trust a fit and its results, in plain words."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from scipy.special import chdtri

from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.reader import Source
from torchproxy.errors import InputError
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.hit_rate import HitRate, hit_rate
from torchproxy.inference.expand import expand
from torchproxy.inference.lm1 import LM1, lm1
from torchproxy.inference.lm2 import LM2, lm2
from torchproxy.inference.result import Result

HEADLINES = {
    "good": "The diagnostics found no reason to doubt the corrected estimates.",
    "caution": "The corrected estimates can be used, with the cautions below.",
    "problem": "Do not rely on these estimates yet.",
}


@dataclass(frozen=True)
class Finding:
    kind: Literal["good", "caution", "problem"]
    text: str
    advice: str = ""


@dataclass(frozen=True, eq=False)
class Assessment:
    """A diagnostic is None if it could not be computed, and a finding then says why."""

    findings: list[Finding]
    lm1: LM1 | None
    lm2: LM2 | None
    hits: HitRate | None

    @property
    def kind(self) -> str:
        return max((finding.kind for finding in self.findings), key=list(HEADLINES).index)

    @property
    def headline(self) -> str:
        return HEADLINES[self.kind]

    def __str__(self) -> str:
        lines = [f"- {finding.text} {finding.advice}".strip() for finding in self.findings]
        return "\n".join([self.headline, *lines])


def assess(
    fit: Fit, results: Mapping[str, Result], observed: Source | None = None, failures: Mapping[str, str] | None = None
) -> Assessment:
    findings, first, second = [], None, None
    if fit.status == "failed":
        findings.append(
            Finding("problem", f"The fit has {fit.message}.", "Try a simpler model or other starting values.")
        )
    findings += [
        Finding("problem", f"{name} could not be computed. {reason}") for name, reason in (failures or {}).items()
    ]
    try:
        findings.append(_about_lm1(first := lm1(fit), fit))
        if (caution := expand(fit).caution) is not None:
            findings.append(Finding("problem", caution))
    except InputError as error:
        findings.append(Finding("problem", f"LM1 could not be computed. {error}"))
    try:
        findings.append(_about_lm2(second := lm2(fit)))
    except InputError as error:
        findings.append(Finding("caution", f"LM2 could not be computed. {error}"))
    if fit.collapsed:
        text = (
            f"The variance of the taste for {', '.join(fit.collapsed)} collapsed to zero, so the naive estimates "
            "ignore it."
        )
        findings.append(
            Finding(
                "caution",
                text,
                "For a proxy this suggests a poor one, and the correction can repair that only in part.",
            )
        )
    if not fit.integration.holds(fit.model.integration):
        findings.append(Finding("caution", "Integration stopped before it met its tolerance.", "Raise max_nodes."))
    for name, result in results.items():
        frame = result.to_frame()
        if "projected" in frame and (outside := int((~frame["corrected"].between(-1e-9, 1 + 1e-9)).sum())):
            text = (
                f"In {name}, {outside:,} of {len(frame):,} corrected probabilities lie outside 0 to 1, a sign "
                "that they are noisy."
            )
            findings.append(
                Finding(
                    "caution",
                    text,
                    "Read them with their intervals. The column 'projected' has the nearest valid ones.",
                )
            )
    scored = next(filter(predicts_second_choices, results.values()), None)
    return Assessment(
        findings, first, second, None if observed is None or scored is None else hit_rate(scored, observed)
    )


def predicts_second_choices(result: Result) -> bool:
    return result.description.startswith(SecondChoice.meaning)


def _about_lm1(found: LM1, fit: Fit) -> Finding:
    figures = f"LM1 is {found.statistic:.1f} and the paper's threshold is {found.threshold:.0f}"
    remedy = (
        "Fine-tune the proxies, or compare others."
        if fit.tuning is None
        else "Tune for longer or deeper, or raise the rank."
    )
    remedy = remedy if fit.proxies.shape[1] else "Re-estimate the model."
    if not found.passed:
        return Finding(
            "problem", f"The estimates are too far from the truth for the correction to work: {figures}.", remedy
        )
    if found.statistic > (noise := float(chdtri(found.dim, 0.05))):
        text = (
            f"{figures}, so it passes. But chance alone rarely gives more than {noise:.0f}, so some bias may "
            "remain and intervals may be too narrow."
        )
        return Finding("caution", text, remedy)
    tuned = " Fine-tuning lowers LM1 by construction." if fit.tuning is not None and fit.tuning.epochs else ""
    return Finding("good", f"The estimates are near enough to the truth for the correction to work: {figures}.{tuned}")


def _about_lm2(found: LM2) -> Finding:
    figures = (
        f"LM2 is {found.statistic:.1f} and its threshold is {found.threshold:.1f} (p = {found.p_value:.3f}). It "
        f"searched {found.searched}"
    )
    if found.passed:
        return Finding("good", f"There is no sign of a missing dimension of taste: {figures}.")
    ends = found.direction.idxmax(), found.direction.idxmin()
    text = f"The model misses a dimension of taste, which most separates product {ends[0]} from {ends[1]}: {figures}."
    return Finding("problem", text, "Raise the rank, or try other proxies.")
