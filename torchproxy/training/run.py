"""One Lightning run, quiet and resumable."""

import json
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningDataModule, Trainer
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar

from torchproxy.errors import InputError, listing
from torchproxy.training.callbacks import EpochBar, History
from torchproxy.training.module import ChoiceModule

_MARKER = "job.json"


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide the banners, and the advice on workers and dropout that does not apply here."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*(LeafSpec|exists and is not empty).*")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def train(
    module: ChoiceModule,
    data: LightningDataModule,
    epochs: int,
    callbacks: list[Callback],
    description: str,
    options: Mapping[str, Any],
    folder: Path | None,
) -> None:
    """Train in place. With a ``folder``, save after each epoch, and go on from what is there."""
    options = {"accelerator": "cuda" if torch.cuda.is_available() else "cpu", "devices": 1, "logger": False, **options}
    extra = options.pop("callbacks", None) or []
    callbacks = [*(extra if isinstance(extra, list | tuple) else [extra]), *callbacks]
    if options.get("enable_progress_bar", True) and not any(isinstance(each, ProgressBar) for each in callbacks):
        callbacks.append(EpochBar(description))
    saved = None if folder is None else folder / "last.ckpt"
    if folder is not None:
        callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True))
    resume = saved if saved is not None and saved.is_file() else None
    history = next(each for each in callbacks if isinstance(each, History))
    if resume is not None:
        checkpoint = torch.load(resume, "cpu", weights_only=True)
        history.load_state_dict(checkpoint["callbacks"][history.state_key])
        if history.exhausted:
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"])
            return
    defaults = {"enable_model_summary": False, "num_sanity_val_steps": 0, "log_every_n_steps": 1}
    defaults["enable_checkpointing"] = any(isinstance(each, ModelCheckpoint) for each in callbacks)
    with _quiet_lightning():
        trainer = Trainer(**{**defaults, **options}, max_epochs=epochs, callbacks=callbacks)
        trainer.fit(module, datamodule=data, ckpt_path=resume, weights_only=True)


class Snapshot:
    """A module's trained weights as they are now, to start each run from."""

    def __init__(self, module: torch.nn.Module) -> None:
        self._values = {value: value.detach().clone() for value in module.parameters() if value.requires_grad}

    @torch.no_grad()
    def restore(self) -> None:
        for parameter, value in self._values.items():
            parameter.copy_(value)


def run_folder(folder: Path | None, name: str) -> Path | None:
    return None if folder is None else folder / name.replace(",", "").replace(" ", "-")


def claimed_penalty(folder: Path | None) -> float | None:
    """The one penalty of the job whose checkpoints are in the folder, which then need not be chosen again."""
    marked = folder is not None and (folder / _MARKER).is_file()
    penalty = json.loads((folder / _MARKER).read_text()).get("penalty") if marked and folder else None
    return penalty if isinstance(penalty, float) else None


def claimed_method(folder: Path | None) -> str | None:
    """The method of the job whose checkpoints are in the folder, if there is one. Format 1 had only the exact one."""
    if folder is None or not (folder / _MARKER).is_file():
        return None
    return json.loads((folder / _MARKER).read_text()).get("method", "exact")


def claim(folder: Path, description: dict[str, Any]) -> None:
    """Mark a checkpoint folder as this job's, or refuse if it is another's."""
    marker, text = folder / _MARKER, json.dumps(description, indent=2, default=str)
    if marker.is_file():
        before = json.loads(marker.read_text())
        changed = [name for name, value in json.loads(text).items() if before.get(name, value) != value]
        if changed:
            raise InputError(
                f"The checkpoints in {folder} are from a run that differs in {listing(changed)}. Use a new folder."
            )
    else:
        folder.mkdir(parents=True, exist_ok=True)
        draft = marker.with_suffix(f".{os.getpid()}")
        draft.write_text(text)
        draft.replace(marker)
