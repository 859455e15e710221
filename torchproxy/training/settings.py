"""The settings of ``finetune``."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from torchproxy.errors import InputError, require_count, require_one_of

ENCODER_RATES = {"head": 0.0, "top": 1e-4, "lora": 1e-3, "full": 3e-5}


@dataclass(frozen=True)
class Tuning:
    """What to train, and how to stop before it overfits.

    Attributes:
        depth: ``"head"``, ``"top"`` (the head and the last ``layers`` layers), ``"lora"`` or ``"full"``.
        head: ``"linear"`` or ``"mlp"``.
        layers: For ``"top"``.
        lora_rank: For ``"lora"``.
        penalty: The pull toward the starting proxies: one over the prior variance of a change in a product's
            loading. Give several, and the best on held-out data is taken.
        folds: The number of held-out folds, split by person. One holds out a fifth of the people once. Zero
            holds out nobody and trains for ``max_epochs``. By default 5 for the head alone, and otherwise 1.
        criterion: What is measured on held-out data: ``"loss"`` or ``"lm1"``.
        min_gain: Keep the starting proxies unless the held-out gain is this many times its standard error.
        max_epochs: The most passes over the data.
        patience: A fold stops after this many epochs without improvement.
        learning_rate: For the head and the demand parameters, in units of utility.
        encoder_learning_rate: By default 1e-4 for ``"top"``, 1e-3 for ``"lora"`` and 3e-5 for ``"full"``.
        batch_size: People in a step. The encoder's cost is per step, so large batches are cheap.
        bfloat16: Whether the encoder trains in bfloat16; by default where the hardware has it.
        seed: For the folds, the batches and any new weights.
        optimizer: ``"adam"`` trains with Lightning. ``"newton"`` solves for a linear head or free proxies directly,
            which is faster for small catalogues. Only the penalty then guards against overfitting. The whole solve
            counts as one epoch, and ``max_epochs`` limits its steps.
    """

    depth: str = "head"
    head: str = "linear"
    layers: int = 2
    lora_rank: int = 8
    penalty: float | Sequence[float] = 1.0
    folds: int | None = None
    criterion: str = "loss"
    min_gain: float = 1.0
    max_epochs: int = 100
    patience: int = 15
    learning_rate: float = 0.05
    encoder_learning_rate: float | None = None
    batch_size: int = 32_768
    bfloat16: bool | None = None
    seed: int = 0
    optimizer: str = "adam"

    def __post_init__(self) -> None:
        require_one_of("depth", self.depth, tuple(ENCODER_RATES))
        require_one_of("head", self.head, ("linear", "mlp"))
        require_one_of("criterion", self.criterion, ("loss", "lm1"))
        for name in ("layers", "lora_rank", "max_epochs", "patience", "batch_size"):
            require_count(name, getattr(self, name))
        require_count("folds", self.n_folds, 0)
        require_count("seed", self.seed, 0)
        if not self.penalties or not all(0 <= value < math.inf for value in self.penalties):
            raise InputError(f"penalty must be one or more finite numbers of at least zero, not {self.penalty!r}.")
        if not 0 <= self.min_gain < math.inf:
            raise InputError(f"min_gain must be a number of at least zero, not {self.min_gain!r}.")
        require_one_of("optimizer", self.optimizer, ("adam", "newton"))
        if self.optimizer == "newton" and ((self.depth, self.head) != ("head", "linear") or 0 in self.penalties):
            raise InputError("optimizer='newton' needs depth='head', head='linear' and a penalty above zero.")
        if len(self.penalties) > 1 and not self.n_folds:
            raise InputError("Choosing among penalties needs held-out data, and folds is 0.")
        for name in ("learning_rate", "encoder_learning_rate"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive, not {getattr(self, name)!r}.")

    @property
    def penalties(self) -> tuple[float, ...]:
        return tuple(map(float, self.penalty)) if isinstance(self.penalty, Iterable) else (float(self.penalty),)

    @property
    def n_folds(self) -> int:
        return (5 if self.depth == "head" else 1) if self.folds is None else self.folds
