"""Purchases that share their offers, against the long table that a merge gives."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from torchproxy.data.choices.shared import SharedSets
from torchproxy.limits import LIMITS

SKUS = list("abcdefg")
PROXIES = pd.DataFrame(np.random.default_rng(1).normal(size=(7, 2)), SKUS, ["p", "q"])
MODELS = {
    "proxies alone": {},
    "a random price": {"random": ["price"]},
    "lognormal, full covariance": {"random": ["price"], "lognormal": {"price": "negative"}, "covariance": "full"},
    "demographics": {"demographics": ["income"], "interactions": [("income", "price")]},
    "a term of both tables": {"variables": ["price", "I(price / income)", "price:C(region)"]},
    "markets": {"markets": ["north", "south"]},
    "no effects": {"effects": []},
}


def tables(outside, trips=1500):
    """Two stores in three weeks. Each lists six products, of which one is out of stock."""
    random = np.random.default_rng(0)
    shelves = pd.MultiIndex.from_product([["north", "south"], range(3)], names=["store", "week"]).to_frame(index=False)
    listed = np.array([np.roll(np.arange(7), turn)[:6] for turn in (0, 2, 4, 1, 3, 5)])
    price = random.uniform(1, 3, listed.shape).round(2)
    offers = shelves.loc[shelves.index.repeat(6)].assign(sku=np.array(SKUS)[listed].ravel(), price=price.ravel())
    offers["stocked"] = np.tile(np.arange(6) > 0, 6)
    offers.loc[~offers["stocked"], "price"] = np.nan
    household = random.integers(300, size=trips)
    shelf = 3 * (household % 2) + random.integers(3, size=trips)
    tastes = random.normal(size=(300, 2)) @ PROXIES.to_numpy().T
    utility = tastes[household[:, None], listed[shelf]] - price[shelf] + random.gumbel(size=(trips, 6))
    utility[:, 0] = random.gumbel(size=trips) - 1 if outside else -np.inf
    order = (-utility).argsort(1)[:, :2]
    named = np.where(order == 0, None, np.array(SKUS)[listed[shelf[:, None], order]])
    purchases = shelves.loc[shelf].assign(household=household, income=1 + household % 3, sku=named[:, 0])
    purchases = purchases.assign(region=np.where(household % 5, "town", "farm"), w=household % 4, trip=range(trips))
    second = pd.Series(named[:, 1]).fillna("outside").iloc[::2]
    return purchases.reset_index(drop=True), offers.sample(frac=1, random_state=0), second


def both(outside, seconds=True):
    purchases, offers, second = tables(outside)
    roles = {"available": "stocked", "market": "store", "panel": "household", "weight": "w"}
    shared = tp.ChoiceData.from_purchases(purchases, offers, "sku", ["store", "week"], outside, id="trip", **roles)
    long = purchases.rename(columns={"sku": "bought"}).merge(offers)
    long = tp.ChoiceData.from_long(long.eval("choice = sku == bought"), "trip", "sku", "choice", outside, **roles)
    return [data.with_second_choices(second) if seconds else data for data in (shared, long)]


def model_for(name, data, **others):
    settings = {"variables": ["price"], "rank": 2, "integration": tp.Integration(draws=64)} | MODELS[name] | others
    return tp.MixedLogit(SKUS, **settings).for_data(data)


def value_and_gradient(model, batch, scale=1.0):
    proxies = (scale * torch.tensor(PROXIES.to_numpy())).requires_grad_()
    values = model.log_likelihood(batch, proxies)
    slopes = torch.autograd.grad(batch.person_weight @ values, [proxies, *model.parameters()], materialize_grads=True)
    return torch.cat([values.detach(), *(each.flatten() for each in slopes)])


@pytest.mark.parametrize("scale", [1.0, 40.0, 400.0])
@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_three_kernels_give_one_likelihood_and_gradient(name, outside, scale):
    shared, long = both(outside)
    model = model_for(name, shared)
    with torch.no_grad():
        for number, parameter in enumerate(model.parameters()):
            parameter += 0.3 * torch.arange(parameter.numel()).add(number).cos().view_as(parameter)
    batch = shared.batch(model)
    assert batch.shared is not None and not long.batch(model).sparse
    expected = value_and_gradient(model, long.batch(model), scale)
    for own in (batch, batch.listed(), batch.dense()):
        assert_allclose(value_and_gradient(model, own, scale), expected, rtol=1e-7, atol=1e-7 * scale)


def test_small_chunks_change_nothing(monkeypatch):
    data = both(True)[0]
    model = model_for("demographics", data)
    expected = value_and_gradient(model, data.batch(model))
    monkeypatch.setattr("torchproxy.models.kernels.chunks.CHUNK_ELEMENTS", 64)
    assert_allclose(value_and_gradient(model, data.batch(model)), expected, atol=1e-9)
    monkeypatch.setattr("torchproxy.models.kernels.shared._MOST_DENOMINATORS", 640)
    assert_allclose(value_and_gradient(model, data.batch(model)), expected, atol=1e-9)


@pytest.mark.heavy
@pytest.mark.parametrize("method", ["exact", "regularised"])
@pytest.mark.parametrize(("name", "outside"), [("demographics", True), ("a term of both tables", False)])
def test_fits_and_corrected_counterfactuals_are_those_of_the_long_table(name, outside, method):
    options = {"method": "autograd", "effect_penalty": 2, "starts": 1}
    fits = [tp.fit(model_for(name, data), data, PROXIES, **options) for data in both(outside, seconds=False)]
    assert_frame_equal(*(fit.to_frame()[["estimate", "se"]] for fit in fits), atol=3e-3)
    fits[0] = tp.fit_at(fits[0].model, fits[0].data, PROXIES, fits[1].parameters, method="autograd", effect_penalty=2)
    for asked in (tp.SecondChoice(["a", "c"]), tp.Diversion(["b"], ["d", "e"], aggregate=True), tp.Shares()):
        found, expected = (tp.correct(fit, asked, method=method).to_frame() for fit in fits)
        assert_frame_equal(found, expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("outside", [False, True])
def test_a_subset_is_saved_whole_with_its_offers_apart(outside, tmp_path):
    shared, long = (next(data.folds(3, seed=0))[0] for data in both(outside))
    model = model_for("a term of both tables", shared, markets=["north", "south"])
    fit = tp.fit(model, shared, PROXIES, effect_penalty=1, starts=1)
    fit.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit")
    assert loaded.data.same_choices(long) and len(loaded.data.product_columns.table) < len(shared) + 36
    some = list(long.ids[5::2])
    for found, expected in ((loaded.data, long), (loaded.data.subset(some), long.subset(some))):
        values = (value_and_gradient(model, data.batch(model)) for data in (found, expected))
        assert_allclose(*values, atol=1e-9)


def test_a_log_with_no_offers_never_lists_each_purchases_products(monkeypatch):
    random = np.random.default_rng(0)
    log = pd.DataFrame({"person": random.integers(400, size=6000), "product_id": random.zipf(1.3, 6000) % 300})
    monkeypatch.setattr(SharedSets, "listed", property(lambda _: 1 / 0))
    data = tp.ChoiceData.from_purchases(log, panel="person")
    shares = log["product_id"].value_counts(normalize=True).sort_index()
    assert len(data.product_columns.table) < len(log) + 300 and data.products == tuple(shares.index)
    fit = tp.fit(tp.MixedLogit(data.products), data)
    assert fit.log_likelihood == pytest.approx(len(log) * shares @ np.log(shares))
    assert_allclose(fit.predict(shares.index.to_frame()), shares, rtol=1e-4)
    second = tp.naive(fit, tp.SecondChoice([1])).to_frame()["naive"]
    assert_allclose(second, shares.drop(1) / (1 - shares[1]), rtol=1e-4)
    assert tp.score(fit, data).loc["panel", "model"] == pytest.approx(shares @ np.log(shares))


def test_what_needs_every_purchases_offers_says_so_past_the_limit(monkeypatch):
    log = pd.DataFrame({"product_id": np.arange(3000) % 250})
    monkeypatch.setitem(LIMITS, "rows of purchases joined to offers", 100_000)
    fit = tp.fit(tp.MixedLogit(range(250)), tp.ChoiceData.from_purchases(log))
    with pytest.warns(tp.TorchproxyWarning, match="no standard errors: there are 750,000 rows"):
        assert fit.to_frame()["se"].isna().all()
    with pytest.raises(tp.InputError, match=r"750,000 rows.*Use method='regularised'"):
        tp.correct(fit, tp.SecondChoice([0]), method="exact")
    found = tp.correct(fit, tp.Diversion([0], [1]))
    assert found.method == "regularised" and found.to_frame()["corrected"].item() == pytest.approx(1 / 249, rel=1e-3)


def test_mistakes_in_a_log_are_named():
    purchases, offers, _ = tables(False)
    with pytest.raises(tp.InputError, match="no column 'stor'"):
        tp.ChoiceData.from_purchases(purchases, product="sku", on="stor", panel="household")
    with pytest.raises(tp.InputError, match="more than one"):
        tp.ChoiceData.from_purchases(purchases.assign(trip=1), product="sku", id="trip", panel="household")
    data = both(False, seconds=False)[0]
    absent = offers.query("not stocked").merge(purchases.query("w > 0"), on=["store", "week"]).iloc[-1]
    with pytest.raises(tp.InputError, match="was not on offer"):
        data.with_second_choices(pd.Series({absent["trip"]: absent["sku_x"]}))
