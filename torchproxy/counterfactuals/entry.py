"""Whom a new product draws its demand from."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import brentq, newton
from torch import Tensor

from torchproxy.data.choices import ChoiceData
from torchproxy.data.ids import OUTSIDE, id_key, locate
from torchproxy.data.products import align_proxies
from torchproxy.errors import InputError, listing, suggestion
from torchproxy.estimation.fit import Fit
from torchproxy.models.likelihood import chunks
from torchproxy.models.mixed_logit import MixedLogit, root
from torchproxy.models.system import ChoiceSystem

PerProduct = float | Mapping[Hashable, float]


def embed(fit: Fit, texts: Any) -> pd.DataFrame:
    """Proxies for any products, new ones included, from a fine-tuned fit's encoder and head."""
    if fit.tuning is None:
        raise InputError("Only a fit from tp.finetune has an encoder to embed new products with.")
    return fit.tuning.network.embed(texts)


@torch.no_grad()
def predict_entry(
    fit: Fit,
    proxies: pd.DataFrame,
    *,
    share: PerProduct | None = None,
    utility: PerProduct | None = None,
    variables: Mapping[str, PerProduct] | None = None,
) -> pd.DataFrame:
    """Offer each new product, alone, to everyone in a fit to individual choices.

    These are plain predictions. The paper's correction and standard errors do not cover them, because no
    choices involve the new product and nothing can reveal an error in its proxies.

    Args:
        proxies: The new products' proxies by id, for instance from ``embed``.
        share: The share that it wins: one number, or a dict by new product.
        utility: Or else its product effect, on the scale of the fit's.
        variables: Its value of each variable and attribute. With ``share``, those with the same coefficient
            for everyone can be left out.

    Returns:
        Columns new_product, from_product, fraction (of its buyers who come from there), share and utility.
    """
    model = fit.model
    if not isinstance(model, MixedLogit) or not isinstance(fit.data, ChoiceData):
        raise InputError("predict_entry needs a fit to individual choices.")
    if (share is None) == (utility is None):
        raise InputError("Give either the new product's share or its utility.")
    spec, variables = model.specification, variables or {}
    if spec.product_specific:
        raise InputError(f"A new product has no known coefficient on {listing(spec.product_specific)}.")
    if utility is not None and len(spec.markets or ()) > 1:
        raise InputError("Product effects are on another scale in each market. Give the new product's share.")
    for name in variables:
        if name not in spec.columns:
            raise InputError(f"The model has no variable {name!r}. {suggestion(name, spec.columns)}")
    needed = spec.columns if share is None else [*spec.random, *(name for _, name in spec.interactions)]
    if missing := [name for name in dict.fromkeys(needed) if name not in variables]:
        raise InputError(f"Give the new product's {listing(missing)} in variables.")
    new = align_proxies(proxies, list(proxies.index))
    new = new.iloc[:, locate(fit.proxies.columns, new.columns, "column", "the new proxies")]
    batch = fit.data.batch(model)
    system = model.system(batch.rows(batch.first), torch.tensor(fit.proxies.to_numpy(dtype=np.float64)))
    frames, options = [], [*spec.products, OUTSIDE][: batch.available.shape[1]]
    for product, own in zip(new.index, torch.tensor(new.to_numpy()), strict=True):
        values = {name: _own(amount, product, name) for name, amount in variables.items()}
        entrant = _Entrant(system, own @ root(model.proxy_scale), model.proxy_slopes @ own, values)
        effect = entrant.effect_for(_own(share, product, "share")) if utility is None else _own(utility, product, "utility")
        drawn = entrant.drawn(effect)
        columns = {"from_product": options, "fraction": drawn / drawn.sum(), "share": drawn.sum(), "utility": effect}
        frames.append(pd.DataFrame({"new_product": [product] * len(options), **columns}))
    return pd.concat(frames, ignore_index=True)


def _own(amount: Any, product: Hashable, what: str) -> float:
    if hasattr(amount, "items"):
        amount = {id_key(key): value for key, value in amount.items()}.get(id_key(product))
    if amount is None or not np.isfinite(amount):
        raise InputError(f"The {what} of the new product {product!r} is missing.")
    return float(amount)


class _Entrant:
    """At a node, a new product with probability ``p`` takes the fraction ``p`` of every other option's."""

    def __init__(self, system: ChoiceSystem, loading: Tensor, slopes: Tensor, variables: Mapping[str, float]) -> None:
        self._system, self._loading, self._slopes, self._variables = system, loading, slopes, variables

    def drawn(self, effect: float, system: ChoiceSystem | None = None) -> np.ndarray:
        """``[O]``: the share that each option loses."""
        system = system or self._system
        total = sum(part.batch.weight @ part.kernel.mean(part.kernel.weights * (self._odds(part) + effect).sigmoid()) for part in chunks(system))
        return np.asarray(total / system.batch.weight.sum())

    def effect_for(self, share: float) -> float:
        if not 0 < share < 1:
            raise InputError(f"A share must lie between 0 and 1, not {share}.")

        def gap(effect: float, system: ChoiceSystem) -> float:
            return float(np.log(self.drawn(effect, system).sum() / share))

        thin = replace(self._system, batch=self._system.batch.thinned(200))
        odds = self._odds(thin)
        rough = brentq(gap, -float(odds.max()) - 40, -float(odds.min()) + 40, (thin,), xtol=1e-3)
        return float(newton(gap, rough, args=(self._system,), x1=rough + 0.01, tol=1e-8))

    def _odds(self, part: ChoiceSystem) -> Tensor:
        """``[N, Q]`` log-odds against all other options, at a product effect of zero."""
        tastes = part.nodes.points[:, len(part.specification.random) :] @ self._loading
        utility = tastes + (part.batch.demographics[:, : len(self._slopes)] @ self._slopes)[:, None]
        for name, value in self._variables.items():
            utility = utility + value * part.coefficient(name)
        return utility - part.kernel.log_sum()
