"""Estimation by autograd, against Newton's method with hand-derived derivatives."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, VARIANTS, build, second_choices, simulate
from torchproxy import limits
from torchproxy.estimation.choices import covariance


def agree(found, exact, estimates=0.01, errors=0.01):
    found, exact = found.to_frame(), exact.to_frame()
    assert found.index.equals(exact.index)
    assert ((found["estimate"] - exact["estimate"]).abs() / exact["se"]).max() < estimates
    assert_allclose(found["se"], exact["se"], rtol=errors)


@pytest.mark.heavy
@pytest.mark.parametrize("name", VARIANTS)
def test_it_finds_the_exact_methods_estimates_and_standard_errors(name):
    rule = {} if name == "sobol" else {"integration": tp.Integration(order=5)}
    _, data, model, proxies = build(name, 1500, **rule)
    exact, found = (tp.fit(model, data, proxies, method=method) for method in ("exact", "autograd"))
    assert found.converged and found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)
    assert exact.descent is None and found.descent.next_step < 0.01
    agree(found, exact, 0.05, 0.02)


@pytest.mark.heavy
@pytest.mark.parametrize("counted", [False, True])
def test_with_second_choices_and_a_refined_rule_too(counted):
    table = simulate(600)
    first, second = table[table["choice"] == 1].set_index("choice_id")["product_id"], second_choices(table)
    data = tp.ChoiceData.from_long(table).with_second_choices(pd.crosstab(first, second) if counted else second)
    model = tp.MixedLogit(PRODUCTS, ["price"], rank=1)
    agree(*(tp.fit(model, data, PROXIES[["p"]], method=method) for method in ("autograd", "exact")))


@pytest.fixture(scope="module")
def catalogue():
    return tp.datasets.simulate_catalogue(40, 1500, choices=3, shelf=4, rank=2, held_out=2)


def test_a_sparse_catalogue_takes_it_and_works_out_its_covariance_only_when_asked(catalogue, monkeypatch, tmp_path):
    model = tp.MixedLogit(catalogue.products, ["price"], rank=2, integration=tp.Integration(order=6))
    with monkeypatch.context() as patch:
        patch.setattr(covariance, "deferred_covariance", lambda fit: 1 / 0)
        fit = tp.fit(model, catalogue.data, catalogue.attributes)
        assert "By autograd: another step" in repr(fit) and "when asked" in repr(fit)
        fit.save(tmp_path / "fit")
    exact = tp.fit(model, catalogue.data, catalogue.attributes, method="exact")
    agree(tp.load(tmp_path / "fit"), exact)
    agree(tp.fit_at(model, catalogue.data, catalogue.attributes, exact.parameters), exact)
    assert tp.lm1(fit).statistic == pytest.approx(tp.lm1(exact).statistic, rel=1e-3)


@pytest.mark.parametrize("reading", [{}, {"weight": "weight", "cluster": "town"}])
def test_the_scores_squares_give_the_hessians_standard_errors_in_a_large_sample(reading, monkeypatch):
    table = simulate(12_000, outside=True).assign(town=lambda own: own["person"] // 3)
    data = tp.ChoiceData.from_long(table, outside_option=True, market="region", **reading)
    terms = {"markets": data.markets, "product_specific": ["age"], "integration": tp.Integration(order=4)}
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2, **terms), data, PROXIES, effect_penalty=20)
    by_hessian = covariance.deferred_covariance(fit)
    monkeypatch.setattr(covariance, "_MANY_PARAMETERS", 0)
    ratios = np.sqrt(fit.covariance.to_numpy().diagonal() / by_hessian.diagonal())
    assert np.abs(ratios - 1).max() < 0.08 and abs(ratios.mean() - 1) < 0.02 and (ratios != 1).all()


@pytest.mark.heavy
@pytest.mark.parametrize("panel", [None, "person"])
def test_with_few_people_drawn_choices_give_the_hessians_standard_errors(panel, monkeypatch):
    drawn = tp.datasets.simulate_catalogue(16, 200, choices=8, shelf=4, rank=1, held_out=1)
    data = tp.ChoiceData.from_long(drawn.choices.rename(columns={"person": "who"}), panel=panel and "who")
    model = tp.MixedLogit(drawn.products, ["price"], rank=1, integration=tp.Integration(order=61))
    fit = tp.fit(model, data, drawn.attributes, effect_penalty=1)
    by_hessian = covariance.deferred_covariance(fit)
    for name, value in {"_MANY_PARAMETERS": 0, "_HESSIAN_WORK": 0, "_PEOPLE_PER_PARAMETER": 3000}.items():
        monkeypatch.setattr(covariance, name, value)
    ratios = np.sqrt(fit.covariance.to_numpy().diagonal() / by_hessian.diagonal())
    assert np.abs(ratios - 1).max() < 0.06 and abs(ratios.mean() - 1) < 0.02 and (ratios != 1).all()


def test_a_covariance_or_a_correction_past_its_limit_is_refused_at_once(catalogue, monkeypatch):
    fit = tp.fit(tp.MixedLogit(catalogue.products, ["price"]), catalogue.data, method="autograd")
    for name in ("parameters in a covariance matrix", "parameters for the exact method"):
        monkeypatch.setitem(limits.LIMITS, name, 30)
    for refused in (
        lambda: fit.covariance,
        lambda: tp.correct(fit, tp.Shares(), method="exact"),
        lambda: tp.lm1(fit, method="exact"),
    ):
        with pytest.raises(tp.InputError, match=r"40 parameters .* the limit is 30"):
            refused()
    with pytest.warns(tp.TorchproxyWarning, match="no standard errors"):
        assert fit.to_frame()["estimate"].equals(fit.parameters.rename("estimate"))


def test_the_penalty_on_effects_is_the_stated_one_and_allows_a_product_that_nobody_chose():
    table = simulate(300)
    table = table[~table["choice_id"].isin(table.query("choice == 1 and product_id == 'c'")["choice_id"])]
    data, model = tp.ChoiceData.from_long(table), tp.MixedLogit([*PRODUCTS, "unsold"])
    with pytest.raises(tp.IdentificationError, match="effect_penalty=1"):
        tp.fit(model, data)
    fit, position = tp.fit(model, data, effect_penalty=3), table["product_id"].map(PRODUCTS.index)

    def likelihood(effects):
        utility = pd.Series(effects[position], table.index)
        return utility @ table["choice"] - np.log(np.exp(utility).groupby(table["choice_id"]).sum()).sum()

    best = minimize(lambda effects: 3 / 2 * ((effects - effects.mean()) ** 2).sum() - likelihood(effects), np.zeros(8))
    assert_allclose(fit.parameters, best.x[1:] - best.x[0], atol=1e-4)
    assert (fit.objective, fit.log_likelihood) == pytest.approx((best.fun, likelihood(best.x)), abs=1e-3)


def test_that_penalty_does_not_pass_the_effects_of_dear_products_to_the_price_coefficient():
    random = np.random.default_rng(0)
    quality, product = random.normal(size=400), random.random((4000, 400)).argsort(1)[:, :5]
    price = 5 + quality[product] + random.normal(0, 0.3, product.shape)
    utility = 1.5 * quality[product] - price + random.gumbel(size=product.shape)
    columns = {"product_id": product, "price": price, "choice": utility == utility.max(1, keepdims=True)}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}).assign(
        choice_id=lambda own: own.index // 5
    )
    fit = tp.fit(tp.MixedLogit(range(400), ["price"]), tp.ChoiceData.from_long(table), effect_penalty=1)
    assert fit.parameters["price"] == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda table: table["size"] + table["income"], "'other' are collinear"),
        (lambda table: 2 * table["price"] - table["size"], "'price', 'other' are collinear"),
        (lambda table: table["choice"] + table["promo"] / 100, "'other' separates the choices"),
        (lambda table: table["income"], "'other' is constant within"),
    ],
)
def test_what_the_data_cannot_determine_is_named(table, column, message):
    data = tp.ChoiceData.from_long(table.assign(other=column), as_given=["other"])
    with pytest.raises(tp.IdentificationError, match=message):
        tp.fit(tp.MixedLogit(PRODUCTS, ["price", "other"]), data, effect_penalty=1)


def test_a_fit_that_stops_short_says_so(table):
    with pytest.warns(tp.TorchproxyWarning, match="did not converge"):
        fit = tp.fit(
            tp.MixedLogit(PRODUCTS, ["price"], rank=2),
            tp.ChoiceData.from_long(table),
            PROXIES,
            max_iterations=1,
            method="autograd",
        )
    assert fit.status == "failed" and fit.descent.next_step > 1 and fit.to_frame()["se"].isna().all()


class Ridge(tp.MixedLogit):
    strength = 500.0

    def loss(self, batch, proxies=None):
        return super().loss(batch, proxies) + self.strength * self.coefficients.square().sum()


@pytest.mark.heavy
@pytest.mark.parametrize("strength", [500.0, 1e6])
def test_a_subclasss_loss_is_what_is_minimised(table, strength, tmp_path, monkeypatch):
    monkeypatch.setattr(Ridge, "strength", strength)
    monkeypatch.setattr(
        "torchproxy.models.kernels.chunks.CHUNK_ELEMENTS", 200
    )  # The penalty must count once, not per chunk.
    data = tp.ChoiceData.from_long(table)
    fit = tp.fit(Ridge(PRODUCTS, ["price"]), data)
    residual, price = table["choice"] - fit.predict(table), fit.parameters["price"]
    assert fit.converged and residual @ table["price"] == pytest.approx(2 * strength * price, rel=1e-4)
    assert fit.objective + fit.log_likelihood == pytest.approx(strength * price**2)
    fit.save(tmp_path / "fit")
    assert tp.load(tmp_path / "fit").covariance.equals(fit.covariance)
    with pytest.raises(tp.InputError, match="leave out Ridge's own 'loss'"):
        tp.fit(Ridge(PRODUCTS, ["price"]), data, method="exact")


class Curved(tp.MixedLogit):
    """A squared price with a parameter of its own."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.curve = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def log_likelihood(self, batch, proxies=None):
        price = batch.variables[..., 0]
        utility = self.effects + self.coefficients * price + self.curve * price**2
        return utility.masked_fill(~batch.available, -torch.inf).log_softmax(1)[torch.arange(len(batch)), batch.chosen]


def test_a_subclass_can_add_parameters_and_what_would_ignore_them_is_refused(table, tmp_path):
    data = tp.ChoiceData.from_long(table)
    fit, standard = (
        tp.fit(Curved(PRODUCTS, ["price"]), data),
        tp.fit(tp.MixedLogit(PRODUCTS, ["price", "I(price ** 2)"]), data),
    )
    assert_allclose(
        fit.to_frame().rename({"curve": "I(price ** 2)"}).loc[standard.parameters.index, ["estimate", "se"]],
        standard.to_frame()[["estimate", "se"]],
        atol=1e-3,
    )
    for use in (lambda: tp.correct(fit, tp.Shares()), lambda: fit.predict(table)):
        with pytest.raises(tp.InputError, match="Curved changes them in 'log_likelihood'"):
            use()
    with pytest.raises(tp.InputError, match="cannot keep 'curve'"):
        fit.save(tmp_path / "fit")
    frozen = Curved(PRODUCTS, ["price"])
    frozen.curve.requires_grad_(False).fill_(0.25)
    assert tp.fit(frozen, data).parameters["curve"] == 0.25


def test_overrides_that_a_fit_cannot_use_are_named(table):
    class Tempered(tp.MixedLogit):
        def forward(self, batch, proxies=None):
            return (super().forward(batch, proxies) / 2).log_softmax(1)

    class Penalised(tp.BLP):
        def loss(self, batch, proxies=None):
            return super().loss(batch, proxies) + self.random_scale.square().sum()

    with pytest.raises(tp.InputError, match=r"Tempered\.forward plays no part"):
        tp.fit(Tempered(PRODUCTS, ["price"]), tp.ChoiceData.from_long(table))
    shares = tp.datasets.simulate_markets(40).data
    with pytest.raises(tp.InputError, match="leave out Penalised's own 'loss'"):
        tp.fit(Penalised(shares.products), shares)
