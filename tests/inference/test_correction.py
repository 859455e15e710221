from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import chi2

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from tests.oracle import Paper
from torchproxy.inference import averaging
from torchproxy.models.kernels import chunks

VALUES = ["naive", "corrected", "se"]
SCALES = {"sd.p": 0.7, "sd.q": 0.5}


def given(table, outside, scales, proxies=PROXIES, **terms):
    data = tp.ChoiceData.from_long(table, outside_option=outside)
    model = tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=proxies.shape[1], **terms)
    effects = {f"effect.{product}": 1.2 + 0.1 * index for index, product in enumerate(PRODUCTS)}
    return tp.fit_at(model, data, proxies, {"price": -0.9, "promo": 0.3} | effects | scales)


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("outside", "scales", "terms"),
    [
        (False, SCALES, {}),
        (True, {"chol.p.p": 0.6, "chol.q.p": -0.3, "chol.q.q": 0.5}, {"covariance": "full"}),
        (False, SCALES | {"income:p": 0.2, "income:q": -0.1}, {"demographics": ["income"]}),
        (True, {"sd.p": 0.7, "sd.price": 0.3}, {"random": ["price"], "proxies": PROXIES[["p"]]}),
    ],
)
def test_the_correction_and_lm1_match_the_papers_formulas(outside, scales, terms):
    table = simulate(150, outside=outside, ragged=False)
    fit = given(table, outside, scales, integration=tp.Integration(order=25), **terms)
    paper, pairs = Paper(table, fit, order=17), [("a", "c"), ("f", "b"), ("d", "outside" if outside else "a")]
    expected = paper.correct(lambda gamma: np.column_stack([paper.second_choice(gamma, *pair) for pair in pairs]))
    found = tp.correct(fit, tp.SecondChoice()).to_frame().set_index(["from_product", "to_product"]).loc[pairs]
    assert_allclose(found[VALUES].T, expected, atol=2e-5)
    diagnostic = tp.lm1(fit)
    assert (diagnostic.statistic, diagnostic.dim) == (pytest.approx(paper.lm1(), rel=1e-4), len(paper.gamma))
    assert diagnostic.threshold == pytest.approx(chi2.ppf(0.95, diagnostic.dim) * np.log(150))


def test_a_users_function_on_ragged_choice_sets_matches_the_papers_formulas():
    table = simulate(200)
    fit = given(table, False, SCALES, integration=tp.Integration(order=25))

    def revenue_without_a(demand):
        dearer = demand.with_variable("price", 1.1 * demand.variable("price")).without(["a"])
        return (dearer.shares() * dearer.variable("price")).sum(1)

    paper = Paper(table, fit, order=17)
    expected = paper.correct(
        lambda g: (paper.sigma(g, ["a"], 1.1 * paper.price) * 1.1 * paper.price).sum(1, keepdims=True)
    )
    frame = tp.correct(fit, revenue_without_a).to_frame()
    assert list(frame.columns) == [*VALUES, "lower", "upper"]
    assert_allclose(frame[VALUES].T, expected, atol=1e-5)


@pytest.mark.parametrize("aggregate", [False, True])
def test_the_hand_derived_gradient_equals_autograd_and_diversion(fitted, aggregate):
    fast = tp.correct(fitted, tp.SecondChoice(aggregate=aggregate)).to_frame()
    by_autograd = tp.correct(fitted, lambda demand: tp.SecondChoice(aggregate=aggregate)(demand)).to_frame()
    assert list(fast.columns) == ["from_product", "to_product", *VALUES, "lower", "upper", "projected"]
    assert_frame_equal(fast.drop(columns="projected"), by_autograd, atol=1e-10)
    one = tp.correct(fitted, tp.Diversion(["b"], ["e"], aggregate)).to_frame()
    assert_allclose(one[VALUES], fast.query("from_product == 'b' and to_product == 'e'")[VALUES], atol=1e-10)
    assert_allclose(fast.groupby("from_product")[["naive", "corrected", "projected"]].sum(), 1, atol=1e-10)


def test_group_diversion_is_the_difference_formula_and_its_aggregate_the_ratio_of_means():
    fit = given(simulate(300, ragged=False), False, SCALES)

    def parts(demand):
        before, after = demand.shares(), demand.without(["a", "b"]).shares()
        return (after - before)[:, 2:4].sum(1), before[:, :2].sum(1)

    step = partial(tp.correct, recentre=False)  # The linear form below holds at the fit's own values.
    own = step(fit, lambda demand: torch.div(*parts(demand))).to_frame()
    assert_allclose(step(fit, tp.Diversion(["a", "b"], ["c", "d"])).to_frame()[VALUES], own[VALUES], atol=1e-10)
    aggregate = step(fit, tp.Diversion(["a", "b"], ["c", "d"], aggregate=True)).to_frame().iloc[0]
    gained, lost = step(fit, lambda demand: torch.stack(parts(demand), 1)).to_frame()["naive"]
    linear = step(fit, lambda d: (parts(d)[0] - gained / lost * parts(d)[1]) / lost + gained / lost).to_frame()
    assert_allclose(aggregate[VALUES], linear[VALUES].iloc[0], atol=1e-10)


def test_removing_every_product_but_one(fitted):
    frame = tp.correct(fitted, tp.Diversion(PRODUCTS[1:], ["a"])).to_frame()
    assert_allclose(frame[VALUES].iloc[0], [1, 1, 0], atol=1e-10)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_results_do_not_change_when_full_covariance_proxies_are_rotated_and_rescaled(table, tolerance):
    data, integration = tp.ChoiceData.from_long(table), tp.Integration(tolerance)
    model = tp.MixedLogit(PRODUCTS, ["price"], rank=2, covariance="full", integration=integration)
    fits = [tp.fit(model, data, each) for each in (PROXIES, PROXIES @ np.array([[600, -0.008], [800, 0.006]]) + 3)]
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=5e-3)
    assert tp.lm1(fits[0]).statistic == pytest.approx(tp.lm1(fits[1]).statistic, abs=0.01)
    assert_frame_equal(*(tp.correct(fit, tp.SecondChoice()).to_frame() for fit in fits), atol=max(2 * tolerance, 2e-6))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("zero", "near", "terms"),
    [
        ({"sd.p": 0.7, "sd.q": 0.0}, {"sd.p": 0.7, "sd.q": 0.01}, {}),
        ({"sd.p": 0.0, "sd.q": 0.0}, {"sd.p": 0.01, "sd.q": 0.005}, {}),
        (
            {"chol.p.p": 0.6, "chol.q.p": 0.3, "chol.q.q": 0},
            {"chol.p.p": 0.6, "chol.q.p": 0.3, "chol.q.q": 0.01},
            {"covariance": "full"},
        ),
        (
            {"sd.p": 0.7, "sd.price": 0.0},
            {"sd.p": 0.7, "sd.price": 0.01},
            {"random": ["price"], "proxies": PROXIES[["p"]]},
        ),
    ],
)
def test_a_collapsed_variance_gives_the_limit_of_the_papers_formula(zero, near, terms):
    table = simulate(150, ragged=False)
    fit, paper = given(table, False, zero, **terms), Paper(table, given(table, False, near, **terms))
    expected = paper.correct(lambda gamma: paper.second_choice(gamma, "a", "c")[:, None])
    result = tp.correct(fit, tp.Diversion(["a"], ["c"]))
    assert fit.collapsed and "collapsed" in repr(result)
    assert_allclose(result.to_frame()[VALUES].T, expected, atol=3e-4)
    assert tp.lm1(fit).statistic == pytest.approx(paper.lm1(), rel=2e-3)


@pytest.mark.parametrize("covariance", ["diagonal", "full"])
def test_a_fit_to_logit_data_collapses_and_is_still_corrected(covariance):
    data = tp.ChoiceData.from_long(simulate(1500, deviations=(0, 0), seed=2))
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2, covariance=covariance), data, PROXIES)
    assert fit.converged and fit.collapsed and fit.to_frame()["se"].isna().any()
    assert np.isfinite(tp.correct(fit, tp.SecondChoice()).to_frame()[VALUES]).all(axis=None)


def test_projected_values_rule_out_no_choice_where_corrected_ones_do():
    fit = given(simulate(100, ragged=False), False, SCALES)
    frame, alone = (tp.correct(fit, tp.SecondChoice(), se=se, recentre=False).to_frame() for se in (True, False))
    assert frame["corrected"].min() < 0 < frame["projected"].min()
    assert_allclose(alone["projected"], frame["projected"], atol=1e-6)


def test_small_chunks_and_recomputed_values_change_nothing(fitted, monkeypatch):
    whole = tp.correct(fitted, tp.SecondChoice()).to_frame()
    monkeypatch.setattr(chunks, "CHUNK_ELEMENTS", 30_000)
    monkeypatch.setattr(averaging, "KEPT_VALUES", 100)
    assert_frame_equal(tp.correct(fitted, tp.SecondChoice()).to_frame(), whole, atol=1e-12)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda d: d.shares().mean(0), tp.InputError, "Do not average over rows"),
        (lambda d: d.shares()[:, 0].detach(), tp.InputError, "detach"),
        (lambda d: d.shares()[:, 0] * d.shares()[:, 1].detach(), tp.InputError, "finite differences"),
        (lambda d: 0.5, tp.InputError, "must return a tensor"),
        (lambda d: d.shares()[:, 0] / d.shares()[:, 1], tp.NumericalError, "not finite"),
        (lambda d: d.without(PRODUCTS[1:]).shares(), tp.InputError, "nothing to choose"),
        (tp.Diversion(["a"], ["z"]), tp.InputError, "no product 'z'"),
        (tp.Diversion(["a"], ["a", "b"]), tp.InputError, "'a' is in both"),
        (tp.Diversion("a", ["b"]), tp.InputError, "list of product ids"),
        (tp.SecondChoice, tp.InputError, r"tp.SecondChoice\(\)"),
    ],
)
def test_a_faulty_counterfactual_is_refused(fitted, function, error, message):
    with pytest.raises(error, match=message):
        tp.correct(fitted, function)


def test_labels_of_a_dict_reach_the_frame(fitted):
    frame = tp.correct(fitted, lambda d: {"first": d.shares()[:, 0], "last": d.shares()[:, d.index("g")]}).to_frame(0.9)
    assert frame["quantity"].tolist() == ["first", "last"]
    assert_allclose(frame["upper"] - frame["corrected"], 1.6448536 * frame["se"])


def test_a_singular_information_names_the_parameters():
    table = simulate(300, ragged=False)
    data = tp.ChoiceData.from_long(table.assign(sale=(table["choice_id"] % 2) * (table["product_id"] == "b")))
    values = {"sale": 0.5, "sd.p": 0.6, "sd.q": 0.4} | dict.fromkeys([f"effect.{name}" for name in PRODUCTS], 0.0)
    fit = tp.fit_at(tp.MixedLogit(PRODUCTS, ["sale"], rank=2), data, PROXIES, pd.Series(values))
    with pytest.raises(tp.IdentificationError, match=r"cannot determine .*'loading\."):
        tp.lm1(fit)
