import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, VARIANTS, build, second_choices, simulate
from tests.oracle import jacobian


def quick_fit(table, proxies=PROXIES, variables=("price", "promo"), outside=False, **terms):
    data = tp.ChoiceData.from_long(table, outside_option=outside)
    return tp.fit(tp.MixedLogit(data.products, variables, **{"rank": proxies.shape[1]} | terms), data, proxies)


def test_the_truth_is_recovered():
    fit = quick_fit(simulate(15_000, outside=True, price_sd=0.4), outside=True, random=["price"])
    truth = pd.Series({"price": -1, "promo": 0.4, "sd.price": 0.4, "sd.p": 0.9, "sd.q": 0.6, "effect.c": 1.5})
    table = fit.to_frame().loc[truth.index]
    assert fit.converged and fit.integration.error < 1e-4
    assert ((table["estimate"] - truth).abs() < 3.5 * table["se"]).all() and (table["se"] < 0.12).all()


@pytest.mark.heavy
@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_reaches_a_maximum_of_the_modules_own_loss(name):
    _, data, model, proxies = build(name, 900)
    fit = tp.fit(model, data, proxies)
    module = fit.model.requires_grad_()
    loss = module.loss(data.batch(module), torch.tensor(proxies.to_numpy()))
    loss.backward()
    slopes = torch.cat([each.grad.flatten() for each in module.parameters() if each.grad is not None])
    assert fit.converged and loss.item() == pytest.approx(-fit.log_likelihood, abs=0.02)
    assert slopes.abs().max() < (1.0 if name == "sobol" else 0.05)


@pytest.mark.parametrize("reading", [{}, {"cluster": "town", "weight": "weight"}])
def test_standard_errors_match_a_numerical_hessian_and_sandwich(reading):
    table = simulate(1500)
    data = tp.ChoiceData.from_long(table, **reading)
    model = tp.MixedLogit(PRODUCTS, ["price"], rank=1, integration=tp.Integration(order=15))
    fit = tp.fit(model, data, PROXIES[["p"]])
    batch, proxies = data.batch(model), torch.tensor(PROXIES[["p"]].to_numpy())

    @torch.no_grad()
    def by_person(values):
        model.coefficients[:], model.effects[0, 1:], model.proxy_scale[:] = torch.tensor(values).split([1, 6, 1])
        return (batch.weight * model.log_likelihood(batch, proxies)).numpy()

    at = fit.parameters.to_numpy()
    expected = np.linalg.inv(-jacobian(lambda point: jacobian(by_person, point, 1e-4).sum(0), at, 1e-4))
    if reading:
        sums = (
            pd.DataFrame(jacobian(by_person, at)).groupby(table.groupby("choice_id")["town"].first()).sum().to_numpy()
        )
        expected = expected @ sums.T @ sums @ expected * 60 / 59
        assert "60 clusters" in repr(fit)
    assert_allclose(fit.covariance, expected, rtol=1e-3, atol=1e-7)


def test_arguments_and_global_state_are_untouched_and_the_fit_is_immutable(table):
    data, model, proxies = (tp.ChoiceData.from_long(table), tp.MixedLogit(PRODUCTS, ["price"], rank=2), PROXIES.copy())
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    fit = tp.fit(model, data, proxies)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert torch.equal(state, torch.get_rng_state()) and torch.get_default_dtype() == torch.float32
    first = fit.to_frame()
    proxies.iloc[:], table["price"] = 0.0, 0.0
    fit.model.coefficients.zero_()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.log_likelihood = 0.0
    assert_frame_equal(fit.proxies, PROXIES)
    assert_frame_equal(tp.fit(model, data, PROXIES).to_frame(), first, check_exact=True)
    assert fit.model.coefficients.item() == first.loc["price", "estimate"]


def test_running_out_of_iterations_is_never_convergence(fitted):
    with pytest.warns(tp.TorchproxyWarning, match="did not converge"):
        fit = tp.fit(fitted.model, fitted.data, PROXIES, max_iterations=1)
    assert (fit.converged, fit.status) == (False, "failed") and fit.to_frame()["se"].isna().all()
    with pytest.raises(tp.IdentificationError, match="did not converge"):
        tp.lm1(fit)


def test_a_start_at_zero_variance_escapes_the_saddle(fitted):
    fit = tp.fit(fitted.model, fitted.data, PROXIES, start={"sd.p": 0.0, "sd.q": 0.0})
    assert_allclose(fit.parameters, fitted.parameters, atol=1e-3)


def test_the_reported_integration_error_is_the_real_one(fitted):
    exact = tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2, integration=tp.Integration(order=60))
    accurate = tp.fit_at(exact, fitted.data, PROXIES, fitted.parameters).log_likelihood
    assert fitted.log_likelihood == pytest.approx(accurate, abs=0.005)
    coarse = tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2, integration=tp.Integration(1e-4, max_nodes=25))
    rough = tp.fit_at(coarse, fitted.data, PROXIES, fitted.parameters)
    assert "max_nodes" in rough.cautions[0]
    batch, proxies = fitted.data.batch(exact), torch.tensor(PROXIES.to_numpy())
    exact.load_state_dict(rough.model.state_dict())
    real = (rough.model.log_likelihood(batch, proxies) - exact.log_likelihood(batch, proxies)).square().mean().sqrt()
    assert rough.integration.error == pytest.approx(real.item(), rel=0.3)


def test_given_values_may_use_any_base_product(fitted):
    values = fitted.parameters.to_dict() | {"effect.a": 0.0, "sd.p": -fitted.parameters["sd.p"]}
    rebased = {name: value - values["effect.g"] * name.startswith("effect") for name, value in values.items()}
    del rebased["effect.g"]
    again = tp.fit_at(fitted.model, fitted.data, PROXIES, rebased)
    assert again.converged
    assert_frame_equal(again.to_frame(), fitted.to_frame(), atol=1e-3)
    assert tp.fit_at(fitted.model, fitted.data, PROXIES, rebased | {"price": -0.5}).status == "given"
    with pytest.raises(tp.InputError, match="Did you mean 'price'"):
        tp.fit_at(fitted.model, fitted.data, PROXIES, rebased | {"prices": 1.0})
    with pytest.raises(tp.InputError, match="No value is given for 'promo'"):
        tp.fit_at(fitted.model, fitted.data, PROXIES, fitted.parameters.drop("promo"))


@pytest.mark.parametrize(("factor", "offset"), [(100, 0), (1e6, 0), (1e-6, 0), (1, 1e5)])
def test_the_units_of_price_do_not_matter(table, fitted, factor, offset):
    fit = quick_fit(table.assign(price=table["price"] * factor + offset))
    assert_frame_equal(*(tp.correct(each, tp.SecondChoice()).to_frame() for each in (fit, fitted)), atol=1e-6)


def test_proxies_are_joined_by_id(table, fitted):
    shuffled = pd.concat([PROXIES, pd.DataFrame({"p": [np.nan], "q": [9.0]}, ["z"])]).iloc[::-1]
    assert_frame_equal(quick_fit(table, shuffled).to_frame(), fitted.to_frame(), check_exact=True)


@pytest.mark.parametrize(
    ("proxies", "message"),
    [
        (PROXIES.drop("c"), "no product 'c' in the index of the proxies"),
        (PROXIES.reset_index(drop=True), "no product 'a'"),
        (PROXIES.assign(q=PROXIES["q"].where(PROXIES.index != "e")), "'q' is missing or infinite for product 'e'"),
        (PROXIES.assign(r=PROXIES["p"] * 2 + 1), "'p', 'r' are collinear. The largest usable rank is 2"),
        (PROXIES.assign(q=3.0), "'q' is the same for all products. The largest usable rank is 1"),
        (pd.DataFrame(np.eye(7), PRODUCTS), "7 products cannot carry 7 proxies. The largest usable rank is 6"),
        (pd.concat([PROXIES, PROXIES.iloc[:1]]), "'a' more than once"),
    ],
)
def test_bad_proxies_are_named(table, proxies, message):
    with pytest.raises(tp.InputError, match=message):
        quick_fit(table, proxies)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda t: t["income"], "'extra' is constant within every choice set"),
        (lambda t: 2 * t["price"] - t["promo"], "'price', 'promo', 'extra' are collinear"),
        (lambda t: t["size"], "'extra', 'effect.*collinear.*attributes"),
        (lambda t: t["choice"], "'extra'.* separates the choices"),
        (lambda t: t["choice"] * (t["choice_id"] == 5), "'extra' separates the choices"),
        (lambda t: (1 - t["choice"]) * (t["choice_id"] < 40), "'extra' separates the choices"),
    ],
)
def test_a_useless_variable_is_named(table, make, message):
    with pytest.raises(tp.IdentificationError, match=message):
        quick_fit(table.assign(extra=make(table)), variables=["price", "promo", "extra"])


def test_options_that_nobody_chose_are_named(table):
    buyers = table.loc[(table["product_id"] == "d") & (table["choice"] == 1), "choice_id"]
    with pytest.raises(tp.IdentificationError, match="Nobody chose product 'd'"):
        quick_fit(table[~table["choice_id"].isin(buyers)])
    with pytest.raises(tp.IdentificationError, match="Nobody chose the outside option"):
        quick_fit(table, outside=True)


def test_variances_without_variation_in_the_data_are_named():
    with pytest.raises(tp.IdentificationError, match=r"flat in 'sd\.p'"):
        quick_fit(simulate(500, ragged=False), PROXIES[["p"]], variables=[])


def test_second_choices_sharpen_the_variances_in_either_form(table, fitted):
    second = second_choices(table)
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    own, counted = (
        tp.fit(fitted.model, fitted.data.with_second_choices(observed), PROXIES).to_frame().loc[["sd.p", "sd.q"]]
        for observed in (second, pd.crosstab(first, second))
    )
    for frame in (own, counted):
        assert (frame["se"] < 0.75 * fitted.to_frame().loc[frame.index, "se"]).all()
        assert ((frame["estimate"] - [0.9, 0.6]).abs() < 3 * frame["se"]).all()
