"""Batches of whole people, shared among processes without repeats."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torch.utils.data.distributed import DistributedSampler

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError, require_count
from torchproxy.models.base import DemandModel
from torchproxy.training.blocks import Blocks
from torchproxy.training.settings import LARGE_BATCH

_SEED_STRIDE = 100_003
"""More than any run's epochs, so that two seeds never share an order."""


class ChoiceDataModule(LightningDataModule):
    """Each step gets ``batch_size`` people in all, however many processes share them. Markets come whole.

    Args:
        data: The choices to train on.
        model: The model whose columns to load.
        held_out: The choices to validate on, for instance from ``data.folds``.
    """

    def __init__(
        self,
        data: ChoiceData | MarketData,
        model: DemandModel,
        held_out: ChoiceData | MarketData | None = None,
        batch_size: int = LARGE_BATCH,
        seed: int = 0,
    ) -> None:
        super().__init__()
        require_count("batch_size", batch_size)
        self.data = data
        self.held_out = held_out
        self.batch_size = batch_size
        self.seed = seed
        self.train_batch = data.batch(model)
        self.held_out_batch = None if held_out is None else held_out.batch(model)
        self.block_size: int | None = None  # If set, each epoch splits people's choices into new random blocks.
        if held_out is None:
            self.hold_out_nobody()

    def hold_out_nobody(self) -> None:
        self.held_out = self.held_out_batch = None
        self.val_dataloader = None  # type: ignore[assignment]

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.train_batch, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        assert self.held_out_batch is not None
        return self._loader(self.held_out_batch, shuffle=False)

    def _order_seed(self) -> int:
        """Read from the trainer, because a resumed run opens its loader before samplers learn the epoch."""
        return self.seed * _SEED_STRIDE + (self.trainer.current_epoch if self.trainer else 0)

    def _loader(self, batch: ChoiceBatch | MarketBatch, shuffle: bool) -> DataLoader[Any]:
        shard, shards = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        if isinstance(batch, MarketBatch):
            if shards > 1:
                raise InputError("The GMM objective is not a sum over markets, so it cannot be shared among processes.")
            return DataLoader([batch], batch_size=None, generator=torch.Generator())  # type: ignore[arg-type]
        batches = _Batches(batch, self.block_size if shuffle else None, self._order_seed)
        # A held-out person may be several pairs of choices. The steps go by people all the same.
        steps = -(-(batch.n_people if shuffle else self._held_out_people()) // self.batch_size)
        sampler = _People(batches.units, steps, self._order_seed if shuffle else None, shard, shards)
        return DataLoader(batches, batch_size=None, sampler=sampler, generator=torch.Generator())

    def _held_out_people(self) -> int:
        assert isinstance(self.held_out, ChoiceData)
        return self.held_out.n_people


class _People(DistributedSampler[Tensor]):
    """Yields this process's people for each step. Being a DistributedSampler, Lightning leaves it in place."""

    def __init__(self, people: int, steps: int, seed: Callable[[], int] | None, shard: int, shards: int) -> None:
        super().__init__(range(people), shards, shard, shuffle=False)  # type: ignore[arg-type]
        self._seed = seed
        self._people = people
        self._steps = steps
        if people // self._steps < shards:
            raise InputError(f"A batch of {people // self._steps} people cannot be shared among {shards} processes.")

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[Tensor]:
        order = torch.arange(self._people)
        if self._seed is not None and self._steps > 1:
            order = torch.randperm(self._people, generator=torch.Generator().manual_seed(self._seed()))
        yield from (people[self.rank :: self.num_replicas] for people in order.tensor_split(self._steps))


class _Batches(Dataset[ChoiceBatch]):
    """Its ``units`` are people or, with a ``block_size``, blocks of their choices."""

    def __init__(self, whole: ChoiceBatch, block_size: int | None, seed: Callable[[], int]) -> None:
        self._whole = whole
        self._seed = seed
        self._blocks = None if block_size is None else lru_cache(1)(partial(Blocks.drawn, whole, block_size))
        self.units = whole.n_people if self._blocks is None else len(self._blocks(seed()))

    def __getitem__(self, units: Tensor) -> ChoiceBatch:
        whole = self._whole
        if self._blocks is None and len(units) == self.units:
            return whole.but()
        share = len(units) / self.units
        counts = None if whole.counts is None else replace(whole.counts, table=whole.counts.table * share)
        part = whole.people(units) if self._blocks is None else self._blocks(self._seed()).take(whole, units)
        return part.but(counts=counts)
