"""Parity with xlogit, and importing its fits."""

import numpy as np
import pandas as pd
import pytest
import xlogit
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PROXIES, simulate

pytestmark = pytest.mark.heavy

ELECTRICITY = ["pf", "cl", "loc", "wk", "tod", "seas"]


def peer(table, columns, alts, ids, random=None, **options):
    model = xlogit.MixedLogit() if random else xlogit.MultinomialLogit()
    model.fit(
        table[columns],
        table["choice"],
        columns,
        table[alts],
        table[ids],
        *[random] * bool(random),
        verbose=0,
        **options,
    )
    return model


def gap(own, imported):
    """The largest difference between two fits' estimates, in standard errors."""
    return ((own.parameters - imported.parameters).abs() / own.to_frame()["se"]).max()


def test_fishing_logit_with_a_demographic_and_weights(real_file):
    table = pd.read_csv(real_file("choice/fishing_long.csv")).assign(w=lambda t: 1 + t["id"] % 3)
    for weight in ("w", None):
        options = {"isvars": ["income"], "fit_intercept": True, "num_hess": True, "weights": weight and table[weight]}
        theirs = peer(table, ["price", "catch", "income"], "alt", "id", **options)
        data = tp.ChoiceData.from_long(table, "id", "alt", weight=weight)
        own = tp.fit(tp.MixedLogit(data.products, ["price", "catch"], product_specific=["income"]), data)
        assert gap(own, tp.from_xlogit(theirs, data)) < 0.01
    assert own.log_likelihood == pytest.approx(theirs.loglikelihood, abs=1e-4)
    assert_allclose(own.to_frame().loc[["price", "catch"], "se"], theirs.stderr[-2:], rtol=0.01)


def test_fishing_mixed_logit(real_file):
    table = pd.read_csv(real_file("choice/fishing_long.csv")).assign(price=lambda t: t["price"] / 100)
    theirs = peer(
        table, ["price", "catch"], "alt", "id", {"price": "n", "catch": "n"}, fit_intercept=True, n_draws=2000
    )
    data = tp.ChoiceData.from_long(table, "id", "alt")
    own, imported = (
        tp.fit(tp.MixedLogit(data.products, ["price", "catch"], ["price", "catch"]), data),
        tp.from_xlogit(theirs, data),
    )
    one_rule = [fit.model for fit in (own, imported)]  # Each fit's own rule has an error as large as the gap.
    for model in one_rule:
        model.integration, model.level = tp.Integration(order=120), 0
    ours, theirs = (-float(model.loss(data.batch(model))) for model in one_rule)
    assert gap(own, imported) < 0.1 and 0 <= ours - theirs < 0.02


def test_electricity_panel(real_file):
    table = pd.read_csv(real_file("choice/electricity_long.csv"))
    random = ["pf", "cl", "loc"]
    theirs = peer(
        table,
        ELECTRICITY,
        "alt",
        "chid",
        dict.fromkeys(random, "n"),
        panels=table["id"],
        fit_intercept=True,
        n_draws=600,
    )
    data = tp.ChoiceData.from_long(table, "chid", "alt", panel="id")
    own = tp.fit(tp.MixedLogit(data.products, ELECTRICITY, random), data)
    imported = tp.from_xlogit(theirs, data)
    assert gap(own, imported) < 0.3 and abs(own.log_likelihood - imported.log_likelihood) < 0.5
    with pytest.raises(tp.InputError, match="panel="):
        tp.from_xlogit(theirs, tp.ChoiceData.from_long(table, "chid", "alt"), integration=tp.Integration(order=4))


def test_heating_in_wide_format(real_file):
    path, products = real_file("choice/heating_wide.csv"), ["ec", "er", "gc", "gr", "hp"]
    data = tp.ChoiceData.from_wide(path, "idcase", "depvar", products, pattern="{variable}.{product}")
    long = pd.wide_to_long(pd.read_csv(path), ["ic", "oc"], "idcase", "alt", ".", r"\w+").sort_index().reset_index()
    theirs = peer(long.assign(choice=long["depvar"] == long["alt"]), ["ic", "oc"], "alt", "idcase", fit_intercept=True)
    assert tp.fit(tp.MixedLogit(products, ["ic", "oc"]), data).log_likelihood == pytest.approx(
        theirs.loglikelihood, abs=1e-4
    )


@pytest.fixture(scope="module")
def simulated():
    table = simulate(2500, ragged=False).join(PROXIES, on="product_id").assign(saving=lambda t: -t["price"])
    return table.join(pd.get_dummies(table["product_id"], dtype=float))


def test_proxies_dummies_and_a_lognormal_coefficient_are_imported(simulated):
    columns = ["saving", "p", "q", "d", "e", "f", "g"]
    theirs = peer(simulated, columns, "product_id", "choice_id", {"q": "n", "p": "n", "saving": "ln"}, n_draws=300)
    data = tp.ChoiceData.from_long(simulated)
    imported = tp.from_xlogit(theirs, data, proxies=["p", "q"])
    own = tp.fit(imported.model, data, PROXIES)
    assert_allclose(imported.proxies, PROXIES)
    assert imported.log_likelihood == pytest.approx(theirs.loglikelihood, abs=2) and gap(own, imported) < 0.3
    assert_allclose(*(tp.correct(fit, tp.Diversion(["a"], ["b"])).to_frame() for fit in (own, imported)), atol=3e-3)
    with pytest.raises(tp.InputError, match="'saving' differs between consumers"):
        tp.from_xlogit(theirs, data, proxies=["saving"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": {"promo": "u"}, "n_draws": 20}, "uniform coefficient on 'promo'"),
        ({"random": {"promo": "tn"}, "n_draws": 20}, "censored normal"),
        ({"scale_factor": "price"}, "willingness-to-pay space"),
        ({"addit": "saving"}, "addit"),
    ],
)
def test_what_cannot_be_imported_is_named(simulated, options, message):
    options = {name: simulated[value] if isinstance(value, str) else value for name, value in options.items()}
    with np.errstate(all="ignore"):
        theirs = peer(simulated, ["promo"], "product_id", "choice_id", **options)
    with pytest.raises(tp.InputError, match=message):
        tp.from_xlogit(theirs, tp.ChoiceData.from_long(simulated))
