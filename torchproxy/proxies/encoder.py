"""A transformers text encoder that passes gradients."""

import os
import shutil
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.data.products import Texts, align_texts
from torchproxy.errors import InputError, listing, require_count, require_one_of, warn
from torchproxy.proxies.locate import DEFAULT_ENCODER, encoder_folder
from torchproxy.proxies.stages import pool, read_stages, write_stages

BATCH_TOKENS = 2048


@dataclass(frozen=True, eq=False)
class Windows:
    """Products' texts, tokenised once and cut into windows that fit the encoder.

    Attributes:
        tokens: Each window's token ids.
        text: Each window's text.
        share: Each window's share of its text's tokens.
        product: Each text's product.
    """

    tokens: list[list[int]]
    text: Tensor
    share: Tensor
    product: Tensor

    def batches(self, shard: int = 0, shards: int = 1) -> list[list[int]]:
        """A shard's windows, in batches of similar length."""
        batches: list[list[int]] = []
        for window in sorted(range(len(self.tokens)), key=lambda index: -len(self.tokens[index]))[shard::shards]:
            if not batches or (len(batches[-1]) + 1) * len(self.tokens[batches[-1][0]]) > BATCH_TOKENS:
                batches.append([])
            batches[-1].append(window)
        return batches


@contextmanager
def _without_progress_bars() -> Iterator[None]:
    from transformers.utils import logging

    shown = logging.is_progress_bar_enabled()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        if shown:
            logging.enable_progress_bar()


class TextEncoder(nn.Module):
    """A product's embedding is the mean of its texts' embeddings, each as sentence-transformers gives it.

    The weights are float32, and the encoder starts in evaluation mode.

    Args:
        name: A hub name, a transformers or sentence-transformers folder, or ``"package:NAME"`` for a model that
            an installed package carries.
        max_length: The most tokens in a window; by default the model's own limit.
        long_texts: ``"split"`` pools a long text's windows, weighted by length. ``"cut"`` keeps the first
            window, and warns.
        trust_remote_code: Let the model run its own Python code.
    """

    def __init__(
        self,
        name: str | os.PathLike[str] = DEFAULT_ENCODER,
        *,
        max_length: int | None = None,
        long_texts: str = "split",
        trust_remote_code: bool = False,
    ) -> None:
        from transformers import AutoModel, AutoTokenizer

        super().__init__()
        require_one_of("long_texts", long_texts, ("split", "cut"))
        folder = encoder_folder(name)
        with torch.random.fork_rng(devices=[]), _without_progress_bars():
            stages = read_stages(folder)
            path = folder / stages.transformer
            try:
                self.transformer = AutoModel.from_pretrained(
                    path, dtype=torch.float32, trust_remote_code=trust_remote_code
                )
                self.tokenizer = AutoTokenizer.from_pretrained(path, trust_remote_code=trust_remote_code)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"{str(name)!r} does not hold an encoder that transformers can load: {error}"
                ) from error
        positions = getattr(self.transformer.config, "max_position_embeddings", None) or 512
        most = min(positions, max(self.tokenizer.model_max_length, stages.max_length or 0))
        if max_length is not None:
            require_count("max_length", max_length, 8)
            if max_length > positions:
                raise InputError(f"max_length is {max_length}, and this encoder takes at most {positions} tokens.")
        self.stages = replace(stages, max_length=max_length or stages.max_length or most)
        self.after, self.name, self.long_texts = stages.after, str(name), long_texts
        if isinstance(pooler := getattr(self.transformer, "pooler", None), nn.Module):
            pooler.requires_grad_(False)  # It is never used, and a trainable unused weight breaks DDP.
        self.eval()

    def forward(self, windows: Windows) -> Tensor:
        """``[J, width]`` embeddings, with gradients."""
        batches = windows.batches()
        pooled = torch.cat([self.encode_windows(windows, batch) for batch in batches])
        return self.combine(windows, self.sum_by_text(windows, [index for batch in batches for index in batch], pooled))

    @torch.no_grad()
    def embed(self, texts: Texts) -> pd.DataFrame:
        """Frozen embeddings, indexed by product id."""
        aligned, training = align_texts(texts), self.training
        vectors = self.eval()(self.tokenize(aligned))
        self.train(training)
        return pd.DataFrame(vectors.cpu().double().numpy(), pd.Index(list(aligned)))

    def tokenize(self, texts: Texts, products: Sequence[Hashable] | None = None) -> Windows:
        """Tokenise the texts of ``products``, joined by id, for any number of calls of the encoder."""
        aligned, stages = align_texts(texts, products), self.stages
        owner = [index for index, own in enumerate(aligned.values()) for _ in own]
        flat = [
            stages.prompt + (text.lower() if stages.lower_case else text) for own in aligned.values() for text in own
        ]
        encoded = self.tokenizer(flat, verbose=False, return_special_tokens_mask=True)
        cut: list[Hashable] = []
        tokens, text, share = [], [], []
        for index, (ids, special) in enumerate(zip(encoded["input_ids"], encoded["special_tokens_mask"], strict=True)):
            if 0 not in special:
                raise InputError(
                    f"A text of product {list(aligned)[owner[index]]!r} has no characters that can be read."
                )
            start, stop = special.index(0), len(ids) - special[::-1].index(0)
            body, room = ids[start:stop], (stages.max_length or 0) - len(ids) + stop - start
            if self.long_texts == "cut" and len(body) > room:
                body, cut = body[:room], [*cut, list(aligned)[owner[index]]]
            size = -(-len(body) // -(-len(body) // room))
            for first in range(0, len(body), size):
                tokens.append(ids[:start] + body[first : first + size] + ids[stop:])
                text.append(index)
                share.append(len(body[first : first + size]) / len(body))
        if cut:
            warn(f"Texts of product {listing(dict.fromkeys(cut))} were cut to {stages.max_length} tokens.")
        return Windows(tokens, torch.tensor(text), torch.tensor(share, dtype=torch.float32), torch.tensor(owner))

    def encode_windows(self, windows: Windows, batch: list[int]) -> Tensor:
        """``[len(batch), width]`` pooled states."""
        rows, device = [torch.tensor(windows.tokens[index]) for index in batch], self.transformer.device
        ids = nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=self.tokenizer.pad_token_id or 0)
        mask = (torch.arange(ids.shape[1]) < torch.tensor([len(row) for row in rows])[:, None]).long().to(device)
        states = self.transformer(input_ids=ids.to(device), attention_mask=mask)[0]
        return pool(states.float(), mask, self.stages.pooling)

    @staticmethod
    def sum_by_text(windows: Windows, which: list[int], pooled: Tensor) -> Tensor:
        """``[texts, width]``: what the given windows add to their texts."""
        total = pooled.new_zeros(len(windows.product), pooled.shape[1])
        return total.index_add(0, windows.text[which].to(pooled.device), pooled * windows.share[which, None].to(pooled))

    def combine(self, windows: Windows, by_text: Tensor) -> Tensor:
        """``[J, width]``: finish each text's embedding, and average each product's."""
        vectors, product = self.after(by_text), windows.product.to(by_text.device)
        counts = product.bincount()
        return vectors.new_zeros(len(counts), vectors.shape[1]).index_add(0, product, vectors) / counts[:, None]

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a new folder that both ``TextEncoder`` and sentence-transformers load."""
        path = Path(folder)
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise InputError(f"{path} already exists. Give a new or empty folder.")
        with _without_progress_bars():
            self.transformer.save_pretrained(path)
        self.tokenizer.save_pretrained(path)
        write_stages(path, replace(self.stages, after=self.after), self.transformer.config.hidden_size)
        for weights in path.rglob("*.safetensors"):  # safetensors makes files that only their owner can read.
            shutil.copymode(path / "modules.json", weights)
