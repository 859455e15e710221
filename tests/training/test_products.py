"""Training the encoder on batches of products, with Lightning and with sentence-transformers' trainer."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sentence_transformers as st
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EMAWeightAveraging
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import spearmanr

import torchproxy as tp
from tests.proxies import tiny
from tests.training import saved_tuned_jobs
from torchproxy.proxies import base, catalogue
from torchproxy.proxies.sources import Depth, own_encoder
from torchproxy.training.products import ProductModule

pytestmark = pytest.mark.heavy

QUIET = {"enable_progress_bar": False}
SAVED = Path(__file__).parents[1] / "saved" / "format-6" / "encoder"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"


@pytest.fixture(scope="module")
def coffees():
    return tp.datasets.simulate_shop(n_products=150, n_consumers=1000, shelf=8, unreleased=30, choices=10)


@pytest.fixture(scope="module")
def model(coffees):
    return tp.MixedLogit(coffees.data.products, ["price"], rank=3)


@pytest.fixture(scope="module")
def trained(coffees, model, encoder):
    tuning = tp.Tuning("top", layers=1, max_epochs=12)
    return tp.finetune(model, coffees.data, encoder, coffees.texts, tuning, trainer=QUIET)


@pytest.fixture(scope="module")
def frozen(coffees, model, encoder):
    return tp.finetune(model, coffees.data, encoder, coffees.texts, tp.Tuning(max_epochs=12), trainer=QUIET)


def agreement(coffees, new, old):
    """Between the predicted and the true covariances of new products' utilities with old ones'."""
    truth = coffees.attributes * [1.4, 1.0]
    return np.corrcoef(
        (new @ old.T).to_numpy().ravel(), (truth.loc[new.index] @ truth.loc[old.index].T).to_numpy().ravel()
    )[0, 1]


def test_training_changes_no_estimate_and_places_new_products_better_than_the_head(coffees, trained, frozen):
    assert_frame_equal(trained.proxies, frozen.proxies)
    assert_allclose(trained.parameters, frozen.parameters)
    record = trained.tuning.encoder
    assert len(record.held_out) == 12
    assert record.epochs == np.argmin(record.held_out_errors) > 0
    new = coffees.texts[-30:]
    network = frozen.tuning.network
    by_head = network.head(torch.tensor(network.encoder.embed(new).to_numpy())).numpy()
    by_head = agreement(coffees, pd.DataFrame(by_head, new.index, frozen.proxies.columns), frozen.proxies)
    assert agreement(coffees, tp.embed(trained, new), trained.proxies) > max(by_head, 0.8)


def test_the_kept_weights_are_those_of_the_best_epoch(coffees, trained):
    record = trained.tuning.encoder
    held_out = list(record.held_out)
    renamed = tp.embed(trained, coffees.texts[held_out].rename("new {}".format)).to_numpy()
    sales = coffees.data.times_chosen()
    weights = (sales + 1) / (sales + 51)
    loadings = trained.proxies * trained.model.proxy_scale.numpy()
    spread = (weights * ((loadings - np.average(loadings, 0, weights)) ** 2).sum(axis=1)).mean()
    missed = ((renamed * trained.model.proxy_scale.numpy() - loadings.loc[held_out]) ** 2).sum(axis=1)
    assert (weights[held_out] * missed).mean() / spread == pytest.approx(min(record.held_out_errors), rel=0.03)


@pytest.mark.parametrize("which", ["trained", "frozen"])
def test_the_export_gives_new_proxies_and_ranks_true_substitutes(which, request, coffees, tmp_path):
    fit = request.getfixturevalue(which)
    tp.export(fit, tmp_path)
    exported = st.SentenceTransformer(str(tmp_path), device="cpu")
    vectors = exported.encode(list(coffees.texts))
    assert_allclose(vectors[-30:], tp.embed(fit, coffees.texts[-30:]), atol=1e-3)
    truth = coffees.attributes.to_numpy() * [1.4, 1.0]
    similarity = exported.similarity(vectors[-30:], vectors[:-30])
    assert (
        np.mean([spearmanr(*pair).statistic for pair in zip(similarity, truth[-30:] @ truth[:-30].T, strict=True)])
        > 0.7
    )
    assert "What it leaves out" in (tmp_path / "README.md").read_text()
    assert_allclose(pd.read_csv(tmp_path / "proxies.csv", index_col=0), fit.proxies)


class Counting(torch.nn.Linear):
    sizes = []  # noqa: RUF012

    def forward(self, inputs):
        if self.training:
            self.sizes.append(len(inputs))
        return super().forward(inputs)


def test_a_step_embeds_only_its_batch_and_never_a_held_out_product():
    drawn = tp.datasets.simulate_catalogue(50, 200, choices=8, shelf=4, rank=2, held_out=2)
    seen = []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            if isinstance(module, ProductModule):
                seen.extend(batch.tolist())

    tuning = tp.Tuning("full", max_epochs=3, min_gain=0, nodes=32, product_batch_size=8, penalty=2)
    model = tp.MixedLogit(drawn.products, ["price"], rank=2)
    callbacks = [Watch(), tp.LM1Monitor(3)]
    encoders = {"text": Counting(384, 9), "facts": None}
    inputs = {"text": drawn.embeddings, "facts": drawn.attributes.iloc[:, :1]}
    fit = tp.finetune(model, drawn.data, encoders, inputs, tuning, trainer=QUIET | {"callbacks": callbacks})
    assert Counting.sizes == [8] * 15
    assert sorted(seen) == sorted(
        3 * [row for row in range(50) if drawn.products[row] not in fit.tuning.encoder.held_out]
    )
    assert_allclose(tp.embed(fit, inputs), fit.proxies, atol=1e-5)


def test_some_products_have_the_embeddings_and_gradients_of_the_whole_catalogue(tmp_path, monkeypatch):
    """With several texts, several windows, and activations that are recomputed under the same dropout."""
    monkeypatch.setattr(base, "BATCH_TOKENS", 20)
    texts = {name: [text, "old oak"][: 1 + at % 2] for at, (name, text) in enumerate(tiny.texts("abcdefg").items())}
    encoder = tp.TextEncoder(tiny.sentence_model(tmp_path), max_length=8)
    whole = tp.ProxyNetwork(encoder, texts, list(texts), 2, bfloat16=False)
    network = whole.with_encoder(own_encoder(encoder), texts, Depth("full", caches=False))
    rows = torch.tensor([5, 0, 6, 3])
    assert_allclose(network.some(rows).detach(), whole()[rows].detach(), atol=1e-4)
    network.encoder.train()
    weight = network.encoder.transformer.embeddings.word_embeddings.weight
    monkeypatch.setattr(catalogue, "GRAPH_BYTES", 0)

    def loss():
        torch.manual_seed(0)
        return network.some(rows).square().sum()

    (gradient,) = torch.autograd.grad(loss(), weight)
    step = 1e-3 * gradient / gradient.norm()
    weight.data += step
    after = loss().item()
    weight.data -= 2 * step
    assert (after - loss().item()) / 2e-3 == pytest.approx(float(gradient.norm()), rel=0.02)


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_a_saved_job_resumes_within_the_encoders_training(tmp_path):
    fit = saved_tuned_jobs.on_products(shutil.copytree(SAVED / "checkpoints", tmp_path / "job"))
    saved = tp.load(SAVED / "fit")
    assert str(fit.tuning) == str(saved.tuning) == (SAVED / "tuning.txt").read_text().strip()
    assert_allclose(fit.tuning.encoder.held_out_errors, saved.tuning.encoder.held_out_errors, atol=1e-3)
    assert_allclose(fit.tuning.embeddings, saved.tuning.embeddings, atol=1e-3)


@pytest.mark.parametrize("method", ["exact", "sampled"])
def test_averaging_weights_leaves_the_positions_alone(method, tmp_path):
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=400, shelf=4)
    texts = tiny.texts(shop.data.products, shortest=20)
    tuning = tp.Tuning("top", layers=1, folds=0, max_epochs=30, method=method)
    trainer = QUIET | {"callbacks": [EMAWeightAveraging(decay=0.9)]}
    model = tp.MixedLogit(shop.data.products, ["price"], rank=1)
    fit = tp.finetune(model, shop.data, tiny.sentence_model(tmp_path), texts, tuning, trainer=trainer)
    assert fit.tuning.network.encoder.transformer.embeddings.position_ids[0].tolist() == list(range(40))


def train(sentence_model, loss, data, folder, evaluator=None, resume=None, **settings):
    settings = {"num_train_epochs": 6, "per_device_train_batch_size": 16, "learning_rate": 5e-4} | settings
    arguments = st.SentenceTransformerTrainingArguments(str(folder), disable_tqdm=True, use_cpu=True, **settings)
    held_out = data.to_dataset(loss.held_out)
    trainer = st.SentenceTransformerTrainer(
        sentence_model, arguments, data.to_dataset(), held_out, loss=loss, evaluator=evaluator
    )
    trainer.train(resume)
    return trainer


def test_sentence_transformers_trains_in_place_and_goes_on_to_a_correction(coffees, model, frozen, tmp_path):
    live = st.SentenceTransformer(MINILM, device="cpu").requires_grad_(False)
    live[0].model.encoder.layer[-1].requires_grad_(True)
    loss = tp.ChoiceLoss(live, model, coffees.data, coffees.texts, tp.Tuning(max_epochs=12))
    assert loss.to_fit().tuning.encoder.epochs == 0
    evaluator = tp.SecondChoiceEvaluator(loss, coffees.second_choices, k=5)
    before = evaluator(live)
    trainer = train(live, loss, coffees.data, tmp_path / "run", evaluator, save_strategy="no")
    after = trainer.evaluate()
    assert after["eval_" + evaluator.primary_metric] != before["second_choice_log_score"]
    fit = loss.to_fit()
    assert_allclose(fit.parameters, frozen.parameters, atol=1e-4)
    assert fit.parameters["price"] == pytest.approx(-0.8, abs=0.05)
    assert_allclose(fit.tuning.embeddings, live.encode(list(coffees.texts[:-30])), atol=1e-5)
    first, last = fit.tuning.encoder.held_out_errors
    assert after["eval_loss"] == pytest.approx(last, rel=1e-3)
    assert last < first
    groups = tp.Diversion(model.products[:10], model.products[10:60])
    truth = tp.naive(coffees.true_fit(), groups).to_frame()["naive"][0]
    found = tp.correct(fit, groups).to_frame().iloc[0]
    assert abs(found["corrected"] - truth) < 3 * found["se"]
    live.save(str(tmp_path / "own"))
    assert "ChoiceLoss" in (tmp_path / "own" / "README.md").read_text()


def test_the_trainers_checkpoints_resume_to_the_same_fit_and_other_rows_are_refused(tmp_path):
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=500, shelf=4, choices=4)
    texts = {name: [text, "wet yew"] for name, text in tiny.texts(shop.data.products).items()}
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    found = []
    for resume in (None, str(tmp_path / "run" / "checkpoint-4")):
        live = tiny.sentence_model(tmp_path / "raw", truncate_dim=9, prompts={"a": "item : "}, default_prompt_name="a")
        loss = tp.ChoiceLoss(live, model, shop.data, texts)
        labels = torch.tensor(shop.data.to_dataset()["label"][:])
        by_hand = loss._targets.errors(torch.tensor(loss.text_proxies(live).to_numpy()), torch.arange(6)).mean()
        assert loss.eval()([], labels).item() == pytest.approx(by_hand.item(), rel=1e-3)
        train(live, loss, shop.data, tmp_path / "run", resume=resume, per_device_train_batch_size=3, save_steps=4)
        found.append(tp.embed(loss.to_fit(), {"new": "red elm"}))
    assert_frame_equal(*found, atol=1e-5)
    fit, prices = loss.frozen_fit, shop.choices.groupby("product_id")["price"].mean()
    effects = dict(zip(model.products, fit.model.effects[0].tolist(), strict=True))
    entry = tp.predict_entry(fit, loss.text_proxies(live), utility=effects, variables={"price": prices})
    others = entry.query("new_product != from_product").pivot(
        index="new_product", columns="from_product", values="fraction"
    )
    scores = np.log(others.div(others.sum(axis=1), axis=0)) * shop.second_choices
    metrics = tp.SecondChoiceEvaluator(loss, shop.second_choices, name="own")(live)
    assert metrics["own_log_score"] == pytest.approx(scores.sum().sum() / len(shop.data), abs=2e-3)
    with pytest.raises(tp.InputError, match="for the data that it was made with"):
        loss([], torch.arange(3))
    with pytest.raises(tp.InputError, match="leave depth unset"):
        tp.ChoiceLoss(live, model, shop.data, texts, tp.Tuning("top"))
