"""Intervals where the usual formula does not hold: few clusters, weak divisors and probabilities."""

import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar

import torchproxy as tp
from torchproxy.errors import held_warnings
from torchproxy.estimation import leverage
from torchproxy.estimation.choices import leverage as choice_leverage
from torchproxy.inference.probabilities import projected

LIMITS = ["lower", "upper"]


def choices(sizes, seed=0, slope=-1.0, copies=False):
    """Three products in stores of these sizes. With ``copies``, every store shows the same prices."""
    random = np.random.default_rng(seed)
    count = sum(sizes)
    shown = random.uniform(1, 3, (2, count, 3))
    price, size = shown[:, np.arange(count) % sizes[0]] if copies else shown
    chosen = (slope * price + 0.5 * size + random.gumbel(size=price.shape)).argmax(1)
    row, product = np.divmod(np.arange(3 * count), 3)
    store = np.arange(len(sizes)).repeat(sizes)[row]
    columns = {"price": price.ravel(), "size": size.ravel(), "store": store}
    return pd.DataFrame({"choice_id": row, "product_id": product, "choice": chosen[row] == product} | columns)


def fit_to(table, variables=("price", "size"), **roles):
    data = tp.ChoiceData.from_long(table, **roles)
    return tp.fit(tp.MixedLogit(data.products, list(variables), markets=data.markets), data)


def shares(markets, products=12, seed=0):
    random = np.random.default_rng(seed)
    cost, xi = random.normal(size=(2, markets, products))
    price = 3 + cost + 0.2 * xi
    odds = np.exp(0.3 * xi - price)
    market, product = np.divmod(np.arange(price.size), products)
    columns = {"shares": odds / (1 + odds.sum(1, keepdims=True)), "prices": price, "demand_instruments0": cost}
    return pd.DataFrame({"market_ids": market, "product_ids": product} | {k: v.ravel() for k, v in columns.items()})


def multiple(frame):
    return ((frame["upper"] - frame["lower"]) / 2 / frame["se"]).to_numpy()


@pytest.mark.parametrize(("stores", "role"), [(2, "cluster"), (5, "cluster"), (7, "panel")])
def test_alike_clusters_give_students_t(stores, role):
    fit = fit_to(choices([90] * stores, copies=True), **{role: "store"})
    table = fit.to_frame(0.9)
    result = tp.correct(fit, tp.Parameter("price"))
    assert_allclose(multiple(table), stats.t.ppf(0.95, stores - 1))
    assert_allclose(table["p_value"], 2 * stats.t.sf(table["z"].abs(), stores - 1))
    assert_allclose(multiple(result.to_frame(0.9)), stats.t.ppf(0.95, stores - 1))
    assert "Few clusters" in result.cautions[0]
    assert result.cautions[0] in repr(result)


def test_bias_and_degrees_of_freedom_are_those_of_simulated_sandwiches():
    random = np.random.default_rng(0)
    clusters = np.arange(6).repeat([40, 15, 8, 8, 5, 4])
    design = random.normal(size=(80, 3)) + random.normal(size=(6, 3))[clusters]
    weights = np.linalg.pinv(design)[1]
    own = np.bincount(clusters, weights**2)
    shocks = random.normal(size=(200_000, 6)) * (own.sum() / (own @ own)) ** 0.5
    errors = random.normal(size=(200_000, 80)) + shocks[:, clusters] * weights
    residuals = errors - errors @ design @ np.linalg.pinv(design)
    sandwiches = (((residuals * weights) @ np.eye(6)[clusters]) ** 2).sum(1)

    parts = leverage.by_cluster(torch.tensor(design), torch.tensor(clusters), 6)
    found = leverage.Leverage.of(parts, torch.ones(6).double(), 1.0).of_parameters()
    assert found.shown[1] == pytest.approx(sandwiches.mean() / (errors @ weights).var(), rel=0.02)
    assert found.freedom[1] == pytest.approx(2 * sandwiches.mean() ** 2 / sandwiches.var(), rel=0.03)


@pytest.mark.parametrize("method", ["exact", "regularised"])
@pytest.mark.parametrize("most", [leverage.MOST_NUMBERS, 0])
def test_a_stores_own_effects_get_no_interval_from_clusters_by_store(most, method, monkeypatch):
    monkeypatch.setattr(choice_leverage, "MOST_NUMBERS", most)
    fit = fit_to(choices([120] * 7), market="store", cluster="store")
    table = fit.to_frame()
    assert table["se"].isna().tolist() == table.index.str.startswith("effect").tolist()
    assert table.loc["effect.3.1", LIMITS].tolist() == [-np.inf, np.inf]
    assert "14 of 16 estimates have no standard error" in repr(fit)
    with pytest.raises(tp.IdentificationError, match="finer cluster="):
        tp.correct(fit, tp.Shares(market=0), method=method)
    assert tp.correct(fit, tp.Shares(), method=method).to_frame()["se"].between(0.005, 0.05).all()


def test_a_variable_that_varies_in_one_cluster_gets_no_interval():
    table = choices([150] * 6)
    fit = fit_to(table.assign(size=table["size"].where(table["store"] == 2, 1.0)), cluster="store")
    result = tp.correct(fit, lambda demand: {name: demand.parameter(name) for name in ("price", "size")})
    assert fit.to_frame()["se"].isna().tolist() == [False, True, False, False]
    assert result.to_frame()["se"].isna().tolist() == [False, True]
    assert result.difference("price", "size").to_frame()["upper"].item() == np.inf


def test_a_difference_has_the_interval_of_the_value_written_directly():
    fit = fit_to(choices([300, 100, 60, 40]), cluster="store")
    direct = tp.correct(fit, lambda demand: demand.shares()[:, 0] - demand.shares()[:, 2])
    assert_allclose(tp.correct(fit, tp.Shares()).difference(0, 2).to_frame(), direct.to_frame())


def test_joint_statements_allow_for_few_clusters():
    result = tp.correct(fit_to(choices([90] * 4, copies=True), cluster="store"), tp.SecondChoice())
    bands = result.simultaneous(0.9)
    assert_allclose(multiple(bands), stats.t.ppf(1 - 0.05 / 6, 3))
    first = result.to_frame().set_index(["from_product", "to_product"])["corrected"].idxmax()
    gap = result.difference(first, (first[0], 3 - sum(first))).to_frame().iloc[0]
    level = stats.t.cdf(gap["corrected"] / gap["se"], 3)
    assert len(result.closest_substitutes(level - 1e-3).loc[first[0], "candidates"]) == 1
    assert len(result.closest_substitutes(level + 1e-3).loc[first[0], "candidates"]) == 2


def test_few_markets_are_clusters_too():
    data = tp.MarketData.from_long(shares(4, products=300))
    fit = tp.fit(tp.BLP(data.products, ["1", "prices"], effects=[]), data)
    row = tp.correct(fit, tp.Parameter("prices")).to_frame().iloc[0]
    expected = stats.t.ppf(0.975, 3) * (4 / 3) ** 0.5 * fit.known_covariance.loc["prices", "prices"] ** 0.5
    assert row["upper"] - row["corrected"] == pytest.approx(expected, rel=0.03)
    assert_allclose(fit.to_frame().loc["prices", LIMITS], row[LIMITS], rtol=1e-3)


def test_two_markets_with_product_effects_show_no_error():
    data = tp.MarketData.from_long(shares(2))
    fit = tp.fit(tp.BLP(data.products, ["prices"]), data)
    assert fit.to_frame()["se"].isna().all()
    with pytest.raises(tp.IdentificationError, match="too few clusters"):
        tp.correct(fit, tp.Parameter("prices"))


@pytest.fixture(scope="module")
def weak():
    fit = fit_to(choices([400], slope=-0.35))
    return fit, tp.correct(fit, lambda demand: {"a": demand.parameter("size"), "b": -demand.parameter("price")})


def test_every_way_to_ask_for_a_ratio_gives_fiellers_interval(weak):
    fit, both = weak
    a, b = both.to_frame()["corrected"]
    (aa, ab), (_, bb) = both.covariance().to_numpy() * stats.norm.ppf(0.975) ** 2
    fieller = np.sort(np.roots([b * b - bb, -2 * (a * b - ab), a * a - aa]))
    value = tp.correct(fit, tp.WillingnessToPay("size"))
    for result in (
        value,
        both.ratio("a", "b"),
        both.transform(lambda each: each["a"] * each["b"] ** -1),
        both.transform(lambda each: each["a"] * (1 / each["b"])),
        value.transform(lambda each: 100 * each).transform(lambda each: each / 100),
        tp.correct(fit, lambda demand: demand.coefficient("size") / -demand.coefficient("price")),
        tp.correct(fit, lambda demand: demand.willingness_to_pay("size", "price")),
    ):
        assert_allclose(result.to_frame()[LIMITS].iloc[0], fieller, rtol=1e-4)
    assert "Fieller" in value.cautions[0]


def test_what_divides_by_a_price_coefficient_that_may_be_zero_is_unbounded():
    fit = fit_to(choices([400], slope=-0.1, seed=1))
    assert -1.96 < fit.to_frame().loc["price", "z"] < 0
    for asked in (tp.WillingnessToPay("size"), tp.SurplusChange(tp.Scenario(without=[0]))):
        assert tp.correct(fit, asked).to_frame()[LIMITS].iloc[0].tolist() == [-np.inf, np.inf]
    of_prices = tp.correct(fit, tp.SurplusChange(tp.Scenario(add={"price": 0.1}, products=[0])))
    assert_allclose(multiple(of_prices.to_frame()), stats.norm.ppf(0.975))


def test_a_value_beside_a_ratio_keeps_its_own_interval(weak):
    frame = weak[1].transform(lambda each: {"ratio": each["a"] / each["b"], "sum": each["a"] + each["b"]}).to_frame()
    assert multiple(frame)[1] == pytest.approx(stats.norm.ppf(0.975))
    assert multiple(frame)[0] > 2


@pytest.fixture(scope="module")
def noisy():
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=400, shelf=4)
    return tp.correct(shop.true_fit(), tp.SecondChoice(), recentre=False)


def test_a_probabilitys_interval_stays_within_its_bounds_and_loses_no_valid_value(noisy):
    frame = noisy.to_frame()
    assert (frame["corrected"] - 2 * frame["se"]).min() < 0
    for table in (frame, noisy.simultaneous(), noisy.to_frame(interval="logit")):
        assert table[LIMITS].stack().between(0, 1).all()
        assert (table["lower"] < table["upper"]).all()
    assert_allclose(frame["lower"], (frame["corrected"] - stats.norm.ppf(0.975) * frame["se"]).clip(0))
    assert (frame["upper"] >= (frame["corrected"] + 1.959 * frame["se"]).clip(upper=1)).all()


@pytest.mark.parametrize("weight", [0.0, 0.4, 0.999])
def test_projected_values_minimise_their_criterion_and_sum_to_one(weight):
    start, corrected = np.array([[0.5, 0.3, 0.2, 0.0, 0.1], [0.9, 0.3, -0.2, 0.0, -0.05]])

    def best(old, new):
        def criterion(log):
            return weight * (np.exp(log) - new / old) ** 2 / 2 + (1 - weight) * (np.exp(log) - log)

        return old * np.exp(minimize_scalar(criterion, bounds=(-20, 3), options={"xatol": 1e-9}).x)

    several = np.array([best(*pair) for pair in zip(start[:3], corrected[:3], strict=True)])
    alone = best(0.1, -0.05) / (best(0.1, -0.05) + best(0.9, 1.05))
    found = projected(torch.tensor(start), torch.tensor(corrected), torch.tensor([0, 0, 0, 0, 1]), weight)
    assert_allclose(found, [*several / several.sum(), 0, alone], rtol=1e-5)


def test_results_pickle_together_without_peoples_ids():
    table = choices([30] * 9)
    fit = fit_to(table.assign(email=table["store"].map("person{}@example.org".format)), panel="email")
    results = tp.correct(fit, tp.Shares()), tp.correct(fit, lambda demand: demand.parameter("price"))
    content = pickle.dumps([*results, results[0].ratio(0, 1)])
    first, second, ratio = pickle.loads(content)

    def product(shares, price):
        return shares[0] * price

    assert b"example.org" not in content
    assert first.covariance().equals(results[0].covariance())
    assert np.array_equal(first.influence(), results[0].influence())
    assert ratio.to_frame().equals(results[0].ratio(0, 1).to_frame())
    assert_allclose(first.transform(product, second).to_frame(), results[0].transform(product, results[1]).to_frame())
    assert_allclose(tp.correct(first.fit, first.counterfactual).to_frame(), first.to_frame())
    assert deepcopy(results[0]).influence().index[0] == "person0@example.org"


def test_a_result_for_market_shares_pickles():
    data = tp.MarketData.from_long(shares(30))
    result = tp.correct(tp.fit(tp.BLP(data.products, ["prices"]), data), tp.Surplus())
    back = pickle.loads(pickle.dumps(result))
    assert back.to_frame().equals(result.to_frame())
    assert back.influence().equals(result.influence())


def test_every_result_shows_the_fits_cautions():
    with pytest.warns(tp.TorchproxyWarning, match="Demand rises"):
        fit = fit_to(choices([300], slope=1.0))
    (caution,) = fit.cautions
    for result in (tp.correct(fit, tp.Shares()), tp.correct(fit, tp.Shares()).difference(0, 1)):
        assert result.cautions == (caution,)
        assert caution in repr(result)
        assert "Demand rises" in result._repr_html_()


def test_naive_values_of_a_users_function_pickle(weak):
    values = tp.naive(weak[0], lambda demand: demand.shares()[:, 0])
    assert pickle.loads(pickle.dumps(values)).to_frame().equals(values.to_frame())


def test_a_plot_draws_the_intervals_of_the_table(noisy):
    fit = fit_to(choices([400], slope=-0.1, seed=1))
    bounded = tp.correct(noisy.fit, tp.SecondChoice(["coffee-1"]), recentre=False)
    segments = tp.plot_estimates(bounded).axes[0].collections[0].get_segments()
    unbounded = tp.plot_estimates(tp.correct(fit, tp.WillingnessToPay("size"))).axes[0]
    assert_allclose(np.array(segments)[..., 0], bounded.to_frame()[LIMITS])
    assert unbounded.lines[-1].get_linestyle() == ":"


def test_an_interval_allows_for_integration_that_cannot_be_refined():
    data = tp.ChoiceData.from_long(choices([300]))
    model = tp.MixedLogit(data.products, ["price", "size"], ["size"], integration=tp.Integration(max_nodes=4))
    with held_warnings():
        fit = tp.fit_at(model, data, None, {"price": -1, "size": 0.5, "sd.size": 6, "effect.1": 0, "effect.2": 0})
    with pytest.warns(tp.TorchproxyWarning, match="A finer integration rule changes"):
        result = tp.correct(fit, tp.Parameter("price"), recentre=False)
    row = result.to_frame().iloc[0]
    assert row["upper"] - row["corrected"] == pytest.approx(
        stats.norm.ppf(0.975) * row["se"] + result.integration_error
    )
    assert "A finer integration rule changes" in repr(result)
