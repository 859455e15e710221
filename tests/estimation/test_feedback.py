"""Columns that are built from a person's own choices."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchproxy as tp
from tests.estimation.panels import as_data, draw, earlier, line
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


def test_choices_that_are_not_numbered_by_time_are_refused():
    ids = np.random.default_rng(2).random((PEOPLE, WEEKS, 1)).argsort(1)
    data = as_data(PRICE, CHOSEN, OFFERED, earlier(CHOSEN), ids)
    with pytest.raises(tp.IdentificationError, match="number the choices by time"):
        tp.fit_at(tp.MixedLogit(data.products, ["price", "x"]), data)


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
        "a strong home brand": (-5.0 * (store[:, None, None] == np.arange(PRODUCTS)), 0.0),
    }
    for name, (prices, shift) in designs.items():
        price, chosen, offered = draw(prices=prices, shift=shift, seed=seed)
        assert found(as_data(price, chosen, offered, earlier(price))) == Feedback(), name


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


def test_habit_and_a_history_that_began_before_the_data_are_cautions():
    data = as_data(PRICE[:, 1:], CHOSEN[:, 1:], OFFERED[:, 1:], CHOSEN[:, :-1])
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
