"""Adam in units of utility."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor


class ScaledAdam(torch.optim.Adam):
    """Adam on ``parameter / unit``, so that prices in cents train as prices in dollars do."""

    def __init__(
        self, groups: list[dict[str, Any]], units: Mapping[torch.nn.Parameter, Tensor], **options: Any
    ) -> None:
        super().__init__(groups, **options)
        self._units = units

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            scaled = [
                (value, unit.to(value), value.clone()) for value, unit in self._units.items() if value.grad is not None
            ]
            for value, unit, _ in scaled:
                value.grad = value.grad * unit  # type: ignore[operator]
            super().step()
            for value, unit, before in scaled:
                value.copy_(before + (value - before) * unit)
        return loss
