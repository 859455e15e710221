"""A text encoder that passes gradients."""

import heapq
import os
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd
import torch
from torch import nn

from torchproxy.data.products.tables import Texts, align_texts
from torchproxy.errors import InputError, held_warnings, require_count, require_one_of
from torchproxy.proxies.base import Encoder, Pieces, Whole
from torchproxy.proxies.locate import DEFAULT_ENCODER
from torchproxy.proxies.sentence_models import AGREEMENT, Features, load_model, name_of, stages_in_use
from torchproxy.proxies.windows import Windows, cut_into_windows, window_length

_EXAMPLE = "red tea"
_AWKWARD = "Red TEA, caf\u00e9 \u7eff\u8336 250g!"
_PROBE_WORDS = 3
_OWN_PROMPT = "torchproxy"
_ROLES = ("query", "document")
"""The prompts that ``encode_query`` and ``encode_document`` look for."""

_CHARACTERS_IN_A_TOKEN = 4


class TextEncoder(Encoder):
    """A product's embedding is the mean of its texts' embeddings, each as sentence-transformers gives it.

    The weights are float32, and the encoder starts in evaluation mode.

    Args:
        name: A hub name, a transformers, sentence-transformers or adapter folder, or ``"package:NAME"`` for a model
            that an installed package carries. Or a live ``SentenceTransformer`` or transformers model, which is copied.
        max_length: The most tokens in a window; by default the model's own limit.
        long_texts: ``"split"`` pools a long text's windows, weighted by length. ``"cut"`` keeps the first
            window, and warns.
        trust_remote_code: Let the model run its own Python code.
        revision: A branch, tag or commit of a model on the hub.
        prompt: What to put before each window, in place of the model's default prompt.
        tokenizer: For a live transformers model; by default the one stored where it was loaded from.

    Example:
        >>> tp.TextEncoder().embed({"tea": "Green tea with jasmine", "cola": "Cherry cola"}).shape
        (2, 384)
    """

    def __init__(
        self,
        name: str | os.PathLike[str] | nn.Module = DEFAULT_ENCODER,
        *,
        max_length: int | None = None,
        long_texts: str = "split",
        trust_remote_code: bool = False,
        revision: str | None = None,
        prompt: str | None = None,
        tokenizer: Any = None,
    ) -> None:
        from sentence_transformers.sentence_transformer.modules import Transformer

        require_one_of("long_texts", long_texts, ("split", "cut"))
        if max_length is not None:
            require_count("max_length", max_length, 8)
        model = load_model(name, tokenizer, revision, trust_remote_code)
        if prompt is not None:
            unset = [name for name in _ROLES if not model.prompts.get(name)]
            model.prompts.update(dict.fromkeys([_OWN_PROMPT, *unset], prompt))
            model.default_prompt_name = _OWN_PROMPT
        for stage in model.modules():
            if isinstance(stage, Transformer) and (reader := stage.tokenizer) is not None:
                stage.unpad_inputs = False if stage.can_flatten_inputs else stage.unpad_inputs
                # Padding is masked, so any token will do.
                reader.pad_token = reader.pad_token or reader.eos_token or reader.convert_ids_to_tokens(0)
        super().__init__(model, name_of(name), *stages_in_use(model, _EXAMPLE, name_of(name)))
        self.long_texts = long_texts
        self.has_split = False  # Whether a text that it was tuned on needed several windows.
        self._has_windows = isinstance(self.first_stage, Transformer)
        self._check_against_library()
        if self._has_windows:
            self.first_stage.max_seq_length = window_length(self.first_stage, max_length)
        elif max_length is not None:
            raise InputError(f"{self.name!r} reads texts of any length, so max_length would do nothing.")
        if isinstance(pooler := getattr(self.transformer, "pooler", None), nn.Module):
            pooler.requires_grad_(False)  # It is hardly ever used, and a trainable unused weight breaks DDP.

    @property
    def tokenizer(self) -> Any:
        return self.first_stage.tokenizer

    @property
    def max_length(self) -> int | None:
        return self.first_stage.max_seq_length if self._has_windows else None

    @property
    def prompt(self) -> str | None:
        prompt: str | None = self.model.prompts.get(self.model.default_prompt_name)
        return prompt

    def embed(self, texts: Texts) -> pd.DataFrame:
        """Frozen embeddings, indexed by product id.

        Args:
            texts: Each product's text or texts, by product id.
        """
        return self._embed(texts)

    def tokenize(self, texts: Texts, products: Sequence[Hashable] | None = None) -> Pieces:
        """Tokenise the texts of ``products``, joined by id, for any number of calls of the encoder.

        Args:
            texts: Each product's text or texts, by product id.
        """
        return self._pieces(align_texts(texts, products), checked=True)

    def _pieces(self, aligned: dict[Hashable, list[str]], checked: bool) -> Pieces:
        if self._has_windows:
            return cut_into_windows(self.first_stage, aligned, self.prompt, self.long_texts == "cut", checked)
        return Whole.of(
            aligned, [len(text) // _CHARACTERS_IN_A_TOKEN + 1 for texts in aligned.values() for text in texts]
        )

    def prepare(self, inputs: Any, products: Sequence[Hashable] | None = None) -> Pieces:
        return self.tokenize(inputs, products)

    def features(self, pieces: Pieces, batch: list[int]) -> Features:
        if isinstance(pieces, Windows):
            return pieces.features(batch)
        assert isinstance(pieces, Whole)
        return dict(self.model.preprocess([pieces.values[index] for index in batch], prompt=self.prompt))

    def probe(self) -> str:
        """Words of the vocabulary in both cases, and what tokenizers treat in different ways."""
        vocabulary: Iterable[str] = getattr(getattr(self.first_stage, "tokenizer", None), "get_vocab", dict)()
        plain = (word for word in vocabulary if word.isascii() and word.isalpha())
        words = " ".join(heapq.nlargest(_PROBE_WORDS, plain, key=lambda word: (len(word), word)))
        return f"{words.upper()} {words} {_AWKWARD}"

    def use_one_prompt(self) -> None:
        """For every way to call the model, since a head holds only for the prompt that it was tuned with."""
        self.model.prompts.update(dict.fromkeys([*self.model.prompts, *_ROLES], self.prompt or ""))

    @torch.no_grad()
    def _check_against_library(self) -> None:
        theirs = torch.from_numpy(self.model.encode(_EXAMPLE, show_progress_bar=False))
        with held_warnings():
            ours = self(self._pieces({0: [_EXAMPLE]}, checked=False))[0].cpu()
        if ours.shape != theirs.shape or (ours - theirs).norm() > AGREEMENT * theirs.norm():
            raise InputError(
                f"{self.name!r} prepares texts in a way that windows cannot follow, such as padding to a fixed length. "
                "Pass its embeddings as a table, with encoder=torch.nn.Identity()."
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any, **options: Any) -> None:
        """Checkpoints before format 3 have ``transformer``, and ``after`` with two entries for each dense stage."""
        places = {}
        place = 0
        for stage in self._late:
            places[place] = stage
            place += 2 if hasattr(self.model.get_submodule(stage), "linear") else 1
        for key in [key for key in state_dict if key.startswith(prefix)]:
            if match := re.fullmatch(r"transformer\.(.+)", key.removeprefix(prefix)):
                state_dict[f"{prefix}model.{self._early[0]}.model.{match[1]}"] = state_dict.pop(key)
            elif (match := re.fullmatch(r"after\.(\d+)\.(.+)", key.removeprefix(prefix))) and int(match[1]) in places:
                state_dict[f"{prefix}model.{places[int(match[1])]}.linear.{match[2]}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *others, **options)
