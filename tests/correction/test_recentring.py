"""The default correction, from fits that one step cannot rescue. The truth is known, or comes from a true fit."""

import gc
import math
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from torchproxy.correction import recentring
from torchproxy.correction.adequacy import misfit
from torchproxy.inference.methods import estimator_of

ASKED = tp.SecondChoice(["a", "d"])
POOR = PROXIES + 1.5 * np.random.default_rng(3).normal(size=PROXIES.shape)


@pytest.fixture(scope="module")
def panel():
    return tp.ChoiceData.from_long(simulate(900, tasks=3, deviations=(1.2, 0.9)), panel="person")


def model(**terms):
    return tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2, **terms)


@pytest.fixture(scope="module")
def with_true_proxies(panel):
    return tp.fit(model(), panel, PROXIES, starts=1)


@pytest.fixture(scope="module")
def with_poor_proxies(panel):
    return tp.fit(model(), panel, POOR, starts=1)


def distance(result, reference):
    """The largest gap between corrected values, in the reference's standard errors."""
    found, expected = result.to_frame(), reference.to_frame()
    return ((found["corrected"] - expected["corrected"]) / expected["se"]).abs().max()


def test_poor_proxies_give_what_true_ones_do(with_poor_proxies, with_true_proxies):
    reference = tp.correct(with_true_proxies, ASKED)
    result = tp.correct(with_poor_proxies, ASKED)
    assert distance(tp.correct(with_poor_proxies, ASKED, recentre=False), reference) > 2
    assert distance(result, reference) < 0.7
    assert_allclose(result.to_frame()["se"], reference.to_frame()["se"], rtol=0.2)


def test_a_proxy_that_misses_the_attribute_altogether_is_moved():
    """Its variance is then small, and LM1 sees nothing."""
    data = tp.ChoiceData.from_long(simulate(900, tasks=3, deviations=(0.6, 0.0)), panel="person")
    one_taste = tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=1)
    true = PROXIES["p"] - PROXIES["p"].mean()
    blind = tp.fit(one_taste, data, (PROXIES["q"] - true * (true @ PROXIES["q"]) / (true @ true)).rename("q"), starts=1)
    reference = tp.correct(tp.fit(one_taste, data, true, starts=1), ASKED)
    assert tp.lm1(blind).statistic < 2 * tp.lm1(blind).dim
    assert distance(tp.correct(blind, ASKED, recentre=False), reference) > 2
    assert distance(tp.correct(blind, ASKED), reference) < 1


def test_the_naive_values_and_lm1_stay_the_fits_own(panel):
    fit = tp.fit(model(), panel, POOR, starts=1)
    before = tp.lm1(fit)
    result = tp.correct(fit, ASKED)
    assert result.fit is fit
    assert result.to_frame()["naive"].equals(tp.naive(fit, ASKED).to_frame()["naive"])
    assert tp.lm1(fit) == before


def test_the_result_says_what_was_done(with_poor_proxies):
    result = tp.correct(with_poor_proxies, ASKED)
    assert 1 <= result.recentring.penalty < 100
    assert "Re-centred" in str(result)
    assert tp.correct(with_poor_proxies, ASKED, recentre=False).recentring is None


def test_lm2_does_not_take_poor_proxies_for_too_few(panel):
    one_taste = tp.ChoiceData.from_long(simulate(900, tasks=3, deviations=(1.5, 0.0)), panel="person")
    fit = tp.fit(model().with_rank(1), one_taste, PROXIES["p"] + 0.7 * PROXIES[["q"]].to_numpy()[:, 0], starts=1)
    assert not tp.lm2(fit, draws=200, recentre=False).passed
    assert tp.lm2(fit, draws=200).passed
    assert not tp.lm2(tp.fit(model().with_rank(1), panel, POOR[["p"]], starts=1), draws=200).passed


def test_true_proxies_get_the_papers_step_and_no_search(with_true_proxies, monkeypatch):
    monkeypatch.setattr(recentring, "FreeLoadings", None)
    result = tp.correct(with_true_proxies, ASKED)
    assert result.recentring is None
    assert result.to_frame().equals(tp.correct(with_true_proxies, ASKED, recentre=False).to_frame())


def test_counterfactuals_share_the_search_and_combine(with_poor_proxies, monkeypatch):
    first = tp.correct(with_poor_proxies, tp.Diversion(["a"], ["b"]))
    monkeypatch.setattr(recentring, "FreeLoadings", None)
    second = tp.correct(with_poor_proxies, tp.Diversion(["a"], ["c"]))
    total = first.transform(torch.add, second).to_frame()
    both = tp.correct(with_poor_proxies, tp.Diversion(["a"], ["b", "c"])).to_frame()
    assert_allclose(total[["naive", "corrected", "se"]], both[["naive", "corrected", "se"]], atol=1e-4)


def test_it_is_what_tuning_gives(panel, with_poor_proxies):
    tuned = tp.finetune(model(), panel, None, POOR, tp.Tuning(starts=1), start=with_poor_proxies)
    result = tp.correct(with_poor_proxies, ASKED)
    assert result.recentring.penalty == pytest.approx(tuned.tuning.penalty, rel=0.05)
    assert distance(result, tp.correct(tuned, ASKED)) < 0.1
    assert tp.correct(tuned, ASKED).recentring is None


def test_values_far_from_the_optimum_are_estimated_again(panel, with_true_proxies):
    result = tp.correct(tp.fit_at(model(), panel, PROXIES), ASKED)
    assert result.recentring.penalty == math.inf
    assert distance(result, tp.correct(with_true_proxies, ASKED)) < 0.1


def test_a_search_that_runs_away_is_refused():
    data = tp.ChoiceData.from_long(simulate(90, outside=True, ragged=False), outside_option=True)
    thin = tp.MixedLogit(
        PRODUCTS, ["price", "promo"], rank=1, demographics=["income"], integration=tp.Integration(order=15)
    )
    values = {"price": -1.1, "promo": 0.3, "sd.p": 0.8, "income:p": 0.3} | {
        f"effect.{name}": 1 + 0.1 * at for at, name in enumerate(PRODUCTS)
    }
    with pytest.raises(tp.NumericalError, match=r"not enough.*recentre=False"):
        tp.correct(tp.fit_at(thin, data, PROXIES[["p"]], values), ASKED)


def test_copies_of_people_in_their_cluster_are_no_evidence(with_poor_proxies):
    table = simulate(900, tasks=3, deviations=(1.2, 0.9))
    twice = pd.concat([table, table.assign(choice_id=table["choice_id"] + 10_000)], keys=[0, 1], names=["copy"])
    twice = twice.reset_index("copy").assign(one=lambda rows: 2 * rows["person"] + rows["copy"])
    data = tp.ChoiceData.from_long(twice.drop(columns="copy"), panel="one", cluster="person")
    found = tp.correct(tp.fit(model(), data, POOR, starts=1), ASKED).recentring
    assert found.penalty == pytest.approx(tp.correct(with_poor_proxies, ASKED).recentring.penalty, rel=0.05)


class Penalised(tp.MixedLogit):
    def loss(self, batch, proxies=None):
        return super().loss(batch, proxies) + self.coefficients.square().sum()


@pytest.mark.heavy
@pytest.mark.parametrize(
    "other",
    [
        model(covariance="full"),
        model(effects=[]),
        model(demographics=["income"]),
        model(fixed={"sd.p": 0.2}),
        Penalised(PRODUCTS, ["price", "promo"], rank=2),
    ],
    ids=["full covariance", "no effects", "demographics", "a fixed variance", "a subclass"],
)
def test_other_models_are_recentred_too(panel, with_true_proxies, other):
    result = tp.correct(tp.fit(other, panel, POOR, starts=1), ASKED)
    assert distance(result, tp.correct(with_true_proxies, ASKED)) < 1


@pytest.mark.parametrize("effects", [["product"], []])
def test_with_market_shares_the_slopes_move_too(effects):
    drawn = tp.datasets.simulate_markets(150)
    true = drawn.attributes[["e1"]]
    poor = true + np.array([[0.9], [-0.8], [0.7], [0.9], [-0.6]])
    other = tp.BLP(
        drawn.data.products, ["1", "prices"][len(effects) :], rank=1, demographics=["income"], effects=effects
    )
    reference = tp.correct(tp.fit(drawn.model, drawn.data, true, starts=1), tp.SecondChoice())
    result = tp.correct(tp.fit(other, drawn.data, poor, starts=1), tp.SecondChoice())
    assert math.isfinite(result.recentring.penalty)
    assert distance(result, reference) < 0.5


def test_welfare_is_not_linearised_at_a_wrong_price_coefficient():
    drawn = tp.datasets.simulate_markets(100)
    logit = tp.BLP(drawn.data.products)
    asked = tp.SurplusChange(tp.Scenario(without=["a"]))
    result = tp.correct(tp.fit_at(logit, drawn.data, None, {"prices": -3.0}), asked)
    assert distance(result, tp.correct(tp.fit(logit, drawn.data), asked)) < 0.2


@pytest.mark.heavy
def test_a_large_catalogue_is_moved_by_gradient_steps():
    drawn = tp.datasets.simulate_catalogue(40, 300, shelf=10, rank=2, held_out=1)
    true = drawn.attributes / drawn.attributes.std()
    large = tp.MixedLogit(drawn.products, ["price"], rank=2)
    alike = true.iloc[:, 0].nlargest(12).index.tolist()
    asked = tp.Diversion(alike[:4], alike[4:], aggregate=True)
    reference = tp.correct(tp.fit(large, drawn.data, true, starts=1), asked)
    poor = tp.fit(large, drawn.data, true + 1.5 * np.random.default_rng(0).normal(size=true.shape), starts=1)
    assert reference.recentring is None
    assert distance(tp.correct(poor, asked, recentre=False), reference) > 2
    assert distance(tp.correct(poor, asked), reference) < 1


def test_the_books_published_results_take_the_single_step(books):
    for name in books.proxy_sets[::5]:
        assert tp.correct(books.published_fit(name), tp.Parameter("price")).recentring is None


def test_only_a_step_that_stays_long_gets_a_caution():
    drawn = tp.datasets.simulate_markets(200)
    far = tp.fit_at(tp.BLP(drawn.data.products), drawn.data, None, {"prices": -3.0})
    result = tp.correct(far, tp.Parameter("prices"))
    assert not result.cautions
    assert "longer than chance allows" in misfit(result.recentring, estimator_of(far))[0]


def test_a_recentred_result_and_its_fit_pickle(with_poor_proxies):
    result = tp.correct(with_poor_proxies, ASKED)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.recentring == result.recentring
    assert copy.covariance().equals(result.covariance())


def test_a_fit_to_market_shares_pickles():
    drawn = tp.datasets.simulate_cereal(n_markets=50)
    fit = tp.fit_at(drawn.model, drawn.data, drawn.proxies, drawn.parameters)
    assert pickle.loads(pickle.dumps(fit)).parameters.equals(fit.parameters)


def test_a_pickled_result_of_market_shares_holds_no_clusters_id():
    drawn = tp.datasets.simulate_markets(80)
    table = drawn.products.assign(clustering_ids=lambda rows: "dealer-" + (rows["market_ids"] // 2).astype(str))
    data = tp.MarketData.from_long(table, agents=drawn.agents)
    result = tp.correct(tp.fit(drawn.model, data, drawn.attributes[["e1"]], starts=1), tp.Shares())
    pickled = pickle.dumps(result)
    assert b"dealer-" not in pickled
    copy = pickle.loads(pickled)
    assert copy.to_frame().equals(result.to_frame())
    assert_allclose(tp.correct(copy.fit, tp.Shares()).to_frame()["se"], result.to_frame()["se"], rtol=1e-6)


def test_the_shared_work_does_not_keep_a_fit_alive():
    data = tp.ChoiceData.from_long(simulate(300, tasks=3), panel="person")
    fit = tp.fit_at(model(integration=tp.Integration(order=2)), data, pd.DataFrame(POOR))
    assert tp.correct(fit, ASKED).recentring is not None
    alive = weakref.ref(fit)
    del fit
    gc.collect()
    assert alive() is None
