"""Short runs with some people held out. They choose among settings, and check that tuning helps at all."""

from dataclasses import dataclass, replace

import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import caution
from torchproxy.training.blocks import history_lengths
from torchproxy.training.callbacks import Losses
from torchproxy.training.compat import climb
from torchproxy.training.held_out import gain_noise, split
from torchproxy.training.plan import Plan, Run, Sample, Setting
from torchproxy.training.run import Snapshot
from torchproxy.training.settings import PENALTIES
from torchproxy.training.variances import UNTUNED, Penalties

_BLOCK_SIZES = (4, 2)
_BLOCK_MARGIN = 2.0
"""In standard errors. A short trial flatters short blocks, which learn faster."""


@dataclass(frozen=True)
class Choice:
    """What the held-out people called for, and the gains there over the starting proxies and over a plain logit."""

    setting: Setting
    epochs: int
    encoder_epochs: int
    gain: float | None = None
    logit_gain: float | None = None


@dataclass(frozen=True, eq=False)
class _Trial:
    """``run`` is kept only for the encoder to go on from, since it is as large as the catalogue."""

    losses: Losses
    by_person: torch.Tensor | None
    run: Run | None


class Trials:
    """``records`` has the setting, fold, first epoch and losses of each run."""

    def __init__(self, plan: Plan, data: ChoiceData, folds: int, encoder_weights: Snapshot) -> None:
        self.plan = plan
        parts = split(data, folds, plan.tuning.seed, keep_choosers=not plan.effect_penalty)
        self.folds = [Sample(plan, kept, held_out, fold) for fold, (kept, held_out) in enumerate(parts)]
        self.records: list[tuple[Setting, int, int, Losses]] = []
        self._encoder_weights = encoder_weights
        self._runs: dict[Setting, list[_Trial]] = {}

    def choose(self, first: Penalties, given: dict[str, tuple[float, ...]]) -> Choice:
        plan = self.plan
        setting = Setting(self._best_penalties(first, given))
        if plan.learns and not any(fold.keeps_histories for fold in self.folds):
            setting = self._best_blocks(setting)
        epochs = int(self._losses(setting)["held_out"].idxmin())
        best = self._losses(setting).loc[epochs]
        baseline = replace(setting, penalties=UNTUNED)
        untuned = self._losses(baseline).iloc[-1]
        for each, runs in self._runs.items():
            for fold, run in enumerate(runs if each != baseline else []):
                self.records.append((each, fold, 0, [self._runs[baseline][fold].losses[-1], *run.losses]))
        encoder_epochs = 0
        if plan.network.depth != "head":
            encoder_epochs, best = self._best_encoder_epochs(setting, epochs, best)
        gain = float(untuned["held_out"] - best["held_out"])
        logit = sum(fold.logit_loss() for fold in self.folds)
        trained = float(untuned["training"] - best["training"])
        noise = self._noise(baseline, setting) if plan.learns else gain_noise(trained, len(self.folds))
        if gain <= plan.tuning.min_gain * noise:
            return Choice(setting, 0, 0, gain, logit - float(untuned["held_out"]))
        epochs = epochs if plan.stops_early else plan.epochs(final=True)
        return Choice(setting, epochs, encoder_epochs, gain, logit - float(best["held_out"]))

    def _best_penalties(self, best: Penalties, given: dict[str, tuple[float, ...]]) -> Penalties:
        """One at a time."""
        for name in PENALTIES:
            if name in given:
                tried = (replace(best, **{name: value}) for value in given[name])
                best = min(tried, key=lambda each: self._loss(Setting(each)))
            elif not self.plan.learns:
                best = climb(best, name, lambda one, other: self._is_clearly_better(Setting(one), Setting(other)))
        return best

    def _best_blocks(self, best: Setting) -> Setting:
        """From whole histories down to pairs, for as long as shorter blocks do clearly better."""
        longest = int(history_lengths(self.folds[0].batch).max())
        for size in (size for size in _BLOCK_SIZES if size < longest):
            shorter = replace(best, block_size=size)
            if not self._is_clearly_better(shorter, best, _BLOCK_MARGIN):
                break
            best = shorter
        return best

    def _is_clearly_better(self, setting: Setting, than: Setting, margin: float = 1.0) -> bool:
        return self._loss(than) - self._loss(setting) > margin * self._noise(setting, than)

    def _noise(self, first: Setting, second: Setting) -> float:
        """The standard error of the difference between two held-out losses."""
        trained = self._losses(first)["training"].iloc[-1] - self._losses(second)["training"].iloc[-1]
        if not self.plan.learns:
            return gain_noise(abs(trained), len(self.folds))
        one, other = (
            torch.cat([run.by_person for run in self._runs[each] if run.by_person is not None])
            for each in (first, second)
        )
        return float((one - other - (one - other).mean()).norm())

    def _loss(self, setting: Setting) -> float:
        return float(self._losses(setting)["held_out"].min())

    def _losses(self, setting: Setting) -> pd.DataFrame:
        """The losses summed over folds, at each epoch where training may stop. Each trial is run once."""
        tunes = setting.penalties != UNTUNED
        if setting not in self._runs:
            epochs = self.plan.epochs(final=False, tunes=tunes)
            label = str(setting) if tunes else "untuned"
            runs = (fold.head(setting, epochs, f"{self._name(fold)}, {label}") for fold in self.folds)
            deep = self.plan.network.depth != "head"
            self._runs[setting] = [_Trial(run.losses, run.by_person, run if deep else None) for run in runs]
        totals = _totals(self._runs[setting])
        return totals if self.plan.stops_early and tunes else totals.tail(1)

    def _best_encoder_epochs(self, setting: Setting, epochs: int, before: pd.Series) -> tuple[int, pd.Series]:
        """The best length with the encoder too, which may be zero, and the losses there."""
        runs = []
        for fold, trial in zip(self.folds, self._runs[setting], strict=True):
            start = trial.run
            if start is None or epochs < len(trial.losses):
                start = fold.head(setting, epochs, f"{self._name(fold)}, shortened")
            self._encoder_weights.restore()
            runs.append(fold.encoder(start, setting, self.plan.encoder_epochs, self._name(fold)))
            self.records.append((setting, fold.fold, len(trial.losses) + 1, runs[-1].losses))
        totals = _totals(runs)
        length = int(totals["held_out"].idxmin())
        if totals.loc[length, "held_out"] >= before["held_out"]:
            return 0, before
        if length == self.plan.encoder_epochs:
            caution(f"The held-out fit was still improving after {length} epochs. A larger max_epochs may do better.")
        return length, totals.loc[length]

    def _name(self, fold: Sample) -> str:
        return f"fold {fold.fold + 1} of {len(self.folds)}"


def _totals(runs: list[Run] | list[_Trial]) -> pd.DataFrame:
    """The losses summed over runs, by epoch from one. A run that stopped keeps its last values."""
    epochs = range(1, max(len(run.losses) for run in runs) + 1)
    frames = (pd.DataFrame(run.losses, epochs[: len(run.losses)], ["training", "held_out"]) for run in runs)
    return sum(frame.reindex(epochs).ffill() for frame in frames)
