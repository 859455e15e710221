import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, build, second_choices, simulate
from tests.oracle import Paper
from torchproxy.inference.choices import variance as choice_variance
from torchproxy.inference.methods import estimator_of
from torchproxy.inference.quartic import maximise_ratio, symmetric
from torchproxy.models.choices.likelihood import Likelihood


def one_proxy(data, **terms):
    return tp.fit(tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=1, **terms), data, PROXIES[["p"]])


@pytest.mark.parametrize("outside", [False, True])
def test_the_statistic_is_the_papers_at_its_direction_and_no_smaller_elsewhere(outside):
    table = simulate(400, outside=outside)
    fit = one_proxy(tp.ChoiceData.from_long(table, outside_option=outside), integration=tp.Integration(order=25))
    found, paper = tp.lm2(fit), Paper(table, fit, order=25)
    assert found.statistic == pytest.approx(paper.lm2_at(np.pad(found.direction, (int(outside), 0))), rel=1e-5)
    assert found.direction @ PROXIES["p"] == pytest.approx(0, abs=1e-10)
    assert outside or found.direction.sum() == pytest.approx(0, abs=1e-10)
    narrow = tp.lm2(fit, directions=PROXIES[["q"]])
    assert narrow.statistic == pytest.approx(paper.lm2_at(np.pad(narrow.direction, (int(outside), 0))), rel=1e-5)
    assert narrow.statistic < found.statistic and "the given directions: 1 of" in narrow.searched


def test_the_search_finds_what_a_slow_multistart_does(fitted):
    attributes = torch.linalg.qr(torch.tensor(np.column_stack([np.ones(7), PROXIES])), mode="complete").Q[:, 3:]
    variance, random = estimator_of(fitted).neglected_variance(attributes).variance, np.random.default_rng(0)
    scores = torch.tensor(random.multivariate_normal(np.zeros(10), variance.numpy(), 12))
    quartic = symmetric(symmetric(variance, 4, 1), 4, 0).numpy()
    for matrix, found in zip(symmetric(scores, 4, 1).numpy(), maximise_ratio(scores, variance, 4)[0], strict=True):

        def negative(eta, matrix=matrix):
            return -((eta @ matrix @ eta) ** 2) / (quartic @ eta @ eta @ eta @ eta)

        assert found == pytest.approx(
            -min(minimize(negative, start).fun for start in random.normal(size=(15, 4))), abs=2e-3
        )


@pytest.mark.heavy
@pytest.mark.parametrize("form", ["panel", "own second choices", "counts"])
def test_the_score_is_the_derivative_of_whatever_likelihood_the_fit_used(form):
    table = simulate(900, tasks=2 if form == "panel" else 1)
    data = tp.ChoiceData.from_long(table, panel="person" if form == "panel" else None)
    first, second = table[table["choice"] == 1].set_index("choice_id")["product_id"], second_choices(table)
    if form != "panel":
        data = data.with_second_choices(pd.crosstab(first, second) if form == "counts" else second.iloc[::2])
    rule, eta = tp.Integration(order=25), PROXIES[["q"]]
    narrow, wider = (tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=rank, integration=rule) for rank in (1, 2))
    # At a maximum over all loadings the purging term is zero, so scoring steps lead there first.
    fit = tp.fit(narrow, data, PROXIES[["p"]])
    for _ in range(12):
        estimator = estimator_of(fit)
        step = estimator.move(torch.nn.functional.pad(estimator.score, (0, len(estimator.null_directions))))
        loadings = estimator.system.composite.like(estimator.vector + 0.7 * step).loadings
        fit = tp.fit(narrow, data, pd.DataFrame(loadings.numpy(), PRODUCTS, ["p"]), start={"sd.p": 1.0})
    low, high = (
        tp.fit_at(wider, data, fit.proxies.join(eta), {**fit.parameters, "sd.q": sd}).log_likelihood
        for sd in (0, 0.003)
    )
    found = estimator_of(fit).neglected_variance(torch.tensor(eta.to_numpy()))
    assert found.score.item() == pytest.approx((high - low) / 0.003**2, abs=0.02 * found.variance.item() ** 0.5)


def test_in_a_panel_the_conditional_terms_add_up_to_each_persons_score():
    _, data, model, proxies = build("panel")
    system = model.requires_grad_(False).system(data.batch(model), torch.tensor(proxies.to_numpy()))
    likelihood, attributes, batch = Likelihood(system), torch.tensor(PROXIES.to_numpy()), system.batch
    rows, terms = torch.arange(len(batch)), choice_variance._conditional_curvature(likelihood, attributes)
    each = terms[rows, batch.chosen] / system.kernel.mean(likelihood.prior)[rows, batch.chosen, None]
    assert_allclose(batch.sum_by_person(each), choice_variance._person_scores(system, attributes), atol=1e-12)
    assert_allclose(terms.sum(1), 0, atol=1e-12)


def test_a_missing_dimension_is_found_and_labelled():
    found = tp.lm2(one_proxy(tp.ChoiceData.from_long(simulate(12_000, deviations=(0.9, 0.9)))))
    assert not found.passed and found.p_value < 0.01 and list(found.direction.index) == PRODUCTS
    assert abs(found.direction.corr(PROXIES["q"])) > 0.9


def test_the_seed_fixes_the_bootstrap_and_a_large_catalogue_says_what_was_searched(fitted):
    first, again, other = (tp.lm2(fitted, seed, max_dim=3) for seed in (1, 1, 2))
    assert first.threshold == again.threshold != other.threshold and first.statistic == other.statistic
    assert first.searched == "attributes of the 3 best-selling products: 3 of 4 dimensions"


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "statistic", "threshold"),
    [("USE", 15.6, 19.7), ("ST", 18.6, 19.4), ("COUNT", 24.68, 17.1), ("TFIDF", None, 17.0)],
)
def test_the_papers_verdicts_on_the_books(books, name, statistic, threshold):
    """The value for COUNT is the slow oracle's, at the direction that the search finds."""
    found = tp.lm2(books.published_fit(f"user_reviews_{name}_text"))
    assert found.passed == (name in ("USE", "ST")) and found.threshold == pytest.approx(threshold, abs=0.7)
    assert found.statistic == pytest.approx(statistic, abs=0.15) if statistic else found.statistic > 22.9


def test_the_proxy_error_bound_tracks_a_known_error():
    data, model = tp.ChoiceData.from_long(simulate(20_000)), tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2)
    error = np.random.default_rng(0).normal(size=(7, 2)) * 0.25
    noisy = tp.proxy_error_bound(tp.fit(model, data, PROXIES + error))
    assert noisy.dim == 11 - 2 and np.linalg.norm(error) < noisy.bound
    assert tp.proxy_error_bound(tp.fit(model, data, PROXIES)).leading_term < noisy.leading_term
    tenfold = tp.proxy_error_bound(tp.fit(model, data, 10 * (PROXIES + error)))
    assert tenfold.bound == pytest.approx(10 * noisy.bound, rel=1e-3)


def test_the_bounds_sensitivity_is_the_papers_singular_value():
    table = simulate(600, outside=True, ragged=False)
    fit = one_proxy(tp.ChoiceData.from_long(table, outside_option=True))
    paper = Paper(table, fit, order=25)
    values, vectors = np.linalg.eigh(paper.information(list(paper.pieces())))
    root = vectors * np.sqrt(values) @ vectors.T
    by_theta = root @ np.block([[np.eye(9), np.zeros((9, 1))], [np.zeros((7, 9)), PROXIES[["p"]].to_numpy()]])
    residual = (np.eye(16) - by_theta @ np.linalg.pinv(by_theta)) @ root[:, 9:] * fit.parameters["sd.p"]
    assert_allclose(tp.proxy_error_bound(fit).sensitivity, np.linalg.svd(residual)[1][-2] * 600**0.5, rtol=1e-3)


def test_lm2_refuses_data_that_cannot_show_a_missing_taste():
    data = tp.ChoiceData.from_long(simulate(400, outside=True, ragged=False), outside_option=True)
    with pytest.raises(tp.IdentificationError, match="prices or choice sets that vary"):
        tp.lm2(tp.fit(tp.MixedLogit(PRODUCTS), data))
    rows = tp.MarketData.from_long(tp.datasets.simulate_markets(40).products, product=None)
    with pytest.raises(tp.IdentificationError, match="needs product ids"):
        tp.lm2(tp.fit(tp.BLP(rows.products, ["1", "prices"], effects=[]), rows))
