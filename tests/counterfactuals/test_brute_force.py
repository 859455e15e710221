"""Every built-in counterfactual equals ``fit.predict`` on an edited table, or is refused for a stated reason."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.counterfactuals.random_models import PRODUCTS, WITH_NESTS, draw

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak")  # The parameters are given.

STEP = 1e-4
QUICK = [*range(12), *range(WITH_NESTS, WITH_NESTS + 9)]
SLOW = [*range(12, 150), *range(WITH_NESTS + 9, WITH_NESTS + 75)]
OWNERS = dict(zip(PRODUCTS, "XXYZZ", strict=True))
REASONS = "has no (variable|category)|is a category|also a category|rows are matched by their order|effects absorb"


def edited(table, column, value, products=PRODUCTS):
    return table.assign(**{column: table[column].mask(table["product"].isin(list(products)), value)})


def without(table, products):
    return table[~table["product"].isin(list(products))]


def mean(drawn, values, weights=1.0):
    weights = np.broadcast_to(drawn.weights[:, None] * weights, values.shape)
    return (np.where(weights != 0, values, 0) * weights).sum(0) / weights.sum(0)


def slope(drawn, table, product):
    up, down = (drawn.predict(edited(table, "price", table["price"] + step, product)) for step in (STEP, -STEP))
    return (up - down) / (2 * STEP)


def named(drawn, products):
    return [drawn.ids[own] for own in products]


def scenarios(drawn):
    table, some = drawn.table, named(drawn, "bc")
    changes = [
        ({"multiply": {"price": 1.2}}, "price", 1.2 * table["price"]),
        ({"add": {"promo": 0.5}}, "promo", table["promo"] + 0.5),
        ({"set": {"fuel": "gas"}}, "fuel", "gas"),
        ({"set": {"fuel": "ev"}}, "fuel", "ev"),
        ({"set": {"fuel['mix']": 1}}, "fuel", "mix"),
        ({"set": {"size": 4}}, "size", 4),
    ]
    for change, column, value in changes:
        yield (
            tp.Shares(tp.Scenario(**change, products=some)),
            lambda column=column, value=value: mean(drawn, drawn.predict(edited(table, column, value, "bc"))),
        )
    for column, value in (("income", 1.7), ("region", "y")):

        def expected(column=column, value=value):
            if drawn.agents is None:
                return mean(drawn, drawn.predict(table.assign(**{column: value})))
            return mean(drawn, drawn.predict(table, drawn.agents.assign(**{column: value})))

        yield tp.Shares(tp.Scenario(set={column: value})), expected
    both = tp.Scenario(set={"price": {some[0]: 2.5}}, without=named(drawn, "a"))
    yield (
        tp.Shares(both, change=True),
        lambda: mean(drawn, drawn.predict(without(edited(table, "price", 2.5, "b"), "a")) - drawn.predict(table)),
    )
    costs = dict(zip(named(drawn, PRODUCTS), (0.1, 0.2, 0.3, 0.4, 0.5), strict=True))

    def profit(rows):
        margins = drawn.grid(rows, rows["price"]) - list(costs.values())
        return mean(drawn, (drawn.predict(rows)[:, : len(costs)] * margins).sum(1, keepdims=True))

    after = without(edited(table, "price", 2.5, "b"), "a")
    yield tp.Revenue(both, costs), lambda: np.ravel([profit(table), profit(after), profit(after) - profit(table)])


def substitution(drawn, aggregate):
    table, shares = drawn.table, drawn.predict(drawn.table)
    offered, price = shares > 0, drawn.grid(drawn.table, drawn.table["price"])

    def second():
        moved = (drawn.predict(without(table, "b")) - shares) / shares[:, [1]]
        return np.delete(mean(drawn, moved, shares[:, [1]] if aggregate else offered[:, [1]]), 1)

    def diversion():
        leaving = shares[:, :2].sum(1, keepdims=True)
        arriving = (drawn.predict(without(table, "ab")) - shares)[:, [2, 4]].sum(1, keepdims=True)
        return mean(drawn, arriving / leaving, leaving if aggregate else leaving > 0)

    def elasticities():
        by_price = np.stack([slope(drawn, table, own)[:, [1, 4]] * price[:, [PRODUCTS.index(own)]] for own in "be"], 2)
        if aggregate:
            return (np.tensordot(drawn.weights, by_price, 1) / (drawn.weights @ shares[:, [1, 4]])[:, None]).ravel()
        both = offered[:, [1, 4], None] & offered[:, None, [1, 4]]
        return mean(drawn, (by_price / shares[:, [1, 4], None]).reshape(-1, 4), both.reshape(-1, 4))

    def price_diversion():
        slopes = slope(drawn, table, "d")
        return np.delete(mean(drawn, -slopes / slopes[:, [3]], -slopes[:, [3]] if aggregate else offered[:, [3]]), 3)

    yield tp.SecondChoice(named(drawn, "b"), aggregate=aggregate), second
    yield tp.Diversion(named(drawn, "ab"), named(drawn, "ce"), aggregate=aggregate), diversion
    yield tp.Elasticities(products=named(drawn, "be"), aggregate=aggregate), elasticities
    yield tp.PriceDiversion(products=named(drawn, "d"), aggregate=aggregate), price_diversion


def welfare(drawn):
    table = drawn.table

    def area():
        points, weights = np.polynomial.legendre.leggauss(4)
        along = (drawn.predict(edited(table, "price", table["price"] + 0.2 * (own + 1), "ac")) for own in points)
        return -0.2 * sum(weight * mean(drawn, own)[[0, 2]].sum() for weight, own in zip(weights, along, strict=True))

    yield tp.SurplusChange(tp.Scenario(add={"price": 0.4}, products=named(drawn, "ac"))), area


@pytest.mark.heavy
@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)])
def test_counterfactuals_equal_predictions_on_an_edited_table(seed):
    drawn = draw(seed)
    compared = 0
    with np.errstate(all="ignore"):
        cases = [*scenarios(drawn), *substitution(drawn, False), *substitution(drawn, True), *welfare(drawn)]
        for asked, expected in cases:
            try:
                found, wanted = tp.naive(drawn.fit, asked).to_frame()["naive"], expected()
            except tp.InputError as error:
                assert re.search(REASONS, str(error)), asked
                continue
            assert_allclose(found, wanted, rtol=1e-4, atol=2e-5, err_msg=repr(asked))
            compared += 1
    assert compared >= 7


@pytest.mark.heavy
@pytest.mark.filterwarnings("ignore:Some products' implied marginal costs")
@pytest.mark.parametrize("seed", [*range(8), *range(WITH_NESTS, WITH_NESTS + 6)])
def test_no_firm_gains_by_moving_from_the_equilibrium_prices(seed):
    drawn = draw(seed)
    table, markets = drawn.table, drawn.agents is not None
    market = int(table["row"].value_counts().idxmax()) if markets else None
    weights = (np.arange(len(drawn.weights)) == market) if markets else drawn.weights
    given = {"owners": {drawn.ids[own]: firm for own, firm in OWNERS.items()}, "market": market}

    def values(asked):
        return tp.naive(drawn.fit, asked).to_frame()["naive"].to_numpy()

    def profit_slopes(prices, costs, firms):
        priced = table.assign(price=prices[table["product"].map(PRODUCTS.index)])
        slopes = np.stack([weights @ slope(drawn, priced, own)[:, :5] for own in PRODUCTS])
        own = (firms[:, None] == firms) * slopes @ (prices - costs)
        return 1 + own / (weights @ drawn.predict(priced)[:, :5])

    shown = drawn.grid(table, table["price"])
    prices, firms = weights @ shown / (weights @ (shown > 0)), np.array(list(OWNERS.values()))
    costs = prices - values(tp.Markups(relative=False, **given))
    assert_allclose(profit_slopes(prices, costs, firms), 0, atol=1e-3)
    if "log(price)" in drawn.fit.model.columns:  # Demand is then so inelastic that new prices have no bound.
        return
    merged = np.where(firms == "Y", "X", firms)
    assert_allclose(profit_slopes(values(tp.EquilibriumPrices(merge=["X", "Y"], **given)), costs, merged), 0, atol=1e-3)
    some = values(tp.EquilibriumPrices(merge=["X", "Y"], repriced=named(drawn, "acd"), **given))
    assert_allclose(some[[1, 4]], prices[[1, 4]])
    assert_allclose(profit_slopes(some, costs, merged)[[0, 2, 3]], 0, atol=1e-3)


@pytest.mark.parametrize("seed", [4, 5, 7, 11, 16, 17, 20, 22])
def test_an_entrant_draws_what_it_would_in_a_table_with_its_rows(seed):
    """These seeds have individual choices and product effects."""
    drawn = draw(seed)
    fit, model = drawn.fit, drawn.fit.model
    like = {"price": 2.5, "promo": 0.3, "size": 2, "fuel": "gas", "body": "van"}
    rest = without(drawn.table, "e")
    rest = rest[rest.groupby("row")["choice"].transform("any") | drawn.outside]
    data = tp.ChoiceData.from_long(rest, "row", "product", outside_option=drawn.outside, weight="w")
    fewer = tp.MixedLogit(**model.arguments() | {"products": data.products})
    values = {name: value for name, value in fit.parameters.items() if name != "effect.e"}
    before = tp.fit_at(fewer, data, fit.proxies.iloc[:4], values)
    used = {name: own for name, own in like.items() if any(name in each for each in model.columns)}
    found = tp.predict_entry(before, fit.proxies.iloc[4:], utility=fit.parameters["effect.e"], variables=used)
    added = pd.concat([rest, rest.drop_duplicates("row").assign(product="e", **like)], ignore_index=True)
    weights = drawn.weights * np.isin(np.arange(len(drawn.weights)), rest["row"])
    change = weights @ (drawn.predict(added) - drawn.predict(rest)) / weights.sum()
    assert_allclose(found["share"], change[4], rtol=1e-4)
    assert_allclose(found["fraction"], -np.delete(change, 4) / change[4], atol=1e-4)
