"""Whom a new product draws its demand from."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import pair_labels
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import OUTSIDE, id_key, locate
from torchproxy.data.products.tables import align_proxies, proxy_tensor
from torchproxy.errors import InputError, NumericalError, listing, suggestion
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.result import Fit
from torchproxy.models.base import root
from torchproxy.models.choices.likelihood import chunks
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.sparse import SparseShares, sparse_chunks
from torchproxy.models.specification import Specification
from torchproxy.models.terms import Computed

PerProduct = float | Mapping[Hashable, float]

_ITERATIONS = 200
_TOLERANCE = 1e-9
"""On the log odds of the share."""

_LONGEST_STEP = 10


def embed(fit: Fit, texts: Any) -> pd.DataFrame:
    """Proxies for any products, new ones included, from a fine-tuned fit's encoder and head."""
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
) -> pd.DataFrame:
    """Offer each new product, alone, to everyone in a fit to individual choices.

    These are plain predictions. The paper's correction and standard errors do not cover them, because no
    choices involve the new product and nothing can reveal an error in its proxies.

    Args:
        proxies: The new products' proxies by id, for instance from ``embed``.
        share: The share that it wins: one number, or a dict by new product.
        utility: Or else its product effect, on the scale of the fit's.
        variables: Its value of each variable and attribute, and its level of each category. With ``share``, those
            with the same coefficient for everyone can be left out. Consumers keep their own columns.
        market: Where it enters, if markets have their own product effects.
        text_weight: The proxies are pulled toward the catalogue's mean, and keep this part of their departure from it.
            By default ``fit.tuning.text_weight``, which held-out products called for, or 1 if the fit has none.

    Returns:
        Columns new_product, from_product, fraction (of its buyers who come from there), share and utility.
    """
    model = fit.model
    if not isinstance(model, MixedLogit) or not isinstance(fit.data, ChoiceData):
        raise InputError("predict_entry needs a fit to individual choices.")
    if (share is None) == (utility is None):
        raise InputError("Give either the new product's share or its utility.")
    require_standard(fit, "predict_entry")
    spec = model.specification
    if spec.product_specific:
        raise InputError(f"A new product has no known coefficient on {listing(spec.product_specific)}.")
    if market is None and len(spec.markets or ()) > 1:
        raise InputError("Each market has its own product effects. Name the one that it enters with market=.")
    new = align_proxies(proxies, list(proxies.index))
    new = new.iloc[:, locate(fit.proxies.columns, new.columns, "column", "the new proxies")]
    batch = fit.data.batch(model)
    there = 0 if market is None else locate([market], spec.markets or (), "market", "the model")[0]
    batch = batch.rows(batch.first & (batch.market == there))
    system = model.system(batch if batch.shared is None else batch.distinct().rows, proxy_tensor(fit.proxies))
    own = _shrunk(fit, torch.tensor(new.to_numpy().copy()), text_weight)

    def each(amount: PerProduct | None, what: str) -> Tensor:
        return own.new_tensor([_own(amount, product, what) for product in new.index])

    values = _given_columns(spec, variables or {}, list(new.index))
    varying = (*spec.random, *(name for _, name in spec.interactions))
    terms = _needed_terms(system, values, varying if utility is None else spec.variables + spec.attributes)
    entrants = _Entrants(system, own @ root(model.proxy_scale), own @ model.proxy_slopes.T, values, terms)
    effects = entrants.effects_for(each(share, "share")) if utility is None else each(utility, "utility")
    drawn = entrants.drawn(effects)
    options = [*spec.products, OUTSIDE][: batch.n_options]
    frame = pair_labels(list(new.index), options, ["new_product", "from_product"]).to_frame(index=False)
    shares = drawn.sum(1, keepdim=True)
    columns = {"fraction": drawn / shares, "share": shares, "utility": effects[:, None]}
    return frame.assign(**{name: column.expand_as(drawn).flatten().numpy() for name, column in columns.items()})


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
        if category is None or all(spec.columns[own] in variables for own in category.indicators if own is not None):
            continue
        levels = [_entry_of(amount, product) for product in products]
        places = torch.tensor(locate(levels, category.levels, "level", f"column {name!r}"))
        values |= {own: places.eq(place).double() for place, own in enumerate(category.indicators) if own is not None}
    return values


def _needed_terms(system: ChoiceSystem, values: Mapping[int, Tensor], wanted: Sequence[str]) -> list[Computed]:
    """Those that are left to compute. An input that is not given must describe the consumer, as income does."""
    spec = system.specification
    terms = [each for each in spec.terms.computed if each.name in wanted and each.column not in values]
    inputs = {source for each in terms for source in each.sources}
    shelves = system.batch.shelves
    differs = shelves.variables != shelves.variables[shelves.starts[shelves.row]]
    varies = differs[shelves.option < len(spec.products)].any(0)
    needed = {spec.columns.index(name) for name in wanted} - {each.column for each in terms}
    if missing := sorted((needed | {own for own in inputs if varies[own]}) - set(values)):
        raise InputError(f"Give the new product's {listing(spec.columns[own] for own in missing)} in variables.")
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


class _Part:
    """A chunk of consumers, on whichever kernel suits its batch."""

    def __init__(self, system: ChoiceSystem) -> None:
        self.system = system
        self.kernel = SparseShares(system) if system.batch.sparse else system.kernel

    def mean(self, values: Tensor) -> Tensor:
        """``[N, Q]`` values, integrated over nodes and summed over consumers."""
        return self.system.batch.weight @ values @ self.system.nodes.weights

    def drawn(self, chance: Tensor) -> Tensor:
        """``[O]``: the consumers that each option loses to a product with these ``[N, Q]`` probabilities."""
        batch = self.system.batch
        lost = self.kernel.mean(batch.weight[:, None] * self.system.nodes.weights * chance)
        return batch.shelves.option.bincount(lost, batch.n_options) if batch.sparse else lost.sum(0)


@dataclass(frozen=True, eq=False)
class _Entrants:
    """At a node, a new product with probability ``p`` takes the fraction ``p`` of every other option's.

    The tensors have a row for each new product.
    """

    system: ChoiceSystem
    loadings: Tensor
    slopes: Tensor
    variables: Mapping[int, Tensor]
    terms: list[Computed]

    def drawn(self, effects: Tensor) -> Tensor:
        """``[new, O]``: the share that each option loses."""
        total = effects.new_zeros(len(effects), self.system.batch.n_options)
        for part in self._parts():
            for row, chance in enumerate(self._chances(part, effects)):
                total[row] += part.drawn(chance)
        return total / self.system.batch.weight.sum()

    def effects_for(self, shares: Tensor) -> Tensor:
        """Newton's method on the log-odds of the share, kept within the bracket found so far."""
        if not ((shares > 0) & (shares < 1)).all():
            raise InputError(
                f"A share must lie between 0 and 1, unlike {listing(shares[(shares <= 0) | (shares >= 1)])}."
            )
        first = next(self._parts())
        effects = shares.logit() - torch.stack([odds.mean() for odds in self._log_odds(first)])
        low = torch.full_like(shares, -torch.inf)
        high = torch.full_like(shares, torch.inf)
        for _ in range(_ITERATIONS):
            sums = shares.new_zeros(len(shares), 2)
            for part in self._parts():
                for row, chance in enumerate(self._chances(part, effects)):
                    level, squared = (part.mean(each) for each in (chance, chance**2))
                    sums[row] += torch.stack([level, level - squared])
            found, slope = (sums / self.system.batch.weight.sum()).T
            gap = found.logit() - shares.logit()
            if gap.abs().max() < _TOLERANCE:
                return effects
            low = torch.where(gap < 0, effects, low)
            high = torch.where(gap > 0, effects, high)
            trial = effects - (gap * found * (1 - found) / slope).nan_to_num().clamp(-_LONGEST_STEP, _LONGEST_STEP)
            # A Newton step that leaves the bracket gives way to bisection.
            effects = torch.where((trial >= low) & (trial <= high), trial, (low + high) / 2)
        raise NumericalError("No mean utility was found that gives the new product its share. Check its variables.")

    def _parts(self) -> Iterator[_Part]:
        return map(_Part, sparse_chunks(self.system) if self.system.batch.sparse else chunks(self.system))

    def _chances(self, part: _Part, effects: Tensor) -> Iterator[Tensor]:
        return (odds.add_(effect).sigmoid_() for odds, effect in zip(self._log_odds(part), effects, strict=True))

    def _log_odds(self, part: _Part) -> Iterator[Tensor]:
        """Each new product's ``[N, Q]`` log-odds against all other options, at a product effect of zero."""
        log_sum = part.kernel.log_sum()
        system = part.system
        tastes = self.loadings @ system.nodes.points[:, len(system.specification.random) :].T
        by_person = self.slopes @ system.batch.demographics[:, : self.slopes.shape[1]].T
        shelves = system.batch.shelves
        of_consumer = shelves.variables[shelves.starts]
        for row in range(len(tastes)):
            odds = (tastes[row] - log_sum).add_(by_person[row, :, None])
            own = {column: values[row] for column, values in self.variables.items()}
            for each in self.terms:
                value = each.term.value([own.get(source, of_consumer[:, source, None]) for source in each.sources])
                if not value.isfinite().all():
                    raise InputError(f"The term {each.name!r} is not finite for the new product.")
                own[each.column] = value
            for column, value in own.items():
                odds += value * system.coefficient(system.columns[column])
            yield odds
