"""The correction from pairs of choices, against the pairwise likelihood written out, and against the paper's."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.data.test_shared_sets import MODELS, both, model_for
from tests.data.test_shared_sets import PROXIES as SHOP_PROXIES
from tests.economies import PROXIES, VARIANTS, build, second_choices, simulate
from torchproxy import progress
from torchproxy.inference.choices import scores
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.choices.denominators import Denominators
from torchproxy.inference.choices.drawn import choosing_again, random_pairs
from torchproxy.inference.choices.pairwise import PairwiseEstimator
from torchproxy.inference.choices.scores import PairScores
from torchproxy.inference.methods import estimator_of
from torchproxy.models.choices import pairs, slots


def slow_pairs(system, extra=None):
    """Each person's weighted pairwise log-likelihood. ``extra`` is utility from one more normal taste."""
    batch, weights = system.batch.dense(), system.nodes.weights
    utility = system.with_batch(batch).features @ system.tastes(system.points).T
    if extra is not None:
        utility = torch.cat([utility + extra[:, None], utility - extra[:, None]], 2)
        weights = weights.repeat(2) / 2
    logs = utility.masked_fill(~batch.available[..., None], -torch.inf).log_softmax(1)
    logs = logs[torch.arange(len(batch)), batch.chosen]
    choice, values = batch.first.cumsum(0), []
    for person in range(batch.n_people):
        own = [logs[choice == each].sum(0) for each in choice[batch.person == person].unique()]
        terms = own if len(own) == 1 else [first + second for first, second in combinations(own, 2)]
        values.append(sum((term.exp() @ weights).log() for term in terms) / max(len(own) - 1, 1))
    return torch.stack(values) * batch.person_weight


def uneven_panel(name, ranked=False):
    drawing, reading, terms = VARIANTS[name]
    table = simulate(12, **drawing | {"tasks": 5})
    table = table[table["choice_id"] % 5 <= table["person"] % 5]
    data = tp.ChoiceData.from_long(table, outside_option=drawing.get("outside", False), **reading | {"panel": "person"})
    model = build(name, **{} if name == "sobol" else {"integration": tp.Integration(order=4)})[2]
    data = data.with_second_choices(second_choices(table).iloc[::2]) if ranked else data
    fit = tp.fit_at(model, data, PROXIES.iloc[:, : terms.get("rank", 0)], effect_penalty=1)
    return PairwiseEstimator(ChoiceDemands(fit), False)


@pytest.mark.parametrize("ranked", [False, True])
@pytest.mark.parametrize("name", VARIANTS)
def test_scores_are_the_derivatives_of_the_pairwise_likelihood(name, ranked, monkeypatch):
    monkeypatch.setattr(slots, "_PART_ENTRIES", 100)
    estimator = uneven_panel(name, ranked)
    system = estimator.demands.system
    expected = torch.autograd.functional.jacobian(
        lambda vector: slow_pairs(replace(system, composite=system.composite.like(vector))), estimator.vector
    )[:, estimator.free]
    found = PairScores(system, estimator.free, None, "scores")
    assert_allclose(found.rows().product(torch.eye(estimator.size).double()), expected, atol=1e-9)
    assert_allclose(found.rows(summed=True).total(), expected.sum(0), atol=1e-9)
    attribute = torch.tensor(PROXIES["q"].to_numpy())
    extra = 1e-3 * torch.nn.functional.pad(attribute, (0, int(system.batch.outside_option)))
    slope = (slow_pairs(system, extra) - slow_pairs(system)) / 1e-6
    assert_allclose(found.for_variance(attribute[:, None])[:, 0], slope, atol=1e-4)


def test_a_long_history_is_dealt_into_blocks_in_which_each_choice_counts_once(monkeypatch):
    monkeypatch.setattr(pairs, "LONGEST_BLOCK", 3)
    table = simulate(20, tasks=6)
    model = tp.MixedLogit(PROXIES.index, ["price"], rank=1, integration=tp.Integration(order=5))
    totals = []
    for people in (table["person"], 2 * table["person"] + table["choice_id"] % 2):
        fit = tp.fit_at(model, tp.ChoiceData.from_long(table.assign(person=people), panel="person"), PROXIES[["p"]])
        totals.append(PairwiseEstimator(ChoiceDemands(fit), False).total)
    assert_allclose(*totals, atol=1e-10)


@pytest.mark.heavy
@pytest.mark.parametrize("written_out", [0, 10**9])
@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_shared_denominators_give_the_same_scores(name, outside, written_out, monkeypatch):
    monkeypatch.setattr(scores, "_MOST_DENSE", written_out)
    monkeypatch.setattr(scores, "_BLOCK_VALUES", 40_000)
    monkeypatch.setattr(scores, "_CHUNK_VALUES", 20_000)
    data = both(outside)[0]
    model = model_for(name, data)
    with torch.no_grad():
        for number, parameter in enumerate(model.parameters()):
            parameter += 0.3 * torch.arange(parameter.numel()).add(number).cos().view_as(parameter)
    estimator = PairwiseEstimator(ChoiceDemands(tp.fit_at(model, data, SHOP_PROXIES)), False)
    system = estimator.demands.system
    shared, listed = (
        PairScores(system, estimator.free, own, "scores") for own in (Denominators(system, estimator.entry_units), None)
    )
    identity = torch.eye(estimator.size).double()
    expected = listed.rows().product(identity)
    assert_allclose(shared.rows().product(identity), expected, atol=1e-4)
    assert_allclose(shared.rows().weighted_sums(expected[:, :3]), expected.T @ expected[:, :3], atol=1e-6)
    assert_allclose(shared.rows(summed=True).total(), expected.sum(0), atol=1e-7)
    attributes = torch.tensor(SHOP_PROXIES.to_numpy()).cos()
    assert_allclose(shared.for_variance(attributes), listed.for_variance(attributes), atol=1e-4)


def test_drawn_pairs_weigh_what_all_pairs_do_and_follow_the_model():
    system = uneven_panel("demographics, markets, weights").demands.system
    generator = torch.Generator().manual_seed(0)
    drawn, owner = random_pairs(system.batch, 3000, generator)
    assert_allclose(owner[drawn.person].bincount(drawn.weight), system.batch.person.bincount(system.batch.weight))
    chosen = choosing_again(system.with_batch(drawn), generator).chosen
    expected = system.with_batch(drawn.dense()).kernel.mean(system.nodes.weights.expand(len(drawn), -1)).mean(0)
    assert_allclose(chosen.bincount() / len(chosen), expected, atol=0.004)


@pytest.fixture(scope="module")
def panel():
    data = tp.ChoiceData.from_long(simulate(700, tasks=6), panel="person")
    noisy = PROXIES + np.random.default_rng(0).normal(0, 0.3, PROXIES.shape)
    model = tp.MixedLogit(data.products, ["price", "promo"], rank=2)
    values = {"price": -1.0, "promo": 0.4, "sd.p": 0.9, "sd.q": 0.6}
    truth = tp.fit_at(model, data, PROXIES, values | {f"effect.{own}": 0.0 for own in data.products})
    return tp.fit(model, data, noisy, starts=1), tp.naive(truth, tp.SecondChoice()).to_frame()["naive"]


@pytest.mark.heavy
def test_a_panel_is_corrected_from_pairs_to_nearly_the_papers_answer(panel):
    fit, truth = panel
    ours, exact = (tp.correct(fit, tp.SecondChoice(), method=method) for method in ("auto", "exact"))
    assert (ours.method, exact.method, tp.lm1(fit).method, tp.lm2(fit).method) == ("pairs", "exact", "pairs", "pairs")
    assert "extension" in repr(ours) and "extension" not in repr(exact)
    ours, exact = ours.to_frame(), exact.to_frame()
    assert np.linalg.norm(ours["corrected"] - truth) < 0.6 * np.linalg.norm(ours["naive"] - truth)
    assert ((ours["corrected"] - exact["corrected"]).abs() < 1.5 * exact["se"]).all()
    assert 0.95 < (ours["se"] / exact["se"]).mean() < 1.2
    alone = tp.correct(fit, tp.SecondChoice(), se=False).to_frame()
    assert_allclose(alone["corrected"], ours["corrected"], atol=1e-7)


def test_with_one_choice_a_person_pairs_are_the_papers_estimator(fitted):
    assert tp.correct(fitted, tp.Shares(), method="pairs").method == "exact"


def test_one_value_may_keep_a_rule_that_a_finer_one_would_not_change_for_it(panel):
    fit = replace(panel[0])
    found = tp.correct(fit, tp.Shares())
    assert found.integration_error < 0.02 * found.to_frame()["se"].max() + 1e-4
    assert len(estimator_of(fit).demands.system.nodes) < len(estimator_of(fit, "exact").demands.system.nodes)


def test_long_steps_show_how_far_they_are(panel, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_STEP_PATIENCE", 0)
    tp.correct(replace(panel[0]), tp.SecondChoice())
    shown = capsys.readouterr().err
    assert all(f"Correcting: {step}: 100%" in shown for step in ("scores", "drawn pairs", "gradients"))


@pytest.mark.parametrize(("method", "what"), [("exact", "The paper's correction"), ("pairs", "for 42 values")])
def test_a_request_that_would_take_hours_says_so_first(panel, method, what, monkeypatch):
    monkeypatch.setattr(progress, "_WORK_IN_AN_HOUR", 1e6)
    with pytest.raises(tp.TorchproxyWarning, match=f"{what} may take hours"):
        tp.correct(replace(panel[0]), tp.SecondChoice(), method=method)
