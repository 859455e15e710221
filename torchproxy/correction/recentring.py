"""Move a fit's loadings under the learned prior, as tuning does, where one step from the fit is not enough."""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch

from torchproxy.correction.adequacy import is_blind, is_enough
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import NumericalError, held_warnings
from torchproxy.estimation.fit import estimate
from torchproxy.estimation.result import Fit
from torchproxy.inference.centre import Centre, Recentring, composite_of
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.inference.integration import accurately
from torchproxy.inference.markets.point import MarketPoint, optimal_instruments
from torchproxy.inference.methods import estimator_of
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.composite import Composite
from torchproxy.models.markets.model import BLP
from torchproxy.training.evidence import learn_prior
from torchproxy.training.newton import USUAL_STEPS, FreeLoadings, suits_newton, with_room


class Moved(NamedTuple):
    point: Fit
    recentring: Recentring


_RUNAWAY = 10.0
"""Tastes have run away if they move utility by this much, and by this many times what the fit's do."""

_SUPPLY = ("costs", "log_costs", "cost_effects", "cost_floor")

_ENOUGH: WeakKeyDictionary[DebiasedEstimator, bool] = WeakKeyDictionary()
_FOUND: WeakKeyDictionary[Fit, Moved | str | None] = WeakKeyDictionary()
"""Kept while the fit lives, so that its counterfactuals share the work. A text says why a search failed."""


def recentred(fit: Fit, estimator: DebiasedEstimator) -> Moved | None:
    """The point to step from and how it was found, or None if that is the fit. ``estimator`` is the fit's."""
    if _is_centred(fit):
        return None
    if estimator not in _ENOUGH:
        _ENOUGH[estimator] = is_enough(fit, estimator)
    if _ENOUGH[estimator] and not is_blind(fit, estimator):
        return None
    if fit not in _FOUND:
        model = _as_corrected(fit)
        # Its warnings would speak of the settings of a search that the user did not start.
        with held_warnings(), torch.enable_grad():
            newton = suits_newton(model, fit.data)
            _FOUND[fit] = _by_newton(fit, model, estimator) if newton else _by_gradient(fit, model)
    found = _FOUND[fit]
    if _ENOUGH[estimator]:  # The search was a precaution, and counts only if it found other loadings.
        return found if isinstance(found, Moved) and math.isfinite(found.recentring.penalty) else None
    if isinstance(found, str):
        raise NumericalError(
            f"One step from this fit is not enough, and the search for a better point to step from failed: {found}. "
            "Try a lower rank or fewer random coefficients. recentre=False takes the one step, whose intervals may be "
            "far too narrow."
        )
    return found


def centre_of(fit: Fit, method: str = "auto") -> Fit:
    """The point that the default correction steps from."""
    estimator = estimator_of(fit, method)
    moved = recentred(accurately(fit), estimator)
    return fit if moved is None else moved.point


def _is_centred(fit: Fit) -> bool:
    """Whether it already is what re-centring would give."""
    if fit.tuning is not None:
        return fit.tuning.learned_prior
    return not fit.proxies.shape[1] and _is_maximum(fit)


def _is_maximum(fit: Fit) -> bool:
    """GMM's optimum is not the correction's, which has other instruments."""
    return fit.converged and isinstance(fit.data, ChoiceData) and not fit._model.own_methods()


def _by_newton(fit: Fit, model: DemandModel, estimator: DebiasedEstimator) -> Moved | str | None:
    data = fit.data
    if isinstance(data, MarketData):
        data = data.with_instruments(optimal_instruments(fit))
    proxies = proxy_tensor(fit.proxies)
    every_change = torch.eye(len(proxies), dtype=torch.float64)
    problem = FreeLoadings(with_room(model, proxies), data, fit.proxies, every_change, USUAL_STEPS, slopes=True)
    problem.design_effect = estimator.design_effect
    frozen = problem.frozen()
    kept = frozen.solve(0.0, frozen.position_of(model), near=fit.converged)
    moved = learn_prior(problem, kept.loss, max(len(fit.starts), 1)).solved if model.rank else None
    if moved is None and _is_maximum(fit):
        return None
    if not (outcome := (moved or kept).outcome).converged:
        return outcome.message
    composite = frozen.composite(kept) if moved is None else problem.composite(moved)
    if _size(composite) > _RUNAWAY * max(_size(composite_of(fit)), 1):
        return "the tastes grow without bound, so the data says too little about them"
    if model.specification.supply is None:
        composite = replace(composite, costs=composite_of(fit).costs)
    return Moved(Centre.of(fit, composite), Recentring(math.inf if moved is None else moved.penalty))


def _size(composite: Composite) -> float:
    """The standard deviation of the tastes for proxies, in a typical product's utility."""
    loadings = composite.loadings.detach()
    return float((loadings - loadings.mean(0)).norm()) / len(loadings) ** 0.5


def _by_gradient(fit: Fit, model: DemandModel) -> Moved | None:
    if not model.rank:
        return Moved(estimate(model, fit.data, None, effect_penalty=fit.effect_penalty, starts=1), Recentring(math.inf))
    from torchproxy.training.finetune import finetune  # Lightning takes seconds to import.

    tuned = finetune(model, fit.data, None, fit.proxies)
    assert tuned.tuning is not None and tuned.tuning.sampled is not None
    if tuned.tuning.epochs:
        return Moved(tuned, Recentring(tuned.tuning.sampled.residual_penalty))
    return None if _is_maximum(fit) else Moved(tuned, Recentring(math.inf))


def _as_corrected(fit: Fit) -> DemandModel:
    """The model that the correction estimates, holding the fit's values.

    A subclass's own loss is gone, nothing about the proxies is fixed, and with market shares products have free means.
    """
    model = fit.model
    spec = model.specification
    of_variables = {name for group in spec.shared_names.values() for name in group}
    fixed = {name: value for name, value in spec.fixed if name in of_variables}
    arguments = model.arguments()
    if fit.gmm is not None and fit.gmm.correct_from == "demand":
        arguments = {name: value for name, value in arguments.items() if name not in _SUPPLY}
        fixed = {name: value for name, value in fixed.items() if not name.startswith("cost.")}
    if isinstance(model, BLP) and model.rank and not model.has_product_effects:
        arguments["effects"] = (*model.absorbed, "product")
        absorbed = (name for name in MarketPoint(fit).absorbed if name in spec.variables)
        fixed |= {name: float(fit.parameters[name]) for name in absorbed}
    arguments["fixed"] = fixed
    kind = BLP if isinstance(model, BLP) else MixedLogit
    standard = kind(**arguments).for_data(fit.data).requires_grad_(False)
    standard.load_state_dict({name: model.state_dict()[name] for name in standard.state_dict()})
    return standard
