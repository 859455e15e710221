"""``fit`` and ``fit_at``."""

from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd
import torch

from torchproxy.data.choices import ChoiceData
from torchproxy.data.markets import MarketData
from torchproxy.data.products import align_proxies
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.choices.maximum_likelihood import MaximumLikelihood
from torchproxy.estimation.markets.gmm import GeneralisedMoments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.markets.model import BLP
from torchproxy.threads import quiet_numpy

Proxies: TypeAlias = pd.DataFrame | pd.Series | torch.Tensor | None


@quiet_numpy()
def fit(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Proxies = None,
    *,
    start: Mapping[str, float] | None = None,
    max_iterations: int = 200,
    gmm: GMM | None = None,
) -> Fit:
    """Estimate the model by maximum likelihood or GMM, treating the proxies as the truth. No argument is changed.

    Args:
        proxies: A DataFrame indexed by product id with ``model.rank`` columns, used as given, or a ``[J, r]``
            tensor in the order of ``model.products``.
        start: Starting values by name, such as another fit's ``parameters``. The rest come from a plain logit.
        max_iterations: The most Newton steps to take.
        gmm: Settings for market shares.
    """
    require_count("max_iterations", max_iterations)
    return problem(model, data, proxies, gmm).run(start, max_iterations)


@quiet_numpy()
def fit_at(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Proxies = None,
    parameters: Mapping[str, float] | None = None,
    *,
    gmm: GMM | None = None,
) -> Fit:
    """A ``Fit`` at given parameter values, ready for ``correct``. Nothing is optimised.

    Args:
        parameters: Values named as in ``Fit.to_frame``. By default those that the module holds, as it does
            after your own training loop. With market shares, mean coefficients that are left out are estimated.
        gmm: Settings for market shares.
    """
    return problem(model, data, proxies, gmm).at(parameters)


def problem(
    model: DemandModel, data: ChoiceData | MarketData, proxies: Proxies, gmm: GMM | None
) -> MaximumLikelihood | GeneralisedMoments:
    """The checked estimation problem, not yet solved."""
    if isinstance(model, BLP) and isinstance(data, MarketData):
        return GeneralisedMoments(model, data, proxy_frame(model, proxies), gmm or GMM())
    if not (isinstance(model, MixedLogit) and isinstance(data, ChoiceData)):
        raise InputError(
            "Pass a MixedLogit and then a ChoiceData, or a BLP and then a MarketData, "
            f"not {type(model).__name__} and {type(data).__name__}."
        )
    if gmm is not None:
        raise InputError("gmm= applies only to market shares.")
    return MaximumLikelihood(model, data, proxy_frame(model, proxies))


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
