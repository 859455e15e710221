import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Dense, Normalize, Pooling
from sklearn.decomposition import PCA

import torchproxy as tp
from torchproxy.proxies.locate import PACKAGED_ENCODER, encoder_source

TEXTS = {
    "x": "A dark, smoky espresso.",
    7: "Tea",
    "y": "Sparkling water with a slice of Lime and plenty of crushed ice.",
}


def reference(folder=None):
    return SentenceTransformer(str(folder or encoder_source(PACKAGED_ENCODER)), device="cpu")


def test_frozen_embeddings_equal_sentence_transformers_own(encoder):
    own = reference().encode(list(TEXTS.values()))
    assert_allclose(encoder.embed(TEXTS).loc[list(TEXTS)], own, atol=1e-6)
    assert_allclose(encoder.embed({"all": list(TEXTS.values())}).iloc[0], own.mean(0), atol=1e-6)
    assert encoder.max_length == 256


@pytest.mark.heavy
@pytest.mark.parametrize("pooling", ["cls", "weightedmean", "lasttoken", ("mean_sqrt_len_tokens", "max")])
def test_other_stages_and_prompts_load_and_export(tmp_path, pooling):
    pool = Pooling(384, pooling)
    modules = [reference()[0], pool, Dense(pool.get_embedding_dimension(), 11), Normalize()]
    peer = SentenceTransformer(modules=modules, prompts={"q": "product: "}, default_prompt_name="q", device="cpu")
    peer.save(str(tmp_path / "peer"), create_model_card=False)
    loaded, expected = tp.TextEncoder(tmp_path / "peer"), peer.encode(list(TEXTS.values()))
    assert_allclose(loaded.embed(TEXTS), expected, atol=1e-5)
    loaded.save(tmp_path / "own")
    assert_allclose(reference(tmp_path / "own").encode(list(TEXTS.values())), expected, atol=1e-5)


def test_a_plain_transformers_folder_is_mean_pooled_and_an_unknown_stage_is_refused(tmp_path):
    folder = shutil.copytree(encoder_source(PACKAGED_ENCODER), tmp_path / "model")
    (folder / "modules.json").write_text(json.dumps([{"idx": 0, "name": "0", "path": "", "type": "custom.LSTM"}]))
    with pytest.raises(tp.InputError, match=r"custom\.LSTM"):
        tp.TextEncoder(folder)
    (folder / "modules.json").unlink()
    assert_allclose(tp.TextEncoder(folder).embed(TEXTS), reference(folder).encode(list(TEXTS.values())), atol=1e-5)


def test_a_hub_name_loads_from_the_hubs_cache(tmp_path, monkeypatch, encoder):
    repository, revision = tmp_path / "models--sentence-transformers--model", "a" * 40
    shutil.copytree(encoder_source(PACKAGED_ENCODER), repository / "snapshots" / revision)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(revision)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    for loaded in (tp.TextEncoder("sentence-transformers/model"), tp.TextEncoder("model", revision=revision)):
        assert_allclose(loaded.embed(TEXTS), encoder.embed(TEXTS))
    with pytest.raises(tp.InputError, match="could not be had from the model hub"):
        tp.TextEncoder("model", revision="b" * 40)
    with pytest.raises(tp.InputError, match="could not be had from the model hub"):
        tp.TextEncoder("someone/other")


def test_a_long_text_is_split_and_pooled_or_cut_with_a_warning():
    halves = ["one two three four five six seven eight", "red green blue black white pink brown grey"]
    peer = reference()
    del peer[2]
    pooled = peer.encode(halves).mean(0)
    split = tp.TextEncoder(PACKAGED_ENCODER, max_length=10).embed({"x": " ".join(halves)})
    assert_allclose(split.iloc[0], pooled / np.linalg.norm(pooled), atol=1e-6)
    with pytest.warns(tp.TorchproxyWarning, match="product 'x' were cut to 10 tokens"):
        cut = tp.TextEncoder(PACKAGED_ENCODER, max_length=10, long_texts="cut").embed(
            {"x": " ".join(halves), "y": "tea"}
        )
    assert_allclose(cut.iloc[0], reference().encode(halves[0]), atol=1e-6)


@pytest.mark.parametrize("text", ["", "  ", None, np.nan, "nan", []])
def test_missing_text_is_named(encoder, text):
    with pytest.raises(tp.InputError, match="empty or missing for product 'y'"):
        encoder.embed({"x": "tea", "y": text})


def test_a_gap_among_several_texts_is_named_and_never_embedded(encoder):
    with pytest.warns(tp.TorchproxyWarning, match="product 'y'"):
        found = encoder.embed(pd.DataFrame({"a": ["tea", "milk"], "b": ["cake", None]}, ["x", "y"]))
    assert_allclose(found.loc["y"], encoder.embed({"y": "milk"}).iloc[0], atol=1e-6)


@pytest.mark.parametrize("kind", ["linear", "mlp"])
def test_the_head_starts_exactly_at_scikit_learns_components(kind):
    embeddings = np.random.default_rng(0).normal(size=(9, 23))
    own, expected = tp.pca(pd.DataFrame(embeddings), 3), PCA(3, whiten=True).fit_transform(embeddings)
    assert_allclose(own * np.sign((own * expected).sum()), expected, atol=1e-12)
    values = torch.tensor(embeddings)
    assert_allclose(tp.ProjectionHead(values, 3, kind)(values).detach(), own, atol=1e-14)
    with pytest.raises(tp.IdentificationError, match="largest usable rank is 8"):
        tp.pca(pd.DataFrame(embeddings), 9)


def test_saved_weights_are_as_readable_as_the_other_files(encoder, tmp_path):
    encoder.save(tmp_path)
    assert (tmp_path / "model.safetensors").stat().st_mode == (tmp_path / "modules.json").stat().st_mode
