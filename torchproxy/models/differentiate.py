"""Whole Jacobians and Hessians, by reverse-mode autograd alone."""

import torch
from torch import Tensor


def jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """``[..., len(inputs)]``, by a pass for each output or, through the transposed graph, for each input."""
    if not outputs.requires_grad or not len(inputs):
        return outputs.new_zeros(*outputs.shape, len(inputs))
    if outputs.numel() <= len(inputs):
        return torch.stack([gradient(output, inputs) for output in outputs.flatten()]).view(*outputs.shape, -1)
    seed = torch.zeros_like(outputs, requires_grad=True)
    return torch.stack([gradient(entry, seed) for entry in gradient((outputs * seed).sum(), inputs, True)], -1)


def hessian(output: Tensor, inputs: Tensor) -> Tensor:
    return jacobian(gradient(output, inputs, True), inputs)


def gradient(output: Tensor, inputs: Tensor, differentiable: bool = False) -> Tensor:
    """Zero where ``output`` does not depend on ``inputs``. The graph is kept."""
    if not output.requires_grad:
        return torch.zeros_like(inputs)
    return torch.autograd.grad(output, inputs, retain_graph=True, create_graph=differentiable, materialize_grads=True)[
        0
    ]
