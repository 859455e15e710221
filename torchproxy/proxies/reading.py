"""Read a model with sentence-transformers, and refuse where that would give another model in silence.

It takes a file that it cannot reach for one that does not exist, and transformers fills in missing weights at random.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch import nn

from torchproxy.errors import InputError, listing

_STAGES = "modules.json"
_SETTINGS = "config_sentence_transformers.json"
_STAGE_SETTINGS = "sentence_bert_config.json"
_MISSING = "torchproxy_missing_weights"


def read_model(source: Path | str, name: str, revision: str | None, trust_remote_code: bool) -> Any:
    """From a folder, or by its name on the hub."""
    from sentence_transformers import SentenceTransformer, SentenceTransformerModelCardData

    card = SentenceTransformerModelCardData(local_files_only=True)  # Or it would ask the hub about a local folder.
    loading = {"dtype": torch.float32, "use_kernels": False}
    options: dict[str, Any] = {"revision": revision, "trust_remote_code": trust_remote_code, "model_kwargs": loading}
    try:
        with _noting_missing_weights():
            model = SentenceTransformer(str(source), device="cpu", model_card_data=card, **options)
    except ImportError as error:
        raise InputError(f"The encoder {name!r} needs a package that is not installed. {error}") from error
    except Exception as error:  # Each of several libraries and file formats has errors of its own.
        if isinstance(source, Path):
            raise InputError(f"{name!r} does not hold a model that sentence-transformers can load: {error}") from error
        raise InputError(
            f"The encoder {name!r} is not a folder, and could not be had from the model hub. Check the name, or "
            f"without a network pass a folder. The cause: {error}"
        ) from error
    if isinstance(source, Path):  # Weights come mapped from their files, which Windows then refuses to move.
        for tensor in (*model.parameters(), *model.buffers()):
            tensor.data = tensor.data.clone()
    has_stages = (source / _STAGES).is_file() if isinstance(source, Path) else _was_read(source, _STAGES, revision)
    if not has_stages:
        _pool_last_if_causal(model)
    elif isinstance(source, str):
        _was_read(source, _SETTINGS, revision)
        if hasattr(model[0], "auto_model"):
            _was_read(source, _STAGE_SETTINGS, revision)
    return model


@torch.no_grad()
def require_weights(model: Any, example: Any, name: str) -> None:
    """Refuse a model whose files lacked a weight that the embedding of ``example`` depends on."""
    missing = {
        key: weight
        for part in model.modules()
        for keys in [vars(part).pop(_MISSING, ())]
        if keys
        for key, weight in part.state_dict().items()
        if key in keys and weight.is_floating_point()
    }
    if not missing:
        return
    kept = [weight.clone() for weight in missing.values()]
    for weight in missing.values():
        weight.fill_(torch.nan)
    if not model.encode([example], show_progress_bar=False, convert_to_tensor=True).isfinite().all():
        raise InputError(
            f"The files of {name!r} lack the weights {listing(missing, 3)}, which would be random. If they come from a "
            "module that held the model, take that module's prefix off their names."
        )
    for weight, value in zip(missing.values(), kept, strict=True):
        weight.copy_(value)


@contextmanager
def _noting_missing_weights() -> Iterator[None]:
    """sentence-transformers has no way to pass on what ``output_loading_info`` returns."""
    from transformers import PreTrainedModel

    load = vars(PreTrainedModel)["from_pretrained"].__func__

    def noting(kind: type, *arguments: Any, output_loading_info: bool = False, **options: Any) -> Any:
        model, report = load(kind, *arguments, output_loading_info=True, **options)
        vars(model)[_MISSING] = set(report["missing_keys"])
        return (model, report) if output_loading_info else model

    with patch.object(PreTrainedModel, "from_pretrained", classmethod(noting)):
        yield


def _was_read(name: str, file: str, revision: str | None) -> bool:
    """Whether a hub model that was just loaded had this file. It is an error if the hub never said that it has none."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache
    from sentence_transformers.util import ORIGINAL_TRANSFORMER_MODELS

    is_whole = "/" in name or name.lower() in ORIGINAL_TRANSFORMER_MODELS
    repository = name if is_whole else f"sentence-transformers/{name}"
    cache = os.getenv("SENTENCE_TRANSFORMERS_HOME")
    if (known := try_to_load_from_cache(repository, file, cache, revision)) is not None:
        return isinstance(known, str)
    refusal = InputError(
        f"The model hub did not give {file} of {name!r}, and without it the model may be another one. Try again with "
        "the hub in reach, or pass a folder with the whole model."
    )
    try:
        hf_hub_download(repository, file, revision=revision, cache_dir=cache)
    except OSError as error:
        answers = (getattr(each, "response", None) for each in (error, error.__cause__))  # A mirror's comes as a cause.
        if any(answer is not None and answer.status_code == HTTPStatus.NOT_FOUND for answer in answers):
            return False
        raise refusal from error
    raise refusal  # It came only now, so the model was loaded without it.


@torch.no_grad()
def _pool_last_if_causal(model: Any) -> None:
    """Only a causal model's last token has seen the whole text. It is told by what it does, and not by its name."""
    stage: nn.Module = model[0]
    if len(model) != 2 or not hasattr(model[1], "pooling_mode") or stage.modalities == ["image"]:
        return
    network: Any = stage.model
    if network.main_input_name != "input_ids" or network.config.is_encoder_decoder:
        return
    first, second = (network.eval()(input_ids=torch.tensor([[3, 4, last]]))[0][0] for last in (5, 6))
    if torch.equal(first[:2], second[:2]) and not torch.equal(first[2], second[2]):
        model[1].pooling_mode = "lasttoken"
