"""Cut texts into windows that fit a transformer. Each keeps the special tokens, the prompt and the chat template."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import torch
from torch import nn

from torchproxy.errors import InputError, caution, listing, warn
from torchproxy.proxies.base import Pieces, owners
from torchproxy.proxies.sentence_models import Features

_AS_LISTS = {"text": {"padding": False, "truncation": False, "verbose": False}, "common": {"return_tensors": None}}

_MARKER = "0"
"""A text that shows where texts go among the other tokens. No template is likely to go on with it."""

_UNLIMITED = 1_000_000
"""A tokenizer that knows no limit reports more than this."""

_USUAL_LENGTH = 512

_LEAST_READ = 0.5
"""The share of a text's letters and digits that the vocabulary must cover."""


@dataclass(frozen=True, eq=False)
class Windows(Pieces):
    """Products' texts, tokenised once.

    Attributes:
        by_token: Each of the model's inputs that has a value for each token, by window.
        shared: Its other inputs.
    """

    by_token: dict[str, list[list[int]]]
    shared: Features
    padding: int

    def features(self, batch: list[int]) -> Features:
        """Padded on the right, so that a window's positions do not depend on what shares its batch."""
        padded = {
            name: nn.utils.rnn.pad_sequence(
                [torch.tensor(rows[index]) for index in batch], True, self.padding if name == "input_ids" else 0
            )
            for name, rows in self.by_token.items()
        }
        sizes = torch.tensor([self.sizes[index] for index in batch])
        return self.shared | padded | {"attention_mask": (torch.arange(int(sizes.max())) < sizes[:, None]).long()}


def cut_into_windows(
    stage: Any, aligned: dict[Hashable, list[str]], prompt: str | None, first_only: bool, checked: bool = True
) -> Windows:
    """``stage`` is sentence-transformers' ``Transformer``."""

    def tokenised(texts: list[str]) -> Features:  # As a bare string, a text like a file's name could pass for an image.
        return dict(stage.preprocess([{"text": text} for text in texts], prompt=prompt, processing_kwargs=_AS_LISTS))

    empty, marked = tokenised(["", _MARKER])["input_ids"]
    before = _shared_start(empty, marked)
    after = _shared_start(empty[before:][::-1], marked[before:][::-1])
    if (room := stage.max_seq_length - before - after) < 1:
        raise InputError(f"The prompt and special tokens fill all {stage.max_seq_length} tokens. Raise max_length.")
    products = list(aligned)
    product = owners(aligned)
    features = tokenised([text for product_texts in aligned.values() for text in product_texts])
    whole = {name: features.pop(name) for name, feature in list(features.items()) if isinstance(feature, list)}
    if checked:
        _check_vocabulary(stage.tokenizer, aligned, whole["input_ids"], slice(before, -after or None))
    spans = []
    cut = []
    for index, ids in enumerate(whole["input_ids"]):
        if ids == empty:
            raise InputError(f"A text of product {products[product[index]]!r} has no characters that can be read.")
        length = max(len(ids) - before - after, 1)
        if first_only and length > room:
            length = room
            cut.append(products[product[index]])
        size = -(-length // -(-length // room))  # The fewest windows, of equal length.
        spans += [(index, first, min(first + size, length), length) for first in range(0, length, size)]
    if cut:
        warn(f"Texts of product {listing(dict.fromkeys(cut))} were cut to {stage.max_seq_length} tokens.")

    def window(row: list[int], first: int, last: int) -> list[int]:
        end = len(row) - after
        return row[: min(before, end)] + row[before:end][first:last] + row[end:]

    by_token = {name: [window(rows[at], first, last) for at, first, last, _ in spans] for name, rows in whole.items()}
    item = torch.tensor([index for index, *_ in spans])
    share = torch.tensor([(last - first) / length for _, first, last, length in spans], dtype=torch.float32)
    sizes = list(map(len, by_token["input_ids"]))
    return Windows(products, sizes, item, share, product, by_token, features, stage.tokenizer.pad_token_id)


def _check_vocabulary(
    tokenizer: Any, aligned: dict[Hashable, list[str]], tokens: list[list[int]], inner: slice
) -> None:
    """``tokens`` has a row for each text, of which ``inner`` is the text's own."""
    unknown = tokenizer.unk_token_id
    texts = ((product, text) for product, several in aligned.items() for text in several)
    shares: dict[Hashable, list[float]] = {}
    for (product, text), row in zip(texts, tokens, strict=True):
        share = 1.0
        if unknown in row[inner]:
            read = tokenizer.decode([token for token in row[inner] if token != unknown])
            share = sum(map(str.isalnum, read)) / max(sum(map(str.isalnum, text)), 1)
        shares.setdefault(product, []).append(share)
    advice = "Use a multilingual encoder, such as 'paraphrase-multilingual-MiniLM-L12-v2'."
    blank = [product for product, each in shares.items() if not any(each)]
    if 2 * len(blank) > len(aligned):
        raise InputError(f"The encoder's vocabulary has no word of the text of product {listing(blank)}. {advice}")
    if unread := [product for product, each in shares.items() if min(each) <= _LEAST_READ]:
        caution(
            f"The encoder's vocabulary lacks most of the text of product {listing(unread)}, so it may not tell them "
            f"apart. {advice}"
        )


def _shared_start(first: list[int], second: list[int]) -> int:
    return sum(takewhile(bool, (one == other for one, other in zip(first, second, strict=False))))


def window_length(stage: Any, asked: int | None) -> int:
    """What was asked for, or else the model's own setting, within the positions that it has."""
    most = getattr(stage.config.get_text_config(), "max_position_embeddings", None) or 0
    for name, table in stage.model.named_modules():
        if name.endswith("position_embeddings") and isinstance(table, nn.Embedding) and table.padding_idx is not None:
            most = table.num_embeddings - table.padding_idx - 1  # RoBERTa and MPNet count from after the padding.
    if asked is not None and 0 < most < asked:
        raise InputError(f"max_length is {asked}, and this encoder takes at most {most} tokens.")
    known = [limit for limit in (stage.max_seq_length, most) if 0 < limit < _UNLIMITED]
    return asked or int(min(known, default=_USUAL_LENGTH))
