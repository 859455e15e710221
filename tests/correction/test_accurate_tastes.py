"""Whatever draws a fit came with, its correction is that of a fit that integrates accurately."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from torchproxy.inference import integration
from torchproxy.inference.methods import estimator_of

MARKETS, SIZES = 80, np.linspace(-1, 1, 7)
ASKED = tp.Diversion([0], [1])


@pytest.fixture(scope="module")
def table():
    """Shares of a continuum of buyers, whose taste for size has a standard deviation of 1.5."""
    random = np.random.default_rng(1)
    cost, xi = random.normal(size=(2, MARKETS, len(SIZES)))
    prices = 2 + 0.7 * cost + 0.05 * xi
    nodes, masses = np.polynomial.hermite_e.hermegauss(25)
    odds = np.exp((0.15 * xi - prices)[:, None] + 1.5 * nodes[:, None] * SIZES)
    shares = masses / masses.sum() @ (odds / (1 + odds.sum(2, keepdims=True)))
    market, product = np.indices(prices.shape).reshape(2, -1)
    columns = {"shares": shares, "prices": prices, "demand_instruments0": cost}
    columns |= {"demand_instruments1": np.outer(cost @ SIZES, SIZES), "demand_instruments2": cost * SIZES}
    rows = {"market_ids": market, "product_ids": product, "size": SIZES[product]}
    return pd.DataFrame(rows | {name: values.ravel() for name, values in columns.items()})


def agents(values, name="nodes0"):
    """From ``[markets, agents]`` values."""
    count = values.shape[1]
    return pd.DataFrame({"market_ids": np.arange(MARKETS).repeat(count), "weights": 1 / count, name: values.ravel()})


def fitted(table, people=None, gmm=None, **terms):
    data = tp.MarketData.from_long(table, agents=people)
    model = tp.BLP(data.products, attributes=["size"], **terms or {"random": ["size"]})
    return tp.fit(model, data, gmm=gmm, starts=1)


@pytest.fixture(scope="module")
def accurate(table):
    return tp.correct(fitted(table), ASKED).to_frame().iloc[0]


DRAWS = np.random.default_rng(2).normal(size=(MARKETS, 100))


@pytest.mark.parametrize(
    "nodes", [DRAWS, DRAWS[:, :20], np.tile(DRAWS[0, :10], (MARKETS, 1))], ids=["100", "20", "10 for all markets"]
)
def test_random_nodes_give_the_accurate_correction(table, accurate, nodes):
    fit = fitted(table, agents(nodes))
    found = tp.correct(fit, ASKED).to_frame().iloc[0]
    assert abs(found["corrected"] - accurate["corrected"]) < 0.5 * accurate["se"]
    assert found["se"] == pytest.approx(accurate["se"], rel=0.15)
    assert found["naive"] == tp.naive(fit, ASKED).to_frame()["naive"].item()


def test_a_fixed_order_is_not_raised_for_every_taste():
    drawn = tp.datasets.simulate_cereal(n_markets=50)
    model = tp.BLP(**drawn.model.arguments() | {"integration": tp.Integration(order=4)})
    fit = tp.fit_at(model, drawn.data, drawn.proxies, drawn.parameters)
    assert len(estimator_of(fit)._point.system.rule) < 6**4


def test_given_nodes_are_used_on_request(table, accurate):
    fit = fitted(table, agents(DRAWS), tp.GMM(correction_nodes="given"))
    assert accurate["corrected"] - tp.correct(fit, ASKED).to_frame()["corrected"].item() > 3 * accurate["se"]


def test_noise_in_sampled_demographics_is_no_instrument(table, accurate):
    terms = {"interactions": [("income", "size")]}
    people = agents(DRAWS, "income")
    given, found = (
        tp.correct(fitted(table, people, tp.GMM(correction_nodes=nodes), **terms), ASKED).to_frame().iloc[0]
        for nodes in ("given", "accurate")
    )
    assert given["upper"] < accurate["corrected"]
    assert found["lower"] < accurate["corrected"] < found["upper"]


def test_noise_beside_real_differences_in_demographics_is_a_caution(table):
    data = tp.MarketData.from_long(table, agents=agents(DRAWS[:, :25] + 0.25 * DRAWS[:, 99:], "income"))
    model = tp.BLP(data.products, attributes=["size"], interactions=[("income", "size")])
    (caution,) = tp.correct(tp.fit_at(model, data, None, {"income:size": 1.5}), ASKED, recentre=False).cautions
    assert "'income'" in caution
    assert float(caution.split()[2].rstrip("%")) == pytest.approx(100 / (1 + 25 * 0.25**2), abs=10)


def test_agents_who_share_out_nodes_give_what_crossing_does(table, monkeypatch):
    people = agents(DRAWS[:, :20]).assign(income=DRAWS[:, 20:40].ravel())
    data = tp.MarketData.from_long(table, agents=people)
    model = tp.BLP(data.products, attributes=["size"], random=["size"], interactions=[("income", "prices")])
    found = []
    for most in (10**6, 1):
        monkeypatch.setattr(integration, "_MOST_CROSSED", most)
        monkeypatch.setattr(integration, "_SHARED_OUT", 512)
        fit = tp.fit_at(model, data, None, {"sd.size": 1.5, "income:prices": 0.1})
        found.append(tp.correct(fit, ASKED, recentre=False).to_frame().iloc[0])
    assert integration.accurately(fit).data.batch(model).nodes.shape == (MARKETS, 520, 1)
    assert abs(found[1]["corrected"] - found[0]["corrected"]) < 0.1 * found[0]["se"]
    assert found[1]["se"] == pytest.approx(found[0]["se"], rel=0.05)


def test_tastes_that_are_not_normal_are_kept_if_all_markets_have_them(table):
    people = agents(np.tile(np.repeat([0.0, 3.0], 30) + 0.1 * DRAWS[0, :60], (MARKETS, 1)))
    found, given = (
        tp.correct(fitted(table, people, tp.GMM(correction_nodes=how)), ASKED) for how in ("accurate", "given")
    )
    assert_allclose(found.to_frame(), given.to_frame())


def test_other_tastes_that_differ_between_markets_are_refused(table):
    fit = fitted(table, agents(np.exp(DRAWS / 2)))
    with pytest.raises(tp.InputError, match=r"not draws of independent standard normal tastes.*correction_nodes"):
        tp.correct(fit, ASKED)


def test_agents_who_differ_only_in_their_nodes_keep_their_surveys():
    drawn = tp.datasets.simulate_markets(40)
    data = drawn.data.with_micro(drawn.micro, [("income", "e1")])
    found, given = (
        tp.correct(tp.fit(drawn.model, data, drawn.attributes[["e1"]], gmm=gmm, starts=1), tp.Shares()).to_frame()
        for gmm in (tp.GMM(), tp.GMM(correction_nodes="given"))
    )
    assert_allclose(found[["corrected", "se"]], given[["corrected", "se"]], atol=1e-5)


@pytest.mark.parametrize("rule", [tp.Integration(draws=8), tp.Integration(order=2)], ids=["8 draws", "2 points"])
def test_a_coarse_rule_for_choices_gives_the_accurate_correction(rule):
    data = tp.ChoiceData.from_long(simulate(500, tasks=3, deviations=(1.2, 0.9)), panel="person")
    found, expected = (
        tp.correct(tp.fit(model, data, PROXIES, starts=1), tp.SecondChoice(["a"])).to_frame()
        for model in (tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2, integration=each) for each in (rule, None))
    )
    assert ((found["corrected"] - expected["corrected"]).abs() < 0.25 * expected["se"]).all()
    assert_allclose(found["se"], expected["se"], rtol=0.1)
