"""The second choices of a plain logit, fitted to the same data as a result's model."""

import warnings
from weakref import WeakKeyDictionary

from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.errors import InputError, NumericalError, TorchproxyWarning
from torchproxy.estimation.fit import fit as estimate
from torchproxy.estimation.result import Fit
from torchproxy.inference.correction import correct
from torchproxy.inference.result import Result

_LOGITS: WeakKeyDictionary[Fit, Fit] = WeakKeyDictionary()


def logit_second_choices(result: Result) -> Result:
    """Plain logit's second choices for the result's first choices, averaged as the result's are."""
    # A logit's warnings are about the data or about its own intervals, which are not used. A failure is raised.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchproxyWarning)
        return correct(_plain_logit(result.fit), second_choices_like(result))


def second_choices_like(result: Result) -> SecondChoice:
    """The ``SecondChoice`` with the first choices, the weighting and the market of a result for pairs of products."""
    products = result.to_frame()["from_product"].unique().tolist()
    aggregate = "aggregate: True" in result.description
    if "market: " not in result.description:
        return SecondChoice(products, aggregate)
    for market in result.fit.data.markets or ():
        if result.description.endswith(f"market: {market})."):
            return SecondChoice(products, aggregate, market)
    raise InputError("The result names its market otherwise than the data does. Give it as in data.markets.")


def predicts_second_choices(result: Result) -> bool:
    return result.description.startswith(SecondChoice.meaning)


def _plain_logit(fit: Fit) -> Fit:
    if fit not in _LOGITS:
        _LOGITS[fit] = estimate(fit.model.plain(), fit.data, gmm=fit.gmm, effect_penalty=fit.effect_penalty)
    logit = _LOGITS[fit]
    if not logit.converged:
        raise NumericalError(f"Its fit has {logit.message}.")
    return logit
