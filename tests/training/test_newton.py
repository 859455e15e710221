"""Fine-tuning by Newton's method, against Adam on the same objective."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.training import newton

NEWTON = tp.Tuning(optimizer="newton", folds=0, penalty=4)


@pytest.fixture(scope="module")
def model(shop):
    return tp.MixedLogit(shop.data.products, ["price"], rank=2)


@pytest.fixture(scope="module")
def noisy(shop):
    return shop.attributes + np.random.default_rng(0).normal(0, 0.5, (8, 2))


@pytest.fixture(scope="module")
def tuned(shop, model, noisy):
    return tp.finetune(model, shop.data, None, noisy, NEWTON)


def covariance(fit):
    loadings = fit.model.composite(torch.tensor(fit.proxies.to_numpy())).loadings.numpy()
    return (loadings - loadings.mean(0)) @ (loadings - loadings.mean(0)).T


@pytest.mark.heavy
def test_it_reaches_what_a_long_run_of_adam_does(shop, model, noisy, tuned):
    settings = tp.Tuning(folds=0, penalty=4, max_epochs=150, learning_rate=0.02)
    adam = tp.finetune(model, shop.data, None, noisy, settings, trainer={"enable_progress_bar": False})
    frozen = tp.fit(model, shop.data, noisy)
    assert tuned.log_likelihood == pytest.approx(adam.log_likelihood, abs=0.3)
    assert tuned.log_likelihood > frozen.log_likelihood + 10
    gap, moved = (np.linalg.norm(covariance(each) - covariance(adam)) for each in (tuned, frozen))
    assert gap < 0.1 * moved


def test_a_linear_head_on_wide_embeddings_is_as_free_as_the_proxies(shop, model, noisy):
    wide = pd.DataFrame(np.random.default_rng(1).normal(size=(8, 11)), noisy.index).add_prefix("x").join(4 * noisy)
    head = tp.finetune(model, shop.data, torch.nn.Identity(), wide, NEWTON)
    free = tp.finetune(model, shop.data, None, tp.pca(wide, 2), NEWTON)
    assert_allclose(head.proxies, free.proxies, atol=1e-3)
    assert_allclose(head.tuning.network.embed(wide), head.proxies, atol=1e-8)


def test_a_head_on_narrow_embeddings_stays_in_their_span(shop, model, noisy):
    narrow = noisy.assign(other=np.arange(8.0) / 8)
    fit = tp.finetune(model, shop.data, torch.nn.Identity(), narrow, NEWTON)
    assert np.linalg.matrix_rank(np.column_stack([narrow, np.ones(8), fit.proxies]), 1e-8) == 4
    assert fit.log_likelihood > tp.fit(model, shop.data, tp.pca(narrow, 2)).log_likelihood


def test_folds_keep_right_proxies_and_choose_a_penalty_for_wrong_ones(shop, model, noisy):
    settings = tp.Tuning(optimizer="newton", folds=3, penalty=[4, 1e5])
    assert tp.finetune(model, shop.data, None, noisy, settings).tuning.penalty == 4
    assert (
        tp.finetune(model, shop.data, None, shop.attributes, tp.Tuning(optimizer="newton", folds=3)).tuning.epochs == 0
    )


def test_a_given_start_changes_nothing_and_the_fit_is_saved(shop, model, noisy, tuned, tmp_path):
    again = tp.finetune(model, shop.data, None, noisy, NEWTON, start=tp.fit(model, shop.data, noisy))
    again.save(tmp_path / "fit")
    assert_allclose(tp.load(tmp_path / "fit").proxies, tuned.proxies, atol=1e-8)
    with pytest.raises(tp.InputError, match="other proxies"):
        tp.finetune(model, shop.data, None, noisy, NEWTON, start=tuned)
    with pytest.raises(tp.InputError, match="this model and this data"):
        tp.finetune(model.with_rank(1), shop.data, None, noisy[["roast"]], NEWTON, start=tuned)


@pytest.mark.heavy
def test_with_market_shares_the_gradient_of_the_training_loss_vanishes(monkeypatch):
    drawn = tp.datasets.simulate_cereal(0.4, 300)
    model = tp.BLP(drawn.data.products, ["prices"], rank=1, integration=tp.Integration(order=12))
    fit = tp.finetune(model, drawn.data, None, drawn.proxies, NEWTON)
    frozen, start = tp.fit(model, fit.data, drawn.proxies), torch.tensor(drawn.proxies.to_numpy())
    assert tp.lm1(fit).statistic < tp.lm1(frozen).statistic / 2

    def slope(module, proxies):
        loadings = module.composite(proxies.requires_grad_()).loadings
        change = loadings - start * (start * loadings).sum() / start.square().sum()
        (module.loss(fit.data.batch(module), proxies) + 4 / 2 * change.square().sum()).backward()
        return (proxies.grad / module.proxy_scale).norm()

    monkeypatch.setattr(newton, "_TOLERANCE", 1e-8)
    problem = newton.FreeLoadings(frozen.model, fit.data, drawn.proxies, torch.eye(24).double(), 100)
    solved = problem.finish(problem.solve(4, problem.first))
    assert slope(*solved) < 1e-3 * slope(frozen.model, start.clone())


def test_what_it_cannot_do_is_named(shop, model, noisy):
    for settings in ({"depth": "top"}, {"head": "mlp"}, {"penalty": 0}):
        with pytest.raises(tp.InputError, match="penalty above zero"):
            tp.Tuning(optimizer="newton", **settings)
    with pytest.raises(tp.InputError, match="does not run Lightning"):
        tp.finetune(model, shop.data, None, noisy, NEWTON, trainer={"devices": 2})
    data = tp.ChoiceData.from_long(shop.choices.assign(age=shop.choices["choice_id"] % 7))
    with pytest.raises(tp.InputError, match="without demographics"):
        tp.finetune(tp.MixedLogit(model.products, rank=2, demographics=["age"]), data, None, noisy, NEWTON)
