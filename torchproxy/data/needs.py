"""What a model asks of the data."""

from collections.abc import Hashable
from typing import Protocol


class Needs(Protocol):
    @property
    def products(self) -> tuple[Hashable, ...]: ...
    @property
    def markets(self) -> tuple[Hashable, ...] | None: ...
    @property
    def columns(self) -> tuple[str, ...]: ...
    @property
    def consumer_columns(self) -> tuple[str, ...]: ...


class MarketNeeds(Needs, Protocol):
    @property
    def cost_columns(self) -> tuple[str, ...] | None: ...
    @property
    def effect_columns(self) -> tuple[str, ...]: ...
    @property
    def nests_by_row(self) -> tuple[str, tuple[Hashable, ...]] | None: ...
