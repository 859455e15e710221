"""The sampled method, against a known truth and against the exact method."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, build, second_choices, simulate
from tests.training import saved_job
from torchproxy.training.method import is_sampled
from torchproxy.training.sampled_module import Penalties
from torchproxy.training.search import Search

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
    assert tuned.converged and tuned.tuning.gain_over_logit > tuned.tuning.held_out_gain > 0
    assert "sampled nodes" in repr(tuned) and "over plain logit" in repr(tuned)


def test_the_penalties_follow_the_held_out_loss(tuned):
    history = tuned.tuning.history.query("fold == 0")
    last = history.groupby(["residual_penalty", "head_penalty"])["held_out_loss"].last()
    chosen = tuned.tuning.sampled.residual_penalty, tuned.tuning.sampled.head_penalty
    assert len(last) >= 5 and last[chosen] < last[32, 32] and chosen[1] < 32  # The head has all to learn here.
    assert len(tp.plot_training(tuned).axes[1].lines) == 2


def test_text_gets_its_weight_by_how_well_it_places_unseen_products(catalogue, tuned):
    useless = tune(
        catalogue, pd.DataFrame(np.random.default_rng(1).normal(size=(150, 200))), head_penalty=4, residual_penalty=8
    )
    assert useless.tuning.text_weight < 0.2 and tuned.tuning.text_weight > 0.8
    new = tp.embed(useless, pd.DataFrame(np.random.default_rng(2).normal(size=(1, 200)), ["new"]))
    weight, mean = useless.tuning.text_weight, useless.proxies.mean()
    by_hand = tp.predict_entry(useless, mean + weight * (new - mean), share=0.1, text_weight=1)
    assert_frame_equal(tp.predict_entry(useless, new, share=0.1), by_hand, rtol=1e-6)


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
def test_with_every_kind_of_term_the_fit_is_the_model_that_was_trained(name, head):
    table, data, model, _ = build(name, 500)
    data, wide = data.with_second_choices(second_choices(table)), PROXIES.assign(other=np.arange(7.0) ** 2 / 20)
    settings = tp.Tuning(head=head, folds=0, nodes=64, head_penalty=1, residual_penalty=2)
    state = torch.get_rng_state()
    fit = tp.finetune(model, data, torch.nn.Identity(), wide, settings, trainer=QUIET)
    assert fit.converged and torch.equal(state, torch.get_rng_state())
    assert -fit.log_likelihood == pytest.approx(fit.tuning.history["train_loss"].iloc[-1], rel=0.01)
    assert fit.log_likelihood > tp.fit(model, data, fit.tuning.starting_proxies, method="autograd").log_likelihood - 2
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


def test_proxies_that_are_already_right_are_kept(catalogue):
    model = tp.MixedLogit(catalogue.products, ["price"], rank=5)
    fit = tp.finetune(model, catalogue.data, None, catalogue.attributes, tp.Tuning(residual_penalty=8), trainer=QUIET)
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
    assert moved == {"5"} and fit.tuning.sampled.encoder_epochs == 2 and len(fit.tuning.history) == 4
    assert_allclose(tp.embed(fit, shop.texts), fit.proxies, atol=1e-4)


def test_a_subclasss_loss_counts_once_in_training(table):
    class Ridge(tp.MixedLogit):
        def loss(self, batch, proxies=None):
            return super().loss(batch, proxies) + 500 * self.coefficients.square().sum()

    data, model = tp.ChoiceData.from_long(table), Ridge(PRODUCTS, ["price"], rank=1)
    fit = tp.finetune(model, data, None, PROXIES[["p"]], tp.Tuning(folds=0, nodes=16), trainer=QUIET)
    assert fit.tuning.history["train_loss"].iloc[-1] == pytest.approx(fit.objective, abs=5)
    assert fit.parameters["price"] == pytest.approx(tp.fit(model, data, PROXIES[["p"]]).parameters["price"], abs=0.02)


def test_the_search_climbs_to_the_best_rungs_and_tries_all_given_values():
    def loss(each):
        tried.add(each)
        return np.log(each.residual_penalty / 400) ** 2 + np.log(each.head_penalty / 3) ** 2

    tried = set()
    assert Search.of(tp.Tuning(), True).best(loss, lambda *_: 0) == Penalties(0, 512, 4) and len(tried) == 6
    assert Search.of(tp.Tuning(), True).best(loss, lambda *_: 2) == Penalties(0, 128, 4)
    assert Search.of(tp.Tuning(head_penalty=[1, 2, 50], residual_penalty=7), True).best(
        loss, lambda *_: 99
    ) == Penalties(0, 7, 2)


@pytest.mark.parametrize("folder", sorted(SAVED.glob("format-*/job")), ids=lambda path: path.parent.name)
def test_a_job_that_an_earlier_release_checkpointed_resumes(folder, tmp_path):
    fit = saved_job.run(shutil.copytree(folder, tmp_path / "job"), saved_job.NoTraining())
    assert_allclose(fit.proxies, pd.read_csv(folder.parent / "job_proxies.csv", index_col=0), atol=1e-6)


@pytest.mark.parametrize(
    ("products", "choices", "rank", "sampled"),
    [(20, 3, 2, False), (40, 3, 2, True), (40, 1, 2, False), (40, 1, 5, True), (110, 1, 4, True)],
)
def test_the_method_suits_the_problem(products, choices, rank, sampled):
    drawn = tp.datasets.simulate_catalogue(products, 6000, choices, shelf=3, held_out=2)
    assert is_sampled(tp.MixedLogit(drawn.products, rank=rank), drawn.data, tp.Tuning(), None) == sampled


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
