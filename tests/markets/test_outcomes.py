"""Columns of a table of markets that are computed from its prices or shares, and imports that have them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp

MARKETS, PRODUCTS = 40, 6


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"market_ids": np.arange(MARKETS).repeat(PRODUCTS), "product_ids": list(range(PRODUCTS)) * MARKETS}
    )
    x, cost, xi = random.normal(size=(3, len(rows))) * [[1], [1], [0.2]]
    rows = rows.assign(x=x, prices=5 + cost / 2 + xi, nest=rows["product_ids"] % 2)
    rows["income"] = random.uniform(1, 2, MARKETS)[rows["market_ids"]]
    odds = np.exp(3 + x / 2 - 3 * np.log(rows["prices"]) + xi)
    rows["shares"] = odds / (1 + odds.groupby(rows["market_ids"]).transform("sum"))
    rivals = rows.groupby(["market_ids", "nest"])["x"].transform("sum")
    return rows.rename(columns={"nest": "kind"}).assign(
        demand_instruments0=cost, demand_instruments1=cost**2, demand_instruments2=rivals
    )


def naive(fit, asked):
    return tp.naive(fit, asked).to_frame()["naive"].to_numpy()


def test_a_column_of_log_prices_is_endogenous_and_follows_the_price(table):
    data = tp.MarketData.from_long(table.assign(own=np.log(table["prices"])))
    own, written = (tp.fit(tp.BLP(data.products, ["prices", name, "x"]), data) for name in ("own", "log(prices)"))
    assert_allclose(own.to_frame(), written.to_frame(), rtol=1e-6)
    assert_allclose(naive(own, tp.Elasticities()), naive(written, tp.Elasticities()), rtol=1e-6)


OUTCOMES = {
    "log quantity": lambda t: np.log(t["shares"] * 1e4 * t["income"]),
    "whole units": lambda t: (t["shares"] * 1e5 * t["income"]).round(),
    "square": lambda t: t["shares"] ** 2,
    "within": lambda t: (t["shares"] / t.groupby(["market_ids", "kind"])["shares"].transform("sum")).round(5),
    "log within": lambda t: np.log(t["shares"] / t.groupby(["market_ids", "kind"])["shares"].transform("sum")).round(4),
}


@pytest.mark.parametrize("compute", OUTCOMES.values(), ids=OUTCOMES)
def test_a_column_that_is_computed_from_the_shares_is_refused_wherever_it_is_used(table, compute):
    wider = table.assign(own=compute(table))
    data = tp.MarketData.from_long(wider)
    refused = r"'own' is (computed from the shares|a share within a nest)"
    for terms in ({"variables": ["prices", "own"]}, {"costs": ["x", "own"]}, {"costs": ["x", "x:own"]}):
        with pytest.raises(tp.InputError, match=refused):
            tp.BLP(data.products, **terms).for_data(data)
    with pytest.raises(tp.InputError, match=refused):
        tp.MarketData.from_long(wider, instruments=["own"])


def test_costs_cannot_use_a_function_of_the_price(table):
    data = tp.MarketData.from_long(table.assign(own=np.log(table["prices"])))
    with pytest.raises(tp.InputError, match="costs cannot use the price"):
        tp.BLP(data.products, costs=["own"]).for_data(data)


def test_a_markets_income_cannot_change_for_one_product(table):
    data = tp.MarketData.from_long(table)
    fit = tp.fit(tp.BLP(data.products, ["I(prices / income)", "x"]), data)
    with pytest.raises(tp.InputError, match="describes the consumer"):
        tp.naive(fit, tp.Elasticities("income"))
    richer = fit.predict(table.assign(income=table["income"] + 1)).groupby(table["product_ids"]).mean()
    assert_allclose(naive(fit, tp.Shares(tp.Scenario(add={"income": 1})))[:PRODUCTS], richer)


@pytest.fixture
def pyblp():
    module = pytest.importorskip("pyblp")
    module.options.verbose = False
    return module


@pytest.mark.heavy
def test_an_import_with_a_column_of_log_prices_is_refused(table, pyblp):
    wider = table.assign(own=np.log(table["prices"]))
    results = pyblp.Problem(pyblp.Formulation("1 + prices + own + x"), wider).solve()
    with pytest.raises(tp.InputError, match="ready-made column 'own'"):
        tp.from_pyblp(results, wider)


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:'rho.*bound")
@pytest.mark.parametrize("case", ["negative", "at zero", "a nest of one"])
def test_an_import_has_pyblps_standard_errors_wherever_rho_is(table, pyblp, case):
    nested = table.assign(nesting_ids=table["kind"].where((table["product_ids"] > 0) | (case != "a nest of one"), 2))
    within = nested["shares"] / nested.groupby(["market_ids", "nesting_ids"])["shares"].transform("sum")
    nested["shares"] *= within ** (0.3 if case == "a nest of one" else -0.2) / 2
    options = {
        "negative": {"rho": 0.1, "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-6})},
        "at zero": {"rho": 0.1},
        "a nest of one": {"rho": [0.2, 0.2, 0.0]},
    }
    results = pyblp.Problem(pyblp.Formulation("1 + prices + x"), nested).solve(**options[case])
    found = tp.from_pyblp(results, nested).to_frame()
    assert (results.rho.min() < 0) == (case == "negative")
    assert_allclose(found["se"][:3], results.beta_se.ravel(), rtol=1e-5)
    assert_allclose(found["se"][3:], results.rho_se.ravel()[:2], rtol=1e-5)


@pytest.mark.heavy
def test_the_settings_of_the_correction_leave_an_imports_standard_errors(table, pyblp):
    results = pyblp.Problem(pyblp.Formulation("1 + prices + x"), table).solve(method="1s")
    assert_allclose(tp.from_pyblp(results, table, gmm=tp.GMM(steps=2)).to_frame()["se"], results.beta_se.ravel())


@pytest.mark.heavy
def test_an_import_keeps_the_given_covariance_of_micro_moments(table, pyblp):
    agents = pd.DataFrame({"market_ids": np.arange(MARKETS).repeat(2), "weights": 0.5, "nodes0": 0.0})
    agents["age"] = [-1.0, 1.0] * MARKETS
    dataset = pyblp.MicroDataset("survey", 400, lambda _, products, people: np.ones((people.size, products.size)))
    part = pyblp.MicroPart("part", dataset, lambda _, products, people: people.demographics * products.X2.T)
    moments = [pyblp.MicroMoment("moment", 0.15, part)]
    formulations = pyblp.Formulation("1 + prices + x"), pyblp.Formulation("0 + x")
    problem = pyblp.Problem(formulations, table, pyblp.Formulation("0 + age"), agents)
    results = problem.solve([[0.0]], [[0.2]], micro_moments=moments, micro_sample_covariances=[[0.03]], method="1s")
    fit = tp.from_pyblp(results, table, micro_moments=moments)
    assert fit.to_frame()["se"]["age:x"] == pytest.approx(results.pi_se[0, 0], rel=1e-4)


@pytest.mark.parametrize("effects", [["product"], ["product", "clustering_ids"]])
def test_clusters_are_saved_as_numbers_unless_the_model_needs_their_names(table, effects, tmp_path):
    data = tp.MarketData.from_long(table.assign(clustering_ids="town" + (table["market_ids"] % 20).astype(str)))
    fit = tp.fit(tp.BLP(data.products, ["prices", "x"], effects=effects), data)
    fit.save(tmp_path / "fit")
    assert ("town" in (tmp_path / "fit" / "fit.json").read_text()) == ("clustering_ids" in effects)
    assert_allclose(
        *(tp.correct(each, tp.Elasticities()).to_frame()["se"] for each in (fit, tp.load(tmp_path / "fit")))
    )


def test_product_dummies_in_an_import_get_advice_that_works(table):
    pyblp = pytest.importorskip("pyblp")
    wider = table.assign(e=np.sin(table["product_ids"]))

    def imported(linear):
        problem = pyblp.Problem(
            (linear, pyblp.Formulation("0 + e")), wider, integration=pyblp.Integration("product", 5)
        )
        results = problem.solve(0.5, method="1s", optimization=pyblp.Optimization("return"))
        return tp.from_pyblp(results, wider, proxies=["e"])

    with pytest.raises(tp.InputError, match=r"absorb='C\(product_ids\)'.*in place of any product dummies"):
        imported(pyblp.Formulation("0 + prices + C(product_ids)"))
    assert imported(pyblp.Formulation("0 + prices", absorb="C(product_ids)")).model.has_product_effects
