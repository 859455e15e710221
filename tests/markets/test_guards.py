"""Instruments, surveys, sizes and costs: where market shares could give a wrong answer in silence."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.data import grids
from torchproxy.estimation.markets.instruments import expected_values


def logit_markets(markets=60, products=8, instruments=3, strength=0.3, slope=-1.0, seed=0):
    random = np.random.default_rng(seed)
    costs, xi = random.normal(size=(markets, products, instruments)), random.normal(0, 0.4, (markets, products))
    price = 4 + strength * costs.sum(2) + 0.6 * xi + random.normal(0, 0.3, xi.shape)
    odds = np.exp(1 + xi + slope * price - 4 * (1 + slope))
    table = pd.DataFrame(costs.reshape(-1, instruments)).add_prefix("demand_instruments")
    table = table.assign(market_ids=np.arange(markets).repeat(products), product_ids=np.tile(range(products), markets))
    return table.assign(prices=price.ravel(), shares=(odds / (1 + odds.sum(1, keepdims=True))).ravel())


def logit(table, **options):
    data = tp.MarketData.from_long(table)
    return tp.fit(tp.BLP(data.products, ["prices"]), data, **options)


def within(table, columns):
    return (table[columns] - table.groupby("product_ids")[columns].transform("mean")).to_numpy()


def test_a_products_expected_price_comes_from_its_other_markets():
    table = logit_markets()
    data = tp.MarketData.from_long(table)
    batch = data.batch(tp.BLP(data.products, ["prices"]))
    found = expected_values(batch.variables[:, :-1], batch.instruments, batch, ["product"], "product")
    own = table[table["product_ids"] == 2]
    z, price = within(own, list(data.instruments)), within(own, "prices")
    assert found[0, 2, 0] == pytest.approx(own["prices"].mean() + z[0] @ np.linalg.lstsq(z[1:], price[1:])[0])


@pytest.mark.parametrize("how", ["auto", "product"])
def test_the_correction_does_not_pull_a_right_price_coefficient_toward_least_squares(how):
    fit = logit(logit_markets(60, 120, 5, 0.09), gmm=tp.GMM(expected_prices=how))
    row = tp.correct(fit, tp.Parameter("prices")).to_frame().iloc[0]
    assert row["lower"] < -1 < row["upper"] and row["se"] < 0.1


def test_the_first_stage_and_hansens_test_are_the_textbooks():
    table = logit_markets()
    fit = logit(table)
    z, price = within(table, list(fit.data.instruments)), within(table, "prices")

    def variance(residual):
        sums = pd.DataFrame(z * residual[:, None]).groupby(table["market_ids"]).sum().to_numpy()
        return sums.T @ sums

    fitted = z @ np.linalg.lstsq(z, price)[0]
    effective = fitted @ fitted / np.trace(np.linalg.solve(z.T @ z, variance(price - fitted)))
    assert fit.first_stage == {"prices": pytest.approx(effective)}
    xi = fit.mean_utilities["xi"].to_numpy()
    weights, slope, moments = np.linalg.inv(variance(xi)), z.T @ price, z.T @ xi
    least = moments @ weights @ moments - (slope @ weights @ moments) ** 2 / (slope @ weights @ slope)
    assert (fit.overidentification.statistic, fit.overidentification.freedom) == (pytest.approx(least, rel=0.01), 2)
    assert "First-stage F: prices" in repr(fit) and "Overidentification: J(2)" in repr(fit)
    invalid = table.assign(demand_instruments0=table["demand_instruments0"] + 2 * xi)
    assert logit(invalid).overidentification.p_value < 1e-4
    assert logit(logit_markets(instruments=1)).overidentification is None


def test_weak_instruments_get_a_warning_and_no_intervals():
    with pytest.warns(tp.TorchproxyWarning, match=r"instruments are weak: the first-stage F is \d\.\d for 'prices'"):
        fit = logit(logit_markets(instruments=10, strength=0.01))
    with pytest.raises(tp.IdentificationError, match="instruments are weak"):
        tp.correct(fit, tp.Parameter("prices"))
    assert "instruments are weak" in repr(tp.naive(fit, tp.Parameter("prices")))


def test_a_model_without_a_constant_is_refused():
    data = tp.MarketData.from_long(logit_markets().eval("demand_instruments0 = demand_instruments0 + 3"))
    with pytest.raises(tp.InputError, match="no constant"):
        tp.fit(tp.BLP(data.products, ["prices"], effects=[], endogenous=[]), data)
    for variables, effects in ((["1", "prices"], []), (["prices", "C(product)"], []), (["prices"], ["market"])):
        assert not tp.fit(tp.BLP(data.products, variables, effects=effects), data).cautions


def test_negative_costs_get_a_warning():
    fit = logit(logit_markets(200, strength=0.5, slope=-0.2).eval("shares = shares / 2"))
    with pytest.warns(tp.TorchproxyWarning, match="marginal costs are negative"):
        assert tp.naive(fit, tp.Markups()).to_frame()["naive"].min() > 1


@pytest.mark.filterwarnings("ignore:Some products' implied marginal costs")
def test_a_saving_in_costs_never_raises_prices():
    fit = logit(logit_markets(200, strength=0.5, slope=-0.2).eval("shares = shares / 2"))
    assert tp.naive(fit, tp.EquilibriumPrices(cost_factor=0.5, change=True)).to_frame()["naive"].max() < 1e-9


def test_a_survey_of_buyers_is_noticed_and_can_be_declared():
    random, income = np.random.default_rng(0), np.array([-1.5, -0.5, 0.5, 1.5])
    table = logit_markets(100, 4).assign(x=random.uniform(0, 2, 400))
    mean = (2 - table["prices"]).to_numpy().reshape(100, 1, 4) + random.normal(0, 0.1, (100, 1, 4))
    odds = np.exp(mean + 0.3 * income[:, None] * table["x"].to_numpy().reshape(100, 1, 4))
    chance = odds / (1 + odds.sum(2, keepdims=True))
    agents = pd.DataFrame({"market_ids": np.arange(100).repeat(4), "weights": 0.25, "income": np.tile(income, 100)})
    data = tp.MarketData.from_long(table.assign(shares=chance.mean(1).ravel()), agents=agents)
    who = random.integers(4, size=30_000)
    chosen = (random.random((len(who), 1)) > chance[0, who].cumsum(1)).sum(1)
    survey = pd.DataFrame({"market_ids": 0, "product_ids": np.array([0, 1, 2, 3, "outside"], object)[chosen]})
    survey, moments = survey.assign(income=income[who]), [("income", "x")]
    with pytest.raises(tp.InputError, match=r"100% bought something.*covers='buyers'"):
        data.with_micro(survey[chosen < 4], moments)
    with pytest.raises(tp.InputError, match="covers buyers, but"):
        data.with_micro(survey, moments, covers="buyers")
    model = tp.BLP(data.products, ["prices", "x"], interactions=moments)
    fit = tp.fit(model, data.with_micro(survey[chosen < 4], moments, covers="buyers"))
    row = fit.to_frame().loc["income:x"]
    assert abs(row["estimate"] - 0.3) < 3 * row["se"] < 0.12


def test_sizes_weight_the_markets_and_are_saved(tmp_path):
    table = logit_markets().eval("people = 1 + market_ids ** 2")
    data = tp.MarketData.from_long(table, size="people")
    tp.fit(tp.BLP(data.products, ["prices"]), data).save(tmp_path / "fit")
    found = tp.correct(tp.load(tmp_path / "fit"), tp.Shares()).to_frame()["corrected"]
    units = (table["shares"] * table["people"]).groupby(table["product_ids"]).sum()
    assert_allclose(found[:8], units / data.sizes().sum())
    with pytest.raises(tp.InputError, match="'prices' is not one positive number in market"):
        tp.MarketData.from_long(table, size="prices")


@pytest.fixture(scope="module")
def scanner():
    """More products than markets, each with half of them."""
    random, shape = np.random.default_rng(0), (30, 44)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    attribute, xi, offered = random.normal(size=44), random.normal(0, 0.2, shape), random.random(shape) < 0.5
    cost = random.normal(size=shape) + np.outer(random.normal(size=30), attribute)
    price = 9 + 0.4 * cost + 0.6 * xi
    odds = np.exp((5 + xi - price)[..., None] + attribute[:, None] * nodes) * offered[..., None]
    shares = odds / (1 + odds.sum(1, keepdims=True)) @ weights / weights.sum()
    market, product = offered.nonzero()
    table = pd.DataFrame(
        {"market_ids": market, "product_ids": product, "prices": price[offered], "firm_ids": product % 4}
    )
    rivals = np.outer((offered * (1 - 0.4 * cost)) @ attribute, attribute)
    table = table.assign(shares=shares[offered], demand_instruments0=cost[offered], demand_instruments1=rivals[offered])
    return tp.MarketData.from_long(table), pd.DataFrame({"e": attribute}), random.normal(0, 0.3, (44, 1))


def test_more_loadings_than_markets_are_tuned_and_corrected(scanner):
    data, attribute, noise = scanner
    model, asked = tp.BLP(data.products, ["prices"], rank=1), tp.EquilibriumPrices(merge=[0, 1], change=True)
    truth = tp.naive(tp.fit_at(model, data, attribute, {"sd.e": 1.0, "prices": -1.0}), asked).to_frame()["naive"]
    fit = tp.finetune(model, data, None, attribute + noise, tp.Tuning(starts=1))
    found = tp.correct(fit, asked).to_frame()
    assert ((found["lower"] < truth) & (truth < found["upper"])).mean() > 0.8
    assert tp.lm1(fit).dim == 45 and tp.lm1(fit).passed


def test_working_on_each_markets_own_products_changes_nothing(scanner, monkeypatch):
    data, attribute, _ = scanner
    model, found = tp.BLP(data.products, ["prices"], rank=1), []
    for narrow in (0, 1):
        monkeypatch.setattr(grids, "_NARROW", narrow)
        fit = tp.fit(model, data, attribute, starts=1)
        found.append(
            torch.tensor(tp.correct(fit, tp.EquilibriumPrices(merge=[0, 1])).to_frame()[["corrected", "se"]].to_numpy())
        )
    assert_allclose(*found, rtol=1e-6)


def test_effects_with_two_rows_each_do_not_halve_the_variance():
    """Clusters that hold those effects need no adjustment, so they show the right variance."""
    table = logit_markets(600).eval("fortnight = market_ids // 2")
    found = []
    for cluster in (None, "fortnight"):
        data = tp.MarketData.from_long(table, cluster=cluster)
        fit = tp.fit(tp.BLP(data.products, ["prices"], effects=["product:fortnight"]), data)
        found.append([fit.to_frame().loc["prices", "se"], tp.correct(fit, tp.Parameter("prices")).to_frame()["se"][0]])
    assert_allclose(*found, rtol=0.03)


def test_an_encoder_is_trained_on_what_market_shares_reveal(scanner):
    data, attribute, noise = scanner
    inputs = pd.DataFrame(np.c_[3 * (attribute + noise), noise, np.random.default_rng(1).normal(size=44)])
    encoder = torch.nn.Linear(3, 3, dtype=torch.float64)
    encoder.load_state_dict({"weight": torch.eye(3), "bias": torch.zeros(3)})
    tuning = tp.Tuning("full", encoder_learning_rate=0.02, product_batch_size=8)
    fit = tp.finetune(tp.BLP(data.products, ["prices"], rank=1), data, encoder, inputs, tuning)
    assert fit.tuning.by_rule
    assert len(fit.tuning.encoder.held_out) == 10
    assert np.allclose(tp.embed(fit, inputs), fit.proxies)
