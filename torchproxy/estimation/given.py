"""Put named parameter values into a module."""

from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import nn
from torch.nn.utils import parameters_to_vector

from torchproxy.errors import InputError, listing, suggestion
from torchproxy.models.base import PARAMETERS, DemandModel


@torch.no_grad()
def assign(
    model: DemandModel, names: Sequence[str | None], values: Mapping[str, float], required: Iterable[str]
) -> None:
    """``names`` has an entry for each number in the module's parameters."""
    position = {name: index for index, name in enumerate(names) if name is not None}
    vector = parameters_to_vector(model.parameters())
    for name, value in values.items():
        if name not in position:
            raise InputError(f"The model has no parameter {name!r}. {suggestion(name, position)}")
        if model.specification.held.get(name, value) != value:
            raise InputError(
                f"Parameter {name!r} is fixed at {model.specification.held[name]}, so it cannot be {value}."
            )
        vector[position[name]] = float(value)
        if not vector[position[name]].isfinite():
            raise InputError(f"Parameter {name!r} is {value}, and must be finite.")
    if missing := [name for name in required if name not in values]:
        raise InputError(f"No value is given for {listing(missing)}.")
    set_values(model, vector)


@torch.no_grad()
def set_values(model: nn.Module, vector: torch.Tensor) -> None:
    """The reverse of ``parameters_to_vector``. Each parameter keeps its own dtype and storage."""
    parameters = list(model.parameters())
    for parameter, values in zip(parameters, vector.split([each.numel() for each in parameters]), strict=True):
        parameter.copy_(values.view_as(parameter))


@torch.no_grad()
def set_scale(model: DemandModel, scale: torch.Tensor) -> None:
    model.proxy_scale.copy_(scale if model.proxy_scale.dim() == 1 else scale.diag())


@torch.no_grad()
def clear(model: DemandModel) -> None:
    """Set the model's parameters to zero, but for any that a subclass added."""
    for name, parameter in model.named_parameters():
        if name in PARAMETERS:
            parameter.zero_()
