"""The verdict: whether to trust a fit and its results."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import ClassVar

from torchproxy.correction.lm2 import LM2
from torchproxy.data.io.reader import Source
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.evidence import Evidence, gather
from torchproxy.evaluation.findings import CHECKS, Finding, uncorrected_findings
from torchproxy.evaluation.ranking import HitRate
from torchproxy.inference.lm1 import LM1
from torchproxy.inference.result import Result

HEADLINES = {
    "good": "The diagnostics found no reason to doubt the corrected estimates.",
    "caution": "The corrected estimates can be used, with the cautions below.",
    "problem": "Do not rely on these estimates yet.",
}
"""From the mildest kind to the gravest."""

_UNCORRECTED = "These are the model's plain predictions."


@dataclass(frozen=True, eq=False)
class Assessment:
    """The findings, gravest first. A diagnostic is None if it could not be computed, and a finding then says why."""

    limits: ClassVar[str] = (
        "What the intervals leave out: they take the model's form as right (normal tastes, the rank, logit errors, "
        "and exogenous prices or valid instruments), and they ignore the choice among proxies."
    )

    findings: list[Finding]
    lm1: LM1 | None
    lm2: LM2 | None
    hits: HitRate | None
    corrects: bool = True

    @property
    def kind(self) -> str:
        return max(self.findings, key=_gravity).kind

    @property
    def headline(self) -> str:
        return HEADLINES[self.kind] if self.corrects or self.kind == "problem" else _UNCORRECTED

    def __str__(self) -> str:
        return "\n".join([self.headline, *map(str, self.findings), self.limits])


def assess(
    fit: Fit,
    results: Mapping[str, Result],
    observed: Source | None = None,
    failures: Mapping[str, str] | None = None,
    name: Callable[[Hashable], str] = str,
    has_answers: bool = False,
) -> Assessment:
    """Run every check. ``failures`` says, by name, why a counterfactual has no result, and ``name`` names a product."""
    evidence = gather(fit, results, observed, failures or {})
    evidence.name = name
    evidence.has_answers = has_answers
    findings = [finding for check in CHECKS for finding in check(evidence)]
    findings.sort(key=_gravity, reverse=True)
    return Assessment(findings, evidence.lm1, evidence.lm2, evidence.hits)


def assess_uncorrected(fit: Fit, failures: Mapping[str, str] | None = None) -> Assessment:
    """The checks of the fit itself."""
    findings = sorted(uncorrected_findings(Evidence(fit, {}, failures or {})), key=_gravity, reverse=True)
    return Assessment(findings, None, None, None, corrects=False)


def _gravity(finding: Finding) -> int:
    return list(HEADLINES).index(finding.kind)
