"""Models without product effects, unlabelled alternatives, fixed values, zero weights and rankings."""

import numpy as np
import pandas as pd
import pytest
import torch
import xlogit
from numpy.testing import assert_allclose
from scipy.special import log_softmax

import torchproxy as tp
from tests.economies import PROXIES


def test_heating_without_constants(real_file):
    systems = ["gc", "gr", "ec", "er", "hp"]
    data = tp.ChoiceData.from_wide(
        real_file("choice/heating_wide.csv"), "idcase", "depvar", systems, pattern="{variable}.{product}"
    )
    for method in ("exact", "autograd"):
        fit = tp.fit(tp.MixedLogit(systems, ["ic", "oc"], effects=[]), data, method=method)
        assert fit.log_likelihood == pytest.approx(-1095.237, abs=1e-3) and list(fit.parameters.index) == ["ic", "oc"]
    assert tp.lm1(fit).dim == 2 and tp.lm1(fit).statistic < 1e-3
    row = tp.correct(fit, tp.Parameter("oc")).to_frame().iloc[0]
    assert_allclose(row[["corrected", "se"]], fit.to_frame().loc["oc", ["estimate", "se"]], rtol=1e-3)


def test_electricity_unlabelled(real_file, tmp_path):
    table, names = pd.read_csv(real_file("choice/electricity_long.csv")), ["pf", "cl", "loc", "wk", "tod", "seas"]
    data = tp.ChoiceData.from_long(table.drop(columns="alt").sample(frac=1, random_state=0), "chid", None, panel=False)
    tp.fit(tp.MixedLogit(data.products, names, effects=[]), data).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    assert fit.log_likelihood == pytest.approx(-4958.649, abs=1e-3)
    assert np.log(fit.predict(table)[table["choice"] == 1]).sum() == pytest.approx(fit.log_likelihood)
    with pytest.raises(tp.InputError, match="need product ids"):
        tp.fit(tp.MixedLogit(data.products, names), fit.data)


def test_yogurt_with_brands_as_a_category(real_file):
    data = tp.ChoiceData.from_long(real_file("choice/yogurt_long.csv"), "chid", None, panel=False)
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "feat", "alt"], effects=[]), data)
    assert fit.log_likelihood == pytest.approx(-2656.888, abs=1e-3) and len(fit.parameters) == 5


@pytest.mark.parametrize("method", ["exact", "autograd"])
def test_without_effects_proxies_get_means_and_the_correction_frees_them(table, method):
    table = table.join(PROXIES.add_prefix("x_"), on="product_id")
    data, columns = tp.ChoiceData.from_long(table), list(PROXIES.add_prefix("x_"))
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "promo"], rank=2, effects=[]), data, PROXIES, method=method)
    plain = tp.fit(tp.MixedLogit(data.products, ["price", "promo", *columns], columns, effects=[]), data)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.01)
    assert_allclose(fit.parameters[list(PROXIES)], plain.parameters[columns], atol=2e-3)
    effects = PROXIES @ fit.parameters[list(PROXIES)]
    values = fit.parameters.drop(list(PROXIES)).to_dict() | effects.add_prefix("effect.").to_dict()
    free = tp.fit_at(tp.MixedLogit(data.products, ["price", "promo"], rank=2), data, PROXIES, values)
    own, expected = (
        tp.correct(each, tp.SecondChoice()).to_frame()[["naive", "corrected", "se"]] for each in (fit, free)
    )
    assert_allclose(own, expected, atol=5e-4)


def test_a_fixed_attributes_slope_is_identified_only_without_proxies(table):
    data = tp.ChoiceData.from_long(table.assign(risk=pd.factorize(table["product_id"], sort=True)[0] ** 2))
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "risk"], effects=[]), data)
    assert tp.correct(fit, tp.WillingnessToPay("risk")).to_frame()["se"].item() > 0
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "risk"], rank=1, effects=[]), data, PROXIES.iloc[:, :1])
    assert tp.naive(fit, tp.WillingnessToPay("risk")).to_frame()["naive"].item() == pytest.approx(
        -fit.parameters["risk"] / fit.parameters["price"]
    )
    with pytest.raises(tp.IdentificationError, match="'risk', which a free mean for each product absorbs"):
        tp.correct(fit, tp.WillingnessToPay("risk"))


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_tuning_keeps_fixed_values_and_has_no_effects(shop, method):
    model = tp.MixedLogit(shop.data.products, ["log(price)"], rank=1, effects=[], fixed={"log(price)": -3.0})
    tuning = tp.Tuning(method=method, folds=0, max_epochs=3)
    fit = tp.finetune(
        model, shop.data, None, shop.attributes[["roast"]], tuning, trainer={"enable_progress_bar": False}
    )
    assert fit.model.coefficients.item() == -3 and not fit.model.effects.any() and len(fit.parameters) == 2
    assert not np.allclose(fit.proxies, shop.attributes[["roast"]])


FIXED = {
    "a mean": ({"random": ["price"]}, ["promo"]),
    "a deviation": ({"random": ["price", "promo"]}, ["sd.price"]),
    "a correlation": ({"random": ["price", "promo"], "covariance": "full"}, ["chol.promo.price"]),
    "a lognormal": ({"random": ["price"], "lognormal": {"price": "negative"}}, ["price"]),
}


@pytest.mark.parametrize("method", ["exact", "autograd"])
@pytest.mark.parametrize("case", FIXED)
def test_a_fixed_value_gives_the_best_fit_that_has_it(table, case, method, tmp_path):
    (terms, names), data = FIXED[case], tp.ChoiceData.from_long(table)
    terms = terms | {"integration": tp.Integration(order=5)}
    fixed = dict.fromkeys(names, 0.3)
    tp.fit(tp.MixedLogit(data.products, ["price", "promo"], fixed=fixed, **terms), data, method=method, starts=1).save(
        tmp_path / "fit"
    )
    fit = tp.load(tmp_path / "fit")
    assert not set(names) & set(fit.parameters.index) and "Held fixed" in repr(fit)
    free = tp.fit_at(
        tp.MixedLogit(data.products, ["price", "promo"], **terms), data, parameters=fit.parameters.to_dict() | fixed
    ).model
    loss = free.requires_grad_().loss(data.batch(free))
    loss.backward()
    steep = torch.cat([each.grad.flatten() for each in free.parameters() if each.grad is not None]).abs() > 0.1
    assert -loss.item() == pytest.approx(fit.log_likelihood, abs=0.05) and steep.sum() == 1
    assert tp.lm1(fit).dim == len(fit.parameters)
    if not names[0].startswith("chol"):
        row = tp.correct(fit, tp.Parameter(names[0])).to_frame().iloc[0]
        assert_allclose(row[["corrected", "se"]], [0.3, 0], atol=1e-9)


def test_the_regularised_correction_holds_what_the_exact_one_does(table):
    data = tp.ChoiceData.from_long(table)
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "promo"], effects=[], fixed={"promo": 0.1}), data)
    asked = tp.Diversion(data.products[:1], data.products[1:2])
    exact, own = (tp.correct(fit, asked, method=method).to_frame().iloc[0] for method in ("exact", "regularised"))
    assert_allclose(own[["corrected", "se"]], exact[["corrected", "se"]], rtol=0.15)
    assert tp.lm1(fit, method="regularised").dim == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"prize": 1}}, "fixed names 'prize'.*Did you mean 'price'"),
        ({"fixed": ["price"]}, "finite number"),
        ({"fixed": {"price": -1}, "effects": []}, "nothing to estimate"),
        ({"effects": ["store"]}, r"effects is \['product'\] or \[\]"),
    ],
)
def test_bad_settings_are_named(table, options, message):
    data = tp.ChoiceData.from_long(table)
    with pytest.raises(tp.InputError, match=message):
        tp.fit(tp.MixedLogit(data.products, ["price"], **options), data)


def test_a_weight_of_zero_takes_a_person_out(table):
    table["w"] = table["choice_id"] % 3
    data, kept = (tp.ChoiceData.from_long(own, weight="w") for own in (table, table[table["w"] > 0]))
    second = table[table["choice"] == 0].groupby("choice_id")["product_id"].first()
    data, kept = data.with_second_choices(second), kept.with_second_choices(second[second.index % 3 > 0])
    own, expected = (tp.fit(tp.MixedLogit(data.products, ["price"]), each).to_frame() for each in (data, kept))
    pd.testing.assert_frame_equal(own, expected)
    with pytest.raises(tp.InputError, match="everyone a weight of zero"):
        tp.ChoiceData.from_long(table.assign(w=0), weight="w")


def ranked(products, shelf, people=400):
    random = np.random.default_rng(3)
    shown = random.random((people, products)).argsort(1)[:, :shelf]
    price = random.uniform(1, 3, shown.shape)
    place = (price - random.gumbel(size=shown.shape)).argsort(1).argsort(1) + 1
    depth = random.integers(1, shelf + 1, (people, 1))
    columns = {"product_id": shown, "price": price, "place": np.where(place <= depth, place, np.nan)}
    return pd.DataFrame(
        {"choice_id": np.arange(people).repeat(shelf)} | {name: own.ravel() for name, own in columns.items()}
    )


@pytest.mark.parametrize("products", [5, 30])
def test_full_and_partial_rankings_have_the_ranked_logits_likelihood(products, tmp_path):
    table = ranked(products, 5)
    data = tp.ChoiceData.from_long(table.sample(frac=1, random_state=0), rank="place")
    model = tp.MixedLogit(data.products, ["price"], ["price"], effects=[], integration=tp.Integration(order=7))
    tp.fit_at(model, data, parameters={"price": -1.0, "sd.price": 0.6}).save(tmp_path / "fit")
    fit = tp.load(tmp_path / "fit")
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    total = 0.0
    for _, rows in table.sort_values("place").groupby("choice_id"):
        utility = np.outer(rows["price"], -1 + 0.6 * nodes)
        logs = sum(log_softmax(utility[turn:], 0)[0] for turn in range(rows["place"].count()))
        total += np.log(np.exp(logs) @ weights / weights.sum())
    assert fit.log_likelihood == pytest.approx(total)
    assert -fit.model.loss(fit.data.batch(fit.model)).item() == pytest.approx(total)
    assert tp.score(fit, data).loc["second", "choices"] == (table["place"] == 2).sum()
    row = tp.correct(fit, tp.Parameter("price")).to_frame().iloc[0]
    assert abs(row["corrected"] + 1) < 3 * row["se"] < 0.4


@pytest.mark.parametrize("places", [[1, 1, 2], [1, 3, 0], [2, 3, 4], [1, 2.5, 0], [1, -1, 2]])
def test_ties_and_gaps_in_a_ranking_are_named(places):
    table = ranked(3, 3, people=9)
    table.loc[table["choice_id"] == 4, "place"] = places
    with pytest.raises(tp.InputError, match="no ties or gaps, and does not in choice 4"):
        tp.ChoiceData.from_long(table, rank="place")


def test_ranks_given_as_choices_get_advice():
    with pytest.raises(tp.InputError, match="rank="):
        tp.ChoiceData.from_long(ranked(3, 3).assign(choice=[3, 1, 2] * 400))


@pytest.mark.heavy
def test_xlogit_without_intercepts_and_with_addit_is_imported_as_it_is(real_file):
    table = pd.read_csv(real_file("choice/fishing_long.csv")).assign(
        w=lambda t: t["id"] % 3, bonus=lambda t: t["catch"] / 2
    )
    theirs = xlogit.MultinomialLogit()
    options = {"addit": table["bonus"], "weights": table["w"], "verbose": 0}
    theirs.fit(table[["price"]], table["choice"], ["price"], table["alt"], table["id"], **options)
    data = tp.ChoiceData.from_long(table, "id", "alt", weight="w")
    fit = tp.from_xlogit(theirs, data, addit="bonus")
    assert list(fit.parameters.index) == ["price"] and tp.lm1(fit).statistic < 1e-3
    with pytest.raises(tp.InputError, match="addit="):
        tp.from_xlogit(theirs, data)
    theirs.grad_n = 2 * theirs.grad_n
    with pytest.raises(tp.InputError, match="derivatives in 'price'"):
        tp.from_xlogit(theirs, data, addit="bonus")
