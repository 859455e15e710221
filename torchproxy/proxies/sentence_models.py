"""Load, copy and save models with sentence-transformers, which is imported only when one is needed."""

import copy
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchproxy.devices import device_of
from torchproxy.errors import InputError
from torchproxy.proxies.adapters import merge_adapters
from torchproxy.proxies.locate import encoder_source
from torchproxy.proxies.reading import read_model, require_weights

Features = dict[str, Any]
"""What the stages of a model pass on to each other."""

Layer = tuple[Tensor, Tensor, nn.Module]
"""``activation(inputs @ weight + bias)``, as its weight, bias and activation."""

EMBEDDING = "sentence_embedding"

AGREEMENT = 1e-2
"""Between two embeddings of one input, relative to their length. Reduced precision on a GPU stays well within it."""

_LIBRARIES = ("sentence_transformers", "transformers", "peft")


def is_library_model(model: object) -> bool:
    """A ``SentenceTransformer`` or a transformers model. A subclass with its own ``forward`` is the user's module."""
    is_model = isinstance(model, nn.Module) and hasattr(model, "save_pretrained")
    return is_model and type(model).forward.__module__.startswith(_LIBRARIES)  # type: ignore[attr-defined]


def name_of(source: str | os.PathLike[str] | nn.Module) -> str:
    return type(source).__name__ if isinstance(source, nn.Module) else str(source)


def load_model(
    source: str | os.PathLike[str] | nn.Module, processor: Any, revision: str | None, trust_remote_code: bool
) -> Any:
    """A ``SentenceTransformer`` of our own, in float32, with any adapters merged. A live model keeps its device."""
    from sentence_transformers import SentenceTransformer

    live = is_library_model(source)
    if not live and not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Give a name, a folder, a SentenceTransformer or a transformers model, not a {type(source).__name__}."
        )
    found = source if isinstance(source, nn.Module) else encoder_source(source)
    if revision is not None and not isinstance(found, str):
        raise InputError(f"revision is for a model on the hub, and {name_of(source)!r} is not one.")
    if processor is not None and (not live or isinstance(source, SentenceTransformer)):
        raise InputError(f"{name_of(source)!r} brings its own tokenizer or preprocessing, so do not give another.")
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), _without_progress_bars():
        if isinstance(found, SentenceTransformer):
            model = copy.deepcopy(found)
        elif isinstance(found, nn.Module):
            model = _from_transformers(found, processor, trust_remote_code)
        else:
            model = read_model(found, name_of(source), revision, trust_remote_code)
        if model.backend != "torch":
            raise InputError(f"The {model.backend} backend passes no gradients. Load the model with backend='torch'.")
        for each in model.modules():  # In evaluation mode, transformers may take kernels that have no backward pass.
            if hasattr(each, "reset_kernels") and each.use_kernels:
                each.use_kernels = False  # type: ignore[assignment]
        merge_adapters(model.float())
    return model.requires_grad_(True)


def _from_transformers(model: Any, processor: Any, trust_remote_code: bool) -> Any:
    """By way of a folder, which is the only way in that sentence-transformers has."""
    from transformers import AutoProcessor

    if processor is None:
        origin = model.name_or_path
        argument = "preprocess" if model.main_input_name == "pixel_values" else "tokenizer"
        advice = f"Give the {type(model).__name__}'s own with {argument}=."
        if not origin:
            raise InputError(f"The model was not loaded from a name or folder, so it has no {argument}. {advice}")
        try:
            processor = AutoProcessor.from_pretrained(origin, trust_remote_code=trust_remote_code)
        except (OSError, ValueError) as error:
            raise InputError(f"No {argument} could be loaded from {origin!r}. {advice}") from error
    holder = nn.Sequential(copy.deepcopy(model).cpu().float())
    merge_adapters(holder)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        for part in (*holder, processor):
            part.save_pretrained(folder)
        return read_model(Path(folder), type(model).__name__, None, trust_remote_code).to(device_of(model))


def save_model(model: Any, folder: Path, probe: Any) -> None:
    """It reads the folder back, since transformers fills in a misnamed weight at random, and drops some settings."""
    for stage in model.modules():  # sentence-transformers reads this setting from a folder, but does not write it.
        if getattr(stage, "do_lower_case", False) and "do_lower_case" not in getattr(stage, "config_keys", ()):
            stage.config_keys = [*getattr(stage, "config_keys", ()), "do_lower_case"]
    with torch.random.fork_rng(devices=[]), _without_progress_bars():
        model.save(str(folder), create_model_card=False)
        copied = read_model(folder, str(folder), None, model.trust_remote_code)
    saved = copied.state_dict()
    for name, value in model.state_dict().items():
        if name not in saved or not torch.equal(value.cpu(), saved[name].to(value.dtype)):
            raise InputError(f"sentence-transformers cannot save this encoder whole: {name!r} does not load back.")
    ours, theirs = _embedding(model, probe), _embedding(copied, probe)
    if ours.shape != theirs.shape or (ours - theirs).norm() > AGREEMENT * ours.norm():
        raise InputError(
            "sentence-transformers cannot save this encoder whole: the copy that it loads back gives other embeddings. "
            "A setting of the live model or its tokenizer is not among those that it writes."
        )
    for weights in folder.rglob("*.safetensors"):  # safetensors makes files that only their owner can read.
        shutil.copymode(folder / "modules.json", weights)


def _embedding(model: Any, example: Any) -> Tensor:
    """Every part stays in the mode that it was in, since the model may be in training."""
    modes = {part: part.training for part in model.modules()}
    found: Tensor = model.encode([example], show_progress_bar=False, convert_to_tensor=True)
    for part, mode in modes.items():
        part.training = mode
    return found.float().cpu()


@torch.no_grad()
def stages_in_use(model: Any, example: Any, name: str) -> tuple[list[str], list[str]]:
    """The names of the stages that ``encode`` runs for an input like this one, along any router's route.

    The second list has those at the end that only map one embedding to another.
    """
    from sentence_transformers.sentence_transformer import modules

    names: dict[nn.Module, str] = {}
    for key, stage in model.named_children():
        if isinstance(stage, modules.Router):
            for route, steps in stage.sub_modules.items():
                names |= {step: f"{key}.sub_modules.{route}.{at}" for at, step in steps.named_children()}
        else:
            names[stage] = key
    called: list[nn.Module] = []
    with ExitStack() as hooks:
        for stage in names:
            hooks.enter_context(stage.register_forward_pre_hook(lambda stage, _: called.append(stage)))
        try:
            model.encode([example], show_progress_bar=False)
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            kind = "a text" if isinstance(example, str) else "an image"
            raise InputError(f"sentence-transformers cannot embed {kind} with {name!r}: {error}") from error
    require_weights(model, example, name)
    late = len(called)
    while isinstance(called[late - 1], modules.Dense | modules.Normalize | modules.LayerNorm | modules.Dropout):
        late -= 1
    return [names[stage] for stage in called[:late]], [names[stage] for stage in called[late:]]


def append_layers(model: Any, layers: Sequence[Layer], normalise: bool = False) -> None:
    """Make these maps of the embeddings the last stages. With ``normalise``, they get embeddings of length one."""
    from sentence_transformers.sentence_transformer.modules import Dense, Normalize

    def append(weight: Tensor, bias: Tensor, activation: nn.Module) -> None:
        weight, bias = (each.detach().float().contiguous() for each in (weight.T, bias))
        with torch.random.fork_rng(devices=[]):
            model.append(Dense(weight.shape[1], len(weight), True, activation, weight, bias))

    kept = len(layers[0][0])
    model.truncate_dim = None  # Embeddings are cut after the last stage, so a stage must cut them here.
    if (width := model.get_embedding_dimension() or kept) > kept:
        append(torch.eye(width, kept), torch.zeros(kept), nn.Identity())
    if normalise:
        model.append(Normalize())
    for layer in layers:
        append(*layer)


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
