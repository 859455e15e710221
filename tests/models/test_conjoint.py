"""Categories, counts and unlabelled profiles, as a conjoint study has them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import torchproxy as tp


def tasks(count=900, profiles=3, none=False):
    random, size = np.random.default_rng(0), count * profiles
    table = pd.DataFrame({"choice_id": np.arange(count).repeat(profiles), "price": random.integers(1, 5, size)})
    table["product_id"] = np.tile(np.arange(profiles), count)
    for name, levels in {"fuel": ["ev", "gas", "mix"], "body": ["car", "van"], "cover": ["None", "No", "Yes"]}.items():
        table[name] = random.choice(levels, size)
    table = table.assign(seats=random.integers(1, 5, size), income=random.random(count).repeat(profiles))
    utility = 2 - table["price"] + (table["fuel"] == "gas") + (table["seats"] > 2) + random.gumbel(size=size)
    best = utility.groupby(table["choice_id"]).transform("max")
    return table.assign(choice=(utility == best) & ((best > random.gumbel(size=count).repeat(profiles)) | (not none)))


def fitted(variables, table=None, none=False, **reading):
    table = tasks(none=none) if table is None else table
    data = tp.ChoiceData.from_long(table, product=None, outside_option=none, **reading)
    return tp.fit(tp.MixedLogit(data.products, variables, effects=[]), data)


def test_effects_coding_gives_each_levels_distance_from_their_mean(tmp_path):
    dummies, coded = (fitted(["price", term]) for term in ("fuel", "C(fuel, Sum)"))
    worths = np.array([0, *dummies.parameters.iloc[1:]])
    assert list(coded.parameters.index[1:]) == [f"contrast(fuel['{own}'], fuel['mix'])" for own in ("ev", "gas")]
    assert_allclose(coded.parameters.iloc[1:], (worths - worths.mean())[:2], atol=1e-5)
    assert_allclose(
        fitted(["price", "C(fuel, Sum, base='ev')"]).parameters.iloc[1:], (worths - worths.mean())[1:], atol=1e-5
    )
    coded.save(tmp_path / "fit")
    asked = tp.Shares(tp.Scenario(set={"fuel": {0: "mix", 1: "gas"}}))
    assert_allclose(*(tp.correct(fit, asked).to_frame() for fit in (dummies, tp.load(tmp_path / "fit"))), atol=1e-5)


@pytest.mark.parametrize(
    ("term", "names"),
    [
        ("income:C(fuel, base='gas')", ["income:fuel['ev']", "income:fuel['mix']"]),
        ("cover", ["cover['None']", "cover['Yes']"]),
        ("body:fuel", ["body['car']:fuel['gas']", "body['car']:fuel['mix']"]),
    ],
)
def test_a_level_that_no_choice_could_reveal_is_left_out(term, names):
    found = list(fitted(["price", term]).parameters.index[1:])
    assert found[:2] == names and len(found) == (5 if term == "body:fuel" else 2)


def test_with_an_outside_option_every_level_of_such_a_term_counts():
    assert len(fitted(["1", "price", "income:fuel"], none=True).parameters) == 5


@pytest.mark.parametrize("weighted", [False, True])
def test_frequencies_give_what_repeating_the_choices_does(weighted, tmp_path):
    table = tasks(300).eval("n = choice_id % 4").eval("w = 1 + income")
    copies = [table[table["n"] > copy].eval(f"choice_id = choice_id + {1000 * copy}") for copy in range(3)]
    reading = {"weight": "w"} if weighted else {}
    counted, repeated = (
        fitted(["price", "fuel"], table, frequency="n", **reading),
        fitted(["price", "fuel"], pd.concat(copies), **reading),
    )
    assert_allclose(counted.to_frame(), repeated.to_frame(), atol=1e-6)
    counted.save(tmp_path / "fit")
    found = (tp.correct(fit, tp.Shares()).to_frame() for fit in (tp.load(tmp_path / "fit"), repeated))
    assert_allclose(*found, atol=1e-7)
    assert_allclose(counted.predict(table), repeated.predict(table), atol=1e-7)


def test_frequencies_in_a_panel_count_people_and_must_be_whole():
    table = tasks(60).eval("person = choice_id // 3").eval("n = 1 + person % 2")
    data = tp.ChoiceData.from_long(table, panel="person", frequency="n")
    assert (len(data), data.n_people) == (90, 30)
    for column, cause in (
        ("income", "not a whole count"),
        ("price", "differs between"),
        ("choice_id", "same for a person"),
    ):
        with pytest.raises(tp.InputError, match=cause):
            tp.ChoiceData.from_long(table, panel="person", frequency=column)


@pytest.mark.parametrize("none", [False, True])
@pytest.mark.parametrize("profiles", [2, 7])
def test_a_market_may_have_any_number_of_profiles(profiles, none):
    fit, market = fitted(["1"] * none + ["price", "seats"], none=none), tasks(1, profiles)
    utility = market[["price", "seats"]] @ fit.parameters[["price", "seats"]] + fit.parameters.get("1", 0)
    assert_allclose(fit.predict(market), softmax([*utility, *[0] * none])[:profiles])


def test_a_none_answer_without_a_constant_is_refused():
    with pytest.raises(tp.InputError, match=r"no constant.*'1'"):
        fitted(["price"], none=True)
    assert not fitted(["price", "fuel"], none=True).cautions


def test_what_jumps_has_no_marginal_value():
    for variables in (["I(seats > 2)"], ["seats", "I(seats > 2)"], ["C(seats)", "I(price / seats)"]):
        with pytest.raises(tp.InputError, match="Utility jumps with 'seats'"):
            tp.naive(fitted(["price", *variables]), tp.WillingnessToPay("seats"))
    with pytest.raises(tp.InputError, match="has no slope"):
        tp.naive(fitted(["price", "I(seats > 2)"]), tp.Elasticities("seats"))
    with pytest.raises(tp.InputError, match="no coefficient for 5"):
        tp.naive(fitted(["C(seats)", "I(price / seats)"]), tp.Shares(tp.Scenario(add={"seats": 1})))


@pytest.mark.parametrize("count", [1000, 2000, 4000])
def test_a_ready_made_column_is_found_whatever_the_size_of_the_table(count):
    table = tasks(count).eval("price = price + income").eval("third = price * (product_id == 2)")
    own, written = (fitted(["price", name], table) for name in ("third", "price:product[2]"))
    assert_allclose(*(tp.naive(fit, tp.Elasticities()).to_frame()["naive"] for fit in (own, written)), rtol=1e-6)


def test_groups_that_are_never_offered_together_get_a_warning():
    table = tasks().eval("product_id = product_id + 3 * (choice_id % 2)")
    model = tp.MixedLogit(range(6), ["price"])
    with pytest.warns(tp.TorchproxyWarning, match="Products 0 and 3 belong to groups that are never offered together"):
        tp.fit(model, tp.ChoiceData.from_long(table), effect_penalty=1)
    linked = table.assign(product_id=table["product_id"].replace(3, 0))
    assert not tp.fit(tp.MixedLogit([0, 1, 2, 4, 5], ["price"]), tp.ChoiceData.from_long(linked)).cautions
