"""Parity with PyBLP on its own data, and importing its results."""

import numpy as np
import pandas as pd
import pyblp
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.estimation.markets.gmm import GeneralisedMoments

pytestmark = pytest.mark.heavy

pyblp.options.verbose = False
F = pyblp.Formulation
AT_START = {"optimization": pyblp.Optimization("return"), "method": "1s"}
NEVO_SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
NEVO_PI = np.array(
    [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
)


def nevo_problem(products):
    formulations = F("0 + prices", absorb="C(product_ids)"), F("1 + prices + sugar + mushy")
    return pyblp.Problem(
        formulations, products, F("0 + income + income_squared + age + child"), tp.datasets.load_cereal().agents
    )


@pytest.fixture(scope="module")
def nevo():
    products = tp.datasets.load_cereal().products
    results = nevo_problem(products).solve(NEVO_SIGMA, NEVO_PI, **AT_START)
    return products, results, tp.from_pyblp(results, products, proxies=["mushy"])


@pytest.fixture(scope="module")
def cars():
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    formulations = F("1 + prices + hpwt + air + mpd + space"), F("1 + prices + hpwt")
    problem = pyblp.Problem(formulations, products, integration=pyblp.Integration("halton", 50, {"seed": 0}))
    results = problem.solve(np.array([[1.0, 0, 0], [0.005, 0.02, 0], [0, 0, 1.5]]), **AT_START)
    return products, results, tp.from_pyblp(results, products)


@pytest.fixture(params=["nevo", "cars"])
def case(request):
    return request.getfixturevalue(request.param)


def rows_of(products):
    slots = products["product_ids"] if "product_ids" in products else products.groupby("market_ids").cumcount()
    return pd.MultiIndex.from_arrays([products["market_ids"], slots])


def test_mean_utilities_their_jacobian_and_the_objective(case):
    products, results, fit = case
    own = fit.mean_utilities.loc[rows_of(products)]
    assert_allclose(own[["delta", "xi"]], np.hstack([results.delta, results.xi]), atol=1e-9)
    assert fit.objective == pytest.approx(results.objective.item(), rel=1e-9)
    problem = GeneralisedMoments(fit.model, fit.data, fit.proxies, tp.GMM())
    slopes = problem._objective(problem.position(), 2).point(problem.position(), False).detail.delta_slopes
    slopes = pd.DataFrame(slopes[problem.batch.offered], fit.mean_utilities.index, problem.other_names)
    for label, expected in zip(results.theta_labels, results.xi_by_theta_jacobian.T, strict=True):
        a, b = label.split(" x ")
        (name,) = {f"chol.{a}.{b}", f"{b}:{a}", f"sd.{a}" * (a == b)} & set(slopes.columns)
        assert_allclose(slopes.loc[rows_of(products), name], expected, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Some products' implied marginal costs")
def test_elasticities_diversion_surplus_markups_and_merger_prices(case):
    products, results, fit = case
    market = products["market_ids"].iloc[0]
    here = (products["market_ids"] == market).to_numpy()
    ids, few = list(rows_of(products)[here].get_level_values(1)), slice(0, 8)

    def naive(counterfactual, index=None):
        frame = tp.naive(fit, counterfactual).to_frame()
        return frame["naive"] if index is None else frame.set_index(index)["naive"]

    elasticities = naive(tp.Elasticities("prices", ids[few], market=market), ["product", "with_respect_to"]).unstack()
    assert_allclose(
        elasticities.loc[ids[few], ids[few]], results.compute_elasticities(market_id=market)[few, few], atol=1e-8
    )
    for own, theirs in (
        (tp.PriceDiversion("prices", ids[:1], market=market), results.compute_diversion_ratios),
        (tp.SecondChoice(ids[:1], market=market), results.compute_long_run_diversion_ratios),
    ):
        assert_allclose(naive(own, "to_product").loc[["outside", *ids[1:]]], theirs(market_id=market)[0], atol=1e-8)
    assert naive(tp.Surplus("prices")).item() == pytest.approx(results.compute_consumer_surpluses().mean(), rel=1e-9)
    markups = naive(tp.Markups(products=ids[few], market=market), "product")
    assert_allclose(markups.loc[ids[few]], results.compute_markups(market_id=market)[few, 0], atol=1e-8)
    first, second = products["firm_ids"][here].unique()[:2]
    merged = results.compute_prices(firm_ids=products["firm_ids"][here].replace(second, first), market_id=market)
    prices = naive(tp.EquilibriumPrices(merge=[first, second], products=ids[few], market=market), "product")
    assert_allclose(prices.loc[ids[few]], merged[few, 0], atol=1e-8)


def test_an_import_with_a_few_random_agents_does_not_take_their_noise_for_information(nevo):
    products, results, _ = nevo
    asked = tp.Diversion(["F1B04"], ["F1B06"])
    given, accurate = (
        tp.correct(tp.from_pyblp(results, products, gmm=gmm), asked, recentre=False).to_frame().iloc[0]
        for gmm in (tp.GMM(correction_nodes="given"), None)
    )
    assert accurate["naive"] == pytest.approx(given["naive"])
    assert accurate["se"] > 3 * given["se"]


def test_our_fit_of_nevos_full_specification(nevo):
    imported = nevo[2]
    fit = tp.fit(imported.model, imported.data, imported.proxies)
    assert fit.converged and fit.objective == pytest.approx(4.5615, abs=5e-5)
    assert fit.parameters["prices"] == pytest.approx(-62.730, abs=2e-3)


@pytest.mark.parametrize("absorb", [None, "C(market_ids)", "C(product_ids) + C(market_ids)"])
def test_two_step_estimates_and_clustered_errors_in_an_unbalanced_panel(absorb):
    drawn = tp.datasets.simulate_markets(60)
    products = drawn.products.assign(clustering_ids=drawn.products["market_ids"])
    linear = F("0 + prices" + " + e1" * ("product" not in (absorb or "")) + " + 1" * (not absorb), absorb)
    problem = pyblp.Problem((linear, F("0 + e1")), products, F("0 + income"), drawn.agents)
    options = {
        "W_type": "clustered",
        "se_type": "clustered",
        "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-5}),
    }
    results = problem.solve(1.0, 0.5, **options)
    imported = tp.from_pyblp(results, products, ["e1"])
    fit = tp.fit(imported.model, imported.data, imported.proxies, gmm=tp.GMM(steps=2))
    table = fit.to_frame().loc[["sd.e1", "income:e1", *results.beta_labels]]
    # PyBLP centres the moments of rows and we those of markets, which differs slightly when markets differ in size.
    assert ((table["estimate"].abs() - np.abs(results.parameters.ravel())).abs() < 0.005 * table["se"]).all()
    assert_allclose(table["se"], np.sqrt(results.parameter_covariances.diagonal() / len(products)), rtol=2e-3)
    assert fit.objective == pytest.approx(results.objective.item(), rel=0.01)
    assert np.isfinite(tp.correct(imported, tp.Diversion(["a"], ["b"])).to_frame()).all(axis=None)


@pytest.mark.parametrize("version", ["local", "quadratic"])
def test_differentiation_instruments(cars, version):
    products, _, fit = cars
    expected = pyblp.build_differentiation_instruments(F("0 + hpwt"), products, version=version)
    assert_allclose(tp.differentiation_instruments(fit.data, ["hpwt"], version).loc[rows_of(products)], expected)


@pytest.fixture(scope="module")
def small():
    drawn = tp.datasets.simulate_markets(80)
    formulations = F("0 + prices", absorb="C(product_ids)"), F("0 + e1")
    return drawn, formulations, pyblp.Problem(formulations, drawn.products, F("0 + income"), drawn.agents)


def test_micro_moments_are_imported_with_pyblps_covariance_and_jacobian(small):
    drawn, _, problem = small
    buyers = pyblp.MicroDataset("buyers", 2000, lambda t, p, a: np.ones((a.size, p.size)), market_ids=[0, 1, 2])
    parts = [
        pyblp.MicroPart("income x e1", buyers, lambda t, p, a: a.demographics * p.X2.T),
        pyblp.MicroPart("squared e1", buyers, lambda t, p, a: np.ones((a.size, 1)) * p.X2.T**2),
    ]
    ratio = pyblp.MicroMoment("ratio", 0.5, parts, lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2])
    moments = [pyblp.MicroMoment("mean", 0.3, parts[0]), ratio]
    results = problem.solve(1.0, 0.6, micro_moments=moments, **AT_START)
    fit = tp.from_pyblp(results, drawn.products, ["e1"], micro_moments=moments)
    own = GeneralisedMoments(fit.model, fit.data, fit.proxies, tp.GMM())
    found, root = (
        own._objective(own.position(), 2).point(own.position(), False).detail,
        torch.linalg.cholesky(own.batch.micro.covariance),
    )
    assert_allclose(own.batch.micro.covariance, results.micro_covariances, rtol=1e-7)
    assert_allclose(root @ found.residual[-2:], -results.micro.ravel(), rtol=1e-7)
    assert_allclose((root @ found.slopes[-2:, 1:]).flip(1), -results.micro_by_theta_jacobian, rtol=1e-6)
    assert tp.lm1(fit).dim == 11
    with pytest.raises(tp.InputError, match="micro_moments="):
        tp.from_pyblp(results, drawn.products, ["e1"])


@pytest.mark.parametrize(
    ("building", "columns", "solving", "message"),
    [
        ({"epsilon_scale": 0.5}, {}, {}, "epsilon_scale"),
        ({"rc_types": ["log"]}, {}, {}, "lognormal coefficient \\(rc_types\\) on 'e1'"),
    ],
)
def test_what_cannot_be_imported_is_named(small, building, columns, solving, message):
    drawn, formulations, _ = small
    products = drawn.products.assign(**columns)
    results = pyblp.Problem(formulations, products, F("0 + income"), drawn.agents, **building).solve(
        0.3, 0.1, **solving, **AT_START, iteration=pyblp.Iteration("return")
    )
    with pytest.raises(tp.InputError, match=message):
        tp.from_pyblp(results, products, ["e1"])


def test_a_ceiling_on_costs_other_data_and_a_bad_proxy_are_refused(nevo, small):
    products, results, _ = nevo
    for data, proxies, message in (
        (products.iloc[::-1], ["mushy"], "not what the problem was built from"),
        (products, ["mushi"], "Did you mean 'mushy'"),
        (products, ["prices"], "'prices' differs between markets"),
    ):
        with pytest.raises(tp.InputError, match=message):
            tp.from_pyblp(results, data, proxies)
    drawn, formulations, _ = small
    products = drawn.products.assign(supply_instruments0=drawn.products["demand_instruments2"])
    supply = pyblp.Problem((*formulations, F("1 + e1")), products, F("0 + income"), drawn.agents).solve(
        1.0, 0.5, beta=-1, costs_bounds=(None, 9), **AT_START
    )
    with pytest.raises(tp.InputError, match="an upper bound on costs"):
        tp.from_pyblp(supply, products, ["e1"])
