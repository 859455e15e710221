"""How probabilities move with the variance of a taste that the model lacks."""

import torch
from torch import Tensor

from torchproxy.models.kernels.dense import Kernel
from torchproxy.models.kernels.nested import NestedKernel


def relative_curvature(slopes: Tensor, curvatures: Tensor) -> Tensor:
    """``[pairs, ...]``: half of ``f'' / f``, from the ``[d, ...]`` slopes and ``[pairs, ...]`` curvatures of log f."""
    first, second = torch.triu_indices(len(slopes), len(slopes))
    return (slopes[first] * slopes[second] + curvatures) / 2


def probability_curvature(kernel: Kernel, attributes: Tensor, weights: Tensor | None = None) -> Tensor:
    """``[N, O, pairs]``: ``w`` for every option, given ``[O, d]`` attributes and by default the rule's weights.

    At a logit's node it is ``p_j [(a_j - m_a)(b_j - m_b) - cov_p(a, b)] / 2``, with ``m`` the mean under ``p``.
    """
    first, second = torch.triu_indices(attributes.shape[1], attributes.shape[1])
    table = kernel.table
    if isinstance(kernel, NestedKernel):
        by_node = relative_curvature(*kernel.log_derivatives(attributes))
        return (by_node * table * (kernel.weights if weights is None else weights)[:, None]).sum(3).permute(1, 2, 0)
    products = attributes[:, first] * attributes[:, second]
    means = attributes.T @ table
    weighted = table * (kernel.weights if weights is None else weights)[:, None]
    linear = weighted @ means.mT
    curvature = 2 * weighted @ (means[:, first] * means[:, second]).mT - weighted @ table.mT @ products
    curvature += products * weighted.sum(2, keepdim=True)
    return (curvature - attributes[:, first] * linear[..., second] - attributes[:, second] * linear[..., first]) / 2
