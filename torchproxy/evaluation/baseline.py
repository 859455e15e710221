"""The second choices of a plain logit, fitted to the same data as a result's model."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.errors import NumericalError, held_warnings
from torchproxy.estimation.fit import estimate
from torchproxy.estimation.result import Fit
from torchproxy.inference.naive import Naive, naive
from torchproxy.inference.result import Result

_LOGITS: WeakKeyDictionary[Fit, Fit] = WeakKeyDictionary()


def logit_second_choices(result: Result | Naive) -> Naive:
    """Plain logit's second choices for the result's first choices, averaged as the result's are."""
    with held_warnings():  # They are about the data, and the model's own fit gave them. A failure is raised.
        return naive(plain_logit(result.fit), second_choices_like(result))


def second_choices_like(result: Result | Naive) -> SecondChoice:
    """The ``SecondChoice`` with the first choices, the weighting and the market of a result for pairs of products."""
    products = result.to_frame()["from_product"].unique().tolist()
    asked = result.counterfactual
    return replace(asked, products=products) if isinstance(asked, SecondChoice) else SecondChoice(products)


def predicts_second_choices(result: Result) -> bool:
    return isinstance(result.counterfactual, SecondChoice)


def plain_logit(fit: Fit) -> Fit:
    if fit not in _LOGITS:
        _LOGITS[fit] = estimate(fit.model.plain(), fit.data, None, gmm=fit.gmm, effect_penalty=fit.effect_penalty)
    logit = _LOGITS[fit]
    if not logit.converged:
        raise NumericalError(f"Its fit has {logit.message}.")
    return logit
