import copy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp

QUIET = {"enable_progress_bar": False}


@pytest.fixture
def model(shop):
    return tp.MixedLogit(shop.data.products, ["price"], rank=2)


def error(fit, shop):
    return np.sqrt(np.mean((tp.correct(fit, tp.SecondChoice()).to_frame()["naive"] - shop.truth()["truth"]) ** 2))


@pytest.mark.heavy
def test_the_head_stops_early_and_beats_frozen_components(shop, model, encoder):
    fit = tp.finetune(model, shop.data, encoder, shop.texts, tp.Tuning(folds=1), trainer=QUIET)
    frozen = tp.fit(model, shop.data, tp.pca(encoder.embed(shop.texts), 2))
    held_out = fit.tuning.history.query("fold == 0").set_index("epoch")["held_out_loss"]
    assert isinstance(fit, tp.Fit) and fit.converged
    assert fit.tuning.epochs == held_out.idxmin() == held_out.index[-1] - tp.Tuning().patience
    assert_allclose(fit.tuning.starting_proxies, frozen.proxies, atol=1e-6)
    assert error(fit, shop) < 0.6 * error(frozen, shop) and tp.lm1(fit).statistic < tp.lm1(frozen).statistic


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("depth", "moving"),
    [("head", set()), ("top", {"4", "5"}), ("lora", set("012345")), ("full", {"embeddings", *"012345"})],
)
def test_the_right_encoder_weights_move_and_the_arguments_do_not(shop, model, encoder, depth, moving):
    before, state = copy.deepcopy(encoder.state_dict()), torch.get_rng_state()
    fit = tp.finetune(model, shop.data, encoder, shop.texts, tp.Tuning(depth, folds=0, max_epochs=3), trainer=QUIET)
    after = fit.tuning.network.encoder.state_dict()
    moved = [name.split(".")[2:] for name, value in before.items() if not torch.equal(value, after[name])]
    assert {parts[3] if parts[1] == "encoder" else parts[1] for parts in moved} == moving and set(after) == set(before)
    assert all(torch.equal(value, before[name]) for name, value in encoder.state_dict().items())
    assert torch.equal(state, torch.get_rng_state()) and not model.coefficients.any()
    assert_allclose(fit.tuning.network.embed(shop.texts), fit.proxies, atol=1e-4)


def test_the_same_seed_gives_the_same_numbers_and_units_do_not_matter(shop, model):
    noisy = shop.attributes + np.random.default_rng(0).normal(size=(8, 2))
    tuning = tp.Tuning(folds=0, max_epochs=4, batch_size=1500)
    first, second = (tp.finetune(model, shop.data, None, noisy, tuning, trainer=QUIET) for _ in range(2))
    assert_frame_equal(first.to_frame(), second.to_frame(), check_exact=True)
    cents = tp.ChoiceData.from_long(shop.choices.assign(price=100 * shop.choices["price"]))
    assert_allclose(
        tp.finetune(model, cents, None, 50 * noisy, tuning, trainer=QUIET).proxies / 50, first.proxies, atol=1e-5
    )


def test_the_held_out_gain_comes_beside_a_plain_logits(shop, model):
    fit = tp.finetune(model, shop.data, None, shop.attributes, tp.Tuning(folds=1, patience=2), trainer=QUIET)
    kept, held_out = next(shop.data.folds(5, seed=0))
    scores = tp.score(tp.fit(model, kept, shop.attributes), held_out).loc["first"]
    assert fit.tuning.epochs == 0 and "over plain logit" in repr(fit)
    assert fit.tuning.gain_over_logit == pytest.approx(scores["gain"] * scores["choices"], abs=0.05)


def test_proxies_that_are_already_right_are_kept(shop, model):
    fit = tp.finetune(model, shop.data, None, shop.attributes, tp.Tuning(folds=3, patience=4), trainer=QUIET)
    assert fit.tuning.epochs == 0 and "starting proxies were kept" in repr(fit)
    assert_allclose(fit.proxies, shop.attributes)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda texts: texts.iloc[1:], "no product 'coffee-1' in the texts"),
        (lambda texts: list(texts), "keyed by product id"),
        (lambda texts: pd.Series("same", texts.index), "largest usable rank is 0"),
    ],
)
def test_bad_texts_are_named(shop, model, encoder, change, message):
    with pytest.raises(tp.InputError, match=message):
        tp.finetune(model, shop.data, encoder, change(shop.texts))


@pytest.mark.heavy
def test_fitting_and_correcting_load_neither_lightning_nor_transformers():
    script = "import sys, torchproxy as tp; tp.fit, tp.correct; print({'lightning', 'transformers'} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )
