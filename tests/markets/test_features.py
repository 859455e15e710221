"""Any fixed effects, clusters, lognormal coefficients, agents' terms, and new prices, without an import."""

import numpy as np
import pandas as pd
import pyblp
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.markets.test_pyblp_features import PRODUCTS, WEEKS, economy, naive
from torchproxy.estimation.fit import problem
from torchproxy.inference.step import one_step
from torchproxy.models.markets.absorber import Absorber

INSTRUMENTS = [f"demand_instruments{index}" for index in range(6)]


@pytest.fixture(scope="module")
def drawn():
    return economy(np.random.default_rng(5))


def read(table, **options):
    return tp.MarketData.from_long(table, instruments=INSTRUMENTS, **options)


def test_absorbing_is_regression_on_dummies_with_its_gradient():
    random = np.random.default_rng(0)
    offered = torch.from_numpy(random.random((40, 7)) < 0.6)
    groups = [torch.from_numpy(random.integers(levels, size=(40, 7))) for levels in (30, 11, 5)]
    groups.append(groups[0] // 3)  # It adds nothing to the first.
    values = torch.from_numpy(random.normal(100, 1, (40, 7, 3))).requires_grad_()
    dummies = torch.cat([torch.nn.functional.one_hot(own[offered]).double() for own in groups], 1)
    expected = values[offered] - dummies @ torch.linalg.pinv(dummies) @ values[offered]
    found = Absorber(offered, groups)(values)
    assert_allclose(found[offered].detach(), expected.detach(), atol=1e-9)
    assert not found[~offered].any()
    assert_allclose(*(torch.autograd.grad(own.pow(3).sum(), values)[0] for own in (found, expected)), atol=1e-8)


@pytest.mark.heavy
def test_markets_named_by_two_columns_with_their_effects_and_clusters(drawn, tmp_path):
    table = drawn[0].drop(columns="market_ids")
    data = read(table, market=["store", "week"], cluster="store")
    tp.fit(tp.BLP(data.products, ["log(prices)", "w"], effects=["product", "store", "week"]), data).save(
        tmp_path / "fit"
    )
    fit = tp.load(tmp_path / "fit")
    formulation = pyblp.Formulation("0 + log(prices) + w", absorb="C(product_ids) + C(store) + C(week)")
    theirs = (
        drawn[0]
        .drop(columns=[f"demand_instruments{index}" for index in range(6, 15)])
        .assign(clustering_ids=table["store"])
    )
    results = pyblp.Problem(formulation, theirs).solve(method="1s", se_type="clustered")
    assert_allclose(fit.to_frame()[["estimate", "se"]], np.hstack([results.beta, results.beta_se]), rtol=1e-6)
    assert fit.data.markets[8] == (1, 1) and fit.mean_utilities.index[0] == ((0, 0), 0)
    own = tp.correct(fit, tp.Elasticities(own=True, market=(1, 2))).to_frame()
    assert_allclose(own["naive"], np.diag(results.compute_elasticities(market_id=WEEKS + 2)), rtol=1e-6)
    assert_allclose(fit.predict(table), table["shares"])
    assert tp.lm1(fit).dim == 2


def test_prediction_carries_each_effect_to_a_new_market(drawn):
    table = drawn[0].assign(region=lambda table: table["store"] // 5)
    new = (table["store"] == 2) & (table["week"] == 3)
    data = read(table[~new])
    absorbed = tp.fit(tp.BLP(data.products, ["prices"], effects=["product_ids", "store", "week"]), data)
    dummies = tp.fit(tp.BLP(data.products, ["prices", "C(store)", "C(week)"]), data)
    assert absorbed.model.absorbed == ("product", "store", "week")
    assert_allclose(absorbed.predict(table[new]), dummies.predict(table[new]))
    assert tp.lm1(absorbed).dim == tp.lm1(dummies).dim == 1
    with pytest.raises(tp.InputError, match="no store '77'"):
        absorbed.predict(table[new].assign(store=77))
    apart = read(table[(table["store"] < 4) == (table["week"] < 3)])
    with pytest.raises(tp.IdentificationError, match="does not link the effects"):
        tp.fit(absorbed.model, apart).predict(table[new])


@pytest.fixture(scope="module")
def clustered():
    """Each of 30 stores' markets four times over: four times the rows, and no more information."""
    drawn = tp.datasets.simulate_markets(120)
    copies = [drawn.products.assign(market_ids=drawn.products["market_ids"] + 1000 * copy) for copy in range(4)]
    table = pd.concat(copies, ignore_index=True).assign(first=lambda table: table["market_ids"] % 1000)
    model = tp.BLP(sorted(set(table["product_ids"])), rank=1, integration=tp.Integration(order=7))
    settings = {"gmm": tp.GMM(expected_prices="pooled"), "parameters": {"sd.e1": 0.8}}
    once, repeated = tp.MarketData.from_long(drawn.products), tp.MarketData.from_long(table, cluster="first")
    return [tp.fit_at(model, data, drawn.attributes[["e1"]], **settings) for data in (once, repeated)]


def test_copies_of_a_market_in_one_cluster_add_nothing(clustered):
    assert_allclose(*(fit.covariance for fit in clustered), rtol=1e-6)
    once, repeated = (tp.correct(fit, tp.Diversion(["a"], ["b"])).to_frame().iloc[0] for fit in clustered)
    assert_allclose(repeated[["corrected", "se"]], once[["corrected", "se"]], rtol=0.006)
    first, second = map(tp.lm1, clustered)
    assert second.statistic == pytest.approx(first.statistic, rel=0.01) and second.threshold == first.threshold
    first, second = map(tp.lm2, clustered)
    assert second.p_value == pytest.approx(first.p_value, abs=0.01)


def lognormal_model(products, **options):
    terms = {"lognormal": {"prices": "negative"}, "interactions": [("log(income)", "prices")], "attributes": ["w"]}
    return tp.BLP(products, ["x", "prices"], ["prices", "w"], integration=tp.Integration(order=5), **terms | options)


@pytest.mark.parametrize("options", [{}, {"covariance": "full"}, {"rank": 1}])
def test_the_lognormal_objectives_derivatives(drawn, options):
    table, agents = drawn
    data = tp.MarketData.from_long(table, agents=agents.drop(columns=["nodes0", "nodes1", "nodes2"]))
    model = lognormal_model(data.products, **options)
    task = problem(model, data, torch.arange(PRODUCTS)[:, None][:, : model.rank] / 3, None)
    position = np.linalg.solve(task.transform, task.start) + 0.1
    objective = task._objective(position, 2)
    point, steps = objective.point(position, True), 1e-5 * np.eye(len(position))
    around = [[objective.point(position + sign * step, False) for sign in (1, -1)] for step in steps]
    assert_allclose(point.gradient, [(up.value - down.value) / 2e-5 for up, down in around], rtol=1e-4, atol=1e-5)
    assert_allclose(
        point.curvature, [(down.gradient - up.gradient) / 2e-5 for up, down in around], rtol=1e-4, atol=1e-4
    )


def test_a_lognormal_coefficient_is_recovered_and_corrected():
    random, (markets, products) = np.random.default_rng(1), (400, 4)
    cost, xi = random.normal(size=(markets, products)), random.normal(0, 0.1, (markets, products))
    prices = 2.5 + 0.5 * cost + xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(31)
    weight = np.exp((2 + xi)[..., None] - prices[..., None] * np.exp(0.2 + 0.4 * nodes))
    table = pd.MultiIndex.from_product([range(markets), range(products)], names=["market_ids", "product_ids"]).to_frame(
        index=False
    )
    shares = weight / (1 + weight.sum(1, keepdims=True)) @ weights / weights.sum()
    table = table.assign(
        prices=prices.ravel(),
        shares=shares.ravel(),
        cost=cost.ravel(),
        rivals=(cost.sum(1, keepdims=True) - cost).ravel(),
    )
    data = tp.MarketData.from_long(table, instruments=["cost", "I(cost ** 2)", "rivals"])
    fit = tp.fit(tp.BLP(data.products, ["prices"], ["prices"], lognormal={"prices": "negative"}), data)
    assert fit.converged
    for name, truth in {"prices": 0.2, "sd.prices": 0.4}.items():
        row = tp.correct(fit, tp.Parameter(name)).to_frame().iloc[0]
        assert max(abs(row["naive"] - truth), abs(row["corrected"] - truth)) < 3 * row["se"] < 0.1
    assert_allclose(fit.predict(table), table["shares"])
    assert naive(fit, tp.Surplus()) > 0


def test_price_over_income_is_an_interaction_that_follows_income(drawn):
    table, agents = drawn
    data = read(table, agents=agents)
    fit = tp.fit(tp.BLP(data.products, ["x", "I(prices / income)"]), data)
    by_hand = tp.BLP(data.products, ["x"], attributes=["prices"], interactions=[("poverty", "prices")])
    expected = tp.fit(by_hand, read(table, agents=agents.assign(poverty=1 / agents["income"])))
    assert list(fit.parameters.index) == ["x", "I(1 / income):prices"]
    assert_allclose(fit.parameters, expected.parameters)
    shares = fit.predict(table, agents=agents.assign(income=2 * agents["income"])).groupby(
        table["product_ids"]
    ).sum() / len(data)
    assert_allclose(naive(fit, tp.Shares(tp.Scenario(multiply={"income": 2})))[:-1], shares)
    with pytest.raises(tp.InputError, match="a product's term times an agent's"):
        tp.fit(tp.BLP(data.products, ["log(9 * income - prices)"]), data)


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_term_of_an_endogenous_column_is_endogenous(drawn):
    data = read(drawn[0])
    fit = tp.fit(
        tp.BLP(data.products, ["prices", "I(x ** 2)", "w"], endogenous=["prices", "x"], fixed={"w": 0.1}), data
    )
    assert fit.model.endogenous_names == ["prices", "I(x ** 2)", "x"]
    table = drawn[0].assign(square=drawn[0]["x"] ** 2)
    expected = tp.fit(
        tp.BLP(data.products, ["prices", "square", "w"], endogenous=["prices", "square"], fixed={"w": 0.1}), read(table)
    )
    assert_allclose(fit.to_frame(), expected.to_frame())
    # correct refuses instruments as weak as these are for the square, so its step is taken directly.
    assert_allclose(*(one_step(each, tp.Parameter("prices"), "auto", True).to_frame() for each in (fit, expected)))


def test_importance_weights_leave_the_rest_to_the_outside_option(drawn):
    table = drawn[0].assign(shares=drawn[0]["shares"] / 2)
    agents = pd.DataFrame({"market_ids": table["market_ids"].unique(), "weights": 0.5})
    with pytest.raises(tp.InputError, match=r"sum to 0\.5"):
        read(table, agents=agents)
    data = read(table, agents=agents, as_given=["weights"])
    half, whole = (tp.fit(tp.BLP(data.products, ["prices", "x"]), own) for own in (data, read(drawn[0])))
    assert naive(half, tp.Shares(market=0))[-1] == pytest.approx(1 - table["shares"][table["market_ids"] == 0].sum())
    for at_mean in (False, True):
        assert naive(half, tp.Surplus(mean_coefficient=at_mean)) == pytest.approx(naive(whole, tp.Surplus()) / 2)
        asked = tp.WillingnessToPay("x", mean_coefficient=at_mean)
        assert naive(half, asked) == pytest.approx(naive(whole, asked))


@pytest.mark.heavy
def test_prices_after_a_removal_are_pyblps_however_they_are_asked_for(drawn):
    table = drawn[0].drop(columns=[f"demand_instruments{index}" for index in range(6, 15)])
    results = pyblp.Problem(pyblp.Formulation("0 + log(prices)", absorb="C(product_ids)"), table).solve()
    fit, kept = tp.from_pyblp(results, table), (table["product_ids"] > 0).to_numpy()
    xi = results.delta.ravel() - np.log(table["prices"].to_numpy()) * results.beta.item()
    simulation = pyblp.Simulation(pyblp.Formulation("0 + log(prices)"), table[kept], beta=results.beta, xi=xi[kept])
    new = simulation.replace_endogenous(costs=results.compute_costs()[kept]).product_data.prices.ravel()
    expected = (new - table["prices"][kept]).groupby(table["product_ids"]).mean()
    direct = tp.correct(fit, tp.EquilibriumPrices(scenario=tp.Scenario(without=[0]), change=True)).to_frame()
    composed = tp.correct(
        fit, lambda demand: tp.EquilibriumPrices(change=True, products=[1, 2, 3, 4])(demand.without([0]))
    )
    assert_allclose(direct["naive"], expected, atol=1e-8)
    assert_allclose(composed.to_frame(), direct, atol=1e-9)


def test_one_market_is_computed_alone_and_gives_what_its_row_does(clustered):
    fit = clustered[0]
    market = fit.data.markets[3]

    def among_all(demand):
        values = tp.SecondChoice()(demand)
        return tp.Labelled(values.values, values.labels, values.weights * demand.in_market(market)[:, None])

    alone, expected = (tp.correct(fit, asked) for asked in (tp.SecondChoice(market=market), among_all))
    assert_allclose(alone.covariance(), expected.covariance(), atol=1e-12)
    assert_allclose(alone.to_frame()["corrected"], expected.to_frame()["corrected"])
    rows = []
    tp.naive(fit, tp.Shares(lambda demand: rows.append(len(demand)) or demand, market=market))
    assert set(rows) == {1}


def test_with_proxies_too_a_few_markets_are_corrected_with_a_caution():
    drawn = tp.datasets.simulate_markets(3)
    data = tp.MarketData.from_long(drawn.products)
    fit = tp.fit_at(tp.BLP(data.products, rank=1), data, drawn.attributes[["e1"]], {"sd.e1": 0.8})
    assert "markets" in tp.correct(fit, tp.SecondChoice()).cautions[-1]
    assert naive(fit, tp.SecondChoice(["a"])).sum() == pytest.approx(1)


def test_new_samples_keep_terms_and_effects(drawn):
    data = read(drawn[0], cluster="store")
    fit = tp.fit(tp.BLP(data.products, ["log(prices)", "brand"], effects=["product", "week"]), data)
    table = tp.coverage(fit, tp.Parameter("log(prices)"), 8, jobs=1, progress=False).iloc[0]
    assert table["truth"] == pytest.approx(fit.parameters["log(prices)"]) and not table["failed"]
    assert table["corrected_rmse"] < 2 * table["mean_se"]
