"""Everything that the verdict is drawn from, computed once."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from torchproxy.correction.lm2 import LM2, lm2
from torchproxy.correction.recentring import centre_of
from torchproxy.data.choices.second_choices import second_choice_matrix
from torchproxy.data.io.reader import Source
from torchproxy.errors import InputError, NumericalError
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.agreement import Agreement, Contest, agreement, contest
from torchproxy.evaluation.baseline import logit_second_choices, predicts_second_choices, second_choices_like
from torchproxy.evaluation.hit_rate import hit_rate
from torchproxy.evaluation.power import detectable_taste
from torchproxy.evaluation.ranking import HitRate
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.inference.lm1 import LM1, lm1
from torchproxy.inference.methods import estimator_of
from torchproxy.inference.result import Result

_Value = TypeVar("_Value")


@dataclass(eq=False)
class Evidence:
    """A piece is None if it does not apply or could not be computed.

    Attributes:
        failures: By name, why a counterfactual could not be computed.
        reasons: By the name of its attribute, why a piece could not be computed.
        detectable: The smallest missing taste that LM2 would detect, if it found none.
        name: What to call a product.
        has_answers: Whether a question was answered, beside the ``results``.
    """

    fit: Fit
    results: Mapping[str, Result]
    failures: Mapping[str, str]
    reasons: dict[str, str] = field(default_factory=dict)
    estimator: DebiasedEstimator | None = None
    lm1: LM1 | None = None
    lm2: LM2 | None = None
    detectable: float | None = None
    agreement: Agreement | None = None
    contest: Contest | None = None
    hits: HitRate | None = None
    name: Callable[[Hashable], str] = str
    has_answers: bool = False

    def attempt(self, piece: str, compute: Callable[[], _Value]) -> _Value | None:
        try:
            return compute()
        except (InputError, NumericalError) as error:
            self.reasons[piece] = str(error)
            return None


def gather(fit: Fit, results: Mapping[str, Result], observed: Source | None, failures: Mapping[str, str]) -> Evidence:
    evidence = Evidence(fit, results, failures)
    evidence.lm1 = evidence.attempt("lm1", lambda: lm1(fit))
    if evidence.lm1 is not None:
        evidence.estimator = estimator_of(fit)
    recentre = not results or any(result.recentring is not None for result in results.values())
    evidence.lm2 = evidence.attempt("lm2", lambda: lm2(fit, recentre=recentre))
    if evidence.lm2 is not None and evidence.lm2.passed:
        threshold = evidence.lm2.threshold
        tested = centre_of(fit) if recentre else fit
        evidence.detectable = evidence.attempt("detectable", lambda: detectable_taste(tested, threshold))
    if observed is not None:
        _add_second_choices(evidence, observed)
    return evidence


def _add_second_choices(evidence: Evidence, observed: Source) -> None:
    """The first ``SecondChoice`` result, if there is one, says which market they are from, and gets the hit rates."""
    fit = evidence.fit
    matrix = second_choice_matrix(observed, fit.model.products, fit.data.outside_option)
    asked = next(filter(predicts_second_choices, evidence.results.values()), None)

    def test() -> Agreement:
        market = None if asked is None else second_choices_like(asked).market
        return agreement(fit, matrix, market)

    found = evidence.agreement = evidence.attempt("agreement", test)
    if asked is not None:
        evidence.hits = evidence.attempt("hits", lambda: hit_rate(asked, observed))
    if found is None:
        return
    evidence.contest = evidence.attempt("contest", lambda: contest(found, logit_second_choices(found.result)))
    if evidence.hits is None:
        evidence.hits = hit_rate(found.result, observed)
