"""Batches of whole people, shared among processes without repeats."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor, distributed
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
        batch_size: The people in a step.
        seed: For their order in each epoch.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> kept, held_out = next(shop.data.folds(5, seed=0))
        >>> len(tp.ChoiceDataModule(kept, model, held_out, batch_size=512).train_dataloader())
        4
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

    def test_dataloader(self) -> DataLoader[Any]:
        if self.held_out_batch is None:
            raise InputError("Testing needs a data module with held_out choices.")
        return self._loader(self.held_out_batch, shuffle=False)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        return batch.batch if isinstance(batch, _Sealed) else batch

    def _loader(self, batch: ChoiceBatch | MarketBatch, shuffle: bool) -> DataLoader[Any]:
        options: dict[str, Any] = {"batch_size": None, "generator": torch.Generator()}
        if self.trainer is not None and self.trainer.precision == "64-true":
            options["collate_fn"] = _Sealed
        if isinstance(batch, MarketBatch):
            return DataLoader(_Markets(batch, self), **options)
        batches = _Batches(batch, self.block_size if shuffle else None)
        # A held-out person may be several pairs of choices. The steps go by people all the same.
        steps = -(-(batch.n_people if shuffle else self._held_out_people()) // self.batch_size)
        sampler = UnitSampler(batches.units, steps, self.seed if shuffle else None, self, "people")
        batches.seed = lambda: sampler.order_seed
        return DataLoader(batches, sampler=sampler, **options)

    def _held_out_people(self) -> int:
        assert isinstance(self.held_out, ChoiceData)
        return self.held_out.n_people


class _Sealed:
    """Keeps a batch, which is float64 already, from Lightning's cast. That would try to rebuild it field by field."""

    def __init__(self, batch: ChoiceBatch | MarketBatch) -> None:
        self.batch = batch


def _shard(owner: LightningDataModule) -> tuple[int, int]:
    """This process's rank, and the number of processes. A loader may be made before they start."""
    if owner.trainer is not None:
        return owner.trainer.global_rank, owner.trainer.world_size
    started = distributed.is_available() and distributed.is_initialized()
    return (distributed.get_rank(), distributed.get_world_size()) if started else (0, 1)


class UnitSampler(DistributedSampler[Tensor]):
    """Yields this process's people, or products, for each step. Being a DistributedSampler, Lightning leaves it be.

    With a ``seed``, each epoch has its own order. The epoch is the trainer's, or what ``set_epoch`` was last told, or
    else the number of passes so far.
    """

    def __init__(self, units: int, steps: int, seed: int | None, owner: LightningDataModule, what: str) -> None:
        super().__init__(range(units), 1, 0, shuffle=False)  # type: ignore[arg-type]
        self._units = units
        self._steps = steps
        self._seed = seed
        self._owner = owner
        self._what = what
        self._is_told = False
        self.order_seed = 0

    def __len__(self) -> int:
        return self._steps

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch
        self._is_told = True

    def __iter__(self) -> Iterator[Tensor]:
        shard, shards = _shard(self._owner)
        if (size := self._units // self._steps) < shards:
            raise InputError(f"A batch of {size} {self._what} cannot be shared among {shards} processes.")
        order = torch.arange(self._units)
        if self._seed is not None:
            trainer = self._owner.trainer  # A resumed run opens its loader before samplers learn the epoch.
            self.order_seed = self._seed * _SEED_STRIDE + (self.epoch if trainer is None else trainer.current_epoch)
            if not self._is_told:
                self.epoch += 1
            if self._steps > 1:
                order = torch.randperm(self._units, generator=torch.Generator().manual_seed(self.order_seed))
        yield from (units[shard::shards] for units in order.tensor_split(self._steps))


class _Markets(Dataset[MarketBatch]):
    def __init__(self, whole: MarketBatch, owner: LightningDataModule) -> None:
        self.whole = whole
        self._owner = owner

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: int) -> MarketBatch:
        if _shard(self._owner)[1] > 1:
            raise InputError("The GMM objective is not a sum over markets, so it cannot be shared among processes.")
        return self.whole


class _Batches(Dataset[ChoiceBatch]):
    """Its ``units`` are people or, with a ``block_size``, blocks of their choices."""

    def __init__(self, whole: ChoiceBatch, block_size: int | None) -> None:
        self.whole = whole
        self.seed: Callable[[], int] = int
        self._blocks = None if block_size is None else lru_cache(1)(partial(Blocks.drawn, whole, block_size))
        self.units = whole.n_people if self._blocks is None else len(self._blocks(0))

    def __getitem__(self, units: Tensor) -> ChoiceBatch:
        whole = self.whole
        if self._blocks is None and len(units) == self.units:
            return whole.replace()
        share = len(units) / self.units
        counts = None if whole.counts is None else replace(whole.counts, table=whole.counts.table * share)
        part = whole.people(units) if self._blocks is None else self._blocks(self.seed()).take(whole, units)
        return part.replace(counts=counts)
