"""How long the runs of gradient steps are, and how each starts on one sample of people."""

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
from torchproxy.estimation.choices.feedback import needs_whole_histories
from torchproxy.estimation.choices.ridge import EffectRidge
from torchproxy.estimation.given import set_scale
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.kernels.shared import work_per_node
from torchproxy.proxies.loadings import Loadings
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.training.blocks import in_pairs, pair_share
from torchproxy.training.callbacks import History, Losses
from torchproxy.training.datamodule import ChoiceDataModule
from torchproxy.training.effects import Effects
from torchproxy.training.elbo import ElboModule, Steps
from torchproxy.training.run import Runner
from torchproxy.training.settings import LARGE_BATCH, Tuning
from torchproxy.training.variances import Penalties

_UNTUNED_STEPS = 60
_TRIAL_STEPS = 100
_FINAL_STEPS = 300
_STEPS_IN_AN_EPOCH = {True: 6, False: 12}
_CHOICES_IN_A_STEP = 2**15
"""For the learned prior. A step has a twelfth of the choices, or a sixth where they share their sets and so cost less.
But it has at most this many, or two for each product if that is more."""

_SPARE_RANK = 8
"""Noisy steps can shut a real taste's column. Below this rank none is likely to be spare, so steps have a sixth."""

_GIVEN_STEPS = 160
_GIVEN_EPOCHS = (3, 10)
_CHOICES_IN_A_RUN = 3_000_000
"""For given penalties. The loadings need about as many steps however large the data is, so that takes few epochs."""

_FEWEST_IN_A_STEP = 16

_NODES = 256
_TASTES_FOR_NODES = {True: 16, False: 8}
"""With more random tastes than this, a step takes twice the nodes. A learned prior has two draws in each."""

_CHEAP_STEP = 40_000_000
"""Entries times nodes. Within it, the last run of a learned prior with many tastes doubles its nodes again."""

_MANY_CHOICES = 250_000
"""With more, trials take half the nodes, and with given penalties the last run lasts at most as long as a trial."""

_HELD_OUT_WORK = 500_000_000
"""Validation takes up to four times a step's nodes, while those times its entries stay below this."""

_HELD_OUT_ROWS = 100_000
_MOST_PAIRINGS = 8

_ENCODER_EPOCHS = 30
_BESIDE_ENCODER = 0.2
"""While the encoder trains, all else is near its optimum and takes this part of its learning rate."""


@dataclass(frozen=True)
class Setting:
    """What a trial tries. A ``block_size`` of None is a person's whole history."""

    penalties: Penalties
    block_size: int | None = None

    def __str__(self) -> str:
        return str(self.penalties) + ("" if self.block_size is None else f", blocks of {self.block_size}")


@dataclass(frozen=True, eq=False)
class Run:
    """What a run left: its parts, each epoch's training and held-out loss, and each held-out person's last loss."""

    model: MixedLogit
    loadings: Loadings
    effects: Effects | EffectRidge
    losses: Losses = field(default_factory=list)
    encoder_losses: Losses = field(default_factory=list)
    by_person: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    """What all runs of a job share. ``learns`` says whether any of the loadings' variances is learned."""

    model: MixedLogit
    network: ProxyNetwork
    tuning: Tuning
    runner: Runner
    choices: int
    people: int
    learns: bool
    shares_sets: bool

    @property
    def effect_penalty(self) -> float:
        return self.tuning.sampled_effect_penalty

    @property
    def stops_early(self) -> bool:
        """Whether held-out people choose the length. Otherwise the prior alone guards against overfitting."""
        return not self.learns and (self.tuning.max_epochs is not None or self.tuning.penalty is not None)

    @property
    def whole_batches(self) -> bool:
        """A subclass's loss need not be a sum over people, so by default each step has them all."""
        return "loss" in self.model.own_methods()

    @property
    def steps_per_epoch(self) -> int:
        if self.tuning.batch_size is not None:
            return math.ceil(self.people / self.tuning.batch_size)
        if self.learns:
            large_steps = self.shares_sets or self.model.rank < _SPARE_RANK
            wanted = max(
                self.choices / max(_CHOICES_IN_A_STEP, 2 * len(self.model.products)), _STEPS_IN_AN_EPOCH[large_steps]
            )
        else:
            wanted = _GIVEN_STEPS / min(
                max(round(_CHOICES_IN_A_RUN / self.choices), _GIVEN_EPOCHS[0]), _GIVEN_EPOCHS[1]
            )
        return 1 if self.whole_batches else max(min(math.ceil(wanted), self.people // _FEWEST_IN_A_STEP), 1)

    def epochs(self, final: bool, tunes: bool = True) -> int:
        """Of the run that counts, or of one that only compares settings. The starting proxies need few steps."""
        most = self.tuning.max_epochs
        if self.learns:
            steps = _FINAL_STEPS if final else _TRIAL_STEPS if tunes else _UNTUNED_STEPS
            usual = max(math.ceil(steps / self.steps_per_epoch), 1 + final)
            return min(usual, most or usual)
        usual = max(math.ceil(_GIVEN_STEPS / self.steps_per_epoch), _GIVEN_EPOCHS[0])
        return most or usual * (2 if final and not self.stops_early and self.choices <= _MANY_CHOICES else 1)

    @property
    def encoder_epochs(self) -> int:
        return self.tuning.max_epochs or _ENCODER_EPOCHS


class Sample:
    """Some people to train on, perhaps others to validate on, and the plain logit that all runs start from.

    Under a learned prior the held-out choices are scored in pairs, whatever the blocks in training. How two choices go
    together is what substitution depends on. If a column follows earlier choices, ``keeps_histories`` is true, and
    nobody's choices are taken apart.
    """

    def __init__(self, plan: Plan, kept: ChoiceData, held_out: ChoiceData | None, fold: int = -1) -> None:
        self.plan = plan
        self.held_out = held_out
        self.fold = fold
        no_proxies = pd.DataFrame(index=pd.Index(plan.model.products))
        self.logit = AutogradLikelihood(plan.model.plain(), kept, no_proxies, plan.effect_penalty).solve_roughly()
        self._data = ChoiceDataModule(kept, plan.model, held_out, seed=plan.tuning.seed)
        batch = self._data.train_batch
        assert isinstance(batch, ChoiceBatch)
        self.batch = batch
        self._owner: Tensor | None = None
        self.keeps_histories = bool(needs_whole_histories(plan.model, kept))
        if plan.learns and isinstance(others := self._data.held_out_batch, ChoiceBatch):
            rounds = min(max(_HELD_OUT_ROWS // len(others), 1), _MOST_PAIRINGS if others.repeated else 1)
            self._data.held_out_batch, self._owner = (
                (others, torch.arange(others.n_people)) if self.keeps_histories else in_pairs(others, rounds)
            )

    @torch.no_grad()
    def logit_loss(self) -> float:
        assert self.held_out is not None
        return float(self.logit.loss(self.held_out.batch(self.logit)))

    def head(self, setting: Setting, epochs: int, name: str) -> Run:
        """Train all but the encoder, from the logit and the starting proxies."""
        plan = self.plan
        batch = self.batch
        model = copy.deepcopy(plan.model).cpu()
        start = plan.network.start.cpu()
        start_from(model, self.logit, proxy_units(model, batch, start), batch.ranges)
        set_scale(model, start.new_ones(model.rank))
        sizes = proxy_sizes(start, batch.outside_option).to(plan.network.start)
        loadings = Loadings(plan.network, sizes, model.specification.covariance == "full")
        penalties = setting.penalties
        if penalties.learned:
            loadings.learn(penalties.head_penalty is None, penalties.residual_penalty is None, batch.outside_option)
        effects: Effects | EffectRidge
        if plan.learns and plan.tuning.effect_penalty is None and model.has_product_effects:
            effects = Effects(model, self.logit, batch, loadings.axes)
        else:
            effects = EffectRidge.of(plan.effect_penalty, model, batch)
        usual = math.ceil(batch.n_people / plan.steps_per_epoch)
        every_epoch = not plan.learns or plan.runner.options.is_watched
        return self._train(Run(model, loadings, effects), setting, self._steps(), epochs, usual, name, every_epoch)

    def encoder(self, run: Run, setting: Setting, epochs: int, name: str) -> Run:
        """For earlier checkpoints: go on from ``run`` with the encoder too, on the whole catalogue in each step."""
        run.loadings.encode()
        steps = replace(self._steps(), learning_rate=_BESIDE_ENCODER * self.plan.tuning.learning_rate, annealed=False)
        usual = self.batch.n_people if self.plan.whole_batches else LARGE_BATCH
        return self._train(run, setting, steps, epochs, usual, f"{name}, encoder", every_epoch=True)

    def _steps(self) -> Steps:
        plan = self.plan
        tuning = plan.tuning
        held_out = self._data.held_out_batch
        tastes = plan.model.rank + len(plan.model.specification.random)
        nodes = tuning.nodes or _NODES * (1 + (tastes > _TASTES_FOR_NODES[plan.learns]))
        entries = work_per_node(held_out) if isinstance(held_out, ChoiceBatch) else 0
        times = next((times for times in (4, 2) if times * nodes * entries <= _HELD_OUT_WORK), 1)
        if plan.learns and held_out is None and tuning.nodes is None and nodes > _NODES:
            nodes *= 1 + (2 * nodes * self._step_entries() <= _CHEAP_STEP)
        halved = held_out is not None and tuning.nodes is None and plan.choices > _MANY_CHOICES
        rates = tuning.learning_rate, tuning.encoder_learning_rate
        return Steps(nodes // 2 if halved else nodes, times * nodes, *rates, annealed=True, seed=tuning.seed)

    def _step_entries(self) -> int:
        return work_per_node(self.batch.thinned(max(len(self.batch) // self.plan.steps_per_epoch, 1)))

    def _train(
        self, run: Run, setting: Setting, steps: Steps, epochs: int, usual_batch: int, name: str, every_epoch: bool
    ) -> Run:
        """The held-out people are scored after ``every_epoch``, or only at the end."""
        plan = self.plan
        data = copy.copy(self._data)
        data.batch_size = plan.tuning.batch_size or usual_batch
        data.block_size = setting.block_size
        if not every_epoch:
            data.hold_out_nobody()
        stops = not (plan.learns and steps.annealed)  # A learned prior is judged only where its run ends.
        history = History(None if data.held_out is None else "val_loss", plan.tuning.patience if stops else epochs)
        steps = replace(steps, pair_share=pair_share(self.batch, setting.block_size))
        module = ElboModule(run.model, run.loadings, run.effects, setting.penalties, steps)
        losses = plan.runner.train(module, data, epochs, history, name, self.fold)
        module.cpu().write_effects()
        run.model.effects.requires_grad_(True)  # Frozen effects mark a fit's copy, whose added parameters are all free.
        # A trial of the encoder is scored while it runs, so what it is compared with must do without this too.
        if isinstance(run.effects, Effects) and (self.held_out is None or plan.network.depth == "head"):
            with torch.no_grad():
                run.effects.match_shares(run.model, run.loadings(), self.batch)
        if self._owner is None or not steps.annealed:
            return replace(run, losses=losses)
        by_person, total = self._held_out_losses(module)
        return replace(run, losses=[*losses[:-1], (losses[-1][0], total)], by_person=by_person)

    @torch.no_grad()
    def _held_out_losses(self, module: ElboModule) -> tuple[Tensor, float]:
        """By person, and in all."""
        model = module.model
        pairs = self._data.held_out_batch
        assert isinstance(pairs, ChoiceBatch) and self._owner is not None
        with model.using(module.nodes(module.steps.held_out_nodes, 0)):
            proxies = module.network()
            by_person = self._owner.bincount(-pairs.person_weight * model.log_likelihood(pairs, proxies))
            plain = pairs.counts is None and not self.plan.whole_batches
            return by_person, float(by_person.sum() if plain else model.loss(pairs, proxies))
