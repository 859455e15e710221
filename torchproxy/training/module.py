"""The LightningModule: a demand model on top of a proxy network."""

import inspect
import math
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.ids import id_key
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.devices import has_float64, precision
from torchproxy.errors import InputError, NumericalError, listing
from torchproxy.models.base import DemandModel
from torchproxy.proxies.loadings import Loadings
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.training.checkpoint_files import WholeCheckpoints
from torchproxy.training.claims import CHECKPOINT_FORMAT
from torchproxy.training.optimizer import ScaledAdam
from torchproxy.training.settings import ENCODER_RATES

TINY_EPS = 1e-12
"""The loss is a mean over people, so a rare product's gradient can be smaller than Adam's usual eps."""

_BETAS = (0.8, 0.98)
"""Adam's memory is shorter than usual, since a run has only tens or hundreds of steps."""

_SETTINGS = ("penalty", "learning_rate", "encoder_learning_rate")
_LABELS = ("products", "markets", "variables", "random", "demographics", "attributes", "product_specific")
_SAME_PENALTY = 1e-3
"""A penalty that was learned is learned again on resuming, with other rounding."""


def require_precision(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "16-mixed", "bf16-mixed"):
        raise InputError(
            f"precision={trainer.precision!r} would cast both the encoder and the float64 likelihood. "
            "Leave it at '32-true', and use bfloat16= for the encoder."
        )


class NetworkModule(LightningModule):
    """What every run needs that may hold an encoder. Checkpoints leave out its frozen weights."""

    def __init__(self, network: ProxyNetwork | Loadings, model: DemandModel | None = None) -> None:
        super().__init__()
        if model is not None:  # A checkpoint's optimiser knows parameters by their order, and the model's come first.
            self.model = model
        self.network = network
        self._counters = {name: value.clone() for name, value in self.named_buffers() if not value.is_floating_point()}

    def setup(self, stage: str) -> None:
        require_precision(self.trainer)
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:  # A plugin of the user's own stays.
            self.trainer.strategy.checkpoint_io = WholeCheckpoints()
        if not has_float64(device := self.trainer.strategy.root_device):
            raise InputError(
                f"The likelihood needs float64, which {device} lacks. Train with accelerator='cpu', and give "
                f"ProxyNetwork device='{device}' to run the encoder there."
            )

    def on_fit_start(self) -> None:
        self.network.place_encoder()

    def on_train_start(self) -> None:
        for optimizer in self.trainer.optimizers:  # This puts resumed moments on their own weights' devices.
            optimizer.load_state_dict(optimizer.state_dict())

    def on_validation_epoch_start(self) -> None:
        self._restore_counters()

    def on_train_end(self) -> None:
        self._restore_counters()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchproxy_format"] = CHECKPOINT_FORMAT
        for name in self._frozen_weights():
            checkpoint["state_dict"].pop(name, None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("torchproxy_format", 0) > CHECKPOINT_FORMAT:
            raise InputError("The checkpoint was written by a newer torchproxy. Upgrade to open it.")
        checkpoint["state_dict"] = self._frozen_weights() | checkpoint["state_dict"]

    def _restore_counters(self) -> None:
        """A callback that averages weights also averages whole numbers, such as positions, and rounds them down."""
        for name, value in self._counters.items():
            if not torch.equal(present := self.get_buffer(name), value := value.to(present.device)):
                present.copy_(value)

    def _frozen_weights(self) -> dict[str, Tensor]:
        weights = self.network.named_parameters("network")
        return {
            name: value.detach()
            for name, value in weights
            if name.startswith("network.encoder.") and not value.requires_grad
        }

    def _log_sum(self, name: str, value: Tensor) -> None:
        totals: dict[str, Any] = {"on_step": False, "on_epoch": True, "reduce_fx": "sum", "batch_size": 1}
        self.log(name, value.detach(), prog_bar=True, sync_dist=True, **totals)


class ChoiceModule(NetworkModule):
    """Minimises ``model.loss + penalty / 2 * |change in loadings from the starting proxies|^2``.

    It trains ``model`` and ``network`` in place, and logs ``train_loss``, ``val_loss`` and ``test_loss``: the loss
    of all the training or held-out people or markets. Use it with a ``ChoiceDataModule``. Checkpoints keep
    the settings, load only into the same products and variables, and leave out the encoder's frozen weights.

    Args:
        model: The demand model.
        network: A ``ProxyNetwork`` for the same products and rank.
        penalty: One over the prior variance of a change in a loading.
        learning_rate: For the head and the demand parameters, in units of utility.
        encoder_learning_rate: By default it follows the network's depth, as in ``Tuning``.

    Example:
        >>> import lightning
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> network = tp.ProxyNetwork(None, shop.attributes, model.products, rank=2)
        >>> quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        >>> trainer = lightning.Trainer(max_epochs=3, enable_model_summary=False, **quiet)
        >>> trainer.fit(tp.ChoiceModule(model, network), tp.ChoiceDataModule(shop.data, model))
        >>> tp.fit_at(model, shop.data, network.to_frame()).status
        'given'
    """

    def __init__(
        self,
        model: DemandModel,
        network: ProxyNetwork | Loadings,
        penalty: float = 1.0,
        learning_rate: float = 0.05,
        encoder_learning_rate: float | None = None,
    ) -> None:
        super().__init__(network, model)
        if network.products != model.products or network.start.shape[1] != model.rank:
            raise InputError("The network and the model must have the same products, in one order, and the same rank.")
        self.penalty = penalty
        self.learning_rate = learning_rate
        self.encoder_learning_rate = encoder_learning_rate or ENCODER_RATES[network.depth]
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(parameter.numel() > 0 and name not in model.concentrated)
        self._held_out_proxies: Tensor | None = None
        self._settings = {name: float(getattr(self, name)) for name in _SETTINGS}

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.network.sharded = self.trainer.world_size > 1

    def teardown(self, stage: str) -> None:
        self.network.sharded = False

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["torchproxy_labels"] = self._labels()
        checkpoint["torchproxy_settings"] = self._settings
        # load_from_checkpoint passes these to the constructor, where they yield to those that the user gives.
        taken = inspect.signature(type(self)).parameters.keys() & self._settings.keys()
        earlier = checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {})
        checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY] = {name: self._settings[name] for name in taken} | dict(earlier)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Weights are stored by position, so they would fit any catalogue or model of the same size."""
        super().on_load_checkpoint(checkpoint)
        labels = self._labels()
        if changed := [
            name for name, saved in checkpoint.get("torchproxy_labels", {}).items() if saved != labels[name]
        ]:
            raise InputError(
                f"The checkpoint's model differs from this one in its {listing(changed)}, or in their order. "
                "Build the model and the network as they were built for the checkpoint."
            )
        penalty = checkpoint.get("torchproxy_settings", self._settings)["penalty"]
        resumes = self._trainer is not None and self.trainer.state.fn == "fit"
        if resumes and not math.isclose(penalty, self._settings["penalty"], rel_tol=_SAME_PENALTY):
            raise InputError(
                f"The checkpoint was trained with penalty={penalty:g}. Give that to resume it or, to begin a new run "
                "from its weights, give another to load_from_checkpoint."
            )

    def _labels(self) -> dict[str, list[str]]:
        """What each position in the weights stands for."""
        arguments = self.model.arguments()
        return {name: list(map(id_key, arguments.get(name) or ())) for name in _LABELS}

    def forward(self, batch: ChoiceBatch | MarketBatch) -> Tensor:
        """The model's output at the present proxies."""
        return self.model(batch, self.network())

    def training_step(self, batch: ChoiceBatch | MarketBatch, batch_index: int) -> Tensor:
        proxies = self.network()
        return self._objective(self._loss(batch, proxies), proxies)

    def _objective(self, loss: Tensor, proxies: Tensor) -> Tensor:
        """What a step minimises, from the ``loss`` of its batch."""
        if not loss.isfinite():
            raise NumericalError(f"The loss is not finite in epoch {self.current_epoch}. Try a smaller learning rate.")
        self._log_sum("train_loss", loss)
        batches = self.trainer.num_training_batches * self.trainer.world_size
        return (loss * batches + self._penalty(proxies)) / self._people

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.model.keep_in_bounds()

    def on_validation_epoch_start(self) -> None:
        super().on_validation_epoch_start()
        self._held_out_proxies = self.network()

    def validation_step(self, batch: ChoiceBatch | MarketBatch, batch_index: int) -> None:
        self._log_sum("val_loss", self._held_out_loss(batch))

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: ChoiceBatch | MarketBatch, batch_index: int) -> None:
        self._log_sum("test_loss", self._held_out_loss(batch))

    def _held_out_loss(self, batch: ChoiceBatch | MarketBatch) -> Tensor:
        return self._loss(batch, self._held_out_proxies)

    def _measure_data(self) -> None:
        """The loader may have come from a data module, or on its own."""
        _ = self.trainer.estimated_stepping_batches  # It opens the loader.
        whole = getattr(getattr(self.trainer, "datamodule", None), "train_batch", None)
        if whole is None:
            whole = getattr(getattr(self.trainer.train_dataloader, "dataset", None), "whole", None)
        if whole is None:
            raise InputError("Train a ChoiceModule with a ChoiceDataModule, or with its train_dataloader().")
        self._people = len(whole)
        self._units = self.model.step_units(whole)

    def configure_optimizers(self) -> Any:
        self._measure_data()
        spread = self.network.start.std(0)
        units = dict(self._units)
        units["proxy_slopes"] = units["proxy_slopes"].to(spread) / spread
        units["proxy_scale"] = 1 / (spread if self.model.proxy_scale.dim() == 1 else spread[:, None])
        demand = {name: value for name, value in self.model.named_parameters() if value.requires_grad}
        scales = [demand.pop(name) for name in ("random_scale", "proxy_scale") if name in demand]
        encoder = [] if self.network.encoder is None else self.network.encoder.parameters()
        groups = [
            # Near their optimum a large eps turns Adam's fixed-size steps into damped Newton steps.
            {"params": list(demand.values()), "eps": self.learning_rate / 2},
            {"params": scales, "eps": self.learning_rate / 20},
            {"params": list(self.network.get_submodule("head").parameters()), "eps": TINY_EPS},
            {"params": [value for value in encoder if value.requires_grad], "lr": self.encoder_learning_rate},
        ]
        by_value = {self.model.get_parameter(name): unit for name, unit in units.items()}
        return ScaledAdam([group for group in groups if group["params"]], by_value, lr=self.learning_rate, betas=_BETAS)

    def _loss(self, batch: ChoiceBatch | MarketBatch, proxies: Tensor | None) -> Tensor:
        with precision(self.device, bfloat16=False):  # Mixed precision would round the float32 work on Sobol points.
            return self.model.loss(batch, proxies)

    def _penalty(self, proxies: Tensor) -> Tensor:
        """On the change in utility terms, so that it does not depend on the proxies' units."""
        now = self.model.composite(proxies)
        start = self.model.composite(self.network.start)
        slopes = (now.slopes - start.slopes)[: len(self.model.proxy_slopes)] / self._units["proxy_slopes"].to(proxies)
        return self.penalty / 2 * ((now.loadings - start.loadings).square().sum() + slopes.square().sum())
