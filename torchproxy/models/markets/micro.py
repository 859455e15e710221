"""What the model predicts for micro moments, and how that changes with utility."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.data.markets.batch import Micro, Survey
from torchproxy.models.markets.derivatives import Changes
from torchproxy.models.markets.system import MarketSystem


@dataclass(frozen=True, eq=False)
class Surveyed:
    """One survey's markets.

    Attributes:
        mean: The model's mean of each part.
        centred: ``[M, parts, O, Q]``. A part changes by the sum of this times ``weights * dp``.
        by_hand: Whether ``sensitivity`` and ``along`` apply, as they do to a logit's first choices.
    """

    system: MarketSystem
    mean: Tensor
    centred: Tensor
    survey: Survey

    @property
    def by_hand(self) -> bool:
        return not self.survey.second and self.system.specification.nests is None

    def to_first_order(self, system: MarketSystem) -> Tensor:
        """``[parts]``, less their means here, as a linear function of the probabilities in ``system``."""
        return torch.einsum("mpoq,moq->p", self.centred, outcomes(system, self.survey))

    def sensitivity(self) -> Tensor:
        """``[M, parts, O, Q]``: the derivative of each part in each utility."""
        assert self.by_hand
        table = self.system.kernel.table[:, None]
        weights = self.system.weights[:, None, None]
        return weights * table * (self.centred - (table * self.centred).sum(2, keepdim=True))

    def along(self, changes: Changes, jacobian: Tensor) -> Tensor:
        """``[parts, F]`` total derivatives, given the ``[M, J, F]`` derivatives of mean utilities."""
        sensitivity = self.sensitivity()
        direct = (sensitivity @ changes.factors.permute(1, 2, 0)[:, None]) * changes.features.permute(1, 2, 0)[:, None]
        return direct.sum((0, 2)) + (sensitivity.sum(3)[:, :, :-1] @ jacobian).sum(0)


def outcomes(system: MarketSystem, survey: Survey) -> Tensor:
    """``[M, O or O * O, Q]``: the probability of each node and answer."""
    kernel = system.kernel
    return (kernel.pairs().flatten(1, 2) if survey.second else kernel.table) * system.weights[:, None]


def survey_in(system: MarketSystem, survey: Survey) -> Surveyed:
    """``system`` has the survey's markets alone."""
    inclusion = system.per_node(survey.inclusion).mT
    values = system.per_node(survey.values).permute(0, 3, 2, 1)
    mass = outcomes(system, survey) * inclusion
    mean = (values * mass[:, None]).sum((0, 2, 3)) / mass.sum()
    return Surveyed(system, mean, (values - mean[:, None, None]) * inclusion[:, None] / mass.sum(), survey)


def surveyed(system: MarketSystem) -> Iterator[Surveyed]:
    assert system.batch.micro is not None
    return (survey_in(system.rows(survey.markets), survey) for survey in system.batch.micro.surveys)


def micro_whitening(micro: Micro) -> Tensor:
    """Makes the sampling errors of the micro moments independent, with unit variance."""
    return torch.linalg.inv(torch.linalg.cholesky(micro.covariance))


def micro_residual(system: MarketSystem) -> Tensor:
    """``m_t(gamma) - observed_t``, whitened by ``V_t``. Empty without micro moments."""
    if (micro := system.batch.micro) is None:
        return system.delta.new_zeros(0)
    return micro_whitening(micro) @ (micro.matrix @ torch.cat([each.mean for each in surveyed(system)]) - micro.target)


def micro_derivative(system: MarketSystem, size: int, derivative: Callable[[Surveyed], Tensor]) -> Tensor:
    """``[moments, size]`` derivatives of ``micro_residual``, from each survey's ``[parts, size]``."""
    if (micro := system.batch.micro) is None:
        return system.delta.new_zeros(0, size)
    return micro_whitening(micro) @ micro.matrix @ torch.cat([derivative(each) for each in surveyed(system)])
