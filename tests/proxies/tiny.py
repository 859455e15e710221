"""Encoders with random weights, small enough to build in a test."""

import numpy as np
import torch
import transformers as hf
from PIL import Image
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from tokenizers import Tokenizer, models, pre_tokenizers, processors

WORDS = ["oak", "elm", "ash", "fir", "yew", "red", "tan", "big", "old", "wet", "about", "item", "end", ":"]
VOCABULARY = ["[start]", "[pad]", "[stop]", "[other]", *WORDS]
WIDTH = 24
SIZES = {"hidden_size": WIDTH, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 20}
TEXT = SIZES | {"vocab_size": len(VOCABULARY), "pad_token_id": 1, "bos_token_id": 0, "eos_token_id": 2}
TEXT |= {"max_position_embeddings": 40, "initializer_range": 0.3}
VISION = SIZES | {"image_size": 16, "patch_size": 4, "initializer_range": 0.3}


def tokenizer(**options):
    core = Tokenizer(models.WordLevel({word: index for index, word in enumerate(VOCABULARY)}, "[other]"))
    core.pre_tokenizer = pre_tokenizers.Whitespace()
    core.post_processor = processors.TemplateProcessing("[start] $A [stop]", None, [("[start]", 0), ("[stop]", 2)])
    names = {"bos_token": "[start]", "pad_token": "[pad]", "eos_token": "[stop]", "unk_token": "[other]"}
    return hf.PreTrainedTokenizerFast(tokenizer_object=core, **names | options)


def image_processor():
    return hf.ViTImageProcessorPil(size={"height": 16, "width": 16})


def plain(folder, config, processor=None, kind=hf.AutoModel):
    """A transformers folder."""
    torch.manual_seed(0)
    kind.from_config(config).save_pretrained(folder)
    (processor or tokenizer()).save_pretrained(folder)
    return str(folder)


def sentence_model(folder, config=None, processor=None, pooling="mean", include_prompt=True, **options):
    first = modules.Transformer(plain(folder, config or hf.BertConfig(**TEXT), processor))
    pool = modules.Pooling(WIDTH, pooling, include_prompt)
    stages = [first, pool, modules.Dense(WIDTH, 14), modules.Normalize()]
    return SentenceTransformer(modules=stages, device="cpu", **options)


def texts(products, shortest=2):
    random = np.random.default_rng(4)
    return {each: " ".join(random.choice(WORDS[:10], shortest + 2 * at)) for at, each in enumerate(products)}


def images(products):
    random = np.random.default_rng(5)
    blocks = (random.integers(256, size=(3, 3, 3), dtype=np.uint8) for _ in products)
    return {each: Image.fromarray(own).resize((21, 30)) for each, own in zip(products, blocks, strict=True)}
