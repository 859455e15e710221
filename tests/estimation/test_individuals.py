"""People's tastes given their choices, against Bayes's rule written out on many draws."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax, ndtri, softmax
from scipy.stats import qmc

import torchproxy as tp
from tests.data.test_shared_sets import PROXIES, SKUS, both, model_for, tables


def normal_points(dimensions, power):
    return ndtri(qmc.Sobol(dimensions, seed=0).random_base2(power))


@pytest.mark.heavy
def test_on_the_electricity_data_they_match_the_slow_formula(real_file):
    table, names = pd.read_csv(real_file("choice/electricity_long.csv")), ["pf", "cl", "loc", "wk", "tod", "seas"]
    data = tp.ChoiceData.from_long(table, "chid", "alt", panel="id")
    model = tp.MixedLogit(data.products, names, names, effects=[], integration=tp.Integration(draws=512))
    fit = tp.fit(model, data, starts=1)
    spread = fit.parameters[[f"sd.{name}" for name in names]].to_numpy()
    draws = fit.parameters[names].to_numpy() + normal_points(6, 19) * spread
    found = fit.individual_coefficients().set_index(["person", "coefficient"])
    assert len(found) == 6 * data.n_people
    for person in data.people[::40]:
        log_likelihood = 0
        for _, rows in table[table["id"] == person].groupby("chid"):
            log_likelihood += rows["choice"].to_numpy() @ log_softmax(rows[names].to_numpy() @ draws.T, 0)
        mean = softmax(log_likelihood) @ draws
        sd = np.sqrt(softmax(log_likelihood) @ (draws - mean) ** 2)
        assert_allclose((found.loc[person].loc[names, "mean"] - mean) / sd, 0, atol=0.05)
        assert_allclose(found.loc[person].loc[names, "sd"], sd, rtol=0.05)


def slow_posterior(fit, rows, income):
    """The coefficients at many draws, their weights, and what gives the log-probabilities of a choice set."""
    values, z = fit.parameters, normal_points(3, 16)
    price = -np.exp(values["price"] + values["sd.price"] * z[:, 0]) + values["income:price"] * income
    tastes = z[:, 1:] * values[["sd.p", "sd.q"]].to_numpy() + income * values[["income:p", "income:q"]].to_numpy()

    def log_shares(offers):
        effects = values[[f"effect.{sku}" for sku in offers["sku"]]].to_numpy()[:, None]
        utility = effects + np.outer(offers["price"], price) + PROXIES.loc[offers["sku"]].to_numpy() @ tastes.T
        return log_softmax(np.vstack([utility, np.zeros(len(z))]), 0)

    log_likelihood = 0
    for _, offers in rows.groupby("trip"):
        chosen = np.flatnonzero([*(offers["sku"] == offers["bought"]), True])[0]
        log_likelihood += log_shares(offers)[chosen]
    return np.column_stack([price, tastes]), softmax(log_likelihood), log_shares


@pytest.fixture(scope="module")
def fit():
    data = both(True, seconds=False)[0]
    model = model_for("demographics", data, random=["price"], lognormal={"price": "negative"}, integration=None)
    values = {"price": 0.1, "sd.price": 0.4, "sd.p": 1.1, "sd.q": 0.7, "income:price": 0.1, "income:p": 0.2}
    values |= {"income:q": -0.3} | {f"effect.{sku}": 0.2 * number for number, sku in enumerate(SKUS)}
    return tp.fit_at(model, data, PROXIES, values, method="autograd")


@pytest.mark.parametrize("form", [0, 1], ids=["shared sets", "long table"])
def test_with_proxies_demographics_and_an_outside_option_they_follow_bayess_rule(fit, form):
    purchases, offers, _ = tables(True)
    offers, history = offers.query("stocked"), both(True, seconds=False)[form]
    past = purchases.rename(columns={"sku": "bought"}).merge(offers)
    people = purchases.query("household in (7, 122, 31)")[["household", "income"]].drop_duplicates()
    table = people.merge(offers.query("week > 0"), how="cross").sample(frac=1, random_state=0)
    found = fit.individual_coefficients(history).set_index("person")
    table["found"] = fit.predict(table, id=["store", "week"], history=history)
    for person, income in people.to_numpy():
        coefficients, weights, log_shares = slow_posterior(fit, past[past["household"] == person], income)
        assert_allclose(found.loc[person, "mean"], weights @ coefficients, atol=3e-3)
        for _, rows in table[table["household"] == person].groupby(["store", "week"]):
            assert_allclose(rows["found"], np.exp(log_shares(rows))[:-1] @ weights, atol=1e-3)


def test_a_second_choice_counts_as_it_does_in_the_likelihood(fit):
    shared, long = (fit.individual_coefficients(data) for data in both(True))
    assert_allclose(shared[["mean", "sd"]], long[["mean", "sd"]], atol=1e-8)
    assert shared["sd"].mean() < fit.individual_coefficients()["sd"].mean()


def test_someone_without_a_history_is_named_and_gets_the_populations_probabilities(fit):
    offers = tables(True)[1].query("stocked and week == 0 and store == 'north'").assign(income=2)
    table = pd.concat([offers.assign(household=own) for own in (-5, 7)], ignore_index=True)
    with pytest.warns(tp.TorchproxyWarning, match="Person -5 has no choices"):
        found = fit.predict(table, history=fit.data).to_numpy().reshape(2, -1)
    assert_allclose(found[0], fit.predict(offers), atol=1e-6)
    assert np.abs(found[1] - found[0]).max() > 0.01
    for bad, history, message in [
        (table.iloc[:5], fit.data, "Nobody in the table is in history"),
        (offers, fit.data, "needs the column 'household'"),
        (table, table, "Give history as a ChoiceData"),
        (table, both(False)[0], "outside_option=True"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            fit.predict(bad, history=history)
