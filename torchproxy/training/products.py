"""Train the encoder with Lightning, on batches of products."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchproxy.errors import NumericalError
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import EncoderTraining
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.training.callbacks import History
from torchproxy.training.datamodule import UnitSampler
from torchproxy.training.module import NetworkModule
from torchproxy.training.run import Runner, stopped_short
from torchproxy.training.settings import Tuning
from torchproxy.training.targets import Targets

RATES = {"top": 5e-4, "lora": 2e-3, "full": 1e-4}

_STEPS = 640
_EPOCH_LIMITS = (2, 40)
_WARM_UP = 0.03
_SEEDS_APART = 1_000_003


def train_encoder(fit: Fit, student: ProxyNetwork, tuning: Tuning, runner: Runner) -> Fit:
    """``fit`` was tuned with the encoder frozen. ``student`` has a copy of that encoder, with the weights to train."""
    assert fit.tuning is not None
    targets = Targets(fit, tuning.folds != 0, tuning.seed)
    if not fit.tuning.epochs:  # The proxies are the encoder's own components.
        return targets.fit_with(None, EncoderTraining(0))
    student.head = targets.network.head
    data = ProductBatches(targets, tuning.product_batch_size, tuning.seed)
    least, most = _EPOCH_LIMITS
    epochs = tuning.max_epochs or min(max(round(_STEPS / data.steps), least), most)
    module = ProductModule(student, targets, tuning.encoder_learning_rate or RATES[tuning.depth], tuning.seed)
    history = History(None if data.held_out is None else "val_loss", tuning.patience)
    with torch.random.fork_rng(devices=[]):
        losses = runner.train(module, data, epochs, history, "the encoder", -1)
    module.keep_best()
    if data.held_out is None:
        stopped_short(losses, epochs, chosen=False)
        return targets.fit_with(student.freeze(), targets.record(len(losses), []))
    record = targets.record(0, [error for _, error in losses])
    best = int(np.argmin(record.held_out_errors))
    return targets.fit_with(student.freeze() if best else None, replace(record, epochs=best))


class ProductBatches(LightningDataModule):
    """Each step gets the positions of ``size`` products in all, however many processes share them."""

    def __init__(self, targets: Targets, size: int, seed: int) -> None:
        super().__init__()
        self.training = targets.training
        self.held_out = targets.held_out if len(targets.held_out) else None
        self.steps = math.ceil(len(self.training) / size)
        self._size = size
        self._seed = seed
        if self.held_out is None:
            self.val_dataloader = None  # type: ignore[assignment]

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.training, self._seed)

    def val_dataloader(self) -> DataLoader[Any]:
        assert self.held_out is not None
        return self._loader(self.held_out, None)

    def _loader(self, rows: Any, seed: int | None) -> DataLoader[Any]:
        sampler = UnitSampler(len(rows), math.ceil(len(rows) / self._size), seed, self, "products")
        return DataLoader(rows, batch_size=None, sampler=sampler, generator=torch.Generator())


class ProductModule(NetworkModule):
    """It logs the mean error as ``train_loss`` and ``val_loss``, and ends at the weights of the best epoch."""

    network: ProxyNetwork

    def __init__(self, network: ProxyNetwork, targets: Targets, learning_rate: float, seed: int) -> None:
        super().__init__(network)
        self.model = targets.fit.model  # For callbacks to read.
        self._targets = targets
        self._learning_rate = learning_rate
        self._seed = seed
        self._best: tuple[float, dict[str, Tensor]] = (math.inf, {})

    def on_train_batch_start(self, batch: Tensor, batch_index: int) -> None:
        """Dropout is on, with masks that a resumed run draws again. Batch statistics stay as they were."""
        step = self.current_epoch * int(self.trainer.num_training_batches) + batch_index
        torch.manual_seed((self._seed * _SEEDS_APART + step) * self.trainer.world_size + self.global_rank)
        assert self.network.encoder is not None
        for part in self.network.encoder.modules():
            part.training = not hasattr(part, "running_mean")

    def training_step(self, rows: Tensor, batch_index: int) -> Tensor:
        total = self._targets.errors(self.network.some(rows), rows).sum()
        if not total.isfinite():
            raise NumericalError("The encoder's loss is not finite. Try a smaller encoder_learning_rate.")
        count = len(self._targets.training)
        self._log_sum("train_loss", total / count)
        return total * self.trainer.num_training_batches * self.trainer.world_size / count

    def validation_step(self, rows: Tensor, batch_index: int) -> None:
        total = self._targets.errors(self.network.eval().some(rows), rows).sum()
        self._log_sum("val_loss", total / len(self._targets.held_out))

    def on_validation_epoch_end(self) -> None:
        ends_epoch = not self.trainer.sanity_checking and self.trainer.is_last_batch
        if ends_epoch and (error := float(self.trainer.callback_metrics["val_loss"])) < self._best[0]:
            self._best = error, {name: weight.detach().cpu().clone() for name, weight in self._trained().items()}

    def on_fit_end(self) -> None:
        self.keep_best()

    @torch.no_grad()
    def keep_best(self) -> None:
        self.network.eval()
        for name, value in self._best[1].items():
            self.get_parameter(name).copy_(value)

    def configure_optimizers(self) -> Any:
        steps = int(self.trainer.estimated_stepping_batches)
        optimizer = torch.optim.AdamW(self._trained().values(), self._learning_rate)
        rising = max(_WARM_UP * steps, 1)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda at: min((at + 1) / rising, 1) * (1 - at / steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"] = self._best

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._best = checkpoint["best"]

    def _trained(self) -> dict[str, nn.Parameter]:
        return {name: weight for name, weight in self.named_parameters() if weight.requires_grad}
