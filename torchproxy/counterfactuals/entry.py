"""Whom a new product draws its demand from."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import pair_labels
from torchproxy.counterfactuals.entrants import Entrants
from torchproxy.counterfactuals.popularity import Popularity, as_if_new
from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import OUTSIDE, id_key, locate
from torchproxy.data.products.tables import align_proxies, proxy_tensor
from torchproxy.errors import InputError, listing, suggestion
from torchproxy.estimation.cautions import require_estimates, shown
from torchproxy.estimation.choices.ridge import product_means
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.result import Fit
from torchproxy.models.base import covariance_factor
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import turned_nodes
from torchproxy.models.specification import Specification
from torchproxy.models.terms import Computed

PerProduct = float | Mapping[Hashable, float]

_ENDS = ("share_lower", "share_upper")

_SOURCES: WeakKeyDictionary[Fit, Tensor] = WeakKeyDictionary()
_COMPARED = 100

_QUICK_ROWS = 4096
_QUICK_NODES = 256


def embed(fit: Fit, texts: Any) -> pd.DataFrame:
    """Proxies for any products, new ones included, from a fine-tuned fit's encoder and head.

    Args:
        fit: From ``finetune``.
        texts: By product id: texts, or whatever else the fit was tuned on.

    Returns:
        The proxies, indexed by product id.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> fit = tp.finetune(model, shop.data, "sentence-transformers/all-MiniLM-L6-v2", shop.texts)
        >>> tp.embed(fit, {"new": "A very dark roast, as sweet as dessert."}).shape
        (1, 2)
    """
    if fit.tuning is None:
        raise InputError("Only a fit from tp.finetune has an encoder to embed new products with.")
    return fit.tuning.network.embed(texts)


@torch.inference_mode(False)
@torch.no_grad()
def predict_entry(
    fit: Fit,
    proxies: pd.DataFrame,
    *,
    share: PerProduct | None = None,
    utility: PerProduct | None = None,
    variables: Mapping[str, Any] | None = None,
    market: Hashable | None = None,
    text_weight: float | None = None,
    level: float = 0.9,
) -> pd.DataFrame:
    """Offer each new product, alone, to everyone in a fit to individual choices.

    These are plain predictions. The paper's correction and standard errors do not cover them, because no
    choices involve the new product and nothing can reveal an error in its proxies.

    With neither ``share`` nor ``utility``, the proxies predict the share too, from those of the catalogue's products.
    Its range holds ``level`` of the shares of products that were left out. **That is outside the paper's theory**, and
    takes the new product to be like one drawn from the catalogue.

    Args:
        fit: A fit to individual choices.
        proxies: The new products' proxies by id, for instance from ``embed``.
        share: The share that it wins: one number, or a dict by new product.
        utility: Or else its product effect, on the scale of the fit's.
        variables: Its value of each variable and attribute, and its level of each category. With ``share``, those
            with the same coefficient for everyone can be left out. With a predicted share, any can. Consumers keep
            their own columns.
        market: Where it enters, if markets have their own product effects.
        text_weight: The proxies are pulled toward the catalogue's mean, and keep this part of their departure from it.
            By default ``fit.tuning.text_weight``, which held-out products called for, or 1 if the fit has none.
        level: The coverage of a predicted share's range.

    Returns:
        Columns new_product, from_product, fraction (of its buyers who come from there), share and utility. A
        predicted share has share_lower and share_upper too.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> like_the_first = fit.proxies.head(1).set_axis(["new"])
        >>> tp.predict_entry(fit, like_the_first, share=0.1)[["from_product", "fraction"]].round(2).head(2)
          from_product  fraction
        0     coffee-1      0.21
        1     coffee-2      0.13
    """
    require_estimates(fit)
    if share is not None and utility is not None:
        raise InputError("Give either the new product's share or its utility, or neither.")
    model, system, batch, there = _consumers(fit, market)
    spec = model.specification
    new = align_proxies(proxies, list(proxies.index))
    new = new.iloc[:, locate(fit.proxies.columns, new.columns, "column", "the new proxies")]
    placed = torch.tensor(new.to_numpy().copy())
    shrunk = _shrunk(fit, placed, text_weight)

    def each(amount: PerProduct | None, what: str) -> Tensor:
        return shrunk.new_tensor([_own(amount, product, what) for product in new.index])

    values = _given_columns(spec, variables or {}, list(new.index))
    personal = (each.name for each in spec.terms.computed if set(each.sources) & set(spec.terms.of_buyers))
    varying = (*spec.random, *(name for _, name in spec.interactions), *personal)
    popularity = None
    if share is None and utility is None:
        popularity = Popularity(fit, model, system, batch, there, set(values))
        values = {column: value.expand(len(shrunk)) for column, value in popularity.not_given.items()} | values
    terms = _needed_terms(spec, values, varying if share is not None else spec.variables + spec.attributes)
    entrants = Entrants(
        system, shrunk @ covariance_factor(model.proxy_scale), shrunk @ model.proxy_slopes.T, values, terms
    )
    ends = {}
    if popularity is not None:
        effects, bounds = popularity.effects(entrants, placed, level)
        ends = {name: entrants.shares(bound)[:, None] for name, bound in zip(_ENDS, bounds, strict=True)}
    else:
        effects = entrants.effects_for(each(share, "share")) if utility is None else each(utility, "utility")
    drawn = entrants.drawn(effects)
    options = [*spec.products, OUTSIDE][: batch.n_options]
    frame = pair_labels(list(new.index), options, ["new_product", "from_product"]).to_frame(index=False)
    shares = drawn.sum(1, keepdim=True)
    columns = {"fraction": drawn / shares, "share": shares, "utility": effects[:, None]} | ends
    frame = frame.assign(**{name: column.expand_as(drawn).flatten().numpy() for name, column in columns.items()})
    return shown(fit.cautions, frame)


@torch.no_grad()
def twin_entry(fit: Fit, rows: Tensor, proxies: Tensor, market: Hashable | None) -> Tensor:
    """``[rows, O]``: where the buyers come from, if these products enter again with these proxies.

    Each keeps its effect and its mean variables. It is for use during training, so many consumers are thinned, and get
    a coarser rule.
    """
    model, system, batch, there = _consumers(fit, market)
    if len(system.batch) * len(system.nodes) > _QUICK_ROWS * _QUICK_NODES:
        nodes = turned_nodes(len(model.specification.random), model.rank, _QUICK_NODES, 0, proxies.device)
        system = replace(system.with_batch(system.batch.thinned(_QUICK_ROWS)), nodes=nodes)
    distinct = batch.distinct()
    values = dict(enumerate(product_means(model, distinct, distinct.rows.choice_sets.variables)[0][there, rows].T))
    entrants = Entrants(
        system, proxies @ covariance_factor(model.proxy_scale), proxies @ model.proxy_slopes.T, values, []
    )
    drawn = entrants.drawn(model.effects[there, rows])
    return drawn / drawn.sum(1, keepdim=True)


@torch.no_grad()
def sources_error(fit: Fit, values: Tensor, level: float) -> float:
    """How far off a mean of ``[J]`` values can be, over the products that a new one's buyers come from.

    It is the ``level`` quantile for some of the catalogue's products, with proxies from text in place of their own.
    """
    if fit not in _SOURCES:
        model, _, batch, _ = _consumers(fit, None)
        rows, guessed = as_if_new(
            fit,
            batch,
            batch.chosen.bincount(minlength=len(values))[: len(values)] > 0,
            covariance_factor(model.proxy_scale),
        )
        rows = rows[:_COMPARED]
        proxies = proxy_tensor(fit.proxies)
        guessed = proxies.mean(0).expand(len(rows), -1) if guessed is None else _shrunk(fit, guessed[:_COMPARED], None)
        drawn = (
            twin_entry(fit, rows, each, None).index_put_((torch.arange(len(rows)), rows), values.new_zeros(()))
            for each in (guessed, proxies[rows])
        )
        by_text, by_sales = (each / each.sum(1, keepdim=True) for each in drawn)
        _SOURCES[fit] = (by_text - by_sales)[:, : len(values)]
    errors = (_SOURCES[fit] @ values).abs()
    return float(errors.kthvalue(min(math.ceil(level * (len(errors) + 1)), len(errors))).values)


def _consumers(fit: Fit, market: Hashable | None) -> tuple[MixedLogit, ChoiceSystem, ChoiceBatch, int]:
    """The model, the system of one market's consumers, their first choices, and that market's position."""
    model = fit.model
    if not isinstance(model, MixedLogit) or not isinstance(fit.data, ChoiceData):
        raise InputError("predict_entry needs a fit to individual choices.")
    require_standard(fit, "predict_entry")
    spec = model.specification
    spec.require_logit("Predicting a new product's entry")
    if spec.product_specific:
        raise InputError(f"A new product has no known coefficient on {listing(spec.product_specific)}.")
    if market is None and len(spec.markets or ()) > 1:
        raise InputError("Each market has its own product effects. Name the one that it enters with market=.")
    batch = fit.data.batch(model)
    there = 0 if market is None else locate([market], spec.markets or (), "market", "the model")[0]
    batch = batch.rows(batch.first & (batch.market == there))
    system = model.system(batch if batch.shared is None else batch.distinct().rows, proxy_tensor(fit.proxies))
    return model, system, batch, there


def _given_columns(spec: Specification, variables: Mapping[str, Any], products: list[Hashable]) -> dict[int, Tensor]:
    """Each new product's value of the columns at these positions. A category gives all its indicators."""
    values = {}
    for name, amount in variables.items():
        category = spec.terms.category(name)
        if name in spec.columns:
            numbers = [_own(amount, product, name) for product in products]
            values[spec.columns.index(name)] = torch.tensor(numbers, dtype=torch.float64)
        elif category is None:
            raise InputError(f"The model has no variable {name!r}. {suggestion(name, spec.columns)}")
        if category is None or all(
            spec.columns[indicator] in variables for indicator in category.indicators if indicator is not None
        ):
            continue
        levels = [_entry_of(amount, product) for product in products]
        places = torch.tensor(locate(levels, category.levels, "level", f"column {name!r}"))
        values |= {
            indicator: places.eq(place).double()
            for place, indicator in enumerate(category.indicators)
            if indicator is not None
        }
    buyers = set(spec.terms.of_buyers)
    buyers |= {each.column for each in spec.terms.computed if buyers & set(each.sources)}
    if kept := sorted(buyers & set(values)):
        raise InputError(
            f"{listing(spec.columns[column] for column in kept)} differs between consumers, who keep their own. "
            "Give only the new product's in variables."
        )
    return values


def _needed_terms(spec: Specification, values: Mapping[int, Tensor], wanted: Sequence[str]) -> list[Computed]:
    """Those that are left to compute. Their inputs must be given, unless they describe the consumer."""
    terms = [each for each in spec.terms.computed if each.name in wanted and each.column not in values]
    needed = {spec.columns.index(name) for name in wanted} - {each.column for each in terms}
    needed |= {source for each in terms for source in each.sources}
    if missing := sorted(needed - {*values, *spec.terms.of_buyers}):
        raise InputError(f"Give the new product's {listing(spec.columns[column] for column in missing)} in variables.")
    return terms


def _shrunk(fit: Fit, proxies: Tensor, weight: float | None) -> Tensor:
    if weight is None:
        weight = None if fit.tuning is None else fit.tuning.text_weight
    elif not 0 <= weight <= 1:
        raise InputError(f"text_weight must lie between 0 and 1, not {weight!r}.")
    return proxies if weight is None else proxy_tensor(fit.proxies).mean(0).lerp(proxies, float(weight))


def _entry_of(amount: Any, product: Hashable) -> Any:
    if hasattr(amount, "items"):
        return {id_key(key): value for key, value in amount.items()}.get(id_key(product))
    return amount


def _own(amount: Any, product: Hashable, what: str) -> float:
    amount = _entry_of(amount, product)
    if amount is None or not np.isfinite(amount):
        raise InputError(f"The {what} of the new product {product!r} is missing.")
    return float(amount)
