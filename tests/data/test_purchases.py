"""Purchases joined to offers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp

KEYS = ["store", "week"]


def scanner(trips=600):
    """Three stores in four weeks, each with four of six products."""
    random, weeks = np.random.default_rng(0), pd.date_range("2024-01-01", periods=4, freq="7D")
    shelves = pd.MultiIndex.from_product([["north", "south", "west"], weeks], names=KEYS).to_frame(index=False)
    offered = np.array(list("abcdef"))[random.random((12, 6)).argsort(1)[:, :4]]
    price = random.uniform(1, 3, offered.shape).round(2)
    offers = shelves.loc[shelves.index.repeat(4)].assign(sku=offered.ravel(), price=price.ravel())
    shelf, household = random.integers(12, size=trips), random.integers(90, size=trips)
    pick = (random.gumbel(size=(trips, 4)) - price[shelf]).argmax(1)
    purchases = shelves.loc[shelf].assign(household=household, income=1 + household % 7, sku=offered[shelf, pick])
    return purchases.reset_index(drop=True), offers.sample(frac=1, random_state=0).reset_index(drop=True)


def fitted(data):
    return tp.fit(tp.MixedLogit(data.products, ["price", "I(price / income)"]), data)


@pytest.mark.parametrize("outside", [False, True])
def test_it_gives_the_long_table_that_a_merge_does(outside, tmp_path):
    purchases, offers = scanner()
    purchases["sku"] = purchases["sku"].mask((purchases.index % 5 == 0) & outside)
    long = purchases.rename(columns={"sku": "bought"}).reset_index().merge(offers, on=KEYS)
    long["choice"] = long["sku"] == long["bought"]
    expected = fitted(tp.ChoiceData.from_long(long, "index", "sku", outside_option=outside, panel="household"))
    purchases.assign(price=9).to_excel(tmp_path / "purchases.xlsx", index=False)
    offers.to_csv(tmp_path / "offers.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index=False)
    for tables in ((purchases, offers), (tmp_path / "purchases.xlsx", tmp_path / "offers.csv")):
        data = tp.ChoiceData.from_purchases(*tables, product="sku", on=KEYS, outside_option=outside, panel="household")
        assert_frame_equal(fitted(data).to_frame(), expected.to_frame())
    assert len(data.product_columns.table) == len(purchases) + 12 * 3 and data.n_offers == len(long)
    assert "price_purchase" in data.product_columns.table
    fitted(data).save(tmp_path / "fit")
    fit, new = tp.load(tmp_path / "fit"), offers.assign(income=2)
    assert_allclose(fit.predict(new), expected.predict(new, id=KEYS))
    kept, held_out = next(data.folds(3, seed=0))
    assert tp.score(fitted(kept), held_out).loc["first", "choices"] == len(held_out)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"store": "east"}, r"no rows for \(store, week\) \('east', .*data rows 3\."),
        ({"sku": "z"}, r"data rows 3 .* no matching offer\. The first is of 'z' at \('"),
        ({"sku": None}, "blank in data rows 3.*outside_option=True"),
    ],
)
def test_a_purchase_with_no_matching_offer_is_named(change, message):
    purchases, offers = scanner()
    purchases.loc[2, list(change)] = list(change.values())
    with pytest.raises(tp.InputError, match=message):
        tp.ChoiceData.from_purchases(purchases, offers, "sku", KEYS, panel="household")


def test_a_product_that_was_on_other_shelves_alone_and_a_repeated_offer_are_named():
    purchases, offers = scanner()
    there = (offers[[*KEYS, "sku"]] == purchases.loc[0, [*KEYS, "sku"]]).all(axis=1)
    with pytest.raises(tp.InputError, match=r"data rows 1, .* no matching offer"):
        tp.ChoiceData.from_purchases(purchases, offers[~there], "sku", KEYS, panel="household")
    with pytest.raises(tp.InputError, match=r"more than one row for .* List in on="):
        tp.ChoiceData.from_purchases(purchases, offers, "sku", "store", panel="household")


def test_a_catalogue_too_large_for_a_grid_costs_only_its_shelves():
    offers = pd.DataFrame({"store": np.arange(90_000) // 3, "sku": np.arange(90_000), "price": 1.0})
    data = tp.ChoiceData.from_purchases(offers.iloc[::3, :2], offers, "sku", "store")
    assert len(data.batch(tp.MixedLogit(data.products, ["price"])).choice_sets) == 90_000
