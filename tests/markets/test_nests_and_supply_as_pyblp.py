"""Nests, supply, ownership and second choices, against PyBLP 1.3 on the cereal and automobile data."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.markets.test_pyblp import AT_START, F, rows_of

CHARACTERISTICS = ["1", "hpwt", "air", "mpd", "space"]
COSTS = ["1", "log(hpwt)", "air", "log(mpg)", "log(space)", "trend"]
SIGMA = [3.612, 0, 4.628, 1.818, 1.050, 2.056]
NO_CONSTANT = {"variables": ["1", "prices"], "effects": [], "fixed": {"1": 0}, "endogenous": ["1", "prices"]}
ROBUST = tp.GMM(covariance="robust")

pytestmark = [
    pytest.mark.heavy,
    pytest.mark.filterwarnings(
        "ignore:The agents' weights sum",
        "ignore:Integration weights",
        "ignore:The instruments are weak",
        "ignore:Some products' implied marginal",
    ),
]


@pytest.fixture(scope="module")
def cereal():
    products = tp.datasets.load_cereal().products
    size = products.groupby(["market_ids", "mushy"])["shares"].transform("size")
    return products.assign(nesting_ids=products["mushy"], demand_instruments20=size)


def value(fit, asked, row=0):
    return tp.naive(fit, asked).to_frame()["naive"].iloc[row]


@pytest.mark.parametrize(
    ("steps", "expected", "objective"),
    [
        (1, [[-6.904403, 0.493166], [0.953721, 0.019678]], 296.843985),
        (2, [[-7.838283, 0.481546], [0.891543, 0.019133]], 690.259651),
    ],
)
def test_the_nested_logit(cereal, steps, expected, objective):
    data = tp.MarketData.from_long(cereal)
    fit = tp.fit(
        tp.BLP(data.products, **NO_CONSTANT, nests="nesting_ids"), data, gmm=tp.GMM(steps, covariance="robust")
    )
    assert_allclose(fit.to_frame().loc[["prices", "rho"], ["estimate", "se"]], expected, atol=2e-6)
    assert fit.objective == pytest.approx(objective, abs=1e-4)
    if steps == 1:
        here, one, two = {"market": "C01Q1"}, ["F1B04"], ["F1B04", "F1B06"]
        assert value(fit, tp.Elasticities(products=two, **here)) == pytest.approx(-9.822582, abs=1e-4)
        assert value(fit, tp.Elasticities(products=two, **here), 1) == pytest.approx(0.928620, abs=1e-5)
        assert value(fit, tp.Markups(products=one, **here)) == pytest.approx(0.157220, abs=1e-6)
        assert value(fit, tp.EquilibriumPrices(merge=[1, 2], products=one, **here)) == pytest.approx(0.081073, abs=1e-6)
        assert value(fit, tp.SecondChoice(one, **here), -1) == pytest.approx(0.026887, abs=1e-6)
        assert value(fit, tp.Surplus(**here)) == pytest.approx(0.085218, abs=1e-6)


def test_nests_with_a_random_coefficient(cereal):
    data = tp.MarketData.from_long(cereal)
    model = tp.BLP(data.products, random=["prices"], **NO_CONSTANT, nests="mushy", integration=tp.Integration(order=5))
    fit = tp.fit(model, data, start={"sd.prices": 4, "rho": 0.8}, gmm=ROBUST)
    expected = [[-21.971594, 1.459487], [0.450549, 0.053549], [19.177220, 1.488794]]
    assert_allclose(fit.to_frame().loc[["prices", "rho", "sd.prices"], ["estimate", "se"]], expected, rtol=2e-5)
    assert fit.objective == pytest.approx(192.248336, abs=1e-5)
    found = tp.naive(fit, tp.Elasticities(products=["F1B04", "F1B06"], market="C01Q1")).to_frame()["naive"]
    assert_allclose(found[:2], [-2.767570, 0.168604], atol=2e-5)


def test_a_rho_at_its_upper_bound_is_named(cereal):
    data = tp.MarketData.from_long(cereal.drop(columns="demand_instruments20"))
    with pytest.warns(tp.TorchproxyWarning, match="'rho' is at or past its upper bound"):
        fit = tp.fit(tp.BLP(data.products, nests="mushy"), data, gmm=ROBUST)
    held = tp.fit(tp.BLP(data.products, nests="mushy", fixed={"rho": 0.99}), data, gmm=ROBUST)
    assert fit.converged
    assert fit.parameters["rho"] == pytest.approx(0.99)
    assert np.isnan(fit.to_frame().loc["rho", "se"])
    assert_allclose(fit.to_frame().loc["prices"], held.to_frame().loc["prices"], rtol=1e-6)


def test_an_ownership_matrix_from_the_data_or_in_the_question(cereal):
    products = cereal.drop(columns=["nesting_ids", "demand_instruments20"]).sample(frac=1, random_state=0)
    weights = pyblp.build_ownership(products, lambda one, other: 1 if one == other else 0.5)
    owned = products.assign(**{f"ownership{index}": column for index, column in enumerate(weights.T)})
    plain, fit = (tp.fit(tp.BLP(data.products), data) for data in map(tp.MarketData.from_long, (products, owned)))
    firms = products.groupby("product_ids")["firm_ids"].first()
    matrix = pd.DataFrame(np.where(firms.to_numpy()[:, None] == firms.to_numpy(), 1, 0.5), firms.index, firms.index)
    for own, given, expected in ((plain, None, 0.332761), (fit, None, 0.415156), (plain, matrix[::-1], 0.415156)):
        assert tp.naive(own, tp.Markups(owners=given)).to_frame()["naive"].mean() == pytest.approx(expected, abs=1e-6)


def test_second_choice_moments(cereal):
    products = cereal.drop(columns=["nesting_ids", "demand_instruments20"])
    formulations = F("0 + prices", absorb="C(product_ids)"), F("0 + mushy")
    problem = pyblp.Problem(formulations, products, integration=pyblp.Integration("product", 7))

    def mushy(rows, agents, first):
        flags = np.append(0, rows.X2[:, 0])
        return np.broadcast_to(flags[1:, None] if first else flags, (len(agents), len(rows), len(flags))).copy()

    survey = pyblp.MicroDataset("mushy buyers", 2000, lambda _, rows, agents: mushy(rows, agents, True))
    part = pyblp.MicroPart("mushy second", survey, lambda _, rows, agents: mushy(rows, agents, False))
    moments = [pyblp.MicroMoment("mushy second", 0.35, part)]
    results = problem.solve(1.0, micro_moments=moments, **AT_START)
    imported = tp.from_pyblp(results, products, ["mushy"], micro_moments=moments)
    assert imported.objective == pytest.approx(results.objective.item(), rel=1e-8)
    assert_allclose(imported.to_frame()["se"], [results.beta_se.item(), results.sigma_se.item()], rtol=1e-6)
    gmm = tp.GMM(covariance="robust", initial_weights="updated")
    fit = tp.fit(imported.model, imported.data, imported.proxies, start={"sd.mushy": 1.0}, gmm=gmm)
    assert_allclose(fit.parameters, [-30.320241, 1.510129], atol=2e-6)
    assert fit.objective == pytest.approx(211.490277, abs=1e-5)
    mushy_ones = list(fit.proxies.query("mushy == 1").index)
    assert_allclose(fit.to_frame()["se"], [1.040874, 0.062714], rtol=0.1)  # PyBLP's take the survey's variance again.
    flows = tp.naive(fit, tp.SecondChoice(mushy_ones, aggregate=True)).to_frame()
    by_first = flows[flows["to_product"].isin(mushy_ones)].groupby("from_product")["naive"].sum()
    sizes = products.groupby("product_ids")["shares"].sum()[mushy_ones]
    assert np.average(by_first[mushy_ones], weights=sizes) == pytest.approx(0.338829, abs=1e-6)


@pytest.fixture(scope="module")
def cars():
    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)


def cars_model(data):
    terms = {"attributes": ["prices"], "interactions": [("I(1 / income)", "prices")], "effects": []}
    return tp.BLP(
        data.products, CHARACTERISTICS, CHARACTERISTICS, costs=COSTS, log_costs=True, cost_floor=0.001, **terms
    )


def cars_start():
    return {f"sd.{name}": own for name, own in zip(CHARACTERISTICS, filter(None, SIGMA), strict=True)} | {
        "I(1 / income):prices": -43.501
    }


def test_the_automobiles_at_the_start(cars):
    data = tp.MarketData.from_long(cars[0], product=None, agents=cars[1])
    fit = tp.fit_at(cars_model(data), data, None, cars_start(), gmm=tp.GMM(initial_weights="unscaled"))
    assert fit.objective == pytest.approx(833.827019, abs=1e-5)
    assert_allclose(fit.parameters[CHARACTERISTICS], [-6.122336, 3.292861, 0.730955, -0.245623, 3.613852], atol=1e-6)
    assert_allclose(fit.parameters[-6:], [2.310453, 0.492396, 0.616080, -0.339375, -0.000720, 0.014505], atol=1e-6)
    assert (1 - fit.mean_utilities["cost"] / data.to_frame(["prices"])["prices"]).mean() == pytest.approx(
        0.319376, abs=1e-6
    )


def test_the_automobiles_solved(cars):
    data = tp.MarketData.from_long(cars[0], product=None, agents=cars[1])
    fit = tp.fit(cars_model(data), data, start=cars_start(), gmm=tp.GMM(steps=2, initial_weights="updated"))
    expected = [(-7.2835, 2.8070), (3.4602, 1.4152), (-0.9989, 2.1006), (0.4207, 0.2500), (4.1775, 0.6582)]
    expected += [(-44.8430, 9.2171), (2.0254, 6.0659), (6.1004, 2.2006), (3.9555, 2.1098), (0.2535, 0.5488)]
    expected += [(1.9085, 1.1081), (2.7603, 0.1156), (0.8970, 0.0722), (0.4228, 0.0866), (-0.5249, 0.0726)]
    expected += [(-0.2607, 0.2101), (0.0266, 0.0031)]
    assert fit.converged
    assert fit.objective == pytest.approx(497.335661, abs=1e-3)
    assert_allclose(fit.to_frame()[["estimate", "se"]], expected, atol=5e-4)
    assert (1 - fit.mean_utilities["cost"] / data.to_frame(["prices"])["prices"]).mean() == pytest.approx(
        0.316496, abs=1e-5
    )


def test_the_automobiles_are_imported(cars):
    formulations = F(" + ".join(CHARACTERISTICS)), F("1 + prices + hpwt + air + mpd + space"), F(" + ".join(COSTS))
    problem = pyblp.Problem(formulations, cars[0], F("0 + I(1 / income)"), cars[1], costs_type="log")
    pi = np.c_[[0, -43.501, 0, 0, 0, 0]]
    results = problem.solve(np.diag(SIGMA), pi, costs_bounds=(0.001, None), se_type="clustered", **AT_START)
    fit = tp.from_pyblp(results, cars[0])
    assert fit.objective == pytest.approx(results.objective.item(), rel=1e-8)
    assert_allclose(fit.to_frame()["se"][-6:], results.gamma_se.ravel(), rtol=1e-6)
    assert_allclose(fit.mean_utilities["cost"].loc[rows_of(cars[0])], results.compute_costs().ravel(), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:The implied marginal cost")
@pytest.mark.parametrize("se_type", ["robust", "unadjusted"])
@pytest.mark.parametrize("rho", [0.4, [0.3, 0.0, 0.6]])
def test_nests_supply_and_ownership_are_imported_together(cereal, rho, se_type):
    """The nests and the assortment change between markets, and the ownership matrix is not symmetric."""
    random = np.random.default_rng(0)
    products = cereal[cereal["market_ids"] < "C15"].sample(frac=0.6, random_state=0).reset_index(drop=True)
    products = products.drop(columns="demand_instruments20")
    products["nesting_ids"] = random.integers(3, size=len(products))
    products["supply_instruments0"], products["w"] = random.normal(size=(2, len(products)))
    weights = pyblp.build_ownership(products, lambda one, other: 1 if one == other else 0.2 * (one < other))
    products = products.assign(**{f"ownership{index}": column for index, column in enumerate(weights.T)})
    formulations = F("0 + prices", absorb="C(product_ids)"), F("0 + mushy"), F("0 + w", absorb="C(firm_ids)")
    problem = pyblp.Problem(formulations, products, integration=pyblp.Integration("product", 3))
    settings = {"optimization": pyblp.Optimization("return"), "se_type": se_type, "W_type": se_type}
    results = problem.solve(0.5, rho=rho, beta=-25, **settings)
    fit = tp.from_pyblp(results, products, ["mushy"])
    errors = [results.beta_se, results.sigma_se, results.rho_se[np.isfinite(results.rho_se)], results.gamma_se]
    assert fit.objective == pytest.approx(results.objective.item(), rel=1e-8)
    assert_allclose(fit.to_frame()["se"], np.concatenate(errors, axis=None), rtol=1e-6)
    market = products["market_ids"][0]
    own = products[products["market_ids"] == market]
    merging = own["firm_ids"].isin([1, 2]).to_numpy()
    after = np.where(merging[:, None] & merging, 1, weights[own.index, : len(own)])
    expected = results.compute_prices(ownership=after, costs=results.compute_costs(market_id=market), market_id=market)
    asked = tp.EquilibriumPrices(merge=[1, 2], market=market)
    assert_allclose(
        tp.naive(fit, asked).to_frame().set_index("product")["naive"][own["product_ids"]], expected.ravel(), rtol=1e-7
    )
