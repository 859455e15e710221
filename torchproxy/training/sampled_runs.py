"""The Lightning runs of the sampled method, on one sample of people."""

import copy
import math
from dataclasses import dataclass, field, replace

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.estimation.choices.autograd import AutogradLikelihood, start_from
from torchproxy.estimation.choices.coordinates import proxy_sizes, proxy_units
from torchproxy.estimation.choices.ridge import EffectRidge
from torchproxy.estimation.given import set_scale
from torchproxy.models.choices.model import MixedLogit
from torchproxy.proxies.loadings import Loadings
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.training.callbacks import History, Losses
from torchproxy.training.datamodule import ChoiceDataModule
from torchproxy.training.run import Runner
from torchproxy.training.sampled_module import Penalties, SampledModule, Steps
from torchproxy.training.settings import LARGE_BATCH, Tuning

_STEPS = 160
"""In a run. The loadings need about this many however large the data is, so large data takes few epochs."""

_EPOCHS = (3, 10)
_CHOICES_IN_A_RUN = 3_000_000
_FEWEST_IN_A_STEP = 16

_NODES = 256
_TASTES_FOR_NODES = 8
"""With more random tastes than this, a step takes twice the nodes."""

MANY_CHOICES = 250_000
"""With more, runs that only choose a setting take half the nodes. Batches that large average out their error."""

_HELD_OUT_WORK = 500_000_000
"""Validation takes up to four times a step's nodes, while those times its entries stay below this."""

_ENCODER_EPOCHS = 30
_BESIDE_ENCODER = 0.2
"""While the encoder trains, all else is near its optimum and takes this part of its learning rate."""


@dataclass(frozen=True, eq=False)
class Run:
    """What a run left: the model, its loadings, and each epoch's training and held-out loss."""

    model: MixedLogit
    loadings: Loadings
    losses: Losses
    encoder_losses: Losses = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs of a job share."""

    model: MixedLogit
    network: ProxyNetwork
    tuning: Tuning
    runner: Runner
    choices: int
    people: int

    @property
    def effect_penalty(self) -> float:
        return self.tuning.sampled_effect_penalty

    @property
    def whole_batches(self) -> bool:
        """A subclass's loss need not be a sum over people, so by default each step has them all."""
        return "loss" in self.model.own_methods()

    @property
    def steps_per_epoch(self) -> int:
        if self.tuning.batch_size is not None:
            return math.ceil(self.people / self.tuning.batch_size)
        epochs = min(max(round(_CHOICES_IN_A_RUN / self.choices), _EPOCHS[0]), _EPOCHS[1])
        return 1 if self.whole_batches else max(min(math.ceil(_STEPS / epochs), self.people // _FEWEST_IN_A_STEP), 1)

    @property
    def epochs(self) -> int:
        return self.tuning.max_epochs or max(math.ceil(_STEPS / self.steps_per_epoch), _EPOCHS[0])

    @property
    def encoder_epochs(self) -> int:
        return self.tuning.max_epochs or _ENCODER_EPOCHS


class Sample:
    """Some people to train on, perhaps others to validate on, and the plain logit that all runs start from."""

    def __init__(self, plan: Plan, kept: ChoiceData, held_out: ChoiceData | None, fold: int = -1) -> None:
        self.plan = plan
        self.kept = kept
        self.held_out = held_out
        self.fold = fold
        no_proxies = pd.DataFrame(index=pd.Index(plan.model.products))
        self.logit = AutogradLikelihood(plan.model.plain(), kept, no_proxies, plan.effect_penalty).solve_roughly()
        self._data = ChoiceDataModule(kept, plan.model, held_out, seed=plan.tuning.seed)
        batch = self._data.train_batch
        assert isinstance(batch, ChoiceBatch)
        self._batch = batch
        self._ridge = EffectRidge.of(plan.effect_penalty, plan.model, batch)

    @torch.no_grad()
    def logit_loss(self) -> float:
        assert self.held_out is not None
        return float(self.logit.loss(self.held_out.batch(self.logit)))

    def head(self, penalties: Penalties, epochs: int, name: str, unseen: Tensor | None = None) -> Run:
        """Train all but the encoder, from the logit and the starting proxies."""
        plan = self.plan
        batch = self._batch
        model = copy.deepcopy(plan.model).cpu()
        start = plan.network.start.cpu()
        start_from(model, self.logit, proxy_units(model, batch, start), batch.ranges)
        set_scale(model, start.new_ones(model.rank))
        sizes = proxy_sizes(start, batch.outside_option).to(plan.network.start)
        loadings = Loadings(plan.network, sizes, model.specification.covariance == "full", unseen)
        usual = math.ceil(batch.n_people / plan.steps_per_epoch)
        return self._train(Run(model, loadings, []), penalties, self._steps(unseen), epochs, usual, name)

    def encoder(self, run: Run, penalties: Penalties, epochs: int, name: str) -> Run:
        """Go on from ``run`` with the encoder too. A step costs a pass over the catalogue, so batches are large."""
        run.loadings.encode()
        steps = replace(
            self._steps(run.loadings.unseen),
            learning_rate=_BESIDE_ENCODER * self.plan.tuning.learning_rate,
            annealed=False,
        )
        usual = self._batch.n_people if self.plan.whole_batches else LARGE_BATCH
        return self._train(run, penalties, steps, epochs, usual, f"{name}, encoder")

    def _steps(self, unseen: Tensor | None) -> Steps:
        tuning = self.plan.tuning
        model = self.plan.model
        held_out = self._data.held_out_batch
        tastes = model.rank + len(model.specification.random)
        nodes = tuning.nodes or _NODES * (1 + (tastes > _TASTES_FOR_NODES))
        entries = len(held_out.shelves) if isinstance(held_out, ChoiceBatch) else 0
        times = next((times for times in (4, 2) if times * nodes * entries <= _HELD_OUT_WORK), 1)
        trial = held_out is not None or unseen is not None
        halved = trial and tuning.nodes is None and self.plan.choices > MANY_CHOICES
        return Steps(
            nodes // 2 if halved else nodes,
            times * nodes,
            tuning.learning_rate,
            tuning.encoder_learning_rate,
            True,
            tuning.seed,
        )

    def _train(self, run: Run, penalties: Penalties, steps: Steps, epochs: int, usual_batch: int, name: str) -> Run:
        plan = self.plan
        data = copy.copy(self._data)
        data.batch_size = plan.tuning.batch_size or usual_batch
        history = History(None if self.held_out is None else "val_loss", plan.tuning.patience)
        module = SampledModule(run.model, run.loadings, penalties, self._ridge, steps)
        return replace(run, losses=plan.runner.train(module, data, epochs, history, name, self.fold))
