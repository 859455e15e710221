"""Market shares as tensors. ``N`` counts markets, ``I`` a market's agents and ``L`` excluded instruments."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchproxy.data.grids import fixed_attribute


@dataclass(frozen=True, eq=False)
class Survey:
    """One sample of consumers, drawn from some markets. A *part* is the mean of a value over it.

    Attributes:
        markets: ``[M]`` positions.
        inclusion: ``[M, I, O]``, the chance of being sampled for each agent and choice, up to a factor.
        values: ``[M, I, O, parts]``.
        second: Whether people give a second choice too. Each ``O`` above is then ``O * O``, by first and then second.
    """

    markets: Tensor
    inclusion: Tensor
    values: Tensor
    second: bool = False


@dataclass(frozen=True, eq=False)
class Micro:
    """Micro moments: in the model they are ``matrix @ parts``, and in the data ``target``, with this ``covariance``."""

    names: tuple[str, ...]
    surveys: tuple[Survey, ...]
    matrix: Tensor
    target: Tensor
    covariance: Tensor


@dataclass(frozen=True, eq=False)
class MarketBatch:
    """Markets laid out for one model. ``MarketData.batch`` makes it.

    Attributes:
        variables: ``[N, O, K]``, zero for the outside option and for what is not offered.
        available: ``[N, O]``.
        shares: ``[N, J]``.
        instruments: ``[N, J, L]``.
        weights: ``[N, I]``, zero for the agents that pad a market.
        demographics: ``[N, I, D]``.
        nodes: ``[N, I, R + r]`` if the user gave the agents' tastes.
        firms: ``[N, J]`` positions in ``firm_ids``, if the data names firms.
        groups: ``[N, J, G]``, each row's level of each of the model's ``effects``.
        clusters: ``[N, J]`` positions, if the data names clusters.
        sizes: ``[N]``, which weight the markets in a counterfactual.
        row: ``[N]`` positions in ``markets``.
        guess: ``[N, J]`` mean utilities to start an inversion from. It is scratch space.
        cost_variables, supply_instruments: ``[N, J, C]`` and ``[N, J, L]``, if the model has a supply side.
        ownership: ``[N, J, J]``, if the data has it.
        nests: ``[N, O]`` positions among the model's nests, if it reads them for each row.
    """

    variables: Tensor
    available: Tensor
    shares: Tensor
    instruments: Tensor
    weights: Tensor
    demographics: Tensor
    nodes: Tensor | None
    firms: Tensor | None
    groups: Tensor
    clusters: Tensor | None
    sizes: Tensor
    row: Tensor
    guess: Tensor
    markets: tuple[Hashable, ...]
    firm_ids: tuple[Hashable, ...]
    instrument_names: tuple[str, ...]
    effects: tuple[str, ...]
    ranges: tuple[float, ...]
    micro: Micro | None
    cost_variables: Tensor | None = None
    supply_instruments: Tensor | None = None
    ownership: Tensor | None = None
    nests: Tensor | None = None

    outside_option: ClassVar[bool] = True
    choices_per_person: ClassVar[float] = 1.0
    factors_attributes: ClassVar[bool] = True
    """Whether its kernel takes a taste for a fixed attribute as it takes one for a proxy."""

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def offered(self) -> Tensor:
        """``[N, J]``."""
        return self.available[:, :-1]

    @property
    def units(self) -> Tensor:
        """``[N, J]``: each row's cluster, or else its market."""
        return self.row[:, None].expand_as(self.shares) if self.clusters is None else self.clusters

    def offered_by_market(self, markets: int) -> Tensor:
        """No rows: with market shares, product effects are not parameters of the model."""
        return self.available[:0].clone()

    def fixed_attribute(self, column: int) -> Tensor | None:
        return fixed_attribute(self.variables[:, :-1, column], self.offered)

    def rows(self, rows: Tensor | slice) -> "MarketBatch":
        """Some markets. Micro moments belong to the whole, and do not come along."""
        return replace(self, **{name: value[rows] for name, value in self._tensors().items()}, micro=None)

    def to(self, *args: Any, **kwargs: Any) -> "MarketBatch":
        """Move to a device, as ``Tensor.to`` does."""

        def move(value: Any) -> Any:
            if isinstance(value, MarketBatch | Micro | Survey):
                return replace(value, **{field.name: move(getattr(value, field.name)) for field in fields(value)})
            if isinstance(value, tuple) and value and isinstance(value[0], Survey):
                return tuple(map(move, value))
            return value.to(*args, **kwargs) if torch.is_tensor(value) else value

        return move(self)

    def _tensors(self) -> dict[str, Any]:
        return {field.name: value for field in fields(self) if torch.is_tensor(value := getattr(self, field.name))}
