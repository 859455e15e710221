"""The Lightning runs of a job: quiet, resumable, and each with a true record."""

import copy
import json
import math
import numbers
import os
import signal
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchproxy.errors import InputError, caution, listing
from torchproxy.folders import require_writable
from torchproxy.training.callbacks import EpochBar, History, LM1Monitor, Losses, RunLabel
from torchproxy.training.checkpoint_files import is_intact
from torchproxy.training.claims import MARKER
from torchproxy.training.module import NetworkModule
from torchproxy.training.options import TrainerOptions, contained

EVERYONE = "everyone"
"""The name of the run that gives the result."""

_TERMINATED = 128 + signal.SIGTERM
"""The status that a shell gives a process that SIGTERM ended."""


class Runner:
    """Trains in place. With a ``folder``, it saves after each epoch, and goes on from what is there.

    A run whose checkpoint is damaged starts again, and ends where it would have.
    """

    def __init__(self, options: TrainerOptions, folder: Path | None) -> None:
        if folder is not None:
            require_writable(folder / MARKER)
        self.options = options
        self.folder = folder
        self._fresh = [_state(each) for each in options.callbacks]
        self._outlines = {id(each): _outline(each) for each in options.callbacks}
        self._runs = self._steps = 0
        self._has_held_out = False
        self._carrying: set[str] = set()
        self.description: dict[str, Any] = {}  # What tells this job from another, beside what its solver knows.

    def train(
        self,
        module: NetworkModule,
        data: Any,
        epochs: int,
        history: History,
        name: str,
        fold: int,
        monitors: Sequence[Callback] = (),
    ) -> Losses:
        """``data`` is a data module that says what is ``held_out``. ``fold`` is -1 for a run on everyone."""
        steps = len(data.train_dataloader())
        validates = data.held_out is not None
        self.options.check_batches(steps, len(data.val_dataloader()) if validates else None)
        subfolder = name.replace(",", "").replace(" ", "-")
        callbacks = [*self._users_callbacks(validates, subfolder), *monitors, history]
        callbacks.append(RunLabel(self._runs, fold, self._steps))
        if self.options.shows_progress and not any(isinstance(each, ProgressBar) for each in callbacks):
            callbacks.append(EpochBar(f"Tuning on {name}"))
        resume = None
        if self.folder is not None:
            callbacks.append(_LastEpoch(self.folder / subfolder))
            resume = saved if is_intact(saved := self.folder / subfolder / "last.ckpt") else None
        if resume is None or not _finished(resume, module, history):
            with contained(), tempfile.TemporaryDirectory() as folder:
                messenger = _Messenger(history, Path(folder) / "history.json")
                trainer = self.options.trainer(epochs, [*callbacks, messenger])
                _fit(trainer, module, data, resume)
                messenger.collect()
        if not history.rows:
            raise InputError(f"The trainer's max_steps, max_time or a callback stopped {name} within its first epoch.")
        self._runs += 1
        self._steps += steps * (len(history.rows) + 1)
        return history.rows

    def _users_callbacks(self, validates: bool, subfolder: str) -> list[Callback]:
        """As they were given. Those that watch the held-out people sit out a run that has none."""
        self._has_held_out |= validates
        active = []
        for callback, fresh in zip(self.options.callbacks, self._fresh, strict=True):
            if not validates and _needs_held_out(callback):
                if not self._has_held_out:  # Runs with held-out people come first.
                    raise InputError(f"The callback {type(callback).__name__} needs held-out people, and folds is 0.")
                continue
            _restore(callback, fresh)
            self._warn_if_carrying(callback, self._outlines[id(callback)])
            if isinstance(callback, ModelCheckpoint) and callback.dirpath is not None and subfolder != EVERYONE:
                callback.dirpath = f"{callback.dirpath}/{subfolder}"  # It may be a URL.
            active.append(callback)
        return active

    def _warn_if_carrying(self, callback: Callback, before: dict[str, Any]) -> None:
        name = type(callback).__name__
        says_nothing = type(callback).state_dict is Callback.state_dict and not _is_lightnings(callback)
        changed = [key for key, value in _outline(callback).items() if key not in before or before[key] != value]
        if says_nothing and changed and not isinstance(callback, ProgressBar) and name not in self._carrying:
            self._carrying.add(name)
            caution(
                f"The callback {name} carries {listing(changed)} from one run of tuning into the next. Give it a "
                "state_dict and load_state_dict: each run starts from what those keep, which may be nothing."
            )


def _fit(trainer: Trainer, module: NetworkModule, data: Any, resume: Path | None) -> None:
    """A signal ends the process as it does outside Lightning, which would exit with 1 on Ctrl-C and 0 on SIGTERM."""
    try:
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        if not isinstance(stop, SIGTERMException):
            raise
        raise SystemExit(_TERMINATED) from None
    if trainer.received_sigterm:  # After the last step, Lightning no longer looks.
        raise SystemExit(_TERMINATED)


def stopped_short(losses: Losses, planned: int, chosen: bool) -> bool:
    """Whether the last run was not the planned one. ``chosen`` says that held-out people chose its length."""
    partial = math.isnan(losses[-1][0])
    if partial or (chosen and len(losses) < planned):
        where = f"{'within' if partial else 'after'} epoch {len(losses)} of {planned}"
        unmeasured = " The held-out gain at that length is not known." if chosen else ""
        caution(f"The trainer's max_steps, max_time or a callback stopped the last run {where}.{unmeasured}")
    return partial or len(losses) < planned


def _needs_held_out(callback: Callback) -> bool:
    if isinstance(callback, LM1Monitor):
        return callback.held_out
    return getattr(callback, "monitor", None) in ("val_loss", "val_lm1")


def _is_lightnings(callback: Callback) -> bool:
    """Those keep more than their ``state_dict`` says. What else another callback keeps, it may collect over runs."""
    return type(callback).__module__.startswith("lightning.")


def _outline(callback: Callback) -> dict[str, Any]:
    """Enough of its attributes to tell that they changed. Lists and dicts only collect, so they do not count."""
    plain = {name: value.tolist() if torch.is_tensor(value) else value for name, value in vars(callback).items()}
    return {name: repr(value) for name, value in plain.items() if isinstance(value, numbers.Number | str | None)}


def _state(callback: Callback) -> dict[str, Any]:
    return _copied(vars(callback)) if _is_lightnings(callback) else copy.deepcopy(callback.state_dict())


def _restore(callback: Callback, state: dict[str, Any]) -> None:
    if _is_lightnings(callback):
        vars(callback).update(_copied(state))
    elif state:
        if isinstance(callback, ModelCheckpoint):
            callback.dirpath = state["dirpath"]
            callback._last_global_step_saved = 0
        callback.load_state_dict(copy.deepcopy(state))


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    return {
        name: copy.copy(value) if isinstance(value, dict | list | set) else value for name, value in attributes.items()
    }


def _finished(saved: Path, module: NetworkModule, history: History) -> bool:
    """If the saved run had stopped improving, load its weights."""
    checkpoint = torch.load(saved, "cpu", weights_only=True)
    history.load_state_dict(checkpoint["callbacks"][history.state_key])
    if history.exhausted:
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
    return history.exhausted


class _LastEpoch(ModelCheckpoint):
    """A class of its own gives it another key in a checkpoint than the user's ``ModelCheckpoint``."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)


class _Messenger(Callback):
    """From a notebook, Lightning trains in new processes and brings back only the weights. This brings the history."""

    def __init__(self, history: History, file: Path) -> None:
        self._history = history
        self._file = file
        self._parent = os.getpid()

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if os.getpid() != self._parent and getattr(trainer.strategy, "_start_method", None) == "fork":
            torch.set_num_threads(1)  # OpenMP's threads do not survive a fork, and waiting for them would hang.

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        if os.getpid() != self._parent and trainer.local_rank == 0:
            self._file.write_text(json.dumps(self._history.state_dict()))

    def collect(self) -> None:
        if self._file.is_file():
            self._history.load_state_dict(json.loads(self._file.read_text()))


class Snapshot:
    """A module's trained weights as they are now, to start each run from."""

    def __init__(self, module: torch.nn.Module) -> None:
        self._module = module  # By name, since a move to another device may replace a weight's object.
        self._values = {
            name: parameter.detach().clone() for name, parameter in module.named_parameters() if parameter.requires_grad
        }

    @torch.no_grad()
    def restore(self) -> None:
        for name, value in self._values.items():
            self._module.get_parameter(name).copy_(value)
