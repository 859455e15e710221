"""Columns that the user computed, and consumers' columns among the variables, in every counterfactual."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

import torchproxy as tp
from tests.models.test_terms import PRODUCTS, drawn, fitted, naive

STEP = 1e-5

COMPUTED = {
    "log": lambda t: np.log10(t["price"]),
    "centred square": lambda t: t["price"] ** 2 / 50 - 2,
    "ratio": lambda t: t["price"] / t["income"],
    "unit price": lambda t: t["price"] / t["size"],
    "log ratio": lambda t: np.log(t["price"] / t["income"]),
    "product": lambda t: t["price"] * t["size"],
    "one product's": lambda t: t["price"] * (t["product_id"] == "c"),
    "one brand's": lambda t: t["price"] * (t["brand"] == "acme"),
}


@pytest.fixture(scope="module")
def table():
    return drawn(lambda t: 3 - 2 * np.log(t["price"]) + t["size"] - t["price"] / t["income"] / 4, people=1500)


def elasticity(fit, table, column, compute):
    """Of product c, by finite differences in predictions from tables that are built again."""
    is_c = table["product_id"] == "c"
    raised = table.assign(**{column: table[column] * (1 + STEP * is_c)})
    before, after = (fit.predict(each.assign(own=compute(each)))[is_c] for each in (table, raised))
    return (after / before - 1).mean() / STEP


@pytest.mark.parametrize("compute", COMPUTED.values(), ids=COMPUTED)
def test_a_column_that_is_computed_from_the_price_follows_it(table, compute, tmp_path):
    fitted(table.assign(own=compute(table)), ["price", "own"]).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    assert naive(fit, tp.Elasticities(own=True))[2] == pytest.approx(elasticity(fit, table, "price", compute), 1e-3)


def test_a_square_of_another_variable_follows_it(table):
    def square(rows):
        return rows["size"] ** 2

    fit = fitted(table.assign(own=square(table)), ["price", "own", "size"])
    found = naive(fit, tp.Elasticities("size", own=True))[2]
    assert found == pytest.approx(elasticity(fit, table, "size", square), 1e-3)


def test_a_consumers_column_follows_the_one_that_it_is_computed_from(table):
    asked = tp.Shares(tp.Scenario(multiply={"income": 1.3}))
    own, written = (
        fitted(
            table.assign(own=np.log(table["income"])), ["price"], interactions=[("income", "price"), (name, "price")]
        )
        for name in ("own", "log(income)")
    )
    assert_allclose(naive(own, asked), naive(written, asked), rtol=1e-6)


def test_a_rounded_column_follows_too_and_its_rounding_is_no_change(table):
    rounded = fitted(table.assign(own=np.log(table["price"]).round(2)), ["own"])
    asked = tp.Elasticities(own=True)
    assert_allclose(naive(rounded, asked), naive(fitted(table, ["log(price)"]), asked), rtol=0.01)
    assert_allclose(naive(rounded, tp.Shares(tp.Scenario(add={"price": 0}), change=True)), 0, atol=1e-14)


@pytest.mark.parametrize("order", [["price", "unit_price", "size"], ["price", "size", "unit_price"]])
def test_a_column_is_not_computed_from_its_own_result(table, order):
    wider = table.assign(unit_price=table["price"] / table["size"])[["choice_id", "product_id", "choice", *order]]
    asked = tp.Elasticities(own=True)
    assert_allclose(*(naive(fitted(each, ["price", "size"]), asked) for each in (wider, table)))


def test_a_stale_column_is_refused_in_a_prediction(table):
    logged = table.assign(own=np.log(table["price"]))
    with pytest.raises(tp.InputError, match=r"'own' is I\(log\(price\)\).*Compute it again"):
        fitted(logged, ["price", "own"]).predict(logged.assign(price=logged["price"] * 1.01))


@pytest.mark.parametrize("compute", [lambda price: np.exp(price / 2), lambda price: (price - 10).clip(lower=0)])
def test_another_function_of_the_price_is_refused_until_confirmed(table, compute):
    wider = table.assign(own=compute(table["price"]))
    with pytest.raises(tp.InputError, match=r"'own' is a function of the price.*as_given=\['own'\]"):
        fitted(wider, ["price", "own"])
    data = tp.ChoiceData.from_long(wider, outside_option=True, as_given=["own"])
    assert tp.fit(tp.MixedLogit(PRODUCTS, ["price", "own"]), data).converged


def test_a_computed_column_within_a_term_is_refused(table):
    with pytest.raises(tp.InputError, match=r"'own' is .* within a term"):
        fitted(table.assign(own=np.log(table["price"])), ["price", "own:size"])


def test_new_samples_keep_a_computed_column(table):
    fit = fitted(table.assign(own=np.log(table["price"])), ["own"])
    again = tp.fit(fit.model, tp.datasets.redraw(fit, seed=0)[0])
    assert again.parameters["own"] == pytest.approx(fit.parameters["own"], abs=4 * fit.to_frame()["se"]["own"])


@pytest.mark.parametrize("variables", [["I(price / income)"], ["price", "income"], ["price", "income:product"]])
def test_a_consumers_variable_changes_for_all_products_or_for_none(table, variables):
    fit = fitted(table, variables)
    richer = fit.predict(table.assign(income=table["income"] * 1.2)).groupby(table["product_id"]).sum() / 1500
    assert_allclose(naive(fit, tp.Shares(tp.Scenario(multiply={"income": 1.2})))[:3], richer)
    for asked in (
        tp.Elasticities("income", own=True),
        tp.PriceDiversion("income"),
        tp.Shares(tp.Scenario(add={"income": 1}, products=["a"])),
        tp.Shares(tp.Scenario(add={"income": {"a": 1}})),
    ):
        with pytest.raises(tp.InputError, match="describes the consumer"):
            tp.naive(fit, asked)


@pytest.mark.parametrize("term", ["income:price", "income"])
def test_an_entrant_meets_each_consumers_own_income(table, term):
    table = table[table["choice_id"] % 5 > 0]
    values = {"price": -0.5, term: 0.1 if ":" in term else 1.0} | {f"effect.{name}": 1.0 for name in PRODUCTS}
    data = tp.ChoiceData.from_long(table, outside_option=True)
    fit = tp.fit_at(tp.MixedLogit(PRODUCTS, ["price", term]), data, None, values)
    price, income = (table[name].to_numpy().reshape(-1, 3) for name in ("price", "income"))

    def utility(price, income):
        return -0.5 * price + values[term] * income * (price if ":" in term else 1)

    old = np.column_stack([1 + utility(price, income), np.zeros(len(price))])

    def buys(effect):
        return expit(effect + utility(20, income[:, 0]) - logsumexp(old, 1))

    chance = buys(brentq(lambda effect: buys(effect).mean() - 0.1, -50, 50))
    found = tp.predict_entry(fit, pd.DataFrame(index=["new"]), share=0.1, variables={"price": 20})
    assert_allclose(found["fraction"], chance @ softmax(old, 1) / chance.sum(), rtol=1e-6)


def test_a_predicted_share_is_the_same_however_the_interaction_is_written():
    shop = tp.datasets.simulate_shop(n_products=12, n_consumers=1500, shelf=5)
    table = shop.choices.assign(income=np.random.default_rng(0).uniform(0, 2, 1501)[shop.choices["choice_id"]])
    data = tp.ChoiceData.from_long(table)
    values = {"price": -1.0, "income:price": 0.3} | {f"effect.{name}": 0.0 for name in data.products}
    models = (
        tp.MixedLogit(data.products, ["price", "income:price"]),
        tp.MixedLogit(data.products, ["price"], interactions=[("income", "price")]),
    )
    for variables in ({"price": 12}, {}):
        fits = (tp.fit_at(model, data, None, values) for model in models)
        by_term, by_pair = (tp.predict_entry(fit, pd.DataFrame(index=["new"]), variables=variables) for fit in fits)
        pd.testing.assert_frame_equal(by_term, by_pair)


def by_product(table):
    return table["product_id"].map({"a": 1.0, "b": 2.5, "c": 0.4})


IN_STEP = {
    "unit price": (lambda t: (t["price"] / by_product(t)).round(2), "each product"),
    "log unit price": (lambda t: np.log(t["price"] / by_product(t)), "each product"),
    "discount": (lambda t: 1 - t["price"] / (30 + 9 * by_product(t)), "each product"),
    "over income": (lambda t: t["price"] / t["income"], "each choice"),
    "promotion": (lambda t: t["price"] * (t["size"] > t["size"].median()), "price:flag"),
}


@pytest.mark.parametrize("levels", [False, True], ids=["any price", "few prices"])
@pytest.mark.parametrize(("compute", "message"), IN_STEP.values(), ids=IN_STEP)
def test_the_price_times_a_column_that_the_table_lacks_is_refused(table, compute, message, levels):
    if levels:
        table = table.assign(price=np.random.default_rng(0).choice([5.0, 10, 15, 25], len(table)))
    narrow = table[["choice_id", "product_id", "choice", "price"]].assign(own=compute(table))
    model = tp.MixedLogit(PRODUCTS, ["price", "own"])
    with pytest.raises(tp.InputError, match=rf"{message}.*as_given=\['own'\]"):
        model.for_data(tp.ChoiceData.from_long(narrow, outside_option=True))
    confirmed = tp.ChoiceData.from_long(narrow, outside_option=True, as_given=["own"])
    assert not model.for_data(confirmed).specification.terms.computed


def test_columns_that_the_price_follows_stay_fixed(table):
    random = np.random.default_rng(0)
    promotion = random.integers(2, size=len(table))
    tier = random.integers(1, 4, len(table))
    for price, own in ((10 - promotion * by_product(table), promotion), (2 + tier * table["income"], tier)):
        narrow = table[["choice_id", "product_id", "choice"]].assign(price=price, own=own)
        model = tp.MixedLogit(PRODUCTS, ["price", "own"]).for_data(tp.ChoiceData.from_long(narrow, outside_option=True))
        assert not model.specification.terms.computed
