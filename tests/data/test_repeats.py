"""People who repeat are found by their choices, and places, times and traits are not taken for them."""

import numpy as np
import pandas as pd
import pytest

import torchproxy as tp

PEOPLE, TASKS, PRODUCTS = 150, 12, 5
SIZE = PEOPLE * TASKS
WHO = np.arange(PEOPLE).repeat(TASKS)


def drawn(shift=0.0, price=None, slope=-1.0, **columns):
    """``shift`` is added to the utilities. ``columns`` have a value for each choice."""
    random = np.random.default_rng(0)
    price = random.uniform(1, 3, (SIZE, PRODUCTS)) if price is None else price
    chosen = (slope * price + shift + random.gumbel(size=price.shape)).argmax(1)
    table = pd.DataFrame(
        {
            "choice_id": np.arange(SIZE).repeat(PRODUCTS),
            "product_id": np.tile(range(PRODUCTS), SIZE),
            "price": price.ravel(),
            "choice": (chosen[:, None] == np.arange(PRODUCTS)).ravel(),
        }
    )
    return table.assign(**{name: np.repeat(values, PRODUCTS) for name, values in columns.items()})


def tastes():
    return np.random.default_rng(1).normal(size=(PEOPLE, 1))[WHO] * np.linspace(-1.5, 1.5, PRODUCTS)


def as_long(table, **keys):
    return tp.ChoiceData.from_long(table, **keys)


def as_wide(table, **keys):
    prices = table.pivot(index="choice_id", columns="product_id", values="price").add_prefix("price_")
    wide = table[table["choice"]].drop(columns=["price", "choice"]).join(prices, on="choice_id")
    return tp.ChoiceData.from_wide(wide, "choice_id", "product_id", range(PRODUCTS), **keys)


def as_purchases(table, **keys):
    return tp.ChoiceData.from_purchases(table[table["choice"]].drop(columns=["price", "choice"]), **keys)


def as_ranks(table, **keys):
    return tp.ChoiceData.from_long(table.assign(choice=table["choice"] * 1), rank="choice", **keys)


@pytest.mark.parametrize("read", [as_long, as_wide, as_purchases, as_ranks])
@pytest.mark.parametrize("ids", [WHO, np.char.add("k", WHO.astype(str))], ids=["numbers", "texts"])
def test_people_are_found_under_any_name(read, ids):
    table = drawn(tastes(), v7=ids)
    with pytest.raises(tp.InputError, match=r"panel='v7'.*panel=False"):
        read(table)
    assert read(table, panel="v7").n_people == PEOPLE
    assert read(table, cluster="v7").n_clusters == PEOPLE
    assert read(table, panel=False).n_people == SIZE


def test_people_who_differ_only_in_their_price_coefficient_are_found():
    slopes = np.random.default_rng(1).normal(-1, 1.5, (PEOPLE, 1))[WHO]
    with pytest.raises(tp.InputError, match="panel='v7'"):
        tp.ChoiceData.from_long(drawn(slope=slopes, v7=WHO).drop(columns="product_id"), product=None)


def test_clusters_that_split_people_are_not_enough():
    with pytest.raises(tp.InputError, match="panel='v7'"):
        tp.ChoiceData.from_long(drawn(tastes(), v7=WHO, wave=np.arange(SIZE) % TASKS), cluster="wave")


def test_a_column_that_is_called_an_id_needs_no_other_evidence():
    with pytest.raises(tp.InputError, match="150 of its 150 values come back"):
        tp.ChoiceData.from_long(drawn(loyalty_card=WHO))


@pytest.mark.parametrize("read", [as_long, as_wide])
def test_weeks_that_share_their_prices_are_not_people(read):
    price = np.random.default_rng(1).uniform(1, 4, (PEOPLE, PRODUCTS))[WHO]
    assert read(drawn(price=price, v7=WHO)).n_people == SIZE


def test_stores_with_their_own_shoppers_are_not_people():
    assert tp.ChoiceData.from_long(drawn(tastes(), store=WHO)).n_people == SIZE


@pytest.mark.parametrize("name", ["v7", "household_age", "years_as_customer"])
def test_a_trait_that_moves_choices_smoothly_is_not_a_person(name):
    age = np.random.default_rng(1).integers(18, 80, SIZE)
    shift = (age[:, None] - 50) / 20 * np.linspace(-1, 1, PRODUCTS)
    assert tp.ChoiceData.from_long(drawn(shift, **{name: age})).n_people == SIZE


def test_a_description_of_what_was_bought_is_not_a_person():
    bought = np.random.default_rng(0).integers(60, size=SIZE)
    log = pd.DataFrame(
        {"product_id": bought, "v7": bought // 2, "v8": np.random.default_rng(1).permutation(60)[bought]}
    )
    assert tp.ChoiceData.from_purchases(log).n_people == SIZE


def test_confirmations_are_saved(tmp_path):
    table = drawn(tastes(), loyalty_card=WHO).replace({"product_id": dict(enumerate(["a", "A", "b", "c", "d"]))})
    data = tp.ChoiceData.from_long(table, panel=False, as_given=["product_id"])
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "price:loyalty_card"]), data)
    fit.save(tmp_path / "fit")
    assert tp.load(tmp_path / "fit").cautions == ()


def test_an_older_save_opens_with_the_doubt_as_a_caution():
    table = drawn().replace({"product_id": dict(enumerate(["a", "A", "b", "c", "d"]))})
    saved = tp.ChoiceData.from_long(table, as_given=["product_id"]).export(["price"], [])
    (caution,) = tp.ChoiceData.restore(saved | {"as_given": ()}).cautions
    assert "'A', 'a', which differ only in letter case" in caution


@pytest.mark.parametrize("varying_prices", [False, True])
@pytest.mark.parametrize("blocks", [30, 150])
def test_blocks_that_decide_what_is_offered_are_not_people(blocks, varying_prices):
    random = np.random.default_rng(1)
    block = random.integers(blocks, size=SIZE)
    offered = random.permuted(np.tile([True, True, True, False, False], (blocks, 1)), axis=1)[block]
    price = None if varying_prices else random.integers(1, 4, (8, PRODUCTS))[block % 8]
    table = drawn(np.where(offered, 0, -99), price, block=block).assign(offered=offered.ravel())
    assert tp.ChoiceData.from_long(table, available="offered").n_people == SIZE


def test_blocks_of_several_tasks_are_not_people_and_their_respondents_are():
    random = np.random.default_rng(1)
    block = WHO % 50
    price = random.uniform(1, 4, (50, 2, PRODUCTS))[block, np.arange(SIZE) % 2]
    assert tp.ChoiceData.from_long(drawn(price=price, block=block)).n_people == SIZE
    with pytest.raises(tp.InputError, match="panel='v7'"):
        tp.ChoiceData.from_long(drawn(tastes(), price, block=block, v7=WHO))


def test_a_few_large_groups_are_not_people():
    assert tp.ChoiceData.from_long(drawn(tastes()[WHO % 25 * TASKS], segment=WHO % 25)).n_people == SIZE


@pytest.mark.parametrize("name", ["id", "pid", "cust", "indiv", "v7"])
def test_people_with_two_choices_are_found(name):
    who = np.arange(SIZE) // 2
    shift = np.random.default_rng(1).normal(0, 1.5 * (name == "v7"), (SIZE, PRODUCTS))[who]
    with pytest.raises(tp.InputError, match=f"panel='{name}'"):
        tp.ChoiceData.from_long(drawn(shift, **{name: who}))


@pytest.mark.parametrize("read", [as_long, as_wide, as_purchases, as_ranks])
@pytest.mark.parametrize("name", ["weight", "PERWT", "hh_wgt", "Projection Factor"])
def test_unused_weights_that_change_the_shares_are_refused(read, name):
    table = drawn(tastes(), who=WHO, **{name: np.exp(tastes()[:, 0] / 3)})
    with pytest.raises(tp.InputError, match=rf"weight='{name}'.*as_given=\['{name}'\]"):
        read(table, panel="who")
    assert len(read(table, panel="who", weight=name)) == SIZE
    assert len(read(table, panel="who", as_given=[name])) == SIZE


def test_a_weight_that_is_unrelated_to_the_choices_passes():
    for weight in np.random.default_rng(2).lognormal(size=(20, PEOPLE)):
        assert len(tp.ChoiceData.from_long(drawn(tastes(), who=WHO, weight=weight[WHO]), panel="who")) == SIZE


def test_the_weight_of_what_was_bought_passes():
    bought = np.random.default_rng(0).integers(10, size=SIZE)
    assert len(tp.ChoiceData.from_purchases(pd.DataFrame({"product_id": bought, "weight": 1 + bought / 4}))) == SIZE


def test_purchases_are_judged_against_their_offers():
    random = np.random.default_rng(1)
    offered = random.permuted(np.tile([True, True, True, False, False], (PEOPLE, 1)), axis=1)[WHO]
    table = drawn(np.where(offered, 0, -99), np.ones((SIZE, PRODUCTS)), block=WHO)[offered.ravel()]
    offers = table[["block", "product_id"]].drop_duplicates()
    assert as_purchases(table, offers=offers, on="block").n_people == SIZE
