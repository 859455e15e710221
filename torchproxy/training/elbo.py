"""The LightningModule that maximises the evidence lower bound, on new integration nodes in every step.

A part whose penalty the user gave has a fixed variance and a point estimate, so its term is a ridge.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.estimation.choices.autograd import frozen_additions
from torchproxy.estimation.choices.ridge import EffectRidge
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Nodes, turned_nodes
from torchproxy.models.prior import Draw
from torchproxy.proxies.loadings import Loadings
from torchproxy.training.effects import Effects
from torchproxy.training.module import TINY_EPS, ChoiceModule
from torchproxy.training.optimizer import ScaledAdam
from torchproxy.training.variances import Penalties

_SEEDS_APART = 1_000_003
"""More than the steps of any run, so that two seeds share no nodes."""

_HIDDEN_PENALTY = 32.0
"""The ridge on an MLP head, beside the linear one whose prior is learned."""

_FIRST_WEIGHT = 0.1
_WARM_UP = 0.3
"""The divergence's weight rises to one over this part of a run. Otherwise columns are shut before they can learn."""

_BETAS = (0.9, 0.99)
_STANDARDISED_RATE = 2.0
"""A posterior's parameters are in units of the prior's scale, and take this multiple of the learning rate."""


@dataclass(frozen=True)
class Steps:
    """How one run moves.

    Attributes:
        nodes, held_out_nodes: How many to use in a step of training, and of validation.
        annealed: Whether the learning rate falls to zero along a cosine, which stills the noise of small batches.
        pair_share: The weight of the loadings' prior, which is below one for blocks of choices.
    """

    nodes: int
    held_out_nodes: int
    learning_rate: float
    encoder_learning_rate: float | None
    annealed: bool
    seed: int
    pair_share: float = 1.0


class ElboModule(ChoiceModule):
    """The model's scale stays at the identity, so the proxies are the loadings.

    Args:
        effects: The product effects under a learned prior, or a ridge on the model's own.
    """

    model: MixedLogit
    network: Loadings

    def __init__(
        self, model: MixedLogit, loadings: Loadings, effects: Effects | EffectRidge, penalties: Penalties, steps: Steps
    ) -> None:
        held = ("proxy_scale", *frozen_additions(model), *(["effects"] if isinstance(effects, Effects) else []))
        super().__init__(model, loadings, penalties.penalty, steps.learning_rate, steps.encoder_learning_rate)
        self.effects = effects
        self.steps = steps
        self._residual_penalty = math.inf if penalties.residual_penalty is None else penalties.residual_penalty
        self._head_penalty = math.inf if penalties.head_penalty is None else penalties.head_penalty
        self._learns = loadings.prior is not None or isinstance(effects, Effects)
        for name in held:
            model.get_parameter(name).requires_grad_(False)
        loadings.residual.requires_grad_(self._residual_penalty < math.inf)
        if loadings.head is not None:
            if penalties.head_penalty is None and loadings.head.hidden is not None:
                self._head_penalty = _HIDDEN_PENALTY
            loadings.head.requires_grad_(self._head_penalty < math.inf)

    def training_step(self, batch: ChoiceBatch | MarketBatch, batch_index: int) -> Tensor:
        seed = self.steps.seed * _SEEDS_APART + self.global_step + 1
        text = self.network.text()
        drawn = [self.network(Draw(seed, sign), text) for sign in (1, -1)] if self._learns else [self.network()]
        with self.model.using(self.nodes(self.steps.nodes, seed)):
            losses = [
                self._loss(batch, proxies, Draw(seed, sign)) for proxies, sign in zip(drawn, (1, -1), strict=False)
            ]
        return self._objective(torch.stack(losses).mean(), torch.stack(drawn).mean(0))

    def _held_out_loss(self, batch: ChoiceBatch | MarketBatch) -> Tensor:
        with self.model.using(self.nodes(self.steps.held_out_nodes, 0)):
            return super()._held_out_loss(batch)

    def configure_optimizers(self) -> Any:
        self._measure_data()
        model = self.model
        loadings = self.network
        units = {model.get_parameter(name): unit for name, unit in self._units.items() if name != "effects"}
        units[model.product_slopes] = self._units["product_slopes"] / self._units["effects"]
        if loadings.head is not None:
            units[loadings.head.weight] = 1 / loadings.head.gain
        trained = {name: value for name, value in self.named_parameters() if value.requires_grad}
        encoder = [trained.pop(name) for name in list(trained) if name.startswith("network.encoder.")]
        prior = [trained.pop(name) for name in list(trained) if name.startswith(("network.prior.", "effects.prior."))]
        groups = [
            {"params": list(trained.values()), "eps": TINY_EPS},
            {"params": encoder, "lr": self.encoder_learning_rate},
            {"params": prior, "eps": TINY_EPS, "betas": _BETAS, "lr": _STANDARDISED_RATE * self.learning_rate},
        ]
        optimizer = ScaledAdam([group for group in groups if group["params"]], units, lr=self.learning_rate)
        if not self.steps.annealed:
            return optimizer
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_end(self) -> None:
        """Callbacks, and whoever takes the model afterwards, find the posterior's effects in it."""
        self.write_effects()

    @torch.no_grad()
    def write_effects(self) -> None:
        if isinstance(self.effects, Effects):
            self.model.effects.copy_(self.effects(self.model, self.network(), self.network.frozen_unit, None))

    def on_validation_epoch_start(self) -> None:
        self.write_effects()
        super().on_validation_epoch_start()

    def nodes(self, count: int, seed: int) -> Nodes | None:
        """None leaves a rule that the user fixed in place."""
        model = self.model
        if model.integration.fixed:
            return None
        return turned_nodes(len(model.specification.random), model.rank, count, seed, model.effects.device)

    def _loss(self, batch: ChoiceBatch | MarketBatch, proxies: Tensor | None, draw: Draw | None = None) -> Tensor:
        if draw is None or not isinstance(self.effects, Effects):
            return super()._loss(batch, proxies)
        effects = self.effects(self.model, proxies, self.network.frozen_unit, draw)
        return torch.func.functional_call(
            _Call(self.model), {"model.effects": effects}, (super()._loss, batch, proxies)
        )

    def _penalty(self, proxies: Tensor) -> Tensor:
        loadings = self.network
        progress = self.global_step / self.trainer.estimated_stepping_batches if self.steps.annealed else 1.0
        weight = min(_FIRST_WEIGHT + (1 - _FIRST_WEIGHT) * progress / _WARM_UP, 1.0)
        total = proxies.new_zeros(()) if loadings.prior is None else weight * loadings.prior.divergence()
        if self.penalty:
            total = total + self.penalty / 2 * self._size(proxies - loadings.untuned())
        if self._residual_penalty < math.inf:  # What all products share is no product's own departure.
            total = total + self._residual_penalty / 2 * self._size(loadings.residual - loadings.residual.mean(0))
        if loadings.head is not None and self._head_penalty < math.inf:
            total = total + self._head_penalty / 2 * self._size(loadings.head.coefficients())
        effects = self.effects
        of_effects = (
            weight * effects.prior.divergence() if isinstance(effects, Effects) else effects(self.model.effects)
        )
        return self.steps.pair_share * total + of_effects

    def _size(self, change: Tensor) -> Tensor:
        """The squared effect on utility of a ``[rows, r]`` change in the proxies, through tastes and demographics."""
        slopes = self.model.proxy_slopes / self._units["proxy_slopes"].to(change)
        return change.square().sum() + (change @ slopes.T).square().sum()


class _Call(nn.Module):
    """``functional_call`` swaps a parameter only for the length of a module's ``forward``."""

    def __init__(self, model: MixedLogit) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Any, *arguments: Any) -> Any:
        return function(*arguments)
