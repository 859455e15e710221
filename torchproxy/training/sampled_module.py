"""The LightningModule of the sampled method: new nodes in every step, and a ridge on each part of the loadings."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.estimation.choices.autograd import frozen_additions
from torchproxy.estimation.choices.ridge import EffectRidge
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Nodes, turned_nodes
from torchproxy.proxies.loadings import Loadings
from torchproxy.training.module import TINY_EPS, ChoiceModule
from torchproxy.training.optimizer import ScaledAdam

_SEEDS_APART = 1_000_003
"""More than the steps of any run, so that two seeds share no nodes."""


@dataclass(frozen=True)
class Penalties:
    """As in ``Tuning``. An infinite one holds its part at zero."""

    penalty: float
    residual_penalty: float
    head_penalty: float

    def __str__(self) -> str:
        named = {"penalty": self.penalty, "residual": self.residual_penalty, "head": self.head_penalty}
        return ", ".join(f"{name} {value:g}" for name, value in named.items() if 0 < value < math.inf) or "no penalty"


UNTUNED = Penalties(0.0, math.inf, math.inf)


@dataclass(frozen=True)
class Steps:
    """How one run moves.

    Attributes:
        nodes, held_out_nodes: How many to use in a step of training, and of validation.
        annealed: Whether the learning rate falls to zero along a cosine, which stills the noise of small batches.
    """

    nodes: int
    held_out_nodes: int
    learning_rate: float
    encoder_learning_rate: float | None
    annealed: bool
    seed: int


class SampledModule(ChoiceModule):
    """The model's scale stays at the identity, so the proxies are the loadings."""

    model: MixedLogit
    network: Loadings

    def __init__(
        self, model: MixedLogit, loadings: Loadings, penalties: Penalties, ridge: EffectRidge, steps: Steps
    ) -> None:
        held = ("proxy_scale", *frozen_additions(model))
        super().__init__(model, loadings, penalties.penalty, steps.learning_rate, steps.encoder_learning_rate)
        self.penalties = penalties
        self.ridge = ridge
        self.steps = steps
        for name in held:
            model.get_parameter(name).requires_grad_(False)
        loadings.residual.requires_grad_(penalties.residual_penalty < math.inf)
        if loadings.head is not None:
            loadings.head.requires_grad_(penalties.head_penalty < math.inf)

    def training_step(self, batch: ChoiceBatch | MarketBatch, batch_index: int) -> Tensor:
        seed = self.steps.seed * _SEEDS_APART + self.global_step + 1
        with self.model.using(self._nodes(self.steps.nodes, seed)):
            return super().training_step(batch, batch_index)

    def validation_step(self, batch: ChoiceBatch | MarketBatch, batch_index: int) -> None:
        with self.model.using(self._nodes(self.steps.held_out_nodes, 0)):
            super().validation_step(batch, batch_index)

    def configure_optimizers(self) -> Any:
        model = self.model
        loadings = self.network
        units = {model.get_parameter(name): unit for name, unit in self._units.items() if name != "effects"}
        units[model.product_slopes] = self._units["product_slopes"] / self._units["effects"]
        if loadings.head is not None:
            units[loadings.head.weight] = 1 / loadings.head.gain
        trained = {name: value for name, value in self.named_parameters() if value.requires_grad}
        encoder = [trained.pop(name) for name in list(trained) if name.startswith("network.encoder.")]
        groups = [
            {"params": list(trained.values()), "eps": TINY_EPS},
            {"params": encoder, "lr": self.encoder_learning_rate},
        ]
        optimizer = ScaledAdam([group for group in groups if group["params"]], units, lr=self.learning_rate)
        if not self.steps.annealed:
            return optimizer
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _nodes(self, count: int, seed: int) -> Nodes | None:
        """None leaves a rule that the user fixed in place."""
        model = self.model
        if model.integration.fixed:
            return None
        return turned_nodes(len(model.specification.random), model.rank, count, seed, model.effects.device)

    def _penalty(self, proxies: Tensor) -> Tensor:
        loadings = self.network
        penalties = self.penalties
        total = self.ridge(self.model.effects)
        if penalties.penalty:
            total = total + penalties.penalty / 2 * self._size(proxies - loadings.untuned())
        if penalties.residual_penalty < math.inf:  # What all products share is no product's own departure.
            total = total + penalties.residual_penalty / 2 * self._size(loadings.residual - loadings.residual.mean(0))
        if loadings.head is not None and penalties.head_penalty < math.inf:
            total = total + penalties.head_penalty / 2 * self._size(loadings.head.coefficients())
        return total

    def _size(self, change: Tensor) -> Tensor:
        """The squared effect on utility of a ``[rows, r]`` change in the proxies, through tastes and demographics."""
        slopes = self.model.proxy_slopes / self._units["proxy_slopes"].to(change)
        return change.square().sum() + (change @ slopes.T).square().sum()
