"""``fit`` and ``fit_at``."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from typing import ParamSpec, TypeAlias

import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import align_proxies
from torchproxy.errors import InputError, kept_cautions, listing, require_count, require_one_of, require_strength, warn
from torchproxy.estimation.bounds import check_start
from torchproxy.estimation.cautions import kept, require_constants
from torchproxy.estimation.choices.autograd import AutogradLikelihood
from torchproxy.estimation.choices.maximum_likelihood import MaximumLikelihood
from torchproxy.estimation.markets.gmm import GeneralisedMoments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.optimize.starts import best_of_starts, is_cheap
from torchproxy.estimation.result import Fit
from torchproxy.limits import LIMITS
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import LOW_RANK
from torchproxy.models.markets.model import BLP
from torchproxy.progress import showing
from torchproxy.threads import quiet_numpy

Proxies: TypeAlias = pd.DataFrame | pd.Series | torch.Tensor | None
_Arguments = ParamSpec("_Arguments")

_USUAL_STARTS = 4
_MOST_STARTS = 16
_ITERATIONS = 200

_SMALL_CATALOGUE = 100
"""The most effects and loadings of a catalogue that counts as small."""

_MANY_OFFERS = 50_000_000
"""The exact method has a cell for each choice and product, even where choices share their offers."""


def keeps_cautions(make: Callable[_Arguments, Fit]) -> Callable[_Arguments, Fit]:
    """For a function that makes a fit: the fit keeps its data's cautions, and every ``caution`` raised on the way."""

    @wraps(make)
    def keeping(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Fit:
        with kept_cautions() as raised:
            found = make(*args, **kwargs)
        recorded = tuple(dict.fromkeys((*kept(found), *raised)))
        return found if recorded == found.recorded else replace(found, recorded=recorded)

    return keeping


def fit(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Proxies = None,
    *,
    start: Mapping[str, float] | None = None,
    max_iterations: int = _ITERATIONS,
    gmm: GMM | None = None,
    method: str = "auto",
    effect_penalty: float = 0.0,
    starts: int | None = None,
) -> Fit:
    """Estimate the model by maximum likelihood or GMM, treating the proxies as the truth. No argument is changed.

    Args:
        model: A ``MixedLogit`` or a ``BLP``.
        data: A ``ChoiceData`` or a ``MarketData``, to match the model.
        proxies: A DataFrame indexed by product id with ``model.rank`` columns, used as given, or a ``[J, r]``
            tensor in the order of ``model.products``.
        start: Starting values by name, such as another fit's ``parameters``. The rest come from a plain logit.
        max_iterations: The most steps to take.
        gmm: Settings for market shares.
        method: For individual choices. ``"exact"`` takes Newton steps with a hand-derived Hessian. ``"autograd"``
            takes L-BFGS steps on ``model.loss``, and works out standard errors when they are asked for. ``"auto"``
            takes that for large catalogues, ranks above 4, penalised effects and subclasses.
        effect_penalty: For individual choices, one over the prior variance of a product effect. Above zero, products
            that nobody chose are allowed.
        starts: How many starts to try, all but the first with random covariances. The best is kept. By default a
            small problem without ``start`` gets 4, and up to 16 until two agree. Any other gets 1.

    Returns:
        A ``Fit``. If the optimiser failed, its ``status`` says so, and it gives no results.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> round(float(tp.fit(model, shop.data, shop.attributes).parameters["price"]), 1)
        -0.9
    """
    with torch.inference_mode(False):
        model = bound_model(model, data)
        require_constants(model, data)
    return with_cautions(estimate(model, data, proxies, start, max_iterations, gmm, method, effect_penalty, starts))


def with_cautions(found: Fit) -> Fit:
    """Warn of those that have not been given yet, for a fit that goes to the user."""
    for text in found.cautions:
        if text not in kept(found):
            warn(text)
    return found


@keeps_cautions
@quiet_numpy()
@showing("Fitting")
def estimate(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Proxies,
    start: Mapping[str, float] | None = None,
    max_iterations: int = _ITERATIONS,
    gmm: GMM | None = None,
    method: str = "auto",
    effect_penalty: float = 0.0,
    starts: int | None = None,
) -> Fit:
    """``fit``, for a step on the way to another."""
    require_count("max_iterations", max_iterations)
    require_count("starts", 1 if starts is None else starts)

    def count(first: Fit) -> range:
        if starts is None and is_cheap(first):
            return range(_USUAL_STARTS, _MOST_STARTS + 1)
        return range(starts or 1, (starts or 1) + 1)

    with torch.inference_mode(False):
        model = bound_model(model, data)
        check_start(model.specification, start)
        task = problem(model, data, proxies, gmm, method, effect_penalty)
        if starts == 1 or (start is not None and starts is None) or not task.parameter_map.is_scale.any():
            return task.run(start, max_iterations)
        # A second step's weights depend on the first step, so only first steps can be compared.
        first_step = None if gmm is None else replace(gmm, steps=1)
        if first_step is not None and first_step.initial_weights == "updated":
            first_step = replace(first_step, initial_weights="scaled")
        leading = task if gmm == first_step else problem(model, data, proxies, first_step, method, effect_penalty)

        def run(other: dict[str, float] | None) -> Fit:
            if other is None:
                return leading.run(start, max_iterations)
            again = problem(model, data, proxies, first_step, method, effect_penalty)
            return again.run({**(start or {}), **other}, max_iterations)

        best, gaps = best_of_starts(leading, run, count)
        return replace(best if leading is task else task.run(best.parameters, max_iterations), starts=gaps)


@keeps_cautions
@quiet_numpy()
def fit_at(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Proxies = None,
    parameters: Mapping[str, float] | None = None,
    *,
    gmm: GMM | None = None,
    method: str = "auto",
    effect_penalty: float = 0.0,
) -> Fit:
    """A ``Fit`` at given parameter values, ready for ``correct``. Nothing is optimised.

    Args:
        model: A ``MixedLogit`` or a ``BLP``.
        data: A ``ChoiceData`` or a ``MarketData``, to match the model.
        proxies: As for ``fit``.
        parameters: Values named as in ``Fit.to_frame``. By default those that the module holds, as it does
            after your own training loop. With market shares, mean coefficients that are left out are estimated.
        gmm, method, effect_penalty: As for ``fit``.

    Returns:
        A ``Fit``, whose ``status`` is ``"given"`` unless the values are an optimum.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> tp.fit_at(model, shop.data, shop.attributes, shop.parameters).status
        'given'
    """
    with torch.inference_mode(False):
        return problem(model, data, proxies, gmm, method, effect_penalty).at(parameters)


def problem(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Proxies,
    gmm: GMM | None,
    method: str = "auto",
    effect_penalty: float = 0.0,
) -> MaximumLikelihood | AutogradLikelihood | GeneralisedMoments:
    """The checked estimation problem, not yet solved."""
    require_one_of("method", method, ("auto", "exact", "autograd"))
    require_strength("effect_penalty", effect_penalty)
    model = bound_model(model, data)
    if isinstance(model, BLP) and isinstance(data, MarketData):
        if method == "autograd" or effect_penalty:
            raise InputError("method='autograd' and effect_penalty apply only to individual choices.")
        return GeneralisedMoments(model, data, proxy_frame(model, proxies), gmm or GMM())
    assert isinstance(model, MixedLogit) and isinstance(data, ChoiceData)
    if gmm is not None:
        raise InputError("gmm= applies only to market shares.")
    overridden = model.own_methods()
    if type(model).forward is not MixedLogit.forward and not overridden:
        raise InputError(
            f"{type(model).__name__}.forward plays no part in a fit, so the estimates would be those of a plain "
            "MixedLogit. Override log_likelihood or loss too, or give the method another name."
        )
    if method == "exact" and (overridden or effect_penalty):
        cause = f"{type(model).__name__}'s own {listing(overridden)}" if overridden else "effect_penalty"
        raise InputError(f"method='exact' has hand-derived derivatives, which leave out {cause}. Use 'autograd'.")
    if method == "autograd" or (method == "auto" and (overridden or effect_penalty or _too_slow_exactly(model, data))):
        return AutogradLikelihood(model, data, proxy_frame(model, proxies), effect_penalty)
    return MaximumLikelihood(model, data, proxy_frame(model, proxies))


def bound_model(model: DemandModel, data: ChoiceData | MarketData) -> DemandModel:
    """``model.for_data``, once the two are known to be of one kind."""
    kinds = ((MixedLogit, ChoiceData), (BLP, MarketData))
    if not any(isinstance(model, first) and isinstance(data, second) for first, second in kinds):
        raise InputError(
            "Pass a MixedLogit and then a ChoiceData, or a BLP and then a MarketData, "
            f"not {type(model).__name__} and {type(data).__name__}."
        )
    return model.for_data(data)


def is_large(model: DemandModel) -> bool:
    """Whether the model is beyond the sizes at which Hessians are cheap."""
    few_loadings = len(model.products) * (model.rank + 1) <= _SMALL_CATALOGUE
    return (
        model.rank > LOW_RANK
        or model.n_product_parameters > LIMITS["parameters for the exact method"]
        or not few_loadings
    )


def _too_slow_exactly(model: MixedLogit, data: ChoiceData) -> bool:
    """At a low rank, with most products on offer, the dense kernel's Hessian pays for itself at any size it allows."""
    if model.specification.nests is not None:  # Only the exact method has them.
        return False
    if model.rank > LOW_RANK or model.n_product_parameters > LIMITS["parameters for the exact method"]:
        return True
    return (is_large(model) or data.n_offers > _MANY_OFFERS) and data.is_sparse(model)


def proxy_frame(model: DemandModel, proxies: Proxies) -> pd.DataFrame:
    if proxies is None:
        proxies = pd.DataFrame(index=pd.Index(model.products))
    elif torch.is_tensor(proxies):
        if proxies.dim() != 2 or len(proxies) != len(model.products):
            raise InputError(
                f"A tensor of proxies must have the shape {(len(model.products), model.rank)} (products by rank), "
                f"not {tuple(proxies.shape)}."
            )
        columns = [f"proxy{column + 1}" for column in range(proxies.shape[1])]
        proxies = pd.DataFrame(proxies.detach().cpu().double().numpy(), pd.Index(model.products), columns)
    return align_proxies(proxies, model.products)
