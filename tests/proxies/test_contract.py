"""Every kind of encoder gives sentence-transformers' embeddings, trains at each depth, and is saved whole."""

import copy
import shutil
from contextlib import nullcontext

import numpy as np
import peft
import pytest
import torch
import transformers as hf
from lightning import Callback
from numpy.testing import assert_allclose
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules

import torchproxy as tp
from tests.proxies import tiny
from tests.proxies.tiny import TEXT, VISION, WIDTH
from torchproxy.training.products import ProductModule

pytestmark = pytest.mark.heavy

SHOP = tp.datasets.simulate_shop(n_products=6, n_consumers=400, shelf=4)
MODEL = tp.MixedLogit(SHOP.data.products, ["price"], rank=1)
TEXTS, IMAGES = tiny.texts(MODEL.products), tiny.images(MODEL.products)
CHAT = "{% for each in messages %}about {{ each['content'] }} item end{% endfor %}"
ALL = ("head", "top", "lora", "full")


def saved(model, folder):
    model.save(str(folder / "model"), create_model_card=False)
    return str(folder / "model")


def sentence(config=None, **options):
    return lambda folder: saved(tiny.sentence_model(folder / "raw", config, **options), folder)


def plain(config, **options):
    return lambda folder: tiny.plain(folder / "model", config, **options)


def vision(config):
    return plain(config, processor=tiny.image_processor())


def static():
    torch.manual_seed(0)
    return modules.StaticEmbedding(tiny.tokenizer(), embedding_dim=WIDTH)


def router(folder):
    document = list(tiny.sentence_model(folder / "raw"))[:2]
    routes = modules.Router.for_query_document([static()], document)
    return saved(SentenceTransformer(modules=[routes, modules.Normalize()], device="cpu"), folder)


def adapter(folder):
    model = SentenceTransformer(sentence()(folder / "base"), device="cpu")
    model.add_adapter(peft.LoraConfig(r=3, target_modules=["value"], init_lora_weights=False))
    return saved(model, folder)


def all_layers(folder):
    """Its pooling reads the frozen layers too, so they cannot be skipped."""
    first = modules.Transformer(tiny.plain(folder / "raw", hf.BertConfig(**TEXT, output_hidden_states=True)))
    stages = [first, modules.WeightedLayerPooling(WIDTH, 3, 1), modules.Pooling(WIDTH)]
    return saved(SentenceTransformer(modules=stages, device="cpu"), folder)


DECODER = TEXT | {"num_key_value_heads": 1, "head_dim": 12}
T5 = hf.T5Config(vocab_size=TEXT["vocab_size"], d_model=WIDTH, d_kv=12, d_ff=20, num_layers=3, num_heads=2)
CHATTING = {"processor": tiny.tokenizer(chat_template=CHAT, padding_side="left"), "pooling": "lasttoken"}
PROMPTED = {"prompts": {"query": "item : ", "document": "about : "}, "default_prompt_name": "document"}
KINDS = {
    "BERT, with a prompt and cut short": (sentence(include_prompt=False, truncate_dim=9, **PROMPTED), ALL),
    "RoBERTa": (plain(hf.RobertaConfig(**TEXT)), ALL),
    "MPNet": (sentence(hf.MPNetConfig(**TEXT), pooling="cls"), ALL),
    "DistilBERT": (plain(hf.DistilBertConfig(**TEXT, hidden_dim=20)), ALL),
    "DeBERTa": (plain(hf.DebertaV2Config(**TEXT, relative_attention=True)), ALL),
    "ALBERT": (plain(hf.AlbertConfig(**TEXT, embedding_size=8)), ("head", "full")),
    "ModernBERT": (plain(hf.ModernBertConfig(**TEXT, cls_token_id=0, sep_token_id=2)), ALL),
    "T5": (plain(T5), ALL),
    "GPT-2": (plain(hf.GPT2Config(**TEXT), kind=hf.AutoModelForCausalLM), ALL),
    "Qwen3, with a chat template": (sentence(hf.Qwen3Config(**DECODER), **CHATTING), ALL),
    "static": (lambda folder: saved(SentenceTransformer(modules=[static()], device="cpu"), folder), ("head", "full")),
    "router": (router, ALL),
    "adapter folder": (adapter, ALL),
    "pooling over layers": (all_layers, ALL),
    "image: ViT": (vision(hf.ViTConfig(**VISION)), ALL),
    "image: DINOv2": (vision(hf.Dinov2Config(**VISION)), ALL),
    "image: ResNet": (vision(hf.ResNetConfig(embedding_size=6, hidden_sizes=[8, 12, 16], depths=[1, 1, 1])), ALL),
}


def tuned(encoder, inputs, depth):
    tuning = tp.Tuning(depth, layers=1, folds=0, max_epochs=2, bfloat16=False, encoder_learning_rate=0.01)
    return tp.finetune(MODEL, SHOP.data, encoder, inputs, tuning, trainer={"enable_progress_bar": False})


@pytest.mark.parametrize("kind", KINDS)
def test_the_contract(kind, tmp_path):
    (build, depths), inputs = KINDS[kind], IMAGES if kind.startswith("image") else TEXTS
    folder = build(tmp_path / "given")
    encoder = (tp.ImageEncoder if inputs is IMAGES else tp.TextEncoder)(folder)
    library = SentenceTransformer(folder, device="cpu")
    if kind == "GPT-2":  # The library goes by a model's name, and misses that this one is causal.
        library[1].pooling_mode = "lasttoken"
    expected = library.encode(list(inputs.values()), batch_size=1)
    assert_allclose(encoder.embed(inputs), expected, atol=1e-5)
    shutil.rmtree(tmp_path / "given")
    before, counts = encoder.state_dict(), {}
    for depth in depths:
        fit = tuned(encoder, inputs, depth)
        network, out = fit.tuning.network, tmp_path / depth
        after = network.encoder.state_dict()
        counts[depth] = sum(not torch.equal(value, after[name]) for name, value in before.items())
        assert set(after) == set(before) and (np.abs(fit.tuning.embeddings - expected).max(axis=None) > 1e-4) == (
            depth != "head"
        )
        with pytest.warns(tp.TorchproxyWarning, match="was not trained") if depth == "head" else nullcontext():
            network.export(out / "plain")
        network.export(out / "headed", head=True)
        fit.save(out / "fit")
        for name, own in (("plain", fit.tuning.embeddings), ("headed", fit.proxies)):
            exported = SentenceTransformer(str(out / name), device="cpu")
            assert_allclose(exported.encode(list(inputs.values()), batch_size=1), own, atol=2e-4)
        assert_allclose(tp.embed(tp.load(out / "fit"), inputs), fit.proxies, atol=2e-4)
    assert counts["head"] == 0 and all(0 < counts[depth] < counts["full"] for depth in depths[1:-1])
    for depth in set(ALL) - set(depths):
        with pytest.raises(tp.InputError, match="no plain stack of layers"):
            tuned(encoder, inputs, depth)


class Interrupted(Exception):
    pass


class Interrupt(Callback):
    def on_train_epoch_start(self, trainer, module):
        if isinstance(module, ProductModule) and trainer.current_epoch == 1:
            raise Interrupted


LARGER = tp.datasets.simulate_shop(n_products=15, n_consumers=60, shelf=4, choices=5)
SETTINGS = [
    *((kind, depths[at % len(depths)], {}) for at, (kind, (_, depths)) in enumerate(KINDS.items(), 1)),
    *(("BERT, with a prompt and cut short", depth, {}) for depth in ("head", "lora", "full")),
    *((kind, "head", {}) for kind in ("static", "image: ViT")),
    ("static", "full", {}),
    ("RoBERTa", "top", {"prompt": "about : "}),
    ("MPNet", "head", {"prompt": "about : "}),
]


@pytest.mark.filterwarnings("ignore:The export's similarity")
@pytest.mark.parametrize(("kind", "depth", "options"), SETTINGS)
def test_what_is_saved_resumed_or_exported_is_the_same_model(kind, depth, options, tmp_path):
    """By gradient steps, so that the encoder trains on batches of products, or a kernel places new ones."""
    images = kind.startswith("image")
    encoder = (tp.ImageEncoder if images else tp.TextEncoder)(KINDS[kind][0](tmp_path / "given"), **options)
    products = [*LARGER.data.products, "new", "newer"]
    inputs = tiny.images(products) if images else tiny.texts(products)
    new = {name: inputs[name] for name in products[-2:]}
    model = tp.MixedLogit(LARGER.data.products, ["price"], rank=2)
    tuning = tp.Tuning(depth, layers=1, folds=0, max_epochs=2, bfloat16=False, method="sampled", product_batch_size=6)

    def tune(inputs, folder, *callbacks):
        trainer = {"enable_progress_bar": False, "callbacks": list(callbacks)}
        return tp.finetune(model, LARGER.data, encoder, inputs, tuning, trainer=trainer, checkpoints=folder)

    fit = tune(inputs, None)
    expected = tp.embed(fit, new)
    assert fit.tuning.network.encoder_has_moved == (depth != "head")
    assert_allclose(tp.embed(fit, inputs)[:-2], fit.proxies, atol=1e-4)

    with nullcontext() if depth == "head" else pytest.raises(Interrupted):
        tune(inputs, tmp_path / "job", Interrupt())
    assert_allclose(tp.embed(tune(inputs, tmp_path / "job"), new), expected, atol=1e-5)
    with pytest.raises(tp.InputError, match="from a run that differs"):
        tune(dict(zip(products, reversed(inputs.values()), strict=True)), tmp_path / "job")

    fit.save(tmp_path / "fit")
    loaded = tp.load(tmp_path / "fit")
    assert_allclose(tp.embed(loaded, new), expected, atol=1e-5)
    assert str(loaded.tuning) == str(fit.tuning)
    assert_allclose(loaded.tuning.embeddings, fit.tuning.embeddings)
    assert_allclose(loaded.tuning.network.to_frame(), fit.tuning.network.to_frame())

    tp.export(loaded, tmp_path / "export")
    exported = SentenceTransformer(str(tmp_path / "export"), device="cpu")
    for encode in (exported.encode, exported.encode_document):
        assert_allclose(encode(list(new.values()), batch_size=1), expected, atol=2e-4)


@pytest.mark.parametrize("kind", ["T5", "Qwen3, with a chat template", "pooling over layers", "image: ResNet"])
def test_cached_layers_give_the_gradients_of_a_plain_pass(kind, tmp_path):
    inputs = IMAGES if kind.startswith("image") else TEXTS
    live = SentenceTransformer(KINDS[kind][0](tmp_path), device="cpu")
    network = tp.ProxyNetwork(live, inputs, MODEL.products, 1, depth="top", layers=1, bfloat16=False)
    weights = [weight for weight in network.encoder.parameters() if weight.requires_grad]
    outputs = network(), network.head(network.encoder(network.encoder.prepare(inputs)))
    for own, expected in zip(*(torch.autograd.grad(each.pow(3).sum(), weights) for each in outputs), strict=True):
        assert_allclose(own, expected, atol=1e-4 * expected.abs().max() + 1e-5)
    assert bool(network._bound._frozen) == (kind != "pooling over layers")


def test_live_models_are_taken_and_stay_as_they_were(tmp_path):
    folder = tiny.plain(tmp_path, hf.BertConfig(**TEXT))
    expected = tuned(folder, TEXTS, "lora").proxies
    for live in (SentenceTransformer(folder, device="cpu"), hf.AutoModel.from_pretrained(folder)):
        before = copy.deepcopy(live.train().state_dict())
        assert_allclose(tuned(live, TEXTS, "lora").proxies, expected, atol=1e-5)
        assert live.training and all(weight.requires_grad for weight in live.parameters())
        assert all(torch.equal(value, before[name]) for name, value in live.state_dict().items())


def test_a_model_built_in_memory_needs_its_tokenizer_and_may_have_adapters():
    model = hf.BertModel(hf.BertConfig(**TEXT))
    with pytest.raises(tp.InputError, match="tokenizer="):
        tp.TextEncoder(model)
    config = peft.LoraConfig(target_modules=["query"], modules_to_save=["word_embeddings"], init_lora_weights=False)
    model = peft.get_peft_model(model, config).eval()
    model.get_input_embeddings().weight.data.mul_(2)
    states = model(**tiny.tokenizer()("oak elm", return_tensors="pt")).last_hidden_state
    found = tp.TextEncoder(model, tokenizer=tiny.tokenizer()).embed({"x": "oak elm"})
    assert_allclose(found, states.mean(1).detach(), atol=1e-5)


@pytest.mark.parametrize("config", [hf.RobertaConfig, hf.MPNetConfig])
def test_windows_fit_the_positions_that_can_be_used(config, tmp_path):
    folder = tiny.plain(tmp_path, config(**TEXT))
    encoder = tp.TextEncoder(folder)
    assert encoder.max_length == 38 and np.isfinite(encoder.embed({1: "oak " * 36, 2: "elm " * 38})).all(axis=None)
    with pytest.raises(tp.InputError, match="at most 38 tokens"):
        tp.TextEncoder(folder, max_length=40)


@pytest.mark.parametrize("options", [PROMPTED, CHATTING])
def test_each_window_has_the_prompt_and_the_template(options, tmp_path):
    model = tiny.sentence_model(tmp_path, **options)
    del model[2:]
    halves = ["oak elm ash fir", "red tan big old"]
    found = tp.TextEncoder(model, max_length=8).embed({"x": " ".join(halves)})
    assert_allclose(found.iloc[0], model.encode(halves).mean(0), atol=1e-5)


def test_a_folder_that_would_not_load_back_is_an_error(tmp_path, monkeypatch):
    encoder, save = tp.TextEncoder(tiny.sentence_model(tmp_path / "raw")), hf.BertModel.save_pretrained
    some = dict(list(encoder.transformer.state_dict().items())[1:])
    monkeypatch.setattr(hf.BertModel, "save_pretrained", lambda model, path, **_: save(model, path, state_dict=some))
    with pytest.raises(tp.InputError, match=r"word_embeddings\.weight' does not load back"):
        encoder.save(tmp_path / "own")


def test_prompts_can_be_chosen_and_all_are_exported(tmp_path):
    model = tiny.sentence_model(tmp_path / "raw", **PROMPTED)
    encoder, expected = tp.TextEncoder(model, prompt=model.prompts["query"]), model.encode_query(list(TEXTS.values()))
    encoder.save(tmp_path / "own")
    assert_allclose(tp.TextEncoder(tmp_path / "own").embed(TEXTS), expected, atol=1e-6)
    assert SentenceTransformer(str(tmp_path / "own")).prompts.items() >= PROMPTED["prompts"].items()
    with pytest.raises(tp.InputError, match="fill all 8 tokens"):
        tp.TextEncoder(model, prompt="about " * 6, max_length=8).embed(TEXTS)


def test_a_tokenizer_without_padding_gives_what_single_texts_do(tmp_path):
    folder = tiny.plain(tmp_path, hf.GPT2Config(**TEXT), tiny.tokenizer(pad_token=None))
    model, tokenizer = hf.AutoModel.from_pretrained(folder), tiny.tokenizer()
    expected = [model(tokenizer(text, return_tensors="pt").input_ids)[0][:, -1] for text in TEXTS.values()]
    assert_allclose(tp.TextEncoder(folder).embed(TEXTS), torch.cat(expected).detach(), atol=1e-5)


def test_what_gets_no_gradient_cannot_be_tuned(tmp_path):
    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = tiny.sentence_model(tmp_path)

        def forward(self, texts):
            return self.inner.encode(texts, convert_to_tensor=True)

    assert tuned(Wrapper(), TEXTS, "head").tuning.epochs == 2
    for encoder, inputs in ((Wrapper(), TEXTS), (torch.nn.Identity(), SHOP.attributes)):
        with pytest.raises(tp.InputError, match="No gradient reaches any weight"):
            tuned(encoder, inputs, "full")


def test_an_encoder_of_the_wrong_kind_is_named(tmp_path):
    text, image = (KINDS[kind][0](tmp_path / kind[:2]) for kind in ("RoBERTa", "image: ViT"))
    with pytest.raises(tp.InputError, match="cannot embed an image"):
        tp.ImageEncoder(text)
    with pytest.raises(tp.InputError, match="cannot embed a text"):
        tp.TextEncoder(image)
    with pytest.raises(tp.InputError, match="revision is for a model on the hub"):
        tp.TextEncoder(text, revision="main")
