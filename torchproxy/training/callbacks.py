"""Lightning callbacks: the diagnostics during training, the record of losses, and a compact progress bar."""

import math
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.choices.checks import all_chosen
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.result import Fit
from torchproxy.inference.lm1 import lm1
from torchproxy.progress import bar_options
from torchproxy.training.module import ChoiceModule

Losses = list[tuple[float, float]]
"""Each epoch's training loss and held-out criterion."""


class Monitor(Callback):
    """Logs what a subclass measures of the present fit, every few epochs."""

    def __init__(self, every: int) -> None:
        require_count("every", every)
        self.every = every

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not isinstance(module, ChoiceModule):  # Training the encoder on products changes no estimate.
            return
        if (trainer.current_epoch + 1) % self.every == 0 or trainer.max_epochs == 1:  # Newton's method has one.
            data = self.data(trainer.datamodule)  # type: ignore[attr-defined]
            unchosen = isinstance(data, ChoiceData) and not all_chosen(module.model, data.batch(module.model))
            fit = fit_at(module.model, data, module.network.to_frame(), effect_penalty=float(unchosen))
            module.log_dict(
                {name: torch.tensor(value, dtype=torch.float64) for name, value in self.measure(fit).items()},
                sync_dist=True,
            )

    def data(self, datamodule: Any) -> ChoiceData | MarketData:
        return datamodule.data

    def measure(self, fit: Fit) -> dict[str, float]:
        raise NotImplementedError


class LM1Monitor(Monitor):
    """Logs ``lm1`` on the training people every few epochs or, with ``held_out``, ``val_lm1`` on the others.

    Args:
        every: The number of epochs between two logs.
        held_out: Whether to take the held-out people.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> from lightning.pytorch.loggers import CSVLogger
        >>> import pandas as pd
        >>> trainer = {"callbacks": [tp.LM1Monitor()], "logger": CSVLogger("logs", "run", 0)}
        >>> fit = tp.finetune(model, shop.data, None, shop.attributes, trainer=trainer)
        >>> "lm1" in pd.read_csv("logs/run/version_0/metrics.csv")
        True
    """

    def __init__(self, every: int = 1, held_out: bool = False) -> None:
        super().__init__(every)
        self.held_out = held_out

    def data(self, datamodule: Any) -> ChoiceData | MarketData:
        if self.held_out and datamodule.held_out is None:
            raise InputError("LM1Monitor(held_out=True) needs a data module with held-out people.")
        return datamodule.held_out if self.held_out else datamodule.data

    def measure(self, fit: Fit) -> dict[str, float]:
        return {"val_lm1" if self.held_out else "lm1": lm1(fit).statistic}


class History(Callback):
    """Each epoch's training loss and held-out criterion. It stops when the criterion has stopped improving.

    Both are part of a checkpoint, so a resumed run has its whole history, and a finished one stays finished.
    An epoch that was cut short has no losses. With held-out people it gets no row either, so it cannot be chosen.
    """

    def __init__(self, monitor: str | None, patience: int) -> None:
        self.monitor = monitor
        self.patience = patience
        self.rows: Losses = []
        self._batches = 0

    @property
    def exhausted(self) -> bool:
        if self.monitor is None or not self.rows:
            return False
        best = min(range(len(self.rows)), key=lambda epoch: self.rows[epoch][1])
        return len(self.rows) - 1 - best >= self.patience

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        self._batches = index + 1

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        metrics = trainer.callback_metrics
        whole = self._batches == trainer.num_training_batches
        self._batches = 0
        if whole:
            self.rows.append((float(metrics["train_loss"]), float(metrics[self.monitor]) if self.monitor else math.nan))
        elif self.monitor is None:
            self.rows.append((math.nan, math.nan))
        trainer.should_stop = trainer.strategy.reduce_boolean_decision(trainer.should_stop or self.exhausted, all=False)

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows = [tuple(row) for row in state_dict["rows"]]


class RunLabel(Callback):
    """Logs ``run`` and ``fold`` beside each epoch's metrics, at steps that go on from the run before."""

    def __init__(self, run: int, fold: int, first_step: int) -> None:
        self._label = {"run": float(run), "fold": float(fold)}
        self._first_step = first_step

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.loggers:
            module.log_dict(self._label | {"step": float(self._first_step + trainer.global_step - 1)})

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_end(trainer, module)


class EpochBar(ProgressBar):
    """One bar for a whole run, since an epoch is often a single step."""

    def __init__(self, description: str) -> None:
        super().__init__()
        self.description = description
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar = tqdm(
            desc=self.description,
            total=trainer.max_epochs,
            initial=trainer.current_epoch,
            unit="epoch",
            mininterval=1,
            **bar_options(self._enabled),
        )

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.set_postfix(
            {name: f"{value:.1f}" for name, value in trainer.progress_bar_metrics.items()}, refresh=False
        )
        self._bar.update()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()
