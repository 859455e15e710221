"""Terms and categories: what they mean, what is refused, and that counterfactuals follow them."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.optimize import fsolve
from scipy.special import softmax

import torchproxy as tp

PRODUCTS, PEOPLE = list("abc"), 3000
BRANDS = ["acme", "o'neil [us]: 2", "None"]


def drawn(utility, people=PEOPLE, seed=0):
    """With an outside option, and the third product missing from a fifth of the choices."""
    random = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(people), PRODUCTS], names=["choice_id", "product_id"]).to_frame(
        index=False
    )
    table["price"], table["size"] = random.uniform(5, 15, len(table)), random.uniform(1, 2, len(table))
    table["income"], table["brand"] = random.uniform(2, 4, people).repeat(3), random.choice(BRANDS, len(table))
    table = table[(table["product_id"] != "c") | (table["choice_id"] % 5 > 0)].reset_index(drop=True)
    value = utility(table) + random.gumbel(size=len(table))
    best = value.groupby(table["choice_id"]).transform("max")
    return table.assign(choice=(value == best) & (best > random.gumbel(size=people)[table["choice_id"]]))


@pytest.fixture(scope="module")
def logged():
    return drawn(lambda table: 4 - 2 * np.log(table["price"]))


def fitted(table, *terms, **options):
    return tp.fit(tp.MixedLogit(PRODUCTS, *terms, **options), tp.ChoiceData.from_long(table, outside_option=True))


def naive(fit, asked):
    return tp.naive(fit, asked).to_frame()["naive"].to_numpy()


BY_HAND = {
    "log(price)": lambda t: np.log(t["price"]),
    "np.log(Price)": lambda t: np.log(t["price"]),
    "I(price ** 2 / 20)": lambda t: t["price"] ** 2 / 20,
    "{price / income}": lambda t: t["price"] / t["income"],
    "price:size": lambda t: t["price"] * t["size"],
    "sqrt(`price`):I(size > 1.5)": lambda t: np.sqrt(t["price"]) * (t["size"] > 1.5),
    "maximum(price - 10, 0)": lambda t: (t["price"] - 10).clip(0),
    "I(price * (brand == 'acme'))": lambda t: t["price"] * (t["brand"] == "acme"),
    "price:product['c']": lambda t: t["price"] * (t["product_id"] == "c"),
}


@pytest.mark.parametrize("term", BY_HAND)
def test_a_term_is_its_column_in_the_fit_and_follows_the_price_afterwards(logged, term, tmp_path):
    fitted(logged, [term]).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    by_hand = fitted(logged.assign(own=BY_HAND[term](logged)).drop(columns="price"), ["own"])
    assert_allclose(fit.parameters, by_hand.parameters, atol=1e-7)
    dearer = logged.assign(price=logged["price"] * np.where(logged["product_id"] == "c", 1 + 1e-7, 1))
    ratio = by_hand.predict(dearer.assign(own=BY_HAND[term](dearer))) / fit.predict(logged)
    expected = (ratio[logged["product_id"] == "c"].mean() - 1) * 1e7
    assert naive(fit, tp.Elasticities(own=True, products=["c"])) == pytest.approx(expected, rel=1e-3)
    doubled = logged.assign(price=2 * logged["price"])
    shares = by_hand.predict(doubled.assign(own=BY_HAND[term](doubled))).groupby(logged["product_id"]).sum() / PEOPLE
    assert_allclose(naive(fit, tp.Shares(tp.Scenario(multiply={"price": 2})))[:3], shares, atol=1e-7)


def test_log_price_gives_the_true_elasticity_markup_and_surplus(logged):
    fit = fitted(logged, ["log(price)"])
    row = tp.correct(fit, tp.Elasticities(own=True, products=["a"])).to_frame().iloc[0]
    weight = np.exp(4 - 2 * np.log(logged["price"]))
    share = (weight / (1 + weight.groupby(logged["choice_id"]).transform("sum")))[logged["product_id"] == "a"]
    assert abs(row["corrected"] + 2 * (1 - share.mean())) < 2.5 * row["se"] < 0.2

    slope, effects = fit.parameters["log(price)"], fit.parameters.filter(like="effect").to_numpy()
    prices = logged.groupby("product_id")["price"].mean().to_numpy()

    def shares(prices, offered):
        return softmax(np.append(np.where(offered, effects + slope * np.log(prices), -np.inf), 0))[:3]

    both = [(0.8, shares(prices, [1, 1, 1])), (0.2, shares(prices, [1, 1, 0]))]
    markups = -sum(part * own for part, own in both) / sum(part * slope * own * (1 - own) for part, own in both)
    assert_allclose(naive(fit, tp.Markups()), markups, rtol=1e-7)

    one = logged[logged["choice_id"] == 1]
    alone = tp.fit_at(fit.model, fit.data, parameters=fit.parameters.to_dict())
    rise = tp.Scenario(multiply={"price": 1.5}, products=["a"])

    def first_person(demand):
        value = rise(demand).surplus("price", baseline=demand)
        is_first = (demand.variable("price")[:, :1] == one["price"].iloc[0]).double()
        return tp.Labelled(value[:, None], ["change"], is_first)

    own = one["price"].to_numpy()
    area = quad(lambda price: shares(np.array([price, *own[1:]]), [1, 1, 1])[0], own[0], 1.5 * own[0])[0]
    assert naive(alone, first_person) == pytest.approx(-area, rel=1e-8)


@pytest.mark.heavy
def test_the_correction_of_a_counterfactual_through_terms_has_the_delta_methods_error(logged):
    fit = fitted(logged.query("choice_id < 1000"), ["log(price)", "I(price / income)", "size"])
    without = tp.Scenario(without=["b"], add={"price": 1.0})
    for asked in (
        tp.WillingnessToPay("size"),
        tp.Surplus(),
        tp.SurplusChange(without),
        tp.WelfareChange(merge=["a", "b"]),
    ):
        result, slopes = tp.correct(fit, asked), []
        for name in fit.parameters.index:
            moved = (fit.parameters.to_dict() | {name: fit.parameters[name] + step} for step in (1e-5, -1e-5))
            up, down = (naive(tp.fit_at(fit.model, fit.data, parameters=own), asked)[0] for own in moved)
            slopes.append((up - down) / 2e-5)
        # The rest of its variance is that of the mean over people.
        by_parameters = np.sqrt(slopes @ fit.covariance.to_numpy() @ slopes)
        assert by_parameters <= result.to_frame()["se"][0] * 1.0001 < 1.2 * by_parameters


def test_a_slope_for_each_product_can_be_written_three_ways():
    table = drawn(lambda table: 3 - table["price"] * table["product_id"].map({"a": 0.3, "b": 0.3, "c": 0.5}))
    fits = [
        fitted(table, ["price:C(product_id)"]),
        fitted(table, ["price", "price:product"]),
        fitted(table, product_specific=["price"]),
    ]
    assert list(fits[1].parameters.index[:3]) == ["price", "price:product['b']", "price:product['c']"]
    own = table["product_id"] == "c"
    expected = (fits[0].parameters["price:product_id['c']"] * table["price"] * (1 - fits[0].predict(table)))[own].mean()
    for fit in fits:
        assert naive(fit, tp.Elasticities(own=True, products=["c"])) == pytest.approx(expected, rel=1e-5)


def test_categories_are_dummies_and_an_unknown_level_is_refused(tmp_path):
    table = drawn(lambda table: 2 - 0.3 * table["price"] + (table["brand"] == "acme"))
    dummies = pd.get_dummies(table["brand"]).set_axis(["none", "acme", "other"], axis=1)
    by_hand = fitted(table.join(dummies), ["price", "acme", "other"])
    table.to_csv(tmp_path / "table.csv", index=False)
    fitted(tmp_path / "table.csv", ["price", "brand"]).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    assert fit.parameters.index[1] == "brand['acme']"
    assert_allclose(fit.to_frame(), by_hand.to_frame(), atol=1e-6)
    assert_allclose(fit.predict(table.head(5)), by_hand.predict(table.join(dummies).head(5)))
    assert naive(fit, tp.WillingnessToPay("brand['acme']")) == pytest.approx(
        -fit.parameters.iloc[1] / fit.parameters["price"]
    )
    ordered = table.assign(brand=pd.Categorical(table["brand"], BRANDS))
    for other in (fitted(table, ["price", "C(brand, base='acme')"]), fitted(ordered, ["price", "brand"])):
        assert other.parameters["brand['None']"] == pytest.approx(-fit.parameters["brand['acme']"], abs=1e-5)
    # Nothing else stands for the constant here, so every level has a coefficient.
    assert len(fitted(table, ["price", "brand"], effects=[]).parameters) == 4
    assert len(fitted(table, ["price*brand"]).parameters) == 1 + 2 + 2 + 3
    with pytest.raises(tp.InputError, match="'brand' has 'new', which the fit's data lacks"):
        fit.predict(table.head(3).assign(brand="new"))


def test_a_training_loop_can_use_terms_as_they_are_and_categories_after_for_data(logged):
    data = tp.ChoiceData.from_long(logged, outside_option=True)
    for variables in (["log(price)"], ["log(price)", "C(brand)"]):
        fit = tp.fit(model := tp.MixedLogit(PRODUCTS, variables), data)
        if len(variables) > 1:
            with pytest.raises(tp.InputError, match="for_data"):
                data.batch(model)
            model = model.for_data(data)
        model.load_state_dict(fit.model.state_dict())
        assert -model.loss(data.batch(model)).item() == pytest.approx(fit.log_likelihood)
        assert tp.fit_at(model, data).converged


def test_a_scenario_changes_a_demographic_wherever_it_enters(logged):
    fit = fitted(
        logged, ["I(price / income)", "size"], product_specific=["log(income)"], interactions=[("income", "size")]
    )
    shares = fit.predict(logged.assign(income=1.3 * logged["income"])).groupby(logged["product_id"]).sum() / PEOPLE
    assert_allclose(naive(fit, tp.Shares(tp.Scenario(multiply={"income": 1.3})))[:3], shares, atol=1e-9)
    with pytest.raises(tp.InputError, match="one finite number"):
        naive(fit, tp.Shares(tp.Scenario(multiply={"income": {"a": 2}})))
    with pytest.raises(tp.InputError, match=r"'log\(income\)' is not finite after the change"):
        naive(fit, tp.Shares(tp.Scenario(add={"income": -9})))


def test_prices_and_welfare_after_a_removal_hold_costs_fixed(logged):
    fit = fitted(logged[logged["choice_id"] % 5 > 0], ["price"])
    slope, effects = fit.parameters["price"], fit.parameters.filter(like="effect").to_numpy()
    prices = logged[logged["choice_id"] % 5 > 0].groupby("product_id")["price"].mean().to_numpy()

    def shares(prices):
        return softmax(np.append(effects[: len(prices)] + slope * prices, 0))

    costs = prices + 1 / (slope * (1 - shares(prices)[:3]))
    new = fsolve(lambda own: own - costs[:2] + 1 / (slope * (1 - shares(own)[:2])), prices[:2], xtol=1e-12)
    removal = tp.Scenario(without=["c"])
    assert_allclose(naive(fit, tp.EquilibriumPrices(scenario=removal)), new, rtol=1e-7)
    gains = np.append(shares(new)[:2] * (new - costs[:2]), 0) - shares(prices)[:3] * (prices - costs)
    consumers = np.log(shares(prices)[-1] / shares(new)[-1]) / -slope
    expected = [consumers, gains.sum(), consumers + gains.sum(), *gains]
    assert_allclose(naive(fit, tp.WelfareChange(scenario=removal)), expected, rtol=1e-6)
    with pytest.raises(tp.InputError, match="The firms set 'price'"):
        naive(fit, tp.EquilibriumPrices(scenario=tp.Scenario(add={"price": 1})))


def test_a_new_product_gets_its_terms_from_its_columns(logged):
    data, proxies = tp.ChoiceData.from_long(logged, outside_option=True), pd.DataFrame({"e": [0.0, 1, 3]}, PRODUCTS)
    values = {"log(price)": -2.0, "sd.e": 0.5} | {f"effect.{name}": 4.0 for name in PRODUCTS}
    fit = tp.fit_at(tp.MixedLogit(PRODUCTS, ["log(price)"], rank=1), data, proxies, values)
    new = pd.DataFrame({"e": [2.0]}, ["d"])
    by_column, by_term = (
        tp.predict_entry(fit, new, utility=4, variables=own) for own in ({"price": 9}, {"log(price)": np.log(9)})
    )
    pd.testing.assert_frame_equal(by_column, by_term)


def test_the_price_in_other_units_gets_no_warning(logged):
    fit = fitted(logged.assign(cents=(100 * logged["price"]).round()), ["cents"])
    assert fit.parameters["cents"] == pytest.approx(fitted(logged, ["price"]).parameters["price"] / 100, rel=1e-3)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("prize", "no column 'prize'.*Did you mean 'price'"),
        ("log(prize)", "no column 'prize'.*Did you mean 'price'"),
        ("price**2", r"not arithmetic.*I\(price\*\*2\)"),
        ("price^2", r"not arithmetic.*I\(price\*\*2\)"),
        ("price/income", r"not arithmetic.*I\(price/income\)"),
        ("log(price", "cannot be read as a term"),
        ("log(price, 2)", "log takes 1 argument"),
        ("log(price - 10)", r"'log\(price - 10\)' is not finite for \(choice, product\)"),
        ("I(price * brand)", "'brand'.*where a number is expected"),
        ("I(price * C(brand))", "joined to other factors with ':'"),
        ("C(brand, base='acne')", "no level 'acne'.*Did you mean 'acme'"),
        ("slip", "'slip'.*'n/k'.*where a number is expected"),
        ("label", r"different texts.*C\(label\)"),
        ("open('made', 'w')", "is not allowed"),
        ("price.sum()", "is not allowed"),
        ("I([price for price in size])", "is not allowed"),
        ("I((lambda: price)())", "is not allowed"),
    ],
)
def test_what_is_no_term_is_named_and_runs_nothing(logged, term, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = logged.assign(
        slip=logged["size"].astype(str).mask(logged.index == 500, "n/k"), label="t" + logged["size"].astype(str)
    )
    with pytest.raises(tp.InputError, match=message):
        fitted(table, [term])
    assert not list(tmp_path.iterdir())


def test_a_column_comes_before_a_term_and_a_term_cannot_move_alone(logged):
    fit = fitted(logged.rename(columns={"size": "log(size)"}), ["log(price)", "log(size)"])
    assert torch.equal(fit.data.batch(fit.model).variables[1, :3, 1], torch.tensor(logged["size"][2:5].to_numpy()))
    with pytest.raises(tp.InputError, match=r"'log\(price\)' is a term.*'price'"):
        tp.correct(fit, tp.Elasticities("log(price)"))
