"""Add LoRA adapters to a module, and fold adapters into its weights."""

from torch import nn

from torchproxy.errors import InputError, require_count


def add_adapters(owner: nn.Module, stack: nn.Module, rank: int) -> None:
    """On every linear map in ``stack``, which is part of ``owner``."""
    from peft import LoraConfig, inject_adapter_in_model

    require_count("lora_rank", rank)
    inside = set(stack.modules())
    targets = {name: each for name, each in owner.named_modules() if each in inside and _is_linear_map(each)}
    if not targets:
        raise InputError("The encoder's layers have nothing that LoRA can adapt. Use another depth.")
    transposed = any(map(_is_transposed, targets.values()))
    config = LoraConfig(r=rank, lora_alpha=rank, target_modules=list(targets), fan_in_fan_out=transposed)
    inject_adapter_in_model(config, owner)


def _is_linear_map(module: nn.Module) -> bool:
    if isinstance(module, nn.Conv2d):  # A subclass may pad in its own way, which an adapter would not follow.
        pointwise = module.kernel_size == module.stride == (1, 1)
        return module.groups == 1 and (pointwise or type(module) is nn.Conv2d)
    return isinstance(module, nn.Linear) or _is_transposed(module)


def _is_transposed(module: nn.Module) -> bool:
    """GPT-2's linear layers."""
    return type(module).__name__ == "Conv1D"


def merge_adapters(root: nn.Module) -> None:
    """Fold the active adapters into the weights, which leaves an ordinary model."""
    if not any("peft_config" in vars(each) for each in root.modules()):
        return
    from peft import PeftModel
    from peft.tuners.tuners_utils import BaseTunerLayer
    from peft.utils.other import AuxiliaryTrainingWrapper

    for name, module in list(root.named_modules()):
        if isinstance(module, AuxiliaryTrainingWrapper):
            root.set_submodule(name, module.unload_and_optionally_merge_module(not module.disable_adapters, True, None))
    for name, module in list(root.named_modules()):
        if isinstance(module, BaseTunerLayer):
            if not module.disable_adapters and not module.merged:
                module.merge()
            root.set_submodule(name, module.get_base_layer())
    for name, module in list(root.named_modules()):
        if isinstance(module, PeftModel):
            if module.active_peft_config.is_prompt_learning:
                raise InputError("The encoder has a learned prompt, which cannot be folded into its weights.")
            root.set_submodule(name, module.get_base_model())
    for module in root.modules():
        if vars(module).pop("peft_config", None) is not None and vars(module).pop("_hf_peft_config_loaded", False):
            vars(module).pop("_weight_conversions", None)  # Or saving would name all weights as an adapter's.
