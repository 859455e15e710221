"""Each built-in against the paper's correction of its textbook definition."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve
from scipy.special import logsumexp

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from tests.oracle import Paper, jacobian

VALUES = ["naive", "corrected", "se"]
single_step = partial(tp.correct, recentre=False)
"""The fits here are at arbitrary values, where the oracle takes the paper's single step."""

OWNERS = dict(zip(PRODUCTS, "XXYYZWV", strict=True))


def at(table, outside=True, values=None, **terms):
    data = tp.ChoiceData.from_long(table, outside_option=outside)
    model = tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=1, integration=tp.Integration(order=15), **terms)
    effects = {f"effect.{product}": 1 + 0.1 * index for index, product in enumerate(PRODUCTS)}
    return tp.fit_at(model, data, PROXIES[["p"]], {"price": -1.1, "promo": 0.3, "sd.p": 0.8} | effects | (values or {}))


@pytest.fixture(scope="module")
def economy():
    table = simulate(90, outside=True, ragged=False)
    fit = at(table, values={"income:p": 0.3}, demographics=["income"])
    return fit, Paper(table, fit)


def slope(paper, gamma, column):
    """[consumer, option]: the derivative of every probability in one price."""
    step = 1e-4 * np.eye(8)[column]
    return (paper.sigma(gamma, price=paper.price + step) - paper.sigma(gamma, price=paper.price - step)) / 2e-4


def surplus(paper, gamma, price=None, keep=slice(None)):
    return logsumexp(paper.utility(gamma, price)[:, :, keep], axis=2) @ paper.weights / -gamma[0]


DEARER = np.array([1, 1.2, 1.2, 1, 1, 1, 1, 1])
CASES = {
    "cross elasticity": (
        tp.Elasticities(products=["a", "c"]),
        1,
        lambda p, g: slope(p, g, 3)[:, 1] * p.price[:, 3] / p.sigma(g)[:, 1],
    ),
    "own elasticity": (
        tp.Elasticities(own=True),
        1,
        lambda p, g: slope(p, g, 2)[:, 2] * p.price[:, 2] / p.sigma(g)[:, 2],
    ),
    "price diversion": (
        tp.PriceDiversion(products=["b"]),
        -1,
        lambda p, g: -slope(p, g, 2)[:, 0] / slope(p, g, 2)[:, 2],
    ),
    "shares": (
        tp.Shares(tp.Scenario(multiply={"price": 1.2}, products=["a", "b"], without=["g"])),
        2,
        lambda p, g: p.sigma(g, ["g"], p.price * DEARER)[:, 3],
    ),
    "change in shares": (
        tp.Shares(tp.Scenario(set={"price": {"a": 2.0}}, add={"price": {"a": 0.5}}), change=True),
        0,
        lambda p, g: (p.sigma(g, price=np.where(np.arange(8) == 1, 2.5, p.price)) - p.sigma(g))[:, 1],
    ),
    "surplus": (tp.Surplus(), 0, surplus),
    "surplus and prices": (
        tp.SurplusChange(tp.Scenario(multiply={"price": {"a": 1.2, "b": 1.2}})),
        0,
        lambda p, g: surplus(p, g, p.price * DEARER) - surplus(p, g),
    ),
    "surplus and removal": (
        tp.SurplusChange(tp.Scenario(without=["g"])),
        0,
        lambda p, g: surplus(p, g, keep=slice(7)) - surplus(p, g),
    ),
    "willingness to pay": (tp.WillingnessToPay("promo"), 0, lambda p, g: np.full(90, -g[1] / g[0])),
    "coefficient": (tp.Parameter("price"), 0, lambda p, g: np.full(90, g[0])),
    "effect": (tp.Parameter("effect.b"), 0, lambda p, g: np.full(90, g[3])),
}


@pytest.mark.parametrize("name", CASES)
def test_built_in_matches_its_definition(economy, name):
    (fit, paper), (counterfactual, row, definition) = economy, CASES[name]
    expected = paper.correct(lambda gamma: definition(paper, gamma)[:, None])
    assert_allclose(
        single_step(fit, counterfactual).to_frame()[VALUES].iloc[row], np.ravel(expected), rtol=1e-4, atol=1e-6
    )


@pytest.mark.heavy
def test_markups_and_merger_prices_match_a_root_finder_and_finite_differences(economy):
    fit, paper = economy
    before, after = (np.array([[a == b for a in firms] for b in firms]) for firms in ("XXYYZWV", "XXXXZWV"))

    def solve(gamma, weights):
        def conditions(prices, costs, ownership):
            p = np.exp(paper.utility(gamma, np.tile(np.pad(prices, (1, 0)), (90, 1))))
            p = (p / p.sum(2, keepdims=True))[:, :, 1:]
            mass = np.outer(weights / weights.sum(), paper.weights)
            shares = np.einsum("iq,iqj->j", mass, p)
            return shares + ownership * gamma[0] * (np.diag(shares) - np.einsum("iq,iqj,iqk->jk", mass, p, p)) @ (
                prices - costs
            )

        present = np.average(paper.price[:, 1:], 0, weights)
        costs = fsolve(lambda costs: conditions(present, costs, before), present - 1, xtol=1e-11)
        merged = fsolve(conditions, present, (0.9 * costs, after), xtol=1e-11)
        return np.concatenate([1 - costs / present, merged])

    ones = np.ones(90)
    level, by_gamma = solve(paper.gamma, ones), jacobian(lambda gamma: solve(gamma, ones), paper.gamma, 1e-4)
    by_consumer = 90 * jacobian(lambda weights: solve(paper.gamma, weights), ones, 1e-2).T
    expected = paper.correct(lambda gamma: level + by_consumer + by_gamma @ (gamma - paper.gamma))
    asked = tp.Markups(owners=OWNERS), tp.EquilibriumPrices(owners=OWNERS, merge=["X", "Y"], cost_factor=0.9)
    found = np.vstack([single_step(fit, each).to_frame()[VALUES] for each in asked])
    assert_allclose(found.T, expected, rtol=1e-4, atol=1e-6)


def test_no_change_in_ownership_changes_no_price(economy):
    frame = single_step(economy[0], tp.EquilibriumPrices(owners=OWNERS, change=True)).to_frame()
    assert_allclose(frame[VALUES], 0, atol=1e-8)


def test_lognormal_willingness_to_pay_has_its_closed_form():
    values = {"price": 0.1, "sd.price": 0.4}
    fit = at(simulate(400, outside=True), values=values, random=["price"], lognormal={"price": "negative"})
    assert single_step(fit, tp.WillingnessToPay("promo")).to_frame()["naive"].item() == pytest.approx(
        0.3 * np.exp(-0.1 + 0.08)
    )


def test_each_market_has_its_own_effects_and_prices():
    table = simulate(1200, outside=True)
    data = tp.ChoiceData.from_long(table, outside_option=True, market="region")
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price"], markets=data.markets), data)
    south = table[table["region"] == "south"]
    observed = south.groupby("product_id")["choice"].sum() / south["choice_id"].nunique()
    assert_allclose(single_step(fit, tp.Shares(market="south")).to_frame()["naive"].iloc[:7], observed, atol=1e-5)
    assert (single_step(fit, tp.Markups(market="south")).to_frame()["naive"] > 0).all()
    with pytest.raises(tp.InputError, match="market="):
        single_step(fit, tp.Markups())


@pytest.fixture(scope="module")
def closed():
    values = {"sd.price": 0.0, "income:p": 0.1, "income:size": 0.2}
    terms = {
        "random": ["price"],
        "demographics": ["income"],
        "attributes": ["size"],
        "interactions": [("income", "size")],
    }
    return at(simulate(400), False, values, **terms)


@pytest.mark.parametrize(
    ("counterfactual", "message"),
    [
        (tp.Surplus(mean_coefficient=True), "not identified: it depends on the level of utility"),
        (tp.Parameter("sd.p"), "depends on the units of the proxies"),
        (tp.Parameter("income:p"), "depends on the units of the proxies"),
        (tp.Elasticities("p"), "is a proxy. Proxies have no natural units"),
        (tp.Shares(tp.Scenario(add={"p": 1})), "is a proxy"),
        (tp.WillingnessToPay("size"), "product effects absorb"),
        (tp.Parameter("income:size"), "not identified: it depends on the interaction of 'income' with 'size'"),
        (tp.Parameter("sd.price"), "collapsed to zero"),
        (tp.WillingnessToPay("promo"), "a normal coefficient on 'price' is near zero"),
        (tp.Markups(owners=dict.fromkeys(PRODUCTS, "one")), "one firm owns every product"),
        (tp.Markups(price="promo"), "does not fall with 'promo'"),
    ],
)
def test_what_is_not_identified_says_why(closed, counterfactual, message):
    with pytest.raises(tp.IdentificationError, match=message):
        single_step(closed, counterfactual)


def test_differences_and_variances_are_identified_there(closed):
    asked = tp.SurplusChange(tp.Scenario(add={"price": 0.25})), tp.Parameter("var.price"), tp.Parameter("effect.c")
    change, variance, effect = (single_step(closed, each).to_frame().iloc[0] for each in asked)
    assert_allclose(change[VALUES], [-0.25, -0.25, 0], atol=1e-6)
    assert variance["naive"] < 1e-5 < variance["se"] < 1 and effect["naive"] == pytest.approx(0.2)


def test_a_monopoly_without_an_outside_option_has_no_equilibrium():
    data = tp.ChoiceData.from_long(simulate(100, outside=False))
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price"]), data)
    with pytest.raises(tp.NumericalError, match="No equilibrium"):
        single_step(fit, tp.EquilibriumPrices(merge=PRODUCTS))


def test_one_market_is_unaffected_by_what_another_lacks():
    table = simulate(900)
    buyers = table.loc[(table["product_id"] == "a") & (table["choice"] == 1), "choice_id"]
    north, cornered = table["region"] == "north", table["choice_id"] == buyers[table["region"] == "west"].iloc[0]
    table = table[
        ~(north & (table["choice_id"].isin(buyers) | (table["product_id"] == "a")))
        & ~(cornered & (table["choice"] == 0))
    ]
    data = tp.ChoiceData.from_long(table, market="region")
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price"], markets=data.markets), data)
    assert single_step(fit, tp.Markups(market="north")).to_frame()["product"].tolist() == PRODUCTS[1:]
    assert single_step(fit, tp.Shares(tp.Scenario(without=["a"]), market="south")).to_frame()[
        "naive"
    ].sum() == pytest.approx(1)
    with pytest.raises(tp.InputError, match="market="):
        tp.predict_entry(fit, PROXIES.iloc[:1, :0], share=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tp.Markups(owners=OWNERS | {"c": None}), "'c' has no owner"),
        (lambda: tp.Markups(owners=list("XXYYZWV")), "dict from each product id"),
        (lambda: tp.Shares(tp.Scenario(multiply=1.1)), "dict by variable"),
        (lambda: tp.Shares({"price": 2}), "tp.Scenario"),
    ],
)
def test_malformed_arguments_are_named(economy, make, message):
    with pytest.raises(tp.InputError, match=message):
        single_step(economy[0], make())
