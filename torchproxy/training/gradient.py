"""Tuning by gradient steps: short trials, one run on everyone, and a fit at what that gives. No Hessian is formed."""

import math
from dataclasses import asdict, replace
from typing import Any

import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import InputError
from torchproxy.estimation.choices.coordinates import proxy_sizes
from torchproxy.estimation.choices.tuned_likelihood import TunedLikelihood
from torchproxy.estimation.given import set_scale
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY, Sampled, Tuned
from torchproxy.models.base import covariance_factor
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import USUAL_TOLERANCE
from torchproxy.proxies.head import ProjectionHead
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.placement import FEWEST_TO_PLACE, fit_placement
from torchproxy.training.callbacks import Losses
from torchproxy.training.claims import claim, claimed, signature
from torchproxy.training.compat import FIRST_RUNG, is_before_products, is_earlier
from torchproxy.training.plan import Plan, Run, Sample, Setting
from torchproxy.training.run import EVERYONE, Runner, Snapshot, stopped_short
from torchproxy.training.settings import PENALTIES, Tuning
from torchproxy.training.trials import Choice, Trials
from torchproxy.training.variances import UNTUNED, Penalties, given_penalties

_SMALLEST_PROXY = 0.02
"""In utility. A column that has collapsed is stretched to this, so that it still has a direction."""


class GradientJob:
    """``free`` is as in ``given_penalties``."""

    def __init__(
        self, model: MixedLogit, data: ChoiceData, network: ProxyNetwork, tuning: Tuning, runner: Runner, free: bool
    ) -> None:
        model.specification.require_logit("Training on sampled tastes", "tp.finetune's defaults work with them.")
        has_head = isinstance(network.head, ProjectionHead)
        if not has_head and tuning.head_penalty is not None:
            raise InputError("Without an encoder there is no head, so head_penalty would do nothing.")
        if tuning.nodes is not None and model.integration.fixed:
            raise InputError("The model's integration fixes a rule, so nodes would do nothing. Give one of them.")
        self.data = data
        self.start = network.to_frame()
        self.given = given_penalties(tuning, has_head, free)
        values: dict[str, Any] = dict.fromkeys(PENALTIES, FIRST_RUNG if is_earlier(claimed(runner.folder)) else None)
        self.first = Penalties(**values | {name: sorted(grid)[len(grid) // 2] for name, grid in self.given.items()})
        self.plan = Plan(
            model, network, tuning, runner, len(data), data.n_people, self.first.learned, data.shares_sets(model)
        )
        self.deep = network.depth != "head"  # Only in a job that earlier checkpoints began.
        self.in_utility = self.plan.learns and not is_before_products(claimed(runner.folder))
        self.encoder_weights = Snapshot(network)

    def run(self) -> Fit:
        plan = self.plan
        tuning = plan.tuning
        TunedLikelihood(plan.model, self.data, self.start, plan.effect_penalty)  # Bad input fails before any training.
        everyone = Sample(plan, self.data, None)
        if plan.runner.folder is not None:
            claim(plan.runner.folder, asdict(tuning) | self._fingerprint(everyone) | plan.runner.description)
        choice = Choice(Setting(self.first), plan.epochs(final=True), plan.encoder_epochs * self.deep)
        records = []
        if folds := 1 if tuning.folds is None else tuning.folds:
            trials = Trials(plan, self.data, folds, self.encoder_weights)
            choice = trials.choose(self.first, self.given)
            records = trials.records
            del trials  # Its runs and samples are as large as the last one.
        setting = choice.setting
        run = self._train(everyone, choice)
        records.append((setting, -1, 1, run.losses + run.encoder_losses))
        parts = ((run.losses, choice.epochs), (run.encoder_losses, choice.encoder_epochs))
        if any(planned and stopped_short(losses, planned, chosen=folds > 0) for losses, planned in parts):
            choice = Choice(setting, len(run.losses), len(run.encoder_losses))
        learned = run.loadings.precisions()
        fit = self._finish(run, tuned=choice.epochs > 0)
        sampled = Sampled(
            *_filled(setting.penalties, learned),
            encoder_epochs=choice.encoder_epochs if self.deep else None,
            text_weight=self._place_new_products(fit, everyone),
            learned=plan.learns,
            block_size=setting.block_size,
        )
        record = (choice.epochs, setting.penalties.penalty, choice.gain, choice.logit_gain, sampled)
        return replace(fit, tuning=Tuned(plan.network, _history(records, learned), self.start, *record))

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
            "starting proxies": signature(self.plan.network.start),
            "embeddings": signature(self.plan.network.frozen_embeddings),
            "model": {name: value for name, value in terms.items() if name != "products"},
        }

    def _train(self, everyone: Sample, choice: Choice) -> Run:
        self.encoder_weights.restore()
        if not choice.epochs:
            return everyone.head(replace(choice.setting, penalties=UNTUNED), self.plan.epochs(final=False), EVERYONE)
        run = everyone.head(choice.setting, choice.epochs, EVERYONE)
        if not choice.encoder_epochs:
            return run
        deeper = everyone.encoder(run, choice.setting, choice.encoder_epochs, EVERYONE)
        return replace(deeper, losses=run.losses, encoder_losses=deeper.losses)

    @torch.no_grad()
    def _place_new_products(self, fit: Fit, everyone: Sample) -> float | None:
        """Teach the network to, and give the weight that their texts earn. A head that made all the change stays."""
        network = self.plan.network
        products = len(self.start)
        if not isinstance(network.head, ProjectionHead) or products < FEWEST_TO_PLACE:
            return None
        choices = everyone.batch.chosen.bincount(minlength=products)[:products]
        sizes = covariance_factor(fit.model.proxy_scale).norm(dim=1)
        found = fit_placement(network.placing_inputs(network.frozen_embeddings), network(), sizes, choices)
        if network.residual is not None:
            network.placement = replace(found.placement, radius=network.placing_radius)
        return found.reliability

    @torch.no_grad()
    def _finish(self, run: Run, tuned: bool) -> Fit:
        """Split the loadings into proxies and the model's scale.

        Under a learned prior the proxies are the loadings, so that a spare column counts for little in a distance.
        Otherwise they have the starting ones' size.
        """
        plan = self.plan
        model = run.model.cpu()
        loadings = run.loadings.cpu()
        if not tuned:
            plan.network.freeze()
            mixing = loadings.mixing()
            model.proxy_scale.copy_(mixing if loadings.full else mixing.diagonal())
            model.proxy_slopes.copy_(model.proxy_slopes @ mixing.T)
            return TunedLikelihood(model, self.data, plan.network.to_frame(), plan.effect_penalty).finish()
        loadings.absorb_prior()
        if not self.data.outside_option:
            loadings.centre()
        sizes = proxy_sizes(loadings.exactly(), self.data.outside_option)
        scale = (sizes / _SMALLEST_PROXY).clamp(max=1) if self.in_utility else sizes / loadings.sizes
        loadings.settle(scale)
        set_scale(model, scale)
        model.proxy_slopes.mul_(scale)
        task = TunedLikelihood(model, self.data, plan.network.to_frame(), plan.effect_penalty, ("proxy_scale",))
        return task.at_posterior() if plan.learns else task.finish()


def _filled(penalties: Penalties, learned: tuple[float, float]) -> tuple[float, float]:
    """The head's penalty and the residuals', as given or as learned."""
    head, residual = penalties.head_penalty, penalties.residual_penalty
    return learned[0] if head is None else head, learned[1] if residual is None else residual


def _history(records: list[tuple[Setting, int, int, Losses]], learned: tuple[float, float]) -> pd.DataFrame:
    rows = []
    for setting, fold, first_epoch, losses in records:
        head, residual = _filled(setting.penalties, learned)
        others = residual, head, setting.block_size or math.inf
        rows += [(setting.penalties.penalty, fold, at, *row, *others) for at, row in enumerate(losses, first_epoch)]
    return pd.DataFrame(rows, columns=[*HISTORY, "residual_penalty", "head_penalty", "block_size"])
