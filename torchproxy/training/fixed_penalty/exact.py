"""The exact method: choose how long to train on held-out data, train on all of it, then fit at the tuned proxies."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.linalg import orth
from torch import Tensor

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import caution, held_warnings
from torchproxy.estimation.fit import estimate, fit_at
from torchproxy.estimation.optimize.starts import is_cheap
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY, Tuned
from torchproxy.inference.lm1 import lm1
from torchproxy.models.base import DemandModel
from torchproxy.proxies.head import RANK_TOLERANCE
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.threads import quiet_numpy
from torchproxy.training.callbacks import History, LM1Monitor, Losses
from torchproxy.training.claims import claim, signature
from torchproxy.training.datamodule import ChoiceDataModule
from torchproxy.training.held_out import gain_noise, split
from torchproxy.training.module import ChoiceModule
from torchproxy.training.newton import FreeLoadings, with_room
from torchproxy.training.run import EVERYONE, Runner, Snapshot, stopped_short
from torchproxy.training.settings import Tuning

_TRAINING_LEVEL = 1
_USUAL_STARTS = 8


class ExactJob:
    def __init__(self, frozen: Fit, network: ProxyNetwork, tuning: Tuning, runner: Runner) -> None:
        self.frozen = frozen
        self.network = network
        self.tuning = tuning
        self.runner = runner
        self.start = Snapshot(network)
        assert tuning.max_epochs is not None and tuning.batch_size is not None
        self.max_epochs = tuning.max_epochs
        self.batch_size = tuning.batch_size
        self.over_logit: float | None = None
        self.starts: tuple[float, ...] = ()
        if runner.folder is not None:
            claim(runner.folder, asdict(tuning) | fingerprint(frozen, network) | runner.description)

    @quiet_numpy()
    def run(self) -> Fit:
        tuning = self.tuning
        frozen = self.frozen
        rows = list(self._held_out_runs())
        penalty, epochs, gain = (
            _best(pd.DataFrame(rows, columns=HISTORY), tuning)
            if rows
            else (tuning.penalties[0], self.max_epochs if tuning.optimizer == "adam" else 1, None)
        )
        if rows and epochs == self.max_epochs and tuning.optimizer == "adam":
            caution(f"The held-out fit was still improving after {epochs} epochs. A larger max_epochs may do better.")
        self.start.restore()
        final = frozen
        if epochs:
            model, losses = self._train(frozen, None, penalty, epochs, EVERYONE, -1)
            if stopped_short(losses, epochs, chosen=gain is not None):
                epochs = len(losses)
                gain = None
            rows += [(penalty, -1, epoch + 1, *row) for epoch, row in enumerate(losses)]
            proxies = self.network.freeze().to_frame()
            final = exact_fit(
                frozen.model, frozen.data, proxies, start=named_values(model.cpu(), frozen), gmm=frozen.gmm
            )
        history = pd.DataFrame(rows, columns=HISTORY)
        over_logit = None if gain is None or self.over_logit is None else self.over_logit + gain * (epochs > 0)
        tuned = Tuned(self.network.freeze(), history, frozen.proxies, epochs, penalty, gain, over_logit)
        return replace(final, tuning=tuned, starts=self.starts)

    def _held_out_runs(self) -> Iterator[tuple[float, int, int, float, float]]:
        """Rows of the history. Epoch 0 is the fit with the starting proxies."""
        tuning = self.tuning
        frozen = self.frozen
        count = self.tuning.n_folds
        for fold, (kept, held_out) in enumerate(split(frozen.data, count, tuning.seed)):
            start = exact_fit(frozen.model, kept, frozen.proxies, start=frozen.parameters)
            untuned = self._losses(start.model, self.network.start.cpu(), kept, held_out)
            if tuning.criterion == "loss":
                self.over_logit = (self.over_logit or 0.0) + logit_loss(frozen.model, kept, held_out) - untuned[1]
            for penalty in tuning.penalties:
                yield penalty, fold, 0, *untuned
                name = f"fold {fold + 1} of {count}" + (f", penalty {penalty:g}" if len(tuning.penalties) > 1 else "")
                _, losses = self._train(start, held_out, penalty, self.max_epochs, name, fold)
                yield from ((penalty, fold, epoch + 1, *row) for epoch, row in enumerate(losses))

    def _losses(
        self,
        model: DemandModel,
        proxies: Tensor,
        kept: ChoiceData | MarketData,
        held_out: ChoiceData | MarketData | None,
    ) -> tuple[float, float]:
        """The training loss and the held-out criterion."""
        model.level = _TRAINING_LEVEL
        loss = float(model.loss(kept.batch(model), proxies))
        if held_out is None:
            return loss, float("nan")
        if self.tuning.criterion == "lm1":
            return loss, lm1(fit_at(model, held_out, proxies)).statistic
        return loss, float(model.loss(held_out.batch(model), proxies))

    def _train(
        self, start: Fit, held_out: ChoiceData | MarketData | None, penalty: float, epochs: int, name: str, fold: int
    ) -> tuple[DemandModel, Losses]:
        tuning = self.tuning
        self.start.restore()
        if tuning.optimizer == "newton":
            problem = loadings_problem(start, self.network, self.max_epochs)
            with held_warnings() if held_out is not None else nullcontext():
                solved, self.starts = problem.best(penalty, number_of_starts(tuning, start), tuning.seed)
            model, proxies = problem.finish(solved)
            self.network.head.shift(self.network.frozen_embeddings, proxies - self.network.start)
            return model, [self._losses(model, proxies, start.data, held_out)]
        model = starting_model(start, self.network)
        monitor = None if held_out is None else f"val_{tuning.criterion}"
        history = History(monitor, tuning.patience)
        monitors = [LM1Monitor(held_out=True)] if monitor == "val_lm1" else []
        module = ChoiceModule(model, self.network, penalty, tuning.learning_rate, tuning.encoder_learning_rate)
        data = ChoiceDataModule(start.data, model, held_out, self.batch_size, tuning.seed)
        return model, self.runner.train(module, data, epochs, history, name, fold, monitors)


def fingerprint(frozen: Fit, network: ProxyNetwork) -> dict[str, Any]:
    """What tells a job's checkpoints from another's."""
    return {
        "data": repr(frozen.data),
        "starting fit": f"{frozen.objective:.6g}",
        "model": list(frozen.parameters.index),
        "starting proxies": signature(network.start),
        "embeddings": signature(network.frozen_embeddings),
    }


def starting_model(start: Fit, network: ProxyNetwork) -> DemandModel:
    model = start.model
    model.level = _TRAINING_LEVEL
    return with_room(model, network.start)


def loadings_problem(start: Fit, network: ProxyNetwork, steps: int) -> FreeLoadings:
    """Over the changes in the loadings that the network's linear head can make."""
    span = orth(network.head.features(network.frozen_embeddings).numpy(), RANK_TOLERANCE)
    return FreeLoadings(starting_model(start, network), start.data, start.proxies, torch.from_numpy(span), steps)


def number_of_starts(tuning: Tuning, start: Fit) -> int:
    return tuning.starts or (_USUAL_STARTS if is_cheap(start) else 1)


def exact_fit(model: DemandModel, data: ChoiceData | MarketData, proxies: pd.DataFrame | None, **options: Any) -> Fit:
    """By Newton's method, unless the model is a subclass that its derivatives do not cover."""
    return estimate(model, data, proxies, method="auto" if model.own_methods() else "exact", starts=1, **options)


@torch.no_grad()
def logit_loss(model: DemandModel, kept: ChoiceData | MarketData, held_out: ChoiceData | MarketData) -> float:
    logit = exact_fit(model.plain(), kept, None).model
    return float(logit.loss(held_out.batch(logit)))


def named_values(model: DemandModel, like: Fit) -> dict[str, float]:
    """What the module holds, by name."""
    proxies = like.proxies
    parameter_map = ParameterMap.of(model, like.data.batch(model), proxy_tensor(proxies), list(map(str, proxies)))
    return dict(zip(parameter_map.names, parameter_map.read(model, symmetric=False).tolist(), strict=True))


def _best(history: pd.DataFrame, tuning: Tuning) -> tuple[float, int, float]:
    """The penalty and length with the best held-out total, and its gain. A fold that stopped keeps its last value."""
    curves = history.pivot(index="epoch", columns=["penalty", "fold"]).ffill()
    held_out, training = (curves[name].T.groupby(level="penalty").sum().T for name in ("held_out_loss", "train_loss"))
    epoch, column = np.unravel_index(held_out.to_numpy().argmin(), held_out.shape)
    gain, trained = (float(totals.iloc[0, column] - totals.iloc[epoch, column]) for totals in (held_out, training))
    noise = gain_noise(trained, tuning.n_folds) * (2 if tuning.criterion == "lm1" else 1)
    return float(held_out.columns[column]), int(epoch) if gain > tuning.min_gain * noise else 0, gain
