"""The user's arguments for Lightning's ``Trainer``. One that would spoil the tuning or its record is refused."""

import copy
import inspect
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from torchproxy.devices import has_float64
from torchproxy.errors import InputError, suggestion
from torchproxy.training.module import require_precision

_DISPLAYS = ("enable_progress_bar", "enable_model_summary", "logger")
_DEFAULTS: dict[str, Any] = {
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
}
_CUBLAS_SETTING = "CUBLAS_WORKSPACE_CONFIG"

_REFUSED = {
    "fast_dev_run": "It would pass one batch off as a whole run. For a quick trial, use Tuning(folds=0, max_epochs=1).",
    "overfit_batches": "It would train and validate on a few batches alone. For a trial, use data.subset.",
    "barebones": "It turns off the logging of the losses, which tuning reads.",
}


def asks_for_more(options: Mapping[str, Any] | None) -> bool:
    """Whether any argument does more than keep Lightning quiet."""
    return any(name not in _DISPLAYS or value is not False for name, value in (options or {}).items())


class TrainerOptions:
    """Checked when it is made, which is before any training.

    Attributes:
        callbacks: The user's.
        is_watched: Whether any argument was given that does more than keep Lightning quiet.
        encoder_device: The device that was asked for, if it lacks float64. The trainer is then on the CPU.
    """

    def __init__(self, given: Mapping[str, Any] | None, checkpoints: bool) -> None:
        if not isinstance(given, Mapping | None):
            raise InputError(f"trainer takes a dict of the Trainer's arguments, not a {type(given).__name__}.")
        self._given = dict(given or {})
        self._check_names(checkpoints)
        callbacks = self._given.pop("callbacks", None) or []
        self.callbacks: list[Callback] = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
        self.encoder_device: torch.device | None = None
        self.is_watched = asks_for_more(given)
        if self.is_watched:
            with contained():
                self._check_trainer(self.trainer(1, self.callbacks))

    @property
    def shows_progress(self) -> bool:
        return bool(self._given.get("enable_progress_bar", True))

    def trainer(self, epochs: int, callbacks: list[Callback]) -> Trainer:
        options = dict(_DEFAULTS)
        options["enable_checkpointing"] = any(isinstance(each, ModelCheckpoint) for each in callbacks)
        if getattr(self._given.get("strategy"), "accelerator", None) is None:
            options |= {"accelerator": "cuda" if CUDAAccelerator.is_available() else "cpu", "devices": 1}
        options |= self._given
        if "strategy" in options:  # An instance belongs to the first trainer that gets it.
            options["strategy"] = copy.deepcopy(options["strategy"])
        try:
            return Trainer(**options, max_epochs=epochs, callbacks=list(callbacks))
        except (MisconfigurationException, ValueError, TypeError, ImportError) as error:
            raise InputError(f"Lightning refuses the trainer's arguments: {error}") from error

    def check_batches(self, training: int, held_out: int | None) -> None:
        """Losses are compared as totals over all the people, after each whole epoch."""
        counts = {"limit_train_batches": training} | ({} if held_out is None else {"limit_val_batches": held_out})
        for name, count in counts.items():
            if _batches(self._given.get(name), count) < count:
                raise self._refusal(
                    name, "A loss over some people cannot be compared with one over all. Use data.subset."
                )
        if held_out is None:
            return
        every_epoch = "The held-out loss is needed at the end of every epoch."
        if self._given.get("check_val_every_n_epoch", 1) != 1:
            raise self._refusal("check_val_every_n_epoch", every_epoch)
        interval = self._given.get("val_check_interval")
        if not isinstance(interval, int | float | None) or training % max(_batches(interval, training), 1):
            raise self._refusal("val_check_interval", every_epoch)

    def _check_names(self, checkpoints: bool) -> None:
        if "max_epochs" in self._given:
            raise InputError("Set max_epochs in tp.Tuning, not in trainer.")
        known = list(inspect.signature(Trainer.__init__).parameters)[1:]
        for name, value in self._given.items():
            if name not in known:
                raise InputError(f"Lightning's Trainer has no argument {name!r}. {suggestion(name, known)}")
            if name in _REFUSED and value:
                raise self._refusal(name, _REFUSED[name])
        if checkpoints and self._given.get("enable_checkpointing") is False:
            raise self._refusal("enable_checkpointing", "checkpoints= needs it.")
        if self._given.get("max_steps") == 0:
            raise self._refusal("max_steps", "Nothing would be trained. For the starting proxies, use tp.fit.")

    def _check_trainer(self, trainer: Trainer) -> None:
        require_precision(trainer)
        strategy = trainer.strategy
        if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(strategy, DeepSpeedStrategy):
            raise self._refusal("strategy", "It would shard or cast the float64 likelihood. Use a kind of 'ddp'.")
        if not has_float64(strategy.root_device):
            if trainer.world_size > 1:
                raise self._refusal("devices", "Only one device without float64 can be used.")
            self.encoder_device = strategy.root_device
            self._given |= {"accelerator": "cpu", "devices": 1, "strategy": "auto"}

    def _refusal(self, name: str, reason: str) -> InputError:
        return InputError(f"Tuning cannot use the trainer's {name}={self._given.get(name)!r}. {reason}")


def _batches(setting: float | None, count: int) -> int:
    """Lightning reads a float as a share, and an integer as a number."""
    return count if setting is None else int(count * setting) if isinstance(setting, float) else setting


@contextmanager
def contained() -> Iterator[None]:
    """Hide Lightning's banners and the advice that does not apply here, and undo what it sets for the whole process."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    benchmark = torch.backends.cudnn.benchmark
    strict = torch.are_deterministic_algorithms_enabled()
    lenient = torch.is_deterministic_algorithms_warn_only_enabled()
    had_setting = _CUBLAS_SETTING in os.environ
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings(
            "ignore", ".*(LeafSpec|exists and is not empty|callbacks used to create the checkpoint).*"
        )
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            torch.backends.cudnn.benchmark = benchmark
            torch.use_deterministic_algorithms(strict, warn_only=lenient)
            if not had_setting:
                os.environ.pop(_CUBLAS_SETTING, None)
