from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, VARIANTS, build

SAVED = Path(__file__).parents[1] / "saved"


def test_new_rows_of_a_logit_are_a_softmax_on_the_tables_own_index(table):
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price"]), tp.ChoiceData.from_long(table))
    new = pd.DataFrame({"choice_id": [7, 2, 7, 7], "product_id": [*"fcbd"], "price": [2.0, 9.0, 3.0, 4.0]}, [*"wxxz"])
    odds = np.exp(fit.parameters["price"] * new["price"] + fit.parameters["effect." + new["product_id"]].to_numpy())
    with torch.inference_mode():
        found = fit.predict(new)
    assert found.index.equals(new.index)
    assert_allclose(found, odds / odds.groupby(new["choice_id"]).transform("sum"))
    assert found.equals(fit.predict(new.assign(choice=0))) and found.iloc[1] == pytest.approx(1)


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("ignore:Demand rises")
def test_it_gives_the_dense_kernels_probabilities(name):
    table, data, model, proxies = build(name, 200)
    fit, table = tp.fit_at(model, data, proxies), table.sample(frac=1, random_state=0)
    dense = fit.model(data.batch(model), torch.tensor(proxies.to_numpy())).exp().numpy()
    expected = dense[table["choice_id"], table["product_id"].map(PRODUCTS.index)]
    assert_allclose(fit.predict(table.drop(columns=["choice", "weight"])), expected, atol=1e-4)


def test_the_datas_column_names_survive_saving_and_can_be_replaced(table, tmp_path):
    table = table.rename(columns={"product_id": "sku", "choice_id": "trip"})
    table["stocked"] = (table["choice"] == 1) | (table.index % 5 > 0)
    data = tp.ChoiceData.from_long(table, "trip", "sku", available="stocked")
    tp.fit(tp.MixedLogit(PRODUCTS, ["price"], rank=2), data, PROXIES).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    table.to_csv(tmp_path / "new.csv", index=False)
    found, offered = fit.predict(tmp_path / "new.csv"), table[table["stocked"]]
    assert not found[~table["stocked"]].any()
    assert_allclose(
        fit.predict(offered.drop(columns="stocked").rename(columns={"sku": "item"}), product="item"),
        found[offered.index],
    )
    with pytest.raises(tp.InputError, match="Name its product column with product="):
        fit.predict(table.drop(columns="sku"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.replace({"product_id": {"a": "z"}}), "no product 'z' in the model"),
        (lambda table: table.assign(price=np.nan), "'price' is missing"),
        (
            lambda table: table.assign(size=table["size"] + (table["product_id"] == "d")),
            "'size' of product 'd' differs",
        ),
        (lambda table: table.assign(region="west"), r"\('west', 'b'\) was never on offer"),
        (lambda table: table.assign(region="east"), "no market 'east'"),
        (lambda table: table.drop(columns="region"), "with market="),
        (lambda table: pd.concat([table, table]), "more than one row"),
    ],
)
def test_rows_that_the_fit_cannot_predict_are_named(change, message):
    table, _, model, proxies = build("demographics, markets, weights", 400)
    table = table.query("region != 'west' or product_id != 'b'")
    fit = tp.fit_at(model, tp.ChoiceData.from_long(table, outside_option=True, market="region"), proxies)
    with pytest.raises(tp.InputError, match=message):
        fit.predict(change(table))


def test_reading_rows_without_choices_points_to_predict(table):
    for reading in (
        lambda: tp.ChoiceData.from_long(table.assign(choice=0)),
        lambda: tp.ChoiceData.from_long(table, choice=None),
    ):
        with pytest.raises(tp.InputError, match=r"fit\.predict\(table\)"):
            reading()


def test_a_fit_without_an_outside_option_does_not_invent_one(fitted, table):
    data = tp.ChoiceData.from_long(
        table.assign(choice=table["choice"] * (table["choice_id"] % 3 > 0)), outside_option=True
    )
    with pytest.raises(tp.InputError, match="fitted without an outside option"):
        fitted.model(data.batch(fitted.model), torch.tensor(PROXIES.to_numpy()))
    assert tp.fit(fitted.model, data, PROXIES).converged


@pytest.fixture(scope="module")
def drawn():
    return tp.datasets.simulate_markets(60)


@pytest.mark.parametrize("effects", [[], ["product"], ["market"], ["product", "market"]])
def test_logit_shares_follow_prices_assortments_and_new_markets(drawn, effects):
    table = drawn.products.sample(frac=1, random_state=0)
    no_constant = {} if effects else {"variables": ["1", "prices"], "fixed": {"1": 0}}
    fit = tp.fit(tp.BLP(drawn.data.products, effects=effects, **no_constant), tp.MarketData.from_long(table))
    alpha, market = fit.parameters["prices"], table["market_ids"]
    odds = table["shares"] / (1 - table["shares"].groupby(market).transform("sum"))

    def shares(odds):
        return odds / (1 + odds.groupby(market).transform("sum"))

    new = table[table["product_ids"] != "b"][["market_ids", "product_ids", "prices"]]
    rise = (new["product_ids"] == "c") * 0.5
    assert_allclose(
        fit.predict(new.assign(prices=new["prices"] + rise)), shares(odds[new.index] * np.exp(alpha * rise))
    )
    elsewhere = table.assign(market_ids=market + 1000)
    if "market" in effects:
        with pytest.raises(tp.InputError, match="no market effect"):
            fit.predict(elsewhere)
    else:
        means = (np.log(odds) - alpha * table["prices"]).groupby(table["product_ids"]).transform("mean")
        assert_allclose(fit.predict(elsewhere), shares(np.exp(alpha * table["prices"] + means * len(effects))))


def test_a_product_that_a_market_lacked_gets_both_fixed_effects_and_no_xi(drawn):
    table = drawn.products
    fit = tp.fit(tp.BLP(drawn.data.products, effects=["product", "market"]), tp.MarketData.from_long(table))
    market = min(set(table["market_ids"]) - set(table.query("product_ids == 'c'")["market_ids"]))
    dummies = pd.get_dummies(table[["market_ids", "product_ids"]].astype(str), dtype=float)
    delta = np.log(table["shares"] / (1 - table.groupby("market_ids")["shares"].transform("sum")))
    effects = pd.Series(
        np.linalg.lstsq(dummies, delta - fit.parameters["prices"] * table["prices"])[0], dummies.columns
    )
    odds = np.exp(effects[f"market_ids_{market}"] + effects["product_ids_c"] + 2 * fit.parameters["prices"])
    assert_allclose(
        fit.predict(pd.DataFrame({"market_ids": [market], "product_ids": "c", "prices": 2.0})), odds / (1 + odds)
    )


@pytest.mark.parametrize("own_agents", [True, False])
def test_with_random_tastes_it_gives_the_observed_shares_and_those_of_a_scenario(drawn, own_agents):
    table, proxies = drawn.products, drawn.attributes[["e1"]]
    model = drawn.model if own_agents else tp.BLP(drawn.data.products, ["1", "prices"], rank=1, effects=[])
    fit = tp.fit(model, drawn.data if own_agents else tp.MarketData.from_long(table), proxies)
    assert_allclose(fit.predict(table.drop(columns="shares")), table["shares"], rtol=1e-4)
    if own_agents:
        rest = table[table["product_ids"] != "a"]
        expected = tp.correct(fit, tp.Shares(tp.Scenario(without=["a"]))).to_frame().set_index("product")["naive"]
        found = fit.predict(rest).groupby(rest["product_ids"]).sum() / 60
        assert_allclose(found, expected[found.index], rtol=1e-6)
        with pytest.raises(tp.InputError, match="agents="):
            fit.predict(rest.assign(market_ids=rest["market_ids"] + 1000))


def test_fits_of_the_first_format_predict():
    fit = tp.load(SAVED / "format-1" / "choices" / "fit")
    table = fit.data.export(fit.model.columns, fit.model.consumer_columns)["table"]
    expected = fit.model(fit.data.batch(fit.model), torch.tensor(fit.proxies.to_numpy())).exp().sum(0)
    found = fit.predict(table, product="(product)").groupby(table["(product)"]).sum()
    assert_allclose(found[list(fit.model.products)], expected[: len(found)], rtol=1e-3)
