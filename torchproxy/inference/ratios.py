"""Fieller's (1954) intervals, for values that divide by an estimate whose own error matters.

For ``r = N / D``, the interval holds each ``r0`` for which ``N - r0 D`` is not significantly different from zero. If
``D`` itself is not, that set is unbounded, and the interval is the whole line.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchproxy.counterfactuals.base import Counterfactual
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.pricing import EquilibriumPrices, Markups, WelfareChange
from torchproxy.counterfactuals.scenario import applied
from torchproxy.counterfactuals.welfare import Surplus, SurplusChange, WillingnessToPay
from torchproxy.inference.averagers import UserFunction
from torchproxy.inference.averaging import Average, CounterfactualMean, call
from torchproxy.inference.bias import BiasCorrection, combined
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.models.differentiate import jacobian

WEAK = 0.1
"""A divisor's standard error over its size. Below it, the usual interval covers as often as Fieller's."""

_IN_MONEY = (Surplus, SurplusChange, WillingnessToPay, Markups, EquilibriumPrices, WelfareChange)
"""These divide by the price coefficient."""

_PROBE_ROWS = 32
_SHRINK = 1e-8
_BLOWN_UP = 1e3
"""A value has a pole at a divisor if it grows so many times when the divisor shrinks by ``_SHRINK``."""

_DIVISOR_PLACES = {"div": 1, "divide": 1, "true_divide": 1, "__truediv__": 1}
_DIVISOR_PLACES |= {"reciprocal": 0, "__rtruediv__": 0, "__rdiv__": 0}


@dataclass(frozen=True, eq=False)
class Divisors:
    """The weakest divisor of each of ``V`` values.

    Attributes:
        relative: The correction and the error of each divisor, over its size. They are zero where there is none.
        offset: Each corrected value less the ratio at which its errors were worked out.
    """

    relative: BiasCorrection
    offset: Tensor

    @classmethod
    def weakest(cls, candidates: Sequence[tuple[BiasCorrection, Tensor, Tensor]]) -> "Divisors | None":
        """Each candidate has ``K`` divisors, and ``[V, K]`` tables of the values that they divide and the offsets."""
        if not candidates:
            return None
        relative, divides, offsets = zip(*candidates, strict=True)
        by_candidate = torch.cat(divides, 1) * torch.cat([_weakness(each) for each in relative])
        weakness, which = by_candidate.max(1)
        if not (weakness > WEAK).any():
            return None
        picks = torch.nn.functional.one_hot(which, by_candidate.shape[1]) * (weakness > WEAK)[:, None].double()
        slopes = picks.split([len(each.shift) for each in relative], 1)
        return cls(combined(relative, slopes), (picks * torch.cat(offsets, 1)).sum(1))

    def reach(self, errors: BiasCorrection, level: float) -> tuple[Tensor, Tensor]:
        """From each corrected value to its lower and its upper limit.

        With ``x`` the ratio less ``r0``, ``|offset + x growth| <= critical sd(error + x divisor's error)``.
        """
        critical = errors.reliability.critical(level)
        own = self.relative.reliability.critical(level)
        growth = 1 + self.relative.shift
        first, second = (torch.cat(list(each.covariance_factor())) for each in (errors, self.relative))
        covariance = critical * own * (first * second).sum(0)
        square = growth.square() - (own * self.relative.se).square()
        linear = self.offset * growth - covariance
        constant = self.offset.square() - (critical * errors.se).square()
        root = (linear.square() - square * constant).clamp(min=0).sqrt()
        below, above = ((linear + side * root) / square - self.offset for side in (-1, 1))
        bounded = (square > 0) & ~errors.reliability.unknown
        return below.clamp(max=0).where(bounded, -math.inf), above.clamp(min=0).where(bounded, math.inf)


def _weakness(relative: BiasCorrection) -> Tensor:
    reliability = relative.reliability
    return (relative.se * reliability.critical(0.95) / 2).masked_fill(reliability.unknown, 1.0)


class Divisions(TorchFunctionMode):
    """Records each divisor that depends on an estimate and is one number. It can shrink the one at a position."""

    def __init__(self, shrunk: int | None = None) -> None:
        super().__init__()
        self.divisors: list[Tensor] = []
        self._shrunk = shrunk

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        is_inverse = name in ("pow", "__pow__") and len(args) > 1 and isinstance(args[1], int | float) and args[1] < 0
        place = 0 if is_inverse else _DIVISOR_PLACES.get(name, len(args))
        if place < len(args) and _is_one_estimate(divisor := args[place]):
            if len(self.divisors) == self._shrunk:
                args = (*args[:place], divisor * _SHRINK, *args[place + 1 :])
            self.divisors.append(divisor.mean())
        return func(*args, **kwargs or {})


def _is_one_estimate(value: Any) -> bool:
    if not (torch.is_tensor(value) and value.requires_grad and value.numel()):
        return False
    first = value.flatten()[0]
    return bool(first != 0) and torch.allclose(value, first, atol=0)


def poles(function: Callable[[], Tensor], relative: BiasCorrection) -> Tensor:
    """``[V, K]``: whether each of the function's ``[rows, V]`` values blows up as each weak divisor goes to zero."""
    with torch.enable_grad():
        size = function().detach().abs().amax(0)
        found = torch.zeros(len(size), len(relative.shift), dtype=torch.bool)
        for position in (_weakness(relative) > WEAK).nonzero()[:, 0].tolist():
            with Divisions(shrunk=position):
                found[:, position] = ~(function().detach().abs().amax(0) <= _BLOWN_UP * size)
    return found


def divisors_of(
    asked: Counterfactual, averaging: CounterfactualMean, found: Average, estimator: DebiasedEstimator, shift: Tensor
) -> Divisors | None:
    """A counterfactual's weak divisors. They are judged on a few rows, which need give only a digit or two."""
    if not isinstance(asked, (*_IN_MONEY, UserFunction)):
        return None
    part = next(averaging.demands.probe(finer=False, rows=_PROBE_ROWS))
    step = estimator.vector.new_zeros(estimator.size + len(estimator.null_directions), requires_grad=True)

    def values() -> Tensor:
        return call(averaging.function, part, estimator.vector + estimator.move(step)).values[:, found.applies]

    with torch.enable_grad():
        if isinstance(asked, UserFunction):
            with Divisions() as divisions:
                values()
            divisors = divisions.divisors
        else:
            divisors = _price_coefficient(asked, part.demand(estimator.vector + estimator.move(step)))
        if not divisors:
            return None
        gradient = jacobian(torch.stack(divisors).abs().log(), step)[:, : estimator.size]

    def no_deviations() -> Iterator[Tensor]:
        return (block.new_zeros(len(block), len(gradient)) for block in averaging.demands.by_unit(found.deviations)())

    relative = estimator.adjust(gradient, no_deviations)
    divides = (
        poles(values, relative) if isinstance(asked, UserFunction) else torch.ones(len(shift), 1, dtype=torch.bool)
    )
    return Divisors.weakest([(relative, divides, shift[:, None].expand(divides.shape))])


def _price_coefficient(asked: Any, demand: Demand) -> list[Tensor]:
    price = demand.price_name(asked.price)
    at_own_rates = isinstance(asked, SurplusChange) and not asked.mean_coefficient
    if at_own_rates and applied(asked.scenario, demand)._differs_only_in(price, demand):
        return []  # The change is an area under demand.
    coefficient = demand.coefficient(price).mean()
    return [coefficient] if coefficient.requires_grad and coefficient != 0 else []
