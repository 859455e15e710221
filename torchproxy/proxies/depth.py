"""Which of a text encoder's weights are trained."""

from torch import nn

from torchproxy.errors import InputError, require_count
from torchproxy.proxies.encoder import TextEncoder

DEPTHS = ("head", "top", "lora", "full")


def transformer_layers(encoder: TextEncoder) -> nn.ModuleList:
    count = getattr(encoder.transformer.config, "num_hidden_layers", None)
    for module in encoder.transformer.modules():
        if isinstance(module, nn.ModuleList) and len(module) == count:
            return module
    raise InputError(f"The encoder {encoder.name!r} has no plain stack of layers. Use depth 'head' or 'full'.")


def set_depth(encoder: TextEncoder, depth: str, layers: int, lora_rank: int) -> list[nn.Module]:
    """Freeze and unfreeze in place. Returns the layers below all trained weights, whose output can be cached."""
    encoder.requires_grad_(depth == "full")
    if isinstance(pooler := getattr(encoder.transformer, "pooler", None), nn.Module):
        pooler.requires_grad_(False)
    if depth == "lora":
        from peft import LoraConfig, inject_adapter_in_model

        require_count("lora_rank", lora_rank)
        inside = set(transformer_layers(encoder).modules())
        targets = [
            name for name, each in encoder.transformer.named_modules() if each in inside and isinstance(each, nn.Linear)
        ]
        inject_adapter_in_model(
            LoraConfig(r=lora_rank, lora_alpha=lora_rank, target_modules=targets), encoder.transformer
        )
    if depth != "top":
        return []
    stack = transformer_layers(encoder)
    require_count("layers", layers)
    if layers > len(stack):
        raise InputError(f"layers is {layers}, and the encoder has {len(stack)}.")
    stack[-layers:].requires_grad_(True)
    return list(stack[:-layers])


def merge_adapters(encoder: TextEncoder) -> None:
    """Fold any LoRA adapters into the weights, which leaves an ordinary model."""
    transformer = encoder.transformer
    if not hasattr(transformer, "peft_config"):
        return
    from peft.tuners.lora import LoraLayer

    for name, module in list(transformer.named_modules()):
        if isinstance(module, LoraLayer):
            module.merge()
            transformer.set_submodule(name, module.get_base_layer())
    del transformer.peft_config
