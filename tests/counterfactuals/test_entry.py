import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate

VALUES = {"price": -1.0, "sd.price": 0.3, "sd.p": 0.9, "sd.q": 0.6, "income:p": 0.3, "income:q": -0.2}
VALUES |= {f"effect.{product}": 1.5 for product in PRODUCTS}


def at(table):
    data = tp.ChoiceData.from_long(table, outside_option=True)
    model = tp.MixedLogit(
        data.products, ["price"], ["price"], 2, demographics=["income"], integration=tp.Integration(order=7)
    )
    return tp.fit_at(
        model,
        data,
        PROXIES,
        {name: value for name, value in VALUES.items() if name != "effect.g" or "g" in data.products},
    )


@pytest.fixture(scope="module")
def fits():
    table = simulate(200, outside=True, ragged=False)
    table.loc[table["product_id"] == "g", "price"] = 2.5
    return at(table), at(table[table["product_id"] != "g"])


def test_entry_is_removal_run_backwards(fits):
    with_g, without_g = fits
    expected = tp.correct(with_g, tp.SecondChoice(["g"], aggregate=True)).to_frame()["naive"]
    share = tp.correct(with_g, tp.Shares()).to_frame()["naive"][6]
    for given in ({"utility": 1.5}, {"share": {"g": share}}):
        found = tp.predict_entry(without_g, PROXIES.loc[["g"], ["q", "p"]], variables={"price": 2.5}, **given)
        assert found["from_product"].tolist() == [*PRODUCTS[:6], "outside"]
        assert_allclose(found[["fraction", "share", "utility"]], np.c_[expected, [share] * 7, [1.5] * 7], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "6 products are too few"),
        ({"share": 0.1, "utility": 1}, "or neither"),
        ({"level": 1}, "level must lie"),
        ({"share": 0.1}, "'price' in variables"),
        ({"share": 1.5, "variables": {"price": 2}}, "between 0 and 1"),
    ],
)
def test_what_is_missing_is_named(fits, arguments, message):
    with pytest.raises(tp.InputError, match=message):
        tp.predict_entry(fits[1], PROXIES.loc[["g"]], **arguments)


@pytest.fixture(scope="module")
def market():
    """600 products, of which 300 are new. Popularity and price follow the first proxy, with noise."""
    random = np.random.default_rng(0)
    proxies = pd.DataFrame(random.normal(size=(600, 2)), columns=["p", "q"])
    effects = proxies["p"] + random.normal(0, 0.5, 600)
    prices = 3 + 0.3 * proxies["p"] + random.normal(0, 0.4, 600)
    tastes = random.normal(size=(4000, 2)) * 0.7
    weights = np.exp((effects - prices).to_numpy() + tastes @ proxies.T.to_numpy())
    totals = weights[:, :300].sum(1, keepdims=True)
    chosen = (random.random((4000, 20, 1)) > (weights[:, :300] / totals).cumsum(1)[:, None]).sum(2)
    log = pd.DataFrame({"person": np.arange(4000).repeat(20), "product_id": chosen.ravel(), "store": 1})
    offers = pd.DataFrame({"product_id": range(300), "price": prices[:300], "store": 1})
    data = tp.ChoiceData.from_purchases(log, offers, on="store", panel="person")
    values = {"sd.p": 0.7, "sd.q": 0.7} | {f"effect.{at}": effects[at] for at in range(300)}
    model = tp.MixedLogit(data.products, ["price"], rank=2, fixed={"price": -1.0})
    fit = tp.fit_at(model, data, proxies[:300], values, effect_penalty=1)
    return fit, proxies[300:], prices[300:], (weights / (weights + totals)).mean(0)[300:]


@pytest.mark.heavy
@pytest.mark.parametrize("priced", [False, True])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_a_predicted_shares_range_covers_the_true_share(market, priced, level):
    fit, proxies, prices, truth = market
    found = tp.predict_entry(fit, proxies, variables={"price": prices} if priced else None, level=level)
    found = found.groupby("new_product").first()
    covered = (found["share_lower"] < truth) & (truth < found["share_upper"])
    assert covered.mean() == pytest.approx(level, abs=2.5 * (2 * level * (1 - level) / 300) ** 0.5)
    assert np.log(found["share"] / truth).std() < (0.6 if priced else 0.75)


def test_a_given_price_moves_a_predicted_share_by_the_models_coefficient(market):
    fit, proxies, *_ = market
    cheap, dear = (tp.predict_entry(fit, proxies[:1], variables={"price": price})["share"][0] for price in (3, 4))
    assert np.log(dear / cheap) == pytest.approx(-1, abs=0.02)
