"""A name or a folder gives the model that it stands for, or an error."""

import shutil

import pytest
import torch
import transformers as hf
from huggingface_hub import constants
from numpy.testing import assert_allclose
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer

import torchproxy as tp
from tests.proxies import tiny

TEXTS = {"a": "dark roast coffee, 250 g", "b": "A light and fruity green tea"}


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["sentence-transformers/all-MiniLM-L6-v2", "distilbert/distilgpt2"])
def test_a_hub_model_gives_what_its_own_library_does(name):
    if "gpt2" in name:
        model, tokenizer = hf.AutoModel.from_pretrained(name), hf.AutoTokenizer.from_pretrained(name)
        expected = torch.cat(
            [model(**tokenizer(text, return_tensors="pt"))[0][:, -1] for text in TEXTS.values()]
        ).detach()
    else:
        expected = SentenceTransformer(name, device="cpu").encode(list(TEXTS.values()))
    assert_allclose(tp.TextEncoder(name).embed(TEXTS), expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("lost", ["modules.json", "config_sentence_transformers.json", "sentence_bert_config.json"])
def test_a_file_that_the_hub_could_not_give_is_not_taken_for_absent(lost, tmp_path, monkeypatch):
    repository = tmp_path / "models--shop--model"
    snapshot = repository / "snapshots" / ("a" * 40)
    tiny.sentence_model(tmp_path / "raw", pooling="cls").save(str(snapshot), create_model_card=False)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(snapshot.name)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    (snapshot / lost).unlink()
    with pytest.raises(tp.InputError, match=f"did not give {lost}"):
        tp.TextEncoder("shop/model")
    (repository / ".no_exist" / snapshot.name).mkdir(parents=True)
    (repository / ".no_exist" / snapshot.name / lost).touch()
    assert tp.TextEncoder("shop/model").model[1].pooling_mode == ("mean" if lost == "modules.json" else "cls")


@pytest.mark.parametrize(("lost", "matters"), [("pooler.", False), ("layer.2.output.LayerNorm.bias", True), ("", True)])
def test_weights_that_are_missing_are_an_error_if_they_are_used(lost, matters, tmp_path):
    folder = tiny.plain(tmp_path / "whole", hf.BertConfig(**tiny.TEXT))
    other = shutil.copytree(folder, tmp_path / "other")
    weights = load_file(f"{folder}/model.safetensors")
    save_file(
        {f"mine.{name}" if lost in name else name: value for name, value in weights.items()},
        other / "model.safetensors",
    )
    if matters:
        with pytest.raises(tp.InputError, match="would be random"):
            tp.TextEncoder(other)
    else:
        assert_allclose(*(tp.TextEncoder(each).embed({1: "oak elm"}) for each in (folder, other)))


@pytest.mark.parametrize("kind", [hf.AutoModel, hf.AutoModelForCausalLM])
@pytest.mark.parametrize("config", [hf.GPT2Config, hf.LlamaConfig])
def test_a_causal_model_is_pooled_at_its_last_token_however_it_comes(config, kind, tmp_path):
    folder = tiny.plain(tmp_path, config(**tiny.TEXT), kind=kind)
    for given in (folder, hf.AutoModel.from_pretrained(folder)):
        assert tp.TextEncoder(given).model[1].pooling_mode == "lasttoken"


def test_texts_that_the_vocabulary_lacks_are_named(encoder):
    with pytest.warns(tp.TorchproxyWarning, match="text of product 'thai', so"):
        encoder.embed({"thai": "กาแฟคั่วเข้ม 250 g", "emoji": "green tea 🍵", "french": "thé à la menthe"})


def test_a_package_that_is_missing_is_not_blamed_on_the_hub(monkeypatch):
    def lacking(*_, **__):
        raise ImportError("It requires the timm library.")

    monkeypatch.setattr(SentenceTransformer, "__init__", lacking)
    with pytest.raises(tp.InputError, match=r"needs a package that is not installed\. It requires the timm"):
        tp.ImageEncoder("timm/resnet18.a1_in1k")
