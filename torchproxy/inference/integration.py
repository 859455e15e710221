"""The correction integrates tastes accurately, whatever nodes a fit came with.

It frees every product's loadings, so it would take the error of a few draws for information about them.
"""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import torch

from torchproxy.data.markets.data import MarketData
from torchproxy.data.markets.tastes import look_normal, same_in_every_market, with_paired_nodes, without_nodes
from torchproxy.errors import InputError
from torchproxy.estimation.result import Fit
from torchproxy.inference.centre import Centre, composite_of
from torchproxy.models.integration.rules import USUAL_LEVEL, Integration
from torchproxy.models.integration.selector import RuleSelector

_FIRST_LEVEL = 1
"""The correction refines its rule from here, as far as each answer needs."""

_ENOUGH_NODES = 512
"""A fixed rule of this size will do to begin with, however many tastes there are."""

_MOST_CROSSED = 8192
_SHARED_OUT = 4096
"""Nodes in a market: the most from crossing agents with a rule, and how many they get otherwise."""

_ACCURATE: WeakKeyDictionary[Fit, Fit | None] = WeakKeyDictionary()
"""None for a fit that is accurate itself, which as a value would keep its own key alive."""


def accurately(fit: Fit) -> Fit:
    """The same estimates under a rule that can be refined, or the fit itself if it has one."""
    if isinstance(fit, Centre):  # It was found from an accurate one.
        return fit
    if fit not in _ACCURATE:
        with torch.inference_mode(False), torch.no_grad():
            accurate = _ACCURATE[fit] = _with_a_rule(fit)
        _ACCURATE[accurate or fit] = None
    return _ACCURATE[fit] or fit


def _with_a_rule(fit: Fit) -> Fit | None:
    model = fit._model
    data = fit.data
    tastes = len(model.specification.random) + model.rank
    if not tastes:
        return None
    if not isinstance(data, MarketData) or data.consumer_columns is None or (batch := data.batch(model)).nodes is None:
        return by_default_rule(fit) if model.integration.fixed and _is_coarse(fit) else None
    assert fit.gmm is not None
    if fit.gmm.correction_nodes == "given":
        return None
    if look_normal(batch, tastes):
        return _with_normal_tastes(by_default_rule(fit), without_nodes(data, model.consumer_columns), tastes)
    if same_in_every_market(batch, tastes):
        return None
    raise InputError(
        "The agents' nodes differ between markets and are not draws of independent standard normal tastes, so the "
        "correction cannot tell their noise from real differences. For normal tastes, give agents without nodes and "
        "with the population's weights. If these agents are the whole market, use tp.GMM(correction_nodes='given')."
    )


def _with_normal_tastes(fit: Fit, data: MarketData, tastes: int) -> Fit:
    """Each agent is crossed with a rule if that is affordable. Otherwise the agents share out a long Sobol sequence."""
    model = fit._model
    batch = data.batch(model)
    agents = batch.weights.shape[1]
    rule = RuleSelector.measure(model.specification, model.integration, batch).nodes(composite_of(fit), _FIRST_LEVEL)
    if agents * len(rule) > max(_MOST_CROSSED, len(rule)):
        pairs = math.ceil(_SHARED_OUT / agents / 2)
        points = Integration(draws=2 * pairs * agents).nodes([1.0] * tastes, [], USUAL_LEVEL).points
        data = with_paired_nodes(data, points[: pairs * agents].view(agents, pairs, tastes).numpy())
    return replace(fit, data=data)


def _is_coarse(fit: Fit) -> bool:
    """Whether a fixed rule has fewer nodes than the default's coarsest. Refining it would not mend the information."""
    model = fit._model
    batch = fit.data.batch(model)
    composite = composite_of(fit)
    given = RuleSelector.measure(model.specification, model.integration, batch)
    coarsest = replace(given, integration=Integration()).nodes(composite, 0)
    return len(given.nodes(composite, USUAL_LEVEL)) < min(len(coarsest), _ENOUGH_NODES)


def by_default_rule(fit: Fit) -> Fit:
    model = fit.model
    model.integration = replace(model.integration, order=None, draws=None)
    model.level = _FIRST_LEVEL
    # Under this rule the values are no optimum, and any prior was learned from the other's noise.
    return replace(fit, _model=model, status="given" if fit.converged else fit.status, tuning=None)
