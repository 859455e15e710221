"""The sampled method: choose penalties on held-out people, train on everyone, and form no Hessian on the way."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import InputError, warn
from torchproxy.estimation.choices.coordinates import proxy_sizes
from torchproxy.estimation.choices.tuned_likelihood import TunedLikelihood
from torchproxy.estimation.given import set_scale
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY, Sampled, Tuned
from torchproxy.models.integration.rules import USUAL_TOLERANCE
from torchproxy.proxies.head import ProjectionHead
from torchproxy.training.claims import claim
from torchproxy.training.held_out import gain_noise, split
from torchproxy.training.run import EVERYONE, Snapshot, stopped_short
from torchproxy.training.sampled_module import UNTUNED, Penalties
from torchproxy.training.sampled_runs import MANY_CHOICES, Plan, Run, Sample
from torchproxy.training.search import Search

_FINAL_LENGTH = 2
"""Where it is cheap, the run that counts is this many times as long as those that only compare settings."""

_UNSEEN_SHARE = 1 / 3
_FEWEST_PRODUCTS = 12
"""With fewer, too few can be kept from the head to say how far its guesses hold."""


@dataclass(frozen=True)
class _Choice:
    """What the held-out people called for, and the gains there over the starting proxies and over a plain logit."""

    penalties: Penalties
    epochs: int
    encoder_epochs: int
    gain: float | None = None
    logit_gain: float | None = None


class SampledJob:
    def __init__(self, plan: Plan, data: ChoiceData) -> None:
        self.plan = plan
        self.data = data
        self.tuning = plan.tuning
        self.start = plan.network.to_frame()
        self.has_head = isinstance(plan.network.head, ProjectionHead)
        if not self.has_head and self.tuning.head_penalty is not None:
            raise InputError("Without an encoder there is no head, so head_penalty would do nothing.")
        if self.tuning.nodes is not None and plan.model.integration.fixed:
            raise InputError("The model's integration fixes a rule, so nodes would do nothing. Give one of them.")
        self.search = Search.of(self.tuning, self.has_head)
        self.n_folds = 1 if self.tuning.folds is None else self.tuning.folds
        self.deep = plan.network.depth != "head"
        # The default penalties guard against overfitting by themselves, and the default length is what they need.
        self.stops_early = self.tuning.max_epochs is not None or self.tuning.penalty is not None
        self.encoder_weights = Snapshot(plan.network)
        self.trials: dict[Penalties, list[Run]] = {}
        self.history: list[tuple[float, ...]] = []

    def run(self) -> Fit:
        plan = self.plan
        TunedLikelihood(plan.model, self.data, self.start, plan.effect_penalty)  # Bad input fails before any training.
        everyone = Sample(plan, self.data, None)
        if plan.runner.folder is not None:
            claim(plan.runner.folder, asdict(self.tuning) | self._fingerprint(everyone))
        choice = _Choice(self.search.first, plan.epochs, plan.encoder_epochs * self.deep)
        text_weight = None
        if self.n_folds:
            choice = self._choose()
            text_weight = self._text_weight(everyone, choice)
        if not self.stops_early and len(self.data) <= MANY_CHOICES:
            choice = replace(choice, epochs=_FINAL_LENGTH * choice.epochs)
        penalties = choice.penalties
        run = self._train(everyone, choice, EVERYONE)
        self._record(penalties, -1, run.losses + run.encoder_losses, 1)
        parts = ((run.losses, choice.epochs), (run.encoder_losses, choice.encoder_epochs))
        if any(planned and stopped_short(losses, planned, chosen=self.n_folds > 0) for losses, planned in parts):
            choice = _Choice(penalties, len(run.losses), len(run.encoder_losses))
        fit = self._finish(run, tuned=choice.epochs > 0)
        encoder_epochs = choice.encoder_epochs if self.deep else None
        sampled = Sampled(penalties.head_penalty, penalties.residual_penalty, encoder_epochs, text_weight)
        history = pd.DataFrame(self.history, columns=[*HISTORY, "residual_penalty", "head_penalty"])
        record = (choice.epochs, penalties.penalty, choice.gain, choice.logit_gain, sampled)
        return replace(fit, tuning=Tuned(plan.network, history, self.start, *record))

    def _fingerprint(self, everyone: Sample) -> dict[str, Any]:
        """What tells this job's checkpoints from another's, in few enough digits to survive rounding."""
        integration = self.plan.model.integration
        terms = self.plan.model.arguments() | {
            # Checkpoints of format 2 name the tolerance that was then the default.
            "integration": replace(integration, tolerance=integration.tolerance or USUAL_TOLERANCE)
        }
        return {
            "method": "sampled",
            "data": repr(self.data),
            "starting fit": f"{float(everyone.logit.loss(self.data.batch(everyone.logit))):.6g}",
            "starting proxies": f"{np.cos(np.arange(self.start.size)) @ self.start.to_numpy().ravel():.3g}",
            "model": {name: value for name, value in terms.items() if name != "products"},
        }

    def _choose(self) -> _Choice:
        parts = split(self.data, self.n_folds, self.tuning.seed, keep_choosers=not self.plan.effect_penalty)
        folds = [Sample(self.plan, kept, held_out, fold) for fold, (kept, held_out) in enumerate(parts)]
        losses = partial(self._losses, folds)

        def noise(first: Penalties, second: Penalties) -> float:
            apart = losses(first)["training"].iloc[-1] - losses(second)["training"].iloc[-1]
            return gain_noise(abs(apart), self.n_folds)

        penalties = self.search.best(lambda each: losses(each)["held_out"].min(), noise)
        epochs = int(losses(penalties)["held_out"].idxmin())
        best = losses(penalties).loc[epochs]
        untuned = losses(UNTUNED).iloc[-1]
        for each, runs in self.trials.items():
            for fold, run in enumerate(runs if each != UNTUNED else []):
                self._record(each, fold, [self.trials[UNTUNED][fold].losses[-1], *run.losses], 0)
        encoder_epochs = 0
        if self.deep:
            encoder_epochs, best = self._choose_encoder_epochs(folds, penalties, epochs, best)
        gain = float(untuned["held_out"] - best["held_out"])
        logit = sum(fold.logit_loss() for fold in folds)
        if gain <= self.tuning.min_gain * gain_noise(untuned["training"] - best["training"], self.n_folds):
            return _Choice(penalties, 0, 0, gain, logit - float(untuned["held_out"]))
        return _Choice(penalties, epochs, encoder_epochs, gain, logit - float(best["held_out"]))

    def _losses(self, folds: list[Sample], penalties: Penalties) -> pd.DataFrame:
        """The losses summed over folds, at each epoch where training may stop. Each trial is run once."""
        if penalties not in self.trials:
            label = "untuned" if penalties == UNTUNED else str(penalties)
            self.trials[penalties] = [
                fold.head(penalties, self.plan.epochs, f"{self._name(at)}, {label}") for at, fold in enumerate(folds)
            ]
        totals = _totals(self.trials[penalties])
        return totals if self.stops_early and penalties != UNTUNED else totals.tail(1)

    def _choose_encoder_epochs(
        self, folds: list[Sample], penalties: Penalties, epochs: int, before: pd.Series
    ) -> tuple[int, pd.Series]:
        """The best length with the encoder too, which may be zero, and the losses there."""
        runs = []
        for index, (fold, run) in enumerate(zip(folds, self.trials[penalties], strict=True)):
            if epochs < len(run.losses):
                run = fold.head(penalties, epochs, f"{self._name(index)}, shortened")
            self.encoder_weights.restore()
            runs.append(fold.encoder(run, penalties, self.plan.encoder_epochs, self._name(index)))
            self._record(penalties, index, runs[-1].losses, len(self.trials[penalties][index].losses) + 1)
        totals = _totals(runs)
        length = int(totals["held_out"].idxmin())
        if totals.loc[length, "held_out"] >= before["held_out"]:
            return 0, before
        if length == self.plan.encoder_epochs:
            warn(f"The held-out fit was still improving after {length} epochs. A larger max_epochs may do better.")
        return length, totals.loc[length]

    def _train(self, sample: Sample, choice: _Choice, name: str, unseen: torch.Tensor | None = None) -> Run:
        self.encoder_weights.restore()
        if not choice.epochs:
            return sample.head(UNTUNED, self.plan.epochs, name, unseen)
        run = sample.head(choice.penalties, choice.epochs, name, unseen)
        if not choice.encoder_epochs:
            return run
        deeper = sample.encoder(run, choice.penalties, choice.encoder_epochs, name)
        return replace(deeper, losses=run.losses, encoder_losses=deeper.losses)

    def _text_weight(self, everyone: Sample, choice: _Choice) -> float | None:
        """Train again with some products kept from the head, and see how much of its guess their choices bear out."""
        products = len(self.start)
        if not self.has_head or products < _FEWEST_PRODUCTS:
            return None
        order = np.random.default_rng([5, self.tuning.seed]).permutation(products)
        unseen = torch.from_numpy(order < _UNSEEN_SHARE * products)
        weight = self._train(everyone, choice, "everyone, with unseen products", unseen).loadings.text_weight
        assert weight is not None
        return float(weight.detach().clamp(0, 1))  # A weight outside these bounds is noise, or is no shrinkage.

    def _finish(self, run: Run, tuned: bool) -> Fit:
        """Split the loadings into proxies of the starting ones' size and the model's scale, and estimate the rest."""
        model = run.model.cpu()
        loadings = run.loadings.cpu()
        network = self.plan.network
        with torch.no_grad():
            if tuned:
                if not self.data.outside_option:
                    loadings.centre()
                scale = proxy_sizes(loadings(exactly=True), self.data.outside_option) / loadings.sizes
                loadings.settle(scale)
                set_scale(model, scale)
                model.proxy_slopes.mul_(scale)
            else:
                network.freeze()
                mixing = loadings.mixing()
                model.proxy_scale.copy_(mixing if loadings.full else mixing.diagonal())
                model.proxy_slopes.copy_(model.proxy_slopes @ mixing.T)
        held = ("proxy_scale",) if tuned else ()
        return TunedLikelihood(model, self.data, network.to_frame(), self.plan.effect_penalty, held).finish()

    def _name(self, fold: int) -> str:
        return f"fold {fold + 1} of {self.n_folds}"

    def _record(self, penalties: Penalties, fold: int, losses: list[tuple[float, float]], first_epoch: int) -> None:
        others = (penalties.residual_penalty, penalties.head_penalty)
        self.history += [(penalties.penalty, fold, at, *row, *others) for at, row in enumerate(losses, first_epoch)]


def _totals(runs: list[Run]) -> pd.DataFrame:
    """The losses summed over runs, by epoch from one. A run that stopped keeps its last values."""
    epochs = range(1, max(len(run.losses) for run in runs) + 1)
    frames = (pd.DataFrame(run.losses, epochs[: len(run.losses)], ["training", "held_out"]) for run in runs)
    return sum(frame.reindex(epochs).ffill() for frame in frames)
