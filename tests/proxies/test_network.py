import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sentence_transformers import SentenceTransformer

import torchproxy as tp
from tests.proxies import tiny
from torchproxy.proxies import base, catalogue


def network(encoder, shop, **options):
    return tp.ProxyNetwork(encoder, shop.texts, shop.data.products, 2, **{"bfloat16": False} | options)


def gradients(module, proxies):
    module.zero_grad()
    (proxies * torch.linspace(-1, 1, 16).view(8, 2)).sum().backward()
    return torch.cat([value.grad.flatten() for value in module.encoder.parameters() if value.grad is not None])


@pytest.mark.heavy
@pytest.mark.parametrize("limits", [{}, {"GRAPH_BYTES": 0}, {"GRAPH_BYTES": 0, "CACHED_ELEMENTS": 50_000}])
def test_caching_and_checkpointing_give_the_gradients_of_a_plain_pass(encoder, shop, monkeypatch, limits):
    monkeypatch.setattr(base, "BATCH_TOKENS", 120)
    for name, value in limits.items():
        monkeypatch.setattr(catalogue, name, value)
    module = network(encoder, shop, depth="top")
    plain = gradients(module, module.head(module.encoder(module.encoder.tokenize(shop.texts))))
    assert_allclose(gradients(module, module()), plain, atol=1e-4 * plain.abs().max())
    assert_allclose(module().detach(), module.start, atol=1e-5)


def test_frozen_layers_run_only_once(encoder, shop):
    module, calls = network(encoder, shop, depth="top"), []
    for index in (3, 4):
        module.encoder.transformer.encoder.layer[index].attention.register_forward_hook(
            lambda *_, index=index: calls.append(index)
        )
    module(), module()
    assert calls == [4, 4]


def test_bfloat16_stays_near_float32(encoder, shop):
    half = network(encoder, shop, depth="top", bfloat16=True)
    assert 0 < (half() - half.start).abs().max() < 0.05
    assert_allclose(half.to_frame(), half.start, atol=1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("depth", ["top", "lora"])
def test_the_tuned_encoder_exports_for_sentence_transformers(encoder, shop, tmp_path, depth):
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    tuning = tp.Tuning(depth, folds=0, max_epochs=3)
    fit = tp.finetune(model, shop.data, encoder, shop.texts, tuning, trainer={"enable_progress_bar": False})
    fit.tuning.network.export(tmp_path / "plain")
    fit.tuning.network.export(tmp_path / "headed", head=True)
    embeddings, proxies = (
        SentenceTransformer(str(tmp_path / name), device="cpu").encode(list(shop.texts)) for name in ("plain", "headed")
    )
    assert_allclose(embeddings, fit.tuning.embeddings, atol=1e-5)
    assert_allclose(proxies, fit.proxies, atol=1e-4)
    assert np.abs(embeddings - encoder.embed(shop.texts)).max(axis=None) > 1e-3


def test_any_module_gets_its_inputs_joined_by_id(shop):
    class Lengths(torch.nn.Module):
        def forward(self, texts):
            return torch.tensor([[len(text), text.count("e"), text.count(" ")] for text in texts], dtype=torch.float32)

    forward, backward = (
        tp.ProxyNetwork(Lengths(), texts, shop.data.products, 2) for texts in (shop.texts, shop.texts[::-1])
    )
    assert torch.equal(forward(), backward())
    with pytest.raises(tp.InputError, match="needs a TextEncoder"):
        tp.ProxyNetwork(Lengths(), shop.texts, shop.data.products, 2, depth="lora")


def test_lower_layers_that_change_or_are_unfrozen_are_run_again(tmp_path):
    texts = tiny.texts("abcde")
    module = tp.ProxyNetwork(tiny.sentence_model(tmp_path), texts, list(texts), 2, depth="top", layers=1)
    lowest = module.encoder.transformer.encoder.layer[0].output.dense.weight
    lowest.data.mul_(2)
    assert_allclose(module.to_frame(), module.embed(texts), atol=1e-5)
    assert (module.to_frame() - module.start.numpy()).abs().max(axis=None) > 0.01
    headed = tp.ProxyNetwork(tiny.sentence_model(tmp_path), texts, list(texts), 2)
    for each in (module, headed):
        each.encoder.requires_grad_(True)
        each().pow(3).sum().backward()
        assert each.encoder.transformer.encoder.layer[0].output.dense.weight.grad.abs().max() > 0


def test_an_encoder_that_was_unfrozen_trained_and_frozen_again_gives_its_new_proxies(tmp_path):
    texts = tiny.texts("abcde")
    network = tp.ProxyNetwork(tiny.sentence_model(tmp_path), texts, list(texts), 2)
    network.encoder.requires_grad_(True)
    network().pow(3).sum().backward()
    torch.optim.SGD(network.encoder.parameters(), 0.01).step()
    network.encoder.requires_grad_(False)
    assert (network.to_frame() - network.start.numpy()).abs().max(axis=None) > 0.01
    assert_allclose(network.to_frame(), network.embed(texts), atol=1e-4)
    assert_allclose(network.freeze().to_frame(), network.embed(texts), atol=1e-4)


def test_an_export_that_would_cut_long_texts_says_so_even_after_saving(shop, tmp_path):
    encoder = tp.TextEncoder(tiny.sentence_model(tmp_path / "raw"), max_length=8)
    fit = tp.finetune(
        tp.MixedLogit(shop.data.products, ["price"], rank=1), shop.data, encoder, tiny.texts(shop.texts.index)
    )
    fit.save(tmp_path / "fit")
    with pytest.warns(tp.TorchproxyWarning, match="cuts them at 8 tokens"):
        tp.load(tmp_path / "fit").tuning.network.export(tmp_path / "export", head=True)
