"""What the model predicts for micro moments, and how that changes with utility."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.data.markets.batch import Micro
from torchproxy.models.markets.derivatives import Changes
from torchproxy.models.markets.system import MarketSystem


@dataclass(frozen=True, eq=False)
class Surveyed:
    """One survey's markets.

    Attributes:
        mean: The model's mean of each part.
        centred: ``[M, parts, O, Q]``. A part changes by the sum of this times ``weights * dp``.
    """

    system: MarketSystem
    mean: Tensor
    centred: Tensor

    def sensitivity(self) -> Tensor:
        """``[M, parts, O, Q]``: the derivative of each part in each utility."""
        table = self.system.kernel.table[:, None]
        weights = self.system.weights[:, None, None]
        return weights * table * (self.centred - (table * self.centred).sum(2, keepdim=True))

    def along(self, changes: Changes, jacobian: Tensor) -> Tensor:
        """``[parts, F]`` total derivatives, given the ``[M, J, F]`` derivatives of mean utilities."""
        sensitivity = self.sensitivity()
        direct = (sensitivity @ changes.factors.permute(1, 2, 0)[:, None]) * changes.features.permute(1, 2, 0)[:, None]
        return direct.sum((0, 2)) + (sensitivity.sum(3)[:, :, :-1] @ jacobian).sum(0)


def surveyed(system: MarketSystem) -> Iterator[Surveyed]:
    assert system.batch.micro is not None
    for survey in system.batch.micro.surveys:
        part = system.rows(survey.markets)
        inclusion = part.per_node(survey.inclusion).mT
        values = part.per_node(survey.values).permute(0, 3, 2, 1)
        mass = part.kernel.table * part.weights[:, None] * inclusion
        mean = (values * mass[:, None]).sum((0, 2, 3)) / mass.sum()
        yield Surveyed(part, mean, (values - mean[:, None, None]) * inclusion[:, None] / mass.sum())


def micro_whitening(micro: Micro) -> Tensor:
    """Makes the sampling errors of the micro moments independent, with unit variance."""
    return torch.linalg.inv(torch.linalg.cholesky(micro.covariance))


def micro_residual(system: MarketSystem) -> Tensor:
    """Model less data, whitened. Empty without micro moments."""
    if (micro := system.batch.micro) is None:
        return system.delta.new_zeros(0)
    return micro_whitening(micro) @ (micro.matrix @ torch.cat([each.mean for each in surveyed(system)]) - micro.target)


def micro_derivative(system: MarketSystem, size: int, derivative: Callable[[Surveyed], Tensor]) -> Tensor:
    """``[moments, size]`` derivatives of ``micro_residual``, from each survey's ``[parts, size]``."""
    if (micro := system.batch.micro) is None:
        return system.delta.new_zeros(0, size)
    return micro_whitening(micro) @ micro.matrix @ torch.cat([derivative(each) for each in surveyed(system)])
