"""How well a fit predicts choices that it has not seen, beside a plain logit."""

from weakref import WeakKeyDictionary

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, NumericalError
from torchproxy.estimation.cautions import require_estimates, shown
from torchproxy.estimation.choices.known import checked_batch, predicting_model
from torchproxy.estimation.covariance import cluster_sums
from torchproxy.estimation.fit import estimate
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Integration

_LOGITS: WeakKeyDictionary[ChoiceData, dict[tuple[object, ...], MixedLogit]] = WeakKeyDictionary()
"""Fits to the same data, with the same variables, share their baseline."""

_COLUMNS = ["choices", "model", "logit", "gain", "se"]

_QUICK = Integration(tolerance=1e-3)
"""A logit has nothing to integrate, but this also stops its optimiser within 0.01 standard errors."""


def score(fit: Fit, held_out: ChoiceData) -> pd.DataFrame:
    """The mean log-probability of other people's choices, beside that of a plain logit fitted to the fit's data.

    The logit has the same variables and product effects, and no proxies, demographics or random tastes.

    Args:
        fit: A fit to individual choices.
        held_out: Other people's choices.

    Returns:
        Columns choices (their number), model, logit, gain (the difference) and se (the gain's, for these fits).
        The row ``first`` takes each first choice alone. In a panel, ``panel`` takes each given the person's earlier
        ones. With second choices, ``second`` takes each given only the first choice from the same set.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> kept, held_out = next(shop.data.folds(5, seed=0))
        >>> tp.score(tp.fit(model, kept, shop.attributes), held_out)[["choices", "model", "logit"]].round(2)
               choices  model  logit
        first      399  -1.11  -1.13
    """
    if not isinstance(fit, Fit) or not isinstance(fit.data, ChoiceData) or not isinstance(held_out, ChoiceData):
        raise InputError("score needs a fit to individual choices, and then a ChoiceData. For shares, use fit.predict.")
    require_estimates(fit)
    model = predicting_model(fit)
    batch = _first_two(checked_batch(fit, model, held_out, "the held-out choices"))
    if batch.counts is not None:
        raise InputError("score needs each person's second choice with their id. For counts, use tp.hit_rate.")
    logit = _plain_logit(fit, fit.data)
    by_person = _by_person(model, batch, proxy_tensor(fit.proxies))
    baseline = _by_person(logit, _first_two(held_out.batch(logit)), None)
    clusters = held_out.person_clusters()
    clusters = torch.arange(batch.n_people) if clusters is None else clusters
    rows = {}
    for name, values in by_person.items():
        counts = batch.sum_by_person((batch.first != (name == "second")).double())
        weight = batch.person_weight / (batch.person_weight @ counts)
        gain = weight @ (values - baseline[name])
        errors = weight * (values - baseline[name] - gain * counts)
        se = cluster_sums(errors, clusters).norm() if clusters.max() else torch.nan
        figures = (weight @ values, weight @ baseline[name], gain, se)
        rows[name] = [int(counts.sum()), *map(float, figures)]
    return shown(fit.cautions, pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS))


def _first_two(batch: ChoiceBatch) -> ChoiceBatch:
    """Later places in a ranking are not scored."""
    early = batch.first | batch.first.roll(1)
    return batch if early.all() else batch.rows(early)


def _plain_logit(fit: Fit, data: ChoiceData) -> MixedLogit:
    plain = fit.model.plain()
    known = _LOGITS.setdefault(data, {})
    assert isinstance(plain, MixedLogit)
    key = (plain.specification, plain.absorbed, fit.effect_penalty)
    if key not in known:
        plain.integration = _QUICK
        fitted = estimate(plain, data, None, effect_penalty=fit.effect_penalty)
        if not fitted.converged:
            raise NumericalError(f"The plain logit to compare with has {fitted.message}.")
        known[key] = predicting_model(fitted)
    return known[key]


@torch.no_grad()
def _by_person(model: MixedLogit, batch: ChoiceBatch, proxies: Tensor | None) -> dict[str, Tensor]:
    """For each row of the result, the ``[P]`` sums of log-probabilities."""
    first = batch.rows(batch.first)
    first = first.replace(choices_per_person=len(first) / first.n_people)
    pairs = batch.replace(person=batch.first.cumsum(0) - 1, choices_per_person=len(batch) / len(first))
    with model.using(model.system(pairs, proxies).nodes.in_float32()):  # One rule for both, so that its errors cancel.
        alone = model.log_likelihood(first.separately(), proxies)
        both = model.log_likelihood(pairs, proxies) if pairs.repeated else None
    found = {"first": first.sum_by_person(alone)}
    if first.repeated:
        found["panel"] = model.log_likelihood(first, proxies)
    if both is not None:
        found["second"] = first.sum_by_person(both - alone)
    return found
