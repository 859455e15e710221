"""What a sentence-transformers folder does after its transformer: pooling, dense layers and normalisation."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from torchproxy.errors import InputError

_FLAGS = {
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}
_ACTIVATIONS = {kind.__name__: kind for kind in (nn.Identity, nn.Tanh, nn.ReLU, nn.GELU, nn.Sigmoid, nn.SiLU)}


class Normalize(nn.Module):
    def forward(self, vectors: Tensor) -> Tensor:
        return nn.functional.normalize(vectors, dim=1)


@dataclass(frozen=True)
class Stages:
    """A folder's settings. A plain transformers folder gets mean pooling and nothing else."""

    transformer: str = ""
    pooling: tuple[str, ...] = ("mean",)
    max_length: int | None = None
    lower_case: bool = False
    prompt: str = ""
    after: nn.Sequential = field(default_factory=nn.Sequential)


def pool(tokens: Tensor, mask: Tensor, modes: tuple[str, ...]) -> Tensor:
    """``[texts, width]`` from ``[texts, length, width]`` states that are padded on the right."""
    weights = mask[..., None].to(tokens.dtype)
    ramp = weights * torch.arange(1, mask.shape[1] + 1, device=mask.device)[:, None]
    ways = {
        "cls": lambda: tokens[:, 0],
        "max": lambda: tokens.masked_fill(weights == 0, -torch.inf).amax(1),
        "mean": lambda: (tokens * weights).sum(1) / weights.sum(1),
        "mean_sqrt_len_tokens": lambda: (tokens * weights).sum(1) / weights.sum(1).sqrt(),
        "weightedmean": lambda: (tokens * ramp).sum(1) / ramp.sum(1),
        "lasttoken": lambda: tokens[torch.arange(len(mask), device=mask.device), mask.sum(1) - 1],
    }
    return torch.cat([ways[mode]() for mode in modes], 1)


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else {}
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from error


def read_stages(folder: Path) -> Stages:
    found: dict[str, Any] = {"after": nn.Sequential()}
    general = _read(folder / "config_sentence_transformers.json")
    found["prompt"] = general.get("prompts", {}).get(general.get("default_prompt_name"), "")
    for module in _read(folder / "modules.json"):
        kind, path = module["type"].rpartition(".")[2], folder / module["path"]
        if kind == "Transformer":
            settings = _read(path / "sentence_bert_config.json")
            found |= {"transformer": module["path"], "max_length": settings.get("max_seq_length")}
            found["lower_case"] = settings.get("do_lower_case", False)
        elif kind == "Pooling":
            settings = _read(path / "config.json")
            modes = settings.get("pooling_mode") or [mode for mode, flag in _FLAGS.items() if settings.get(flag)]
            found["pooling"] = (modes,) if isinstance(modes, str) else tuple(modes)
            without_prompt = found["prompt"] and not settings.get("include_prompt", True)
            if without_prompt or not modes or not set(found["pooling"]) <= set(_FLAGS):
                raise InputError(f"The pooling in {path} is not supported: {settings}.")
        elif kind == "Dense":
            found["after"].extend(_read_dense(path))
        elif kind == "Normalize":
            found["after"].append(Normalize())
        else:
            raise InputError(
                f"{folder} has a {module['type']} stage, which is not supported. Wrap the model in your own "
                "nn.Module, or pass its embeddings as a table."
            )
    return Stages(**found)


def _read_dense(path: Path) -> list[nn.Module]:
    settings = _read(path / "config.json")
    activation = settings.get("activation_function", "Tanh").rpartition(".")[2]
    if activation not in _ACTIVATIONS or settings.get("use_residual"):
        raise InputError(f"The dense stage in {path} is not supported: {settings}.")
    safe = path / "model.safetensors"
    weights = load_file(safe) if safe.is_file() else torch.load(path / "pytorch_model.bin", "cpu", weights_only=True)
    linear = nn.Linear(
        settings["in_features"], settings["out_features"], settings.get("bias", True), dtype=torch.float32
    )
    linear.load_state_dict({name.removeprefix("linear."): value for name, value in weights.items()})
    return [linear, _ACTIVATIONS[activation]()]


def write_stages(folder: Path, stages: Stages, width: int) -> None:
    """Describe the stages so that sentence-transformers loads the folder."""
    modules = [{"idx": 0, "name": "0", "path": "", "type": "sentence_transformers.models.Transformer"}]

    def write(path: Path, settings: Any) -> None:
        path.write_text(json.dumps(settings, indent=2), encoding="utf-8")

    def add(kind: str, settings: dict[str, Any] | None) -> Path:
        index = len(modules)
        path = folder / f"{index}_{kind}"
        modules.append(
            {"idx": index, "name": str(index), "path": path.name, "type": f"sentence_transformers.models.{kind}"}
        )
        path.mkdir()
        if settings is not None:
            write(path / "config.json", settings)
        return path

    in_order = stages.pooling == tuple(mode for mode in _FLAGS if mode in stages.pooling)
    flags = {flag: mode in stages.pooling for mode, flag in _FLAGS.items()}
    add("Pooling", {"word_embedding_dimension": width, **(flags if in_order else {"pooling_mode": stages.pooling})})
    for index, layer in enumerate(stages.after):
        if isinstance(layer, nn.Linear):
            activation = type(stages.after[index + 1])
            sizes = {
                "in_features": layer.in_features,
                "out_features": layer.out_features,
                "bias": layer.bias is not None,
            }
            path = add("Dense", sizes | {"activation_function": f"{activation.__module__}.{activation.__name__}"})
            weights = {f"linear.{name}": value.contiguous() for name, value in layer.state_dict().items()}
            save_file(weights, path / "model.safetensors")
        elif isinstance(layer, Normalize):
            add("Normalize", None)
    write(folder / "modules.json", modules)
    write(
        folder / "sentence_bert_config.json", {"max_seq_length": stages.max_length, "do_lower_case": stages.lower_case}
    )
    prompts = {"prompts": {"default": stages.prompt}, "default_prompt_name": "default"} if stages.prompt else {}
    write(folder / "config_sentence_transformers.json", prompts)
