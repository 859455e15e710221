"""Columns that are built from a person's own choices."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchproxy as tp
from tests.estimation.panels import as_data, as_table, draw, earlier, line
from torchproxy.estimation.choices.feedback import Feedback, feedback
from torchproxy.inference import methods
from torchproxy.training.blocks import Blocks

PRICE, CHOSEN, OFFERED = draw(habit=1.0)
PEOPLE, WEEKS, PRODUCTS = CHOSEN.shape
BRAND = np.arange(PRODUCTS) // 2
OF_BRAND = CHOSEN @ (BRAND[:, None] == BRAND)
SHARE = CHOSEN.mean(1, keepdims=True)
PROXY = pd.DataFrame({"line": line(PRODUCTS)})

FROM_EARLIER = {
    "the last purchase": earlier(CHOSEN),
    "the purchase before last": earlier(CHOSEN, 2),
    "the log of a count": np.log1p(earlier(CHOSEN).cumsum(1)),
    "smoothed loyalty to a brand": sum(0.7**lag * earlier(OF_BRAND, lag) for lag in range(1, WEEKS)),
    "a coupon for some buyers": earlier(CHOSEN) * (np.random.default_rng(1).random(CHOSEN.shape) < 0.3),
}
FROM_LATER = {
    "an overall share": SHARE,
    "its log": np.log(SHARE + 0.01),
    "a brand's share": OF_BRAND.mean(1, keepdims=True),
    "the share in other weeks": (WEEKS * SHARE - CHOSEN) / (WEEKS - 1),
    "ever bought": 1.0 * (SHARE > 0),
    "a count that includes this week": CHOSEN.cumsum(1),
    "a count of those to come": CHOSEN[:, ::-1].cumsum(1)[:, ::-1],
    "the next purchase": earlier(CHOSEN[:, ::-1])[:, ::-1],
}


def found(data, **terms):
    return feedback(tp.MixedLogit(data.products, **{"variables": ["price", "x"]} | terms).for_data(data), data)


@pytest.mark.parametrize("name", FROM_EARLIER)
def test_a_column_from_earlier_choices_is_found(name):
    assert found(as_data(PRICE, CHOSEN, OFFERED, FROM_EARLIER[name])) == Feedback(earlier=("x",))


@pytest.mark.parametrize("name", FROM_LATER)
def test_a_column_from_later_choices_is_refused(name):
    data = as_data(PRICE, CHOSEN, OFFERED, FROM_LATER[name])
    with pytest.raises(tp.IdentificationError, match=r"Column 'x' is computed from .* later ones"):
        tp.fit(tp.MixedLogit(data.products, ["price", "x"]), data)


def test_a_consumers_column_is_found_too():
    terms = {"variables": ["price"], "product_specific": ["x"]}
    assert found(as_data(PRICE, CHOSEN, OFFERED, earlier(CHOSEN)[..., :1]), **terms).earlier == ("x",)
    assert found(as_data(PRICE, CHOSEN, OFFERED, SHARE[..., :1]), **terms).later == ("x",)


def test_small_shelves_hide_nothing():
    price, chosen, offered = draw(people=400, products=40, shelf=6)
    assert found(as_data(price, chosen, offered, earlier(chosen))).earlier == ("x",)
    assert found(as_data(price, chosen, offered, chosen.mean(1, keepdims=True))).later == ("x",)


def in_time(kind, x):
    """Data that tells the time in one way only."""
    shuffled_ids = np.random.default_rng(2).random((PEOPLE, WEEKS, 1)).argsort(1)
    table = as_table(PRICE, CHOSEN, OFFERED, x)
    if kind == "text ids":
        table["choice_id"] = "t" + (table["choice_id"] + 5).astype(str)
    elif kind == "shelves":
        bought = table.query("choice == 1")[["person", "choice_id", "product_id"]].sample(frac=1, random_state=0)
        offers = table.drop(columns="choice")
        return tp.ChoiceData.from_purchases(bought, offers, on=["person", "choice_id"], panel="person")
    else:
        table = as_table(PRICE, CHOSEN, OFFERED, x, shuffled_ids)
    return tp.ChoiceData.from_long(table if kind == "rows" else table.sample(frac=1, random_state=0), panel="person")


@pytest.mark.parametrize("kind", ["rows", "text ids", "shelves"])
def test_any_order_of_time_serves_and_survives_saving(kind, tmp_path):
    data = in_time(kind, earlier(CHOSEN))
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "x"]), data)
    fit.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit")
    assert found(data) == Feedback(earlier=("x",))
    assert found(loaded.data) == Feedback(earlier=("x",))
    assert torch.equal(loaded.data.batch(fit.model).variables, data.batch(fit.model).variables)
    assert found(in_time(kind, SHARE)).later == ("x",)


def test_choices_in_no_order_of_time_are_refused():
    data = in_time("none", earlier(CHOSEN))
    with pytest.raises(tp.IdentificationError, match="sort the rows by time"):
        tp.fit_at(tp.MixedLogit(data.products, ["price", "x"]), data)


@pytest.mark.parametrize("x", [earlier(CHOSEN), SHARE], ids=["earlier", "later"])
def test_people_who_are_only_clusters_are_refused(x):
    table = as_table(PRICE, CHOSEN, OFFERED, x, np.arange(PEOPLE * WEEKS).reshape(PEOPLE, WEEKS, 1))
    model = tp.MixedLogit(range(PRODUCTS), ["price", "x"], rank=1)
    with pytest.raises(tp.InputError, match=r"give panel= in place of cluster=.*as_given=\['x'\]"):
        tp.fit(model, tp.ChoiceData.from_long(table, cluster="person"), PROXY)


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_prices_raise_no_alarm(seed):
    random = np.random.default_rng(10 + seed)
    store = random.integers(0, 4, PEOPLE)
    level = random.normal(size=(4, 1, PRODUCTS))[store]
    by_week = random.normal(size=(4, WEEKS, PRODUCTS))
    designs = {
        "by week": (2 * by_week[0], 0.0),
        "by store and week": (level + by_week[store], 0.0),
        "following the stores' tastes": (level + by_week[store] / 2, 2 * level),
        "a random walk": (random.normal(size=CHOSEN.shape).cumsum(1), 0.0),
        "promotions in turn": (-3.0 * ((np.arange(WEEKS)[:, None] + store[:, None, None]) % 6 == range(6)), 0.0),
        "a strong home brand": (-5.0 * (store[:, None, None] == np.arange(PRODUCTS)) + 0.3 * by_week[0], 0.0),
    }
    for name, (prices, shift) in designs.items():
        price, chosen, offered = draw(prices=prices, shift=shift, seed=seed)
        assert found(as_data(price, chosen, offered, earlier(price))) == Feedback(), name
        table = as_table(price, chosen, offered, earlier(price), np.arange(PEOPLE * WEEKS).reshape(PEOPLE, WEEKS, 1))
        assert found(tp.ChoiceData.from_long(table, cluster="person")) == Feedback(), name


@pytest.fixture(scope="module")
def without_habit():
    price, chosen, offered = draw(people=400)
    data = as_data(price, chosen, offered, earlier(chosen))
    return tp.fit(tp.MixedLogit(data.products, ["price", "x"], rank=1), data, PROXY, starts=1)


def test_the_correction_finds_no_habit_where_there_is_none(without_habit):
    result = tp.correct(without_habit, tp.Parameter("x"))
    row = result.to_frame().iloc[0]
    assert result.method == "exact"
    assert row["lower"] < 0 < row["upper"]
    assert not without_habit.cautions


@pytest.mark.parametrize("method", ["pairs", "regularised"])
def test_pairs_are_refused(without_habit, method):
    with pytest.raises(tp.InputError, match=r"'x' follows each person's earlier choices.*method='exact'"):
        tp.correct(without_habit, tp.Parameter("x"), method=method)


def test_histories_that_are_out_of_reach_are_refused(without_habit, monkeypatch):
    monkeypatch.setattr(methods, "is_large", lambda model: True)
    monkeypatch.setattr(methods, "_NEEDED_WORK", 0)
    fit = tp.fit_at(without_habit.model, without_habit.data, PROXY)
    with pytest.raises(tp.InputError, match="Insist with method='exact'"):
        tp.lm1(fit)


@pytest.mark.parametrize("name", ["the last purchase", "the log of a count", "smoothed loyalty to a brand"])
def test_a_history_that_began_before_the_data_is_refused(name):
    data = as_data(PRICE[:, 3:], CHOSEN[:, 3:], OFFERED[:, 3:], FROM_EARLIER[name][:, 3:])
    with pytest.raises(tp.InputError, match=r"before the data begins.*as_given=\['x'\]"):
        tp.fit(tp.MixedLogit(data.products, ["price", "x"], rank=1), data, PROXY)


def test_first_values_that_differ_by_chance_are_no_history():
    with_coupon = PRICE - earlier(CHOSEN)
    assert found(as_data(with_coupon, CHOSEN, OFFERED, 0.0)) == Feedback(earlier=("price",))


def test_habit_and_an_accepted_history_are_cautions():
    table = as_table(PRICE[:, 1:], CHOSEN[:, 1:], OFFERED[:, 1:], CHOSEN[:, :-1])
    data = tp.ChoiceData.from_long(table, panel="person", as_given=["x"])
    with pytest.warns(tp.TorchproxyWarning, match="'x' follows earlier choices"):
        habit, unseen = tp.fit(tp.MixedLogit(data.products, ["price", "x"], rank=1), data, PROXY, starts=1).cautions
    assert "a counterfactual is for one choice" in habit
    assert "some from before the data begins" in unseen


@pytest.mark.heavy
def test_tuning_keeps_histories_whole(without_habit, monkeypatch):
    monkeypatch.setattr(Blocks, "drawn", lambda *arguments: pytest.fail("A history was taken apart."))
    model = tp.MixedLogit(range(PRODUCTS), ["price", "x"], rank=1)
    fit = tp.finetune(model, without_habit.data, torch.nn.Identity(), PROXY, tp.Tuning(method="sampled"))
    assert abs(fit.parameters["x"]) < 3 * without_habit.to_frame().loc["x", "se"]
