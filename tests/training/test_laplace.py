"""The penalty that Newton's method learns, against the evidence written out, and several starts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import CSVLogger
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize_scalar
from scipy.stats import norm

import torchproxy as tp
from tests.economies import PROXIES, simulate
from torchproxy.estimation.optimize.starts import behind
from torchproxy.training.evidence import _least_variance

QUIET = {"enable_progress_bar": False}
POOR = PROXIES[["p"]] + np.array([[0.9], [-0.8], [0.7], [0.9], [-1.0], [-0.6], [0.3]])


@pytest.fixture(scope="module")
def data():
    return tp.ChoiceData.from_long(simulate(5000, deviations=(1.3, 0)))


@pytest.fixture(scope="module")
def model(data):
    return tp.MixedLogit(data.products, ["price", "promo"], rank=1)


@pytest.fixture(scope="module")
def tuned(model, data):
    return tp.finetune(model, data, None, POOR)


@pytest.mark.parametrize("size", [12, 3000])
def test_the_variance_is_the_least_that_the_exact_evidence_of_a_normal_model_allows(size):
    random = np.random.default_rng(0)
    curvature = random.uniform(50, 400, size)
    estimate = random.normal(0, np.sqrt(1 / 10 + 1 / curvature))

    def evidence(penalty):
        return norm.logpdf(estimate, 0, np.sqrt(1 / penalty + 1 / curvature)).sum()

    best = minimize_scalar(lambda penalty: -evidence(penalty), bounds=(1, 1000)).x
    least = brentq(lambda penalty: 2 * (evidence(best) - evidence(penalty)) - norm.isf(0.01) ** 2, best, 1e6)
    change = estimate * curvature / (curvature + 1)
    found = _least_variance(curvature, change, (curvature + 1) @ change**2 / 2)
    assert found == pytest.approx(least, rel=0.01) and (size < 100 or found == pytest.approx(10, rel=0.12))


def test_the_learned_penalty_gives_the_fit_that_giving_it_does(model, data, tuned):
    given = tp.finetune(model, data, None, POOR, tp.Tuning(optimizer="newton", folds=0, penalty=tuned.tuning.penalty))
    assert tuned.tuning.by_rule and tuned.tuning.penalty > 1
    assert_allclose(given.proxies, tuned.proxies, atol=0.05)


def test_the_estimated_gain_is_near_the_gain_on_other_people(model, data, tuned):
    others = tp.ChoiceData.from_long(simulate(40_000, seed=1, deviations=(1.3, 0)))
    frozen, logit = tp.fit(model, data, POOR), tp.fit(model.plain(), data)
    after, before, plain = (len(data) * tp.score(fit, others).loc["first", "model"] for fit in (tuned, frozen, logit))
    for estimate, real in ((tuned.tuning.held_out_gain, after - before), (tuned.tuning.gain_over_logit, after - plain)):
        assert abs(estimate - real) < 2.5 * np.sqrt(2 * real)


def test_true_proxies_are_kept(model, data):
    fit = tp.finetune(model, data, None, PROXIES[["p"]])
    assert fit.tuning.epochs == 0 and "starting proxies were kept" in repr(fit)
    assert_allclose(fit.parameters, tp.fit(model, data, PROXIES[["p"]]).parameters)


@pytest.mark.heavy
def test_with_market_shares_poor_proxies_are_tuned_and_true_ones_leave_the_fit_alone():
    drawn, noisy = (tp.datasets.simulate_cereal(error, 500) for error in (0.0, 0.6))
    model = tp.BLP(drawn.data.products, ["prices"], ["sugar"], rank=1, attributes=["sugar"])
    kept = tp.finetune(model, drawn.data, None, drawn.proxies)
    assert kept.tuning.epochs == 0 and kept.data is drawn.data
    assert_allclose(kept.parameters, tp.fit(model, drawn.data, drawn.proxies, starts=1).parameters)
    fit, true = tp.finetune(model, noisy.data, None, noisy.proxies), drawn.proxies["mushy"]
    assert fit.tuning.by_rule and fit.tuning.penalty > 1
    assert fit.proxies["mushy"].corr(true) > noisy.proxies["mushy"].corr(true) + 0.05


def test_a_logger_checkpoints_and_harmless_settings_change_nothing(model, data, tuned, tmp_path):
    trainer = QUIET | {"logger": CSVLogger(tmp_path), "callbacks": [EarlyStopping("val_loss"), tp.LM1Monitor()]}
    tuning = tp.Tuning(max_epochs=100, patience=16, nodes=256, learning_rate=0.2)
    for _ in range(2):
        fit = tp.finetune(model, data, None, POOR, tuning, trainer=trainer, checkpoints=tmp_path / "job")
        assert fit.proxies.equals(tuned.proxies) and fit.parameters.equals(tuned.parameters)
    logged = pd.read_csv(next(tmp_path.rglob("metrics.csv"))).ffill().iloc[-1]
    assert logged["train_loss"] == pytest.approx(-fit.log_likelihood, abs=0.01) and logged["val_loss"] > 0
    assert logged["lm1"] == pytest.approx(tp.lm1(fit).statistic, abs=0.01)
    assert (tmp_path / "job" / "everyone" / "last.ckpt").is_file()


@pytest.mark.parametrize("given", [{"penalty": 3}, {"folds": 0}, {"folds": 2}, {"min_gain": 0}, {"head": "mlp"}])
def test_a_setting_that_restrains_tuning_keeps_its_meaning(given):
    tuning = tp.Tuning(**given)
    assert not tuning.leaves_penalty_open
    assert (tuning.exact().optimizer, tuning.exact().penalty) == ("adam", given.get("penalty", 1))


@pytest.mark.heavy
def test_on_the_yogurt_panel_other_starts_leave_the_first_optimum_far_behind(real_file, tmp_path):
    data = tp.ChoiceData.from_long(real_file("choice/yogurt_long.csv"), "chid", "alt", panel="id")
    proxy = pd.DataFrame({"e": [0, 0.3, -1, 1.0]}, ["dannon", "hiland", "weight", "yoplait"])
    model = tp.MixedLogit(data.products, ["price", "feat"], rank=1)
    assert tp.finetune(model, data, None, proxy, tp.Tuning(starts=1)).log_likelihood < -1680
    fit = tp.finetune(model, data, None, proxy)
    assert fit.log_likelihood > -1518 and fit.starts[0] > 100 and "Starts disagree" in repr(fit)
    fit.save(tmp_path / "fit")
    assert repr(tp.load(tmp_path / "fit")) == repr(fit)


def test_starts_that_agree_leave_the_first_fit_as_it_is():
    data = tp.ChoiceData.from_long(simulate(800))
    model = tp.MixedLogit(data.products, ["price"], rank=2)
    several, one = tp.fit(model, data, PROXIES), tp.fit(model, data, PROXIES, starts=1)
    assert several.starts == (0.0,) * 4 and one.starts == () and several.parameters.equals(one.parameters)
    assert tp.fit(model, data, PROXIES, start=one.parameters).starts == ()


@pytest.mark.parametrize("steps", [1, 2])
def test_another_start_rescues_a_fit_to_shares_that_ran_out_of_steps(steps):
    drawn = tp.datasets.simulate_markets(100)
    given = drawn.model, drawn.data, drawn.attributes[["e1"]]
    options = {"start": {"sd.e1": 40.0}, "max_iterations": 12, "gmm": tp.GMM(steps)}
    with pytest.warns(tp.TorchproxyWarning, match="did not converge"):
        tp.fit(*given, **options)
    fit = tp.fit(*given, **options, starts=3)
    assert fit.converged and fit.starts[0] == np.inf
    assert_allclose(fit.parameters, tp.fit(*given, gmm=tp.GMM(steps), starts=1).parameters, atol=1e-3)


def test_an_optimum_that_one_start_alone_reached_is_a_caution(fitted):
    assert behind([12.0, 5.0, np.inf], 5.0) == (7.0, 0.0, np.inf)
    assert "Only one of 3 starts" in replace(fitted, starts=(7.0, 0.0, np.inf)).cautions[0]
    assert behind([12.0, 5.0, 5.1], 5.0) == (7.0, 0.0, 0.0)
