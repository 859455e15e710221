"""The route for large catalogues, against the dense one, a dense solve and a known truth."""

import dataclasses

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import sparse

import torchproxy as tp
from tests.economies import PROXIES, VARIANTS, build, second_choices, simulate
from torchproxy import limits
from torchproxy.inference.averaging import CounterfactualMean
from torchproxy.inference.choices import pairwise, substitution
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.pairwise import PairwiseEstimator
from torchproxy.inference.choices.substitution import SubstitutionMean
from torchproxy.inference.methods import estimator_of
from torchproxy.inference.rows import StoredRows
from torchproxy.inference.solvers import Ridged
from torchproxy.models.choices import slots

ASKED = [
    tp.SecondChoice(),
    tp.SecondChoice(["f", "b"], aggregate=True),
    tp.Diversion(["a", "c"], ["b", "g", "e"]),
    tp.Diversion(["a", "c", "d"], ["g"], aggregate=True),
]


def variant(name, ranked=False):
    table, data, model, proxies = build(
        name, 150, **{} if name == "sobol" else {"integration": tp.Integration(order=5)}
    )
    return tp.fit_at(model, data.with_second_choices(second_choices(table)) if ranked else data, proxies)


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(slots, "_PART_ENTRIES", 200)


@pytest.mark.heavy
@pytest.mark.parametrize("large_set", [0, 10**9], ids=["by cell", "by row"])
@pytest.mark.parametrize("name", VARIANTS)
def test_flows_on_choice_sets_equal_autograd_on_the_whole_catalogue(name, large_set, small_parts, monkeypatch):
    monkeypatch.setattr(substitution, "_LARGE_SET", large_set)
    demands = ChoiceDemands(variant(name, ranked=name == "proxies"))
    estimator = PairwiseEstimator(demands, regularised=True)
    for asked in ASKED + [tp.SecondChoice(["b"], market="west")] * ("markets" in name):
        ours, plain = (
            each.average(estimator)
            for each in (
                SubstitutionMean(asked, demands, quick=False),
                CounterfactualMean(asked, demands, built_in=True),
            )
        )
        assert ours.labels.equals(plain.labels)
        assert_allclose(ours.mean, plain.mean, atol=1e-12)
        assert_allclose(ours.gradient, plain.gradient, atol=1e-11)
        assert_allclose(*(torch.cat(list(each.deviations())) for each in (ours, plain)), atol=1e-12)


@pytest.mark.parametrize("direct", [False, True])
def test_both_solvers_match_a_dense_solve(direct, monkeypatch):
    monkeypatch.setattr(Ridged, "_should_factorise", lambda *_: direct)
    rows = sparse.random_array((90, 40), density=0.2, rng=0, format="csr", dtype=np.float32)
    penalty, right = torch.linspace(0.5, 2, 40).double(), torch.arange(160.0).double().cos().view(40, 4)
    right[:, 1] = 0
    expected = np.linalg.solve((rows.T @ rows).toarray() + np.diag(penalty.numpy()), right.numpy())
    errors = np.abs(Ridged(StoredRows([rows]), penalty).solve(right, rough=1).numpy() - expected).max(0)
    assert (errors <= np.array([0.005, 0, 0.005, 0.1]) * np.abs(expected).max()).all()


SETTINGS = {
    "fixed": ({}, {"fixed": {"promo": 0.8}}),
    "no constants": ({}, {"effects": []}),
    "weights": ({"weight": "weight"}, {}),
    "clusters": ({"cluster": "town"}, {}),
    "all of them": ({"weight": "weight", "cluster": "town"}, {"fixed": {"promo": 0.8}, "effects": []}),
}


@pytest.mark.heavy
@pytest.mark.parametrize("tasks", [1, 5])
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_solvers_agree_with_each_other_and_hold_what_is_held(setting, tasks, monkeypatch):
    monkeypatch.setattr(pairwise, "RIDGE", 1e-2)
    reading, terms = SETTINGS[setting]
    data = tp.ChoiceData.from_long(simulate(3000 // tasks, tasks), panel="person", **reading)
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "promo"], rank=1, **terms), data, PROXIES[["p"]], starts=1)
    asked = tp.Elasticities(own=True)
    found = {"no ridge": tp.correct(fit, asked, method="pairs", recentre=False).to_frame()}
    for direct in (False, True):
        monkeypatch.setattr(Ridged, "_should_factorise", lambda *_, direct=direct: direct)
        again = dataclasses.replace(fit)
        found[direct] = tp.correct(again, asked, method="regularised", recentre=False).to_frame()
        alone = tp.correct(again, asked, method="regularised", se=False, recentre=False).to_frame()
        assert ((alone["corrected"] - found[direct]["corrected"]).abs() < 0.02 * found[direct]["se"]).all()
    for other, within in ((False, 0.02), ("no ridge", 0.2)):
        assert ((found[other]["corrected"] - found[True]["corrected"]).abs() < within * found[True]["se"]).all()
        assert_allclose(found[other]["se"], found[True]["se"], rtol=within)


def test_a_fixed_coefficient_leaves_a_plain_logit_nothing_to_correct():
    data = tp.ChoiceData.from_long(simulate(2000))
    fit = tp.fit(tp.MixedLogit(data.products, ["price", "promo"], fixed={"promo": -1.0}), data)
    found = tp.correct(fit, tp.Elasticities(own=True), method="regularised").to_frame()
    assert_allclose(found["corrected"], found["naive"], atol=1e-4)


@pytest.mark.heavy
@pytest.mark.parametrize("tasks, reading", [(1, {"weight": "weight"}), (2, {"panel": "person"})])
def test_with_a_weak_ridge_and_many_draws_it_is_the_papers_correction(tasks, reading, monkeypatch):
    monkeypatch.setattr(pairwise, "RIDGE", 1e-2)
    monkeypatch.setattr(pairwise, "_FEWEST_PAIRS", 200_000)
    data = tp.ChoiceData.from_long(simulate(3000 // tasks, tasks), **reading)
    fit = tp.fit(
        tp.MixedLogit(data.products, ["price", "promo"], rank=1),
        data,
        PROXIES[["p"]] + 0.7 * PROXIES[["q"]].values[::-1],
    )
    ours, exact = (
        tp.correct(fit, tp.SecondChoice(), method=method, recentre=False) for method in ("regularised", "exact")
    )
    assert (ours.method, exact.method) == ("regularised", "exact")
    assert "Regularised" in repr(ours) and "Regularised" not in repr(exact)
    ours, exact = ours.to_frame(), exact.to_frame()
    assert ((exact["corrected"] - exact["naive"]).abs() / exact["se"]).max() > 1.5
    shift = exact["corrected"] - exact["naive"]
    assert np.linalg.norm(ours["corrected"] - exact["corrected"]) < 0.15 * np.linalg.norm(shift)
    assert_allclose(ours["se"], exact["se"], rtol=0.15)  # One is a sandwich, and the proxies are poor.
    for test in (tp.lm1, tp.lm2):
        first, second = (test(fit, method=method) for method in ("regularised", "exact"))
        assert first.statistic / first.threshold == pytest.approx(second.statistic / second.threshold, rel=0.35)


@pytest.mark.parametrize("name", ["proxies", "outside option, full covariance", "panel", "lognormal"])
def test_it_counts_the_directions_that_the_exact_method_builds(name):
    fit = variant(name)
    assert estimator_of(fit, "regularised").dim == estimator_of(fit, "exact").dim


@pytest.fixture(scope="module")
def catalogue():
    drawn = tp.datasets.simulate_catalogue(120, 1200, shelf=6, rank=5, held_out=10)
    model = tp.MixedLogit(drawn.products, ["price"], rank=5, integration=tp.Integration(draws=1024))
    order = drawn.attributes.iloc[:, 0].sort_values().index
    asked = tp.Diversion(list(order[:15]), list(order[15:40]))
    truth = tp.naive(tp.fit_at(model, drawn.data, drawn.attributes, drawn.parameters), asked).to_frame()["naive"].item()
    noisy = drawn.attributes + np.random.default_rng(0).normal(0, 0.6, drawn.attributes.shape)
    return tp.fit(model, drawn.data, noisy, effect_penalty=1), asked, truth


@pytest.mark.heavy
def test_a_large_catalogue_is_regularised_and_moves_toward_the_truth(catalogue):
    fit, asked, truth = catalogue
    result = tp.correct(fit, asked, recentre=False)
    row = result.to_frame().iloc[0]
    assert result.method == tp.lm1(fit).method == "regularised"
    assert abs(row["corrected"] - truth) < abs(row["naive"] - truth) / 2
    assert result.covariance().iloc[0, 0] == pytest.approx(row["se"] ** 2)


@pytest.mark.parametrize("method", ["exact", "regularised"])
def test_values_without_standard_errors_are_the_same_values(fitted, method):
    for asked in (tp.SecondChoice(), tp.Elasticities(own=True)):
        alone, whole = (tp.correct(fitted, asked, method=method, se=se) for se in (False, True))
        assert (alone.to_frame()["corrected"] - whole.to_frame()["corrected"]).abs().max() < 1e-5
        assert alone.to_frame()["se"].isna().all()
    with pytest.raises(tp.InputError, match="se=False"):
        alone.covariance()


def test_too_many_standard_errors_are_refused_before_any_score_is_computed(catalogue, monkeypatch):
    fit = dataclasses.replace(catalogue[0])
    monkeypatch.setitem(limits.LIMITS, "cells of values by parameters", 10**6)
    with pytest.raises(tp.InputError, match=r"14,280 values.*se=False.*tp\.naive"):
        tp.correct(fit, tp.SecondChoice())
    with pytest.raises(tp.InputError, match="no product"):
        tp.correct(fit, tp.Diversion(["tea"], [1]))
    assert "scores" not in vars(estimator_of(fit))


def test_the_level_of_utility_is_refused_by_every_route(fitted):
    for call in (tp.naive, lambda *given: tp.correct(*given, method="regularised")):
        with pytest.raises(tp.IdentificationError, match="level of utility"):
            call(fitted, tp.Surplus())


def test_naive_is_the_naive_column(fitted):
    drawn = tp.datasets.simulate_markets(60)
    markets = tp.fit(drawn.model, drawn.data, drawn.attributes[["e1"]])
    for fit in (fitted, markets):
        for asked in (tp.SecondChoice(), tp.Elasticities(own=True), lambda demand: demand.shares()[:, 0]):
            alone, whole = tp.naive(fit, asked).to_frame(), tp.correct(fit, asked).to_frame()
            assert_allclose(alone["naive"], whole["naive"], atol=1e-5)
            assert alone.iloc[:, :-1].equals(whole.iloc[:, : alone.shape[1] - 1])


def test_naive_needs_fewer_markets_than_the_correction():
    drawn = tp.datasets.simulate_markets(3)
    fit = tp.fit_at(drawn.model, drawn.data, drawn.attributes[["e1"]], drawn.parameters)
    with pytest.raises(tp.IdentificationError, match=r"lower rank|Lower the rank"):
        tp.correct(fit, tp.Shares())
    observed = drawn.data.batch(drawn.model).shares.mean(0)
    assert_allclose(tp.naive(fit, tp.Shares()).to_frame()["naive"][:5], observed[:5], atol=1e-9)
