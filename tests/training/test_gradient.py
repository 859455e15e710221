"""Tuning by gradient steps, against a known truth and against the exact method."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import softmax

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, build, second_choices, simulate
from tests.training import saved_job, saved_tuned_jobs
from torchproxy.training.solver import solver

pytestmark = pytest.mark.heavy

QUIET = {"enable_progress_bar": False}
SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture(scope="module")
def catalogue():
    return tp.datasets.simulate_catalogue(150, 2000, choices=8, shelf=6, rank=5, held_out=10_000)


def tune(catalogue, inputs, **settings):
    model = tp.MixedLogit(catalogue.products, ["price"], rank=5)
    return tp.finetune(model, catalogue.data, torch.nn.Identity(), inputs, tp.Tuning(**settings), trainer=QUIET)


@pytest.fixture(scope="module")
def useful(catalogue):
    """Embeddings that hold the true attributes, behind directions of more variance that mean nothing."""
    noise = np.random.default_rng(0).normal(0, 2, (150, 6))
    return catalogue.attributes.join(pd.DataFrame(noise).add_prefix("noise"))


@pytest.fixture(scope="module")
def tuned(catalogue, useful):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("objective.Objective.__call__", "covariance.deferred_covariance"):
            patch.setattr(f"torchproxy.estimation.choices.{name}", lambda *_, **__: 1 / 0)  # No Hessian on the way.
        return tune(catalogue, useful)


def test_the_defaults_get_most_of_the_true_models_gain(catalogue, tuned):
    model = tp.MixedLogit(catalogue.products, ["price"], rank=5, integration=tp.Integration(draws=1024))
    true = tp.fit_at(model, catalogue.data, catalogue.attributes, catalogue.parameters, effect_penalty=1)
    frozen = tp.fit(model, catalogue.data, tuned.tuning.starting_proxies, effect_penalty=1)
    gains = [tp.score(fit, catalogue.held_out).loc["second", "gain"] for fit in (frozen, tuned, true)]
    assert gains[0] < 0.3 * gains[2] and gains[1] > 0.8 * gains[2]
    assert tuned.parameters["price"] == pytest.approx(-1, abs=2 * tuned.to_frame().loc["price", "se"])
    assert tuned.converged and tuned.tuning.gain_over_logit > tuned.tuning.held_out_gain > 0
    assert "a learned prior" in repr(tuned) and "over plain logit" in repr(tuned)


def test_the_learned_variances_follow_how_much_the_text_explains(catalogue, tuned):
    useless = tune(catalogue, pd.DataFrame(np.random.default_rng(1).normal(size=(150, 40))))
    heads, residuals = zip(*([*fit.tuning.penalties.values()][1:] for fit in (tuned, useless)), strict=True)
    assert heads[0] < residuals[0] / 5 and residuals[1] < heads[1] / 3
    assert residuals[1] == pytest.approx(1 / 0.4, rel=0.35)  # The true loadings have a variance of 0.4.
    assert tuned.tuning.sampled.block_size is None and len(tp.plot_training(tuned).axes[0].lines) == 3
    new = tp.embed(useless, pd.DataFrame(np.random.default_rng(2).normal(size=(50, 40)), range(200, 250)))
    assert new.std().max() < 0.25 * useless.proxies.std().min() and tuned.tuning.text_weight > 0.8
    new, weight, mean = new.head(1), useless.tuning.text_weight, useless.proxies.mean()
    by_hand = tp.predict_entry(useless, mean + weight * (new - mean), share=0.1, text_weight=1)
    assert_frame_equal(tp.predict_entry(useless, new, share=0.1), by_hand, rtol=1e-6)


def test_too_high_a_rank_does_no_harm(catalogue, tuned, useful):
    wide = useful.join(pd.DataFrame(np.random.default_rng(3).normal(size=(150, 20))).add_prefix("more"))
    model = tp.MixedLogit(catalogue.products, ["price"], rank=20)
    spare = tp.finetune(model, catalogue.data, torch.nn.Identity(), wide, trainer=QUIET)
    gains = [tp.score(fit, catalogue.held_out).loc["second", "gain"] for fit in (spare, tuned)]
    assert gains[0] > 0.9 * gains[1]
    asked = tp.Diversion(catalogue.products[:20], catalogue.products[20:60], aggregate=True)
    assert_allclose(*(tp.naive(fit, asked).to_frame()["naive"] for fit in (spare, tuned)), atol=0.005)


def test_long_histories_from_a_whole_catalogue_are_taken_in_blocks():
    random = np.random.default_rng(0)
    loadings = random.normal(0, 0.45, (200, 10))
    shares = softmax(random.normal(size=(400, 10)) @ loadings.T + random.normal(0, 0.5, 200), 1)
    bought = [random.choice(200, 150, p=own) for own in shares]
    log = pd.DataFrame({"person": np.arange(400).repeat(150), "product_id": np.ravel(bought)})
    data, start = tp.ChoiceData.from_purchases(log, panel="person"), pd.DataFrame(random.normal(size=(200, 10)))
    fit = tp.finetune(tp.MixedLogit(data.products, rank=10), data, None, start, trainer=QUIET)
    assert fit.tuning.sampled.block_size in (2, 4) and "in blocks of" in repr(fit)
    truth = (loadings - loadings.mean(0)) @ (loadings - loadings.mean(0)).T
    assert np.linalg.norm(covariance(fit) - truth) < 0.4 * np.linalg.norm(truth)
    expected = len(data) * fit.predict(pd.DataFrame({"product_id": range(200)})).to_numpy()
    assert np.sqrt(((data.times_chosen() - expected) ** 2 / expected).mean()) < 1  # Within the counts' own noise.


def test_dear_products_with_high_effects_leave_the_price_coefficient_right():
    random = np.random.default_rng(0)
    quality, attribute = random.normal(size=(2, 300))
    offers = pd.DataFrame({"week": np.arange(20).repeat(300), "product_id": np.tile(range(300), 20)})
    price = 5 + quality + random.normal(0, 0.3, (20, 300))
    person, week = np.arange(1500).repeat(6), random.integers(20, size=9000)
    utility = 1.2 * quality - price[week] + np.outer(random.normal(size=1500)[person], attribute)
    log = pd.DataFrame({"person": person, "week": week})
    log["product_id"] = (utility + random.gumbel(size=utility.shape)).argmax(1)
    data = tp.ChoiceData.from_purchases(log, offers.assign(price=price.ravel()), on="week", panel="person")
    start = pd.DataFrame(random.normal(size=(300, 2)))
    fit = tp.finetune(tp.MixedLogit(data.products, ["price"], rank=2), data, None, start, trainer=QUIET)
    assert fit.parameters["price"] == pytest.approx(-1, abs=0.08)  # Its standard error is about 0.035.


def test_a_logger_checkpoints_and_harmless_settings_change_no_estimate(catalogue, tuned, useful, tmp_path):
    model, logger = tp.MixedLogit(catalogue.products, ["price"], rank=5), CSVLogger(tmp_path)
    options = {"trainer": QUIET | {"logger": logger}, "checkpoints": tmp_path / "job"}
    tuning = tp.Tuning(max_epochs=100, patience=1)
    watched = tp.finetune(model, catalogue.data, torch.nn.Identity(), useful, tuning, **options)
    assert_frame_equal(watched.proxies, tuned.proxies, atol=1e-6)
    assert_allclose(watched.parameters, tuned.parameters, atol=1e-6)
    assert pd.read_csv(f"{logger.log_dir}/metrics.csv")["val_loss"].notna().any()


@pytest.mark.filterwarnings("ignore:Demand rises with")
def test_entry_is_the_same_on_both_kernels(monkeypatch):
    _, data, model, proxies = build("demographics, markets, weights", 300, product_specific=[], random=["price"])
    fit, new = tp.fit_at(model, data, proxies), pd.DataFrame([[0.3, -1.0]], ["new"], proxies.columns)
    options = {"utility": 0.2, "variables": {"price": 2.0, "promo": 0.0, "size": 1.0}, "market": "west"}
    dense = tp.predict_entry(fit, new, **options)
    monkeypatch.setattr("torchproxy.data.choices.tensors.DENSE_SHARE", 2)
    assert_frame_equal(tp.predict_entry(fit, new, **options), dense, rtol=1e-9)


def test_the_fit_is_saved_whole_and_embeds_its_own_products(tuned, useful, tmp_path):
    tuned.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit")
    assert repr(loaded) == repr(tuned) and loaded.tuning.sampled == tuned.tuning.sampled
    assert_frame_equal(loaded.tuning.history, tuned.tuning.history)
    assert_allclose(tp.embed(loaded, useful), tuned.proxies, atol=1e-10)
    as_new = tp.embed(loaded, useful.set_axis(useful.index + 1000)).to_numpy()
    assert_frame_equal(*(tp.embed(fit, useful.set_axis(useful.index + 1000)) for fit in (loaded, tuned)))
    assert 0 < np.abs(as_new - tuned.proxies.to_numpy()).mean() < 0.2


def covariance(fit):
    loadings = fit.model.composite(torch.tensor(fit.proxies.to_numpy())).loadings.numpy()
    return (loadings - loadings.mean(0)) @ (loadings - loadings.mean(0)).T


@pytest.mark.parametrize("encoder", [None, torch.nn.Identity()], ids=["free", "head"])
def test_a_given_penalty_means_what_it_does_to_the_exact_method(shop, encoder):
    noisy = shop.attributes + np.random.default_rng(0).normal(0, 0.5, (8, 2))
    inputs = noisy if encoder is None else (4 * noisy).join(pd.DataFrame(np.eye(8), noisy.index).add_prefix("x"))
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    exact, weaker = (
        tp.finetune(model, shop.data, encoder, inputs, tp.Tuning(optimizer="newton", folds=0, penalty=penalty))
        for penalty in (20, 5)
    )
    settings = tp.Tuning(method="sampled", folds=0, penalty=20, max_epochs=40, effect_penalty=0, nodes=64)
    sampled = tp.finetune(model, shop.data, encoder, inputs, settings, trainer=QUIET)
    shapes = [covariance(fit) / np.linalg.norm(covariance(fit)) for fit in (exact, sampled, weaker)]
    assert np.linalg.norm(shapes[1] - shapes[0]) < 0.35 * np.linalg.norm(shapes[2] - shapes[0])


@pytest.mark.parametrize(
    "name", ["outside option, full covariance", "lognormal", "demographics, markets, weights", "panel"]
)
@pytest.mark.parametrize("head", ["linear", "mlp"])
@pytest.mark.parametrize(
    "given", [{"head_penalty": 1, "residual_penalty": 2}, {"max_epochs": 20}], ids=["given", "learned"]
)
def test_with_every_kind_of_term_the_fit_is_the_model_that_was_trained(name, head, given):
    table, data, model, _ = build(name, 500)
    data, wide = data.with_second_choices(second_choices(table)), PROXIES.assign(other=np.arange(7.0) ** 2 / 20)
    settings = tp.Tuning(head=head, folds=0, nodes=64, **given)
    state = torch.get_rng_state()
    fit = tp.finetune(model, data, torch.nn.Identity(), wide, settings, trainer=QUIET)
    assert fit.converged and torch.equal(state, torch.get_rng_state())
    frozen, last = tp.fit(model, data, fit.tuning.starting_proxies, method="autograd"), fit.tuning.history.iloc[-1]
    # Under a learned prior the training loss is at draws from the posterior, and the effects are shrunk too.
    noise = len(frozen.parameters) / 2 * fit.tuning.sampled.learned
    assert -fit.log_likelihood == pytest.approx(last["train_loss"], abs=0.01 * last["train_loss"] + noise)
    assert fit.log_likelihood > frozen.log_likelihood - 2 - noise
    assert_allclose(tp.embed(fit, wide), fit.proxies, atol=1e-10)
    assert np.abs(tp.embed(fit, wide.rename(str.upper)).to_numpy() - fit.proxies.to_numpy()).max() < 1.5


def test_rank_32_learns_a_panel_with_demographics_an_outside_option_and_second_choices():
    drawn = tp.datasets.simulate_catalogue(80, 600, choices=8, shelf=5, rank=3, held_out=2)
    table = drawn.choices.assign(age=lambda own: own["person"] % 7 / 7).astype({"product_id": int})
    table = table[table["product_id"] > 0]  # Product 0 becomes the outside option, where it was chosen.
    data = tp.ChoiceData.from_long(table, outside_option=True, panel="person")
    data = data.with_second_choices(table[~table["choice"]].groupby("choice_id")["product_id"].first().iloc[::50])
    model = tp.MixedLogit(data.products, ["price"], rank=32, demographics=["age"])
    settings = tp.Tuning(head_penalty=32, residual_penalty=32, max_epochs=4)
    fit = tp.finetune(model, data, torch.nn.Identity(), drawn.embeddings, settings, trainer=QUIET)
    truth = drawn.attributes.loc[list(model.products)].to_numpy()
    pairs = np.triu_indices(len(truth), 1)
    assert fit.converged and fit.tuning.gain_over_logit > 0
    assert np.corrcoef(covariance(fit)[pairs], (truth @ truth.T)[pairs])[0, 1] > 0.6


def test_counted_second_choices_train_too():
    table = simulate(600)
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    data = tp.ChoiceData.from_long(table).with_second_choices(pd.crosstab(first, second_choices(table)))
    model, settings = (
        tp.MixedLogit(PRODUCTS, ["price", "promo"], rank=2),
        tp.Tuning(folds=0, nodes=16, max_epochs=3, residual_penalty=1),
    )
    fit = tp.finetune(model, data, None, PROXIES + PROXIES.to_numpy()[::-1], settings, trainer=QUIET)
    assert fit.log_likelihood > tp.fit(model, data, fit.tuning.starting_proxies).log_likelihood + 3


def test_a_small_catalogue_with_a_product_that_nobody_chose_is_tuned_and_saved(tmp_path):
    table = simulate(600)
    table = table[~table["choice_id"].isin(table.query("choice == 1 and product_id == 'c'")["choice_id"])]
    data = tp.ChoiceData.from_long(table).with_second_choices(second_choices(table))
    data = data.subset(set(table["choice_id"]) - set(table.query("product_id == 'a'")["choice_id"]))
    fit = tp.finetune(
        tp.MixedLogit(PRODUCTS, ["price"], rank=2), data, None, PROXIES, tp.Tuning(max_epochs=2), trainer=QUIET
    )
    assert fit.converged and fit.parameters.filter(like="effect").idxmin() == "effect.c"
    fit.save(tmp_path / "fit")
    assert torch.equal(*(each.data.batch(fit.model).chosen for each in (fit, tp.load(tmp_path / "fit"))))


@pytest.mark.parametrize("penalty", [None, 8])
def test_proxies_that_are_already_right_are_kept(catalogue, penalty):
    model = tp.MixedLogit(catalogue.products, ["price"], rank=5)
    fit = tp.finetune(
        model, catalogue.data, None, catalogue.attributes, tp.Tuning(residual_penalty=penalty), trainer=QUIET
    )
    assert fit.tuning.epochs == 0 and "starting proxies were kept" in repr(fit)
    assert_allclose(fit.proxies, catalogue.attributes)
    assert_allclose(fit.parameters.filter(like="sd."), 0.4**0.5, atol=0.06)


def test_the_encoder_trains_after_the_head_and_only_in_its_top_layers(encoder):
    shop = tp.datasets.simulate_shop(n_products=14, n_consumers=1500, shelf=3)
    model, settings = (
        tp.MixedLogit(shop.data.products, ["price"], rank=2),
        tp.Tuning("top", layers=1, folds=0, max_epochs=2, nodes=32),
    )
    fit = tp.finetune(model, shop.data, encoder, shop.texts, settings, trainer=QUIET)
    after = fit.tuning.network.encoder.state_dict()
    moved = {
        name.partition(".layer.")[2].partition(".")[0]
        for name, value in encoder.state_dict().items()
        if not torch.equal(value, after[name])
    }
    assert moved == {"5"} and fit.tuning.sampled.encoder_epochs == 2 and len(fit.tuning.history) == 2
    assert_allclose(tp.embed(fit, shop.texts), fit.proxies, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The held-out fit was still improving")
def test_a_learned_prior_goes_with_an_encoder_folds_rankings_and_a_frozen_parameter_of_a_subclass():
    class Shifted(tp.MixedLogit):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.spare = torch.nn.Parameter(torch.ones((), dtype=torch.float64), requires_grad=False)

    drawn = tp.datasets.simulate_catalogue(30, 500, choices=8, shelf=30, rank=2, held_out=2)
    log = drawn.choices.query("choice").astype({"product_id": int})
    data = tp.ChoiceData.from_purchases(log, id="choice_id", panel="person")
    data = data.with_second_choices((log.set_index("choice_id")["product_id"].iloc[::40] + 1) % 30)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        encoder = torch.nn.Linear(384, 9, dtype=torch.float64)
    tuning = tp.Tuning("full", folds=2, max_epochs=8, nodes=32)
    fit = tp.finetune(Shifted(data.products, rank=3), data, encoder, drawn.embeddings, tuning, trainer=QUIET)
    truth, pairs = drawn.attributes.to_numpy(), np.triu_indices(30, 1)
    assert np.corrcoef(covariance(fit)[pairs], (truth @ truth.T)[pairs])[0, 1] > 0.85
    assert fit.tuning.sampled.encoder_epochs is not None and "spare" in fit.descent.held
    assert_allclose(tp.embed(fit, drawn.embeddings), fit.proxies, atol=1e-8)


def test_a_subclasss_loss_counts_once_in_training(table):
    class Ridge(tp.MixedLogit):
        def loss(self, batch, proxies=None):
            return super().loss(batch, proxies) + 500 * self.coefficients.square().sum()

    data, model = tp.ChoiceData.from_long(table), Ridge(PRODUCTS, ["price"], rank=1)
    fit = tp.finetune(model, data, None, PROXIES[["p"]], tp.Tuning(folds=0, nodes=16), trainer=QUIET)
    assert fit.tuning.history["train_loss"].iloc[-1] == pytest.approx(fit.objective, abs=5)
    assert fit.parameters["price"] == pytest.approx(tp.fit(model, data, PROXIES[["p"]]).parameters["price"], abs=0.02)


def test_given_values_are_all_tried_and_what_is_not_given_is_learned(catalogue, useful):
    fit = tune(catalogue, useful, head_penalty=[1, 3000], residual_penalty=np.inf)
    last = fit.tuning.history.query("fold == 0").groupby("head_penalty")["held_out_loss"].last()
    assert fit.tuning.sampled.head_penalty == last.idxmin() == 1 and not fit.tuning.sampled.learned
    mixed = tune(catalogue, useful, residual_penalty=np.inf, effect_penalty=3, folds=0, max_epochs=10).tuning
    assert mixed.sampled.learned and mixed.sampled.residual_penalty == np.inf > mixed.sampled.head_penalty


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
@pytest.mark.parametrize("job", ["small", "large", "given", "deep"])
def test_a_job_of_the_second_release_resumes_to_its_result(job, tmp_path):
    folder = shutil.copytree(SAVED / "format-4" / job / "checkpoints", tmp_path / "job")
    fit = getattr(saved_tuned_jobs, job)(folder, *[saved_job.NoTraining()] * (job in ("small", "large")))
    assert_allclose(fit.proxies, pd.read_csv(SAVED / "format-4" / job / "proxies.csv", index_col=0), atol=1e-5)
    if job == "large":  # The small job's saved fit is from a run without checkpoints.
        saved = tp.load(SAVED / "format-4" / job / "fit")
        assert fit.tuning.penalties == saved.tuning.penalties and fit.tuning.epochs == saved.tuning.epochs
        assert_allclose(fit.parameters, saved.parameters, atol=1e-4)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_saved_job_with_a_learned_prior_resumes_to_its_result(tmp_path):
    kept = SAVED / "format-5" / "log"
    fit = saved_tuned_jobs.learned(shutil.copytree(kept / "checkpoints", tmp_path / "job"))
    assert_allclose(fit.proxies, pd.read_csv(kept / "proxies.csv", index_col=0), atol=1e-3)


@pytest.mark.parametrize("folder", sorted(SAVED.glob("format-*/job")), ids=lambda path: path.parent.name)
def test_a_job_that_an_earlier_release_checkpointed_resumes(folder, tmp_path):
    fit = saved_job.run(shutil.copytree(folder, tmp_path / "job"), saved_job.NoTraining())
    assert_allclose(fit.proxies, pd.read_csv(folder.parent / "job_proxies.csv", index_col=0), atol=1e-6)


@pytest.mark.parametrize(
    ("products", "choices", "rank", "sampled"),
    [(20, 3, 2, False), (40, 3, 2, True), (40, 1, 2, False), (40, 1, 5, True), (110, 1, 4, True)],
)
def test_the_solver_suits_the_problem(products, choices, rank, sampled):
    drawn = tp.datasets.simulate_catalogue(products, 6000, choices, shelf=3, held_out=2)
    for tuning in (tp.Tuning(), tp.Tuning(max_epochs=100, patience=16, nodes=256, batch_size=50, learning_rate=0.1)):
        found = solver(tp.MixedLogit(drawn.products, rank=rank), drawn.data, tuning, None, has_text=False)
        assert found == ("gradient" if sampled else "newton")


def test_settings_that_do_not_go_together_are_named(shop):
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    for settings, message in [
        ({"optimizer": "newton", "nodes": 64}, "optimizer='newton' belongs to the exact method, and nodes"),
        ({"residual_penalty": -1}, "residual_penalty must be"),
        ({"head_penalty": [1, 2], "folds": 0}, "needs held-out data"),
        ({"nodes": 33}, "must be even"),
        ({"head_penalty": 1}, "there is no head"),
    ]:
        with pytest.raises(tp.InputError, match=message):
            tp.finetune(model, shop.data, None, shop.attributes, tp.Tuning(**settings))
    drawn = tp.datasets.simulate_markets(40)
    with pytest.raises(tp.InputError, match="needs a MixedLogit"):
        tp.finetune(drawn.model, drawn.data, None, drawn.attributes[["e1"]], replace(tp.Tuning(), method="sampled"))
