"""A saved encoder embeds as the live one does, and holds no file open."""

from pathlib import Path

import pytest
import torch
import transformers
from pandas.testing import assert_frame_equal
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Pooling, Transformer
from tokenizers.normalizers import Lowercase

import torchproxy as tp

WORDS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "green", "black", "tea"]
TEXTS = {"a": "Green TEA", "b": "Black tea"}


def cased(folder, **options):
    torch.manual_seed(0)
    config = transformers.BertConfig(vocab_size=8, hidden_size=12, num_hidden_layers=1, intermediate_size=6)
    transformers.BertModel(config).save_pretrained(folder)
    vocabulary = {word: place for place, word in enumerate(WORDS)}
    transformers.BertTokenizer(vocab=vocabulary, do_lower_case=False).save_pretrained(folder)
    return SentenceTransformer(modules=[Transformer(str(folder), **options), Pooling(12)], device="cpu")


def test_lower_casing_survives_any_number_of_saves(tmp_path):
    live = tp.TextEncoder(cased(tmp_path / "raw", do_lower_case=True))
    live.save(tmp_path / "first")
    tp.TextEncoder(tmp_path / "first").save(tmp_path / "second")
    assert_frame_equal(tp.TextEncoder(tmp_path / "second").embed(TEXTS), live.embed(TEXTS))


def test_a_setting_that_would_be_lost_is_refused(tmp_path):
    model = cased(tmp_path / "raw")
    model.tokenizer.backend_tokenizer.normalizer = Lowercase()
    with pytest.raises(tp.InputError, match="gives other embeddings"):
        tp.TextEncoder(model).save(tmp_path / "saved")
    assert not (tmp_path / "saved").exists()


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It lists what a process has mapped.")
def test_neither_saving_nor_loading_keeps_a_file_mapped(tmp_path):
    tp.TextEncoder(cased(tmp_path / "raw")).save(tmp_path / "saved")
    loaded = tp.TextEncoder(tmp_path / "saved")
    assert str(tmp_path / "saved") not in Path("/proc/self/maps").read_text()
    assert loaded.embed({"a": "green tea"}).shape == (1, 12)


def test_texts_of_which_nothing_is_read_are_refused(tmp_path):
    with pytest.raises(tp.InputError, match="no word of the text of product 'a', 'b'"):
        tp.TextEncoder(cased(tmp_path)).embed({"a": "Rooibos", "b": "Mate", "c": "green tea"})
