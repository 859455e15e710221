"""The reported integration error against dense grids, and people's own nodes against shared ones."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.special import log_softmax, logsumexp

import torchproxy as tp
from tests.economies import PROXIES, simulate
from tests.oracle import jacobian
from torchproxy import progress
from torchproxy.estimation.choices.objective import Objective
from torchproxy.estimation.fit import problem
from torchproxy.models.choices import adaptive


def on_a_grid(fit, name, others=()):
    """The log-likelihood of one normal coefficient, on 2,001 evenly spaced points."""
    values, grid, batch = fit.parameters, np.linspace(-9, 9, 2001), fit.data.batch(fit.model)
    variables, effects = batch.variables.numpy(), [values.get(f"effect.{own}", 0) for own in fit.model.products]
    fixed = np.where(batch.available, variables @ values[[name, *others]].to_numpy() + effects, -np.inf)
    total = 0.0
    for rows in np.array_split(np.arange(len(batch)), 10):
        logs = log_softmax(fixed[rows, :, None] + variables[rows, :, :1] * values[f"sd.{name}"] * grid, 1)
        total += logsumexp(logs[np.arange(len(rows)), batch.chosen[rows]] + log_softmax(-(grid**2) / 2), 1).sum()
    return total


def with_outliers(seed):
    """Three people took an option that was far slower than any other."""
    random = np.random.default_rng(seed)
    time = random.gamma(6, 0.2, (500, 4))
    chosen = (time * random.normal(-2, 1.5, (500, 1)) + random.gumbel(size=time.shape)).argmax(1)
    time[range(3), chosen[:3]] += 14
    table = pd.MultiIndex.from_product([range(500), list("abcd")], names=["choice_id", "product_id"]).to_frame(False)
    return tp.ChoiceData.from_long(table.assign(time=time.ravel(), choice=np.eye(4)[chosen].ravel()))


def timed(**rule):
    return tp.MixedLogit(list("abcd"), ["time"], ["time"], integration=tp.Integration(**rule))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", [{}, {"tolerance": 1e-3}])
def test_with_outliers_the_reported_error_is_the_real_one(seed, rule):
    fit = tp.fit(timed(**rule), with_outliers(seed), starts=1)
    real = abs(on_a_grid(fit, "time") - fit.log_likelihood)
    assert real < 0.05 and fit.integration.objective_error == pytest.approx(real, rel=0.5, abs=1e-4)


def test_the_advice_of_the_warning_works():
    data = with_outliers(0)
    with pytest.warns(tp.TorchproxyWarning, match="max_nodes") as caught:
        tp.fit(timed(tolerance=1e-9, max_nodes=100), data, starts=1)
    advised = int(re.search(r"max_nodes=(\w+)", str(caught[0].message))[1])
    fit = tp.fit(timed(tolerance=1e-9, max_nodes=advised), data, starts=1)
    assert fit.integration.nodes > 100 and fit.log_likelihood == pytest.approx(on_a_grid(fit, "time"), abs=1e-6)


def test_swissmetro(swissmetro):
    fit = tp.fit(tp.MixedLogit(["TRAIN", "SM", "CAR"], ["TT", "CO"], ["TT"]), swissmetro)
    assert fit.log_likelihood == pytest.approx(-5214.879, abs=0.025)  # Biogeme's figure, which is simulated.
    assert abs(fit.log_likelihood - on_a_grid(fit, "TT", ["CO"])) <= 1.2 * fit.integration.objective_error


@pytest.mark.parametrize("method", ["exact", "autograd"])
def test_a_lognormal_of_the_wrong_sign_is_named(table, method):
    data = tp.ChoiceData.from_long(table.assign(price=-table["price"]))
    model = tp.MixedLogit(data.products, ["price"], ["price"], lognormal={"price": "negative"})
    with pytest.raises(tp.IdentificationError, match=r"other sign.*'price': 'positive'"):
        tp.fit(model, data, method=method)


PANELS = {
    "normal": {"random": ["price"], "covariance": "full"},
    "lognormal": {"random": ["price"], "lognormal": {"price": "negative"}},
    "one taste collapsed": {"random": ["promo"]},
}


@pytest.mark.parametrize("name", PANELS)
def test_peoples_own_nodes_give_the_shared_rules_likelihood_and_their_own_derivatives(name, monkeypatch):
    monkeypatch.setattr(adaptive, "_MANY_NODES", 0)
    data = tp.ChoiceData.from_long(simulate(40, tasks=6, outside=True), outside_option=True, panel="person")
    model = tp.MixedLogit(data.products, ["price", "promo"], rank=2, **PANELS[name])
    model.random_scale.data *= 1e-4 if "collapsed" in name else 0.7
    task = problem(model, data, PROXIES, None)
    position = task.position()
    own = task.objective.with_rule(task.selector, position, 5)
    rule = tp.Integration(order=17).nodes([1.0], [1.0, 1.0], 2)
    shared = Objective(
        adaptive.ChoiceSystem(model.specification, own.system.composite, rule, own.system.batch),
        own.basis,
        own.transform,
        own.offset,
    )
    assert own.is_adaptive
    first, second = own(position, False), shared(position, False)
    assert_allclose(first.detail.values, second.detail.values, atol=0.02)
    assert_allclose(first.gradient, second.gradient, atol=0.01 * np.abs(second.gradient).max())
    few = task.objective.with_rule(task.selector, position, 0)
    assert_allclose(
        few(position, True).gradient, jacobian(lambda at: np.array(few(at, False).value), position), atol=1e-5
    )
    assert_allclose(few(position, True).curvature, -jacobian(lambda at: few(at, False).gradient, position), atol=1e-4)


def test_electricity_reaches_the_accurate_optimum_on_few_nodes(real_file):
    data = tp.ChoiceData.from_long(real_file("choice/electricity_long.csv"), "chid", "alt", panel="id")
    names = ["pf", "cl", "loc", "wk", "tod", "seas"]
    fit = tp.fit(tp.MixedLogit(data.products, names, names), data)
    scorer = tp.MixedLogit(data.products, names, names, integration=tp.Integration(draws=65_536))
    scorer.load_state_dict(fit.model.state_dict())
    with torch.no_grad():
        assert -scorer.loss(data.batch(scorer)) >= -3877.8
    assert fit.converged and fit.integration.nodes <= 512


def test_a_long_fit_shows_its_progress(fitted, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    tp.fit(fitted.model, fitted.data, PROXIES, starts=1)
    assert re.search(r"Fitting: [1-9]\d* steps", capsys.readouterr().err)
