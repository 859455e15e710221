"""The settings of ``finetune``."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchproxy.errors import InputError, require_count, require_one_of, require_strength

ENCODER_RATES = {"head": 0.0, "top": 1e-4, "lora": 1e-3, "full": 3e-5}
PENALTIES = ("penalty", "residual_penalty", "head_penalty")
LARGE_BATCH = 32_768
"""People in a step when its cost is mostly the encoder's, or the data is small."""

_RESTRAINTS = ("depth", "head", "folds", "criterion", "min_gain")
_EXACT_DEFAULTS = {"penalty": 1.0, "max_epochs": 100, "batch_size": LARGE_BATCH}
_HEAD_FOLDS = 5


@dataclass(frozen=True)
class Tuning:
    """What to train, and how to stop before it overfits.

    Attributes:
        depth: ``"head"``, ``"top"`` (the head and the last ``layers`` layers), ``"lora"`` or ``"full"``.
            The encoder is trained last, on batches of products, but the exact method trains it with the rest.
        head: ``"linear"`` or ``"mlp"``.
        layers: For ``"top"``.
        lora_rank: For ``"lora"``.
        penalty: The pull toward the starting proxies: one over the prior variance of a change in a product's
            loading. Give several, and the best on held-out data is taken. By default the prior is learned, but in a
            small model the penalty is 1 if you give ``depth``, ``head``, ``folds``, ``criterion`` or ``min_gain``.
            Giving it takes the place of a learned ``head_penalty`` and ``residual_penalty``.
        folds: The number of held-out folds, split by person. One holds out a fifth of the people once, and zero
            nobody. By default 5 for the exact method on the head alone, 0 for Newton's method, and otherwise 1.
        criterion: What is measured on held-out data: ``"loss"`` or ``"lm1"``.
        min_gain: Keep the starting proxies unless the held-out gain is this many times its standard error.
        max_epochs: The most passes over the data in a run. By default 100 for the exact method, and for gradient steps
            what gives a few hundred of them.
        patience: A fold whose length is being chosen stops after this many epochs without improvement.
        learning_rate: For the head and the demand parameters, in units of utility.
        encoder_learning_rate: By default 5e-4 for ``"top"``, 2e-3 for ``"lora"`` and 1e-4 for ``"full"``. For the
            exact method, 1e-4, 1e-3 and 3e-5.
        batch_size: People in a step. By default 32,768 for the exact method, and a sixth or fewer for gradient steps.
        bfloat16: Whether the encoder trains in bfloat16; by default where the hardware has it.
        seed: For the folds, the batches and any new weights.
        optimizer: ``"adam"`` trains with Lightning. ``"newton"`` solves for a linear head or free proxies directly,
            which is faster for small catalogues. Only the penalty then guards against overfitting. The whole solve
            counts as one epoch, and ``max_epochs`` limits its steps. ``"auto"`` takes it to learn the prior of a
            small model.
        method: ``"exact"`` integrates accurately in every step and fits by Newton's method before and after.
            ``"sampled"``, for individual choices, takes gradient steps on a few new nodes each, and forms no Hessian.
            ``"auto"`` takes that for large catalogues, ranks above 4 and data with products that nobody chose.
        head_penalty, residual_penalty: For gradient steps, one over the prior variance of the head's weights and of a
            product's own departure from its text, in utility. One value or several; by default they are learned.
            Infinity leaves that part out.
        effect_penalty: For gradient steps, as in ``fit``. By default the effects' prior is learned, or the penalty
            is 1 if both of those above are fixed.
        nodes: The nodes in a gradient step; by default 256, and 512 or 1,024 with many random tastes.
        starts: For Newton's method, how many starts to try, all but the first from random loadings. By default 8 for
            a small problem, and otherwise 1.
        product_batch_size: Products in a step of the encoder's training.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> tuning = tp.Tuning(optimizer="newton", penalty=10)
        >>> tp.finetune(model, shop.data, None, shop.attributes, tuning).tuning.penalty
        10.0
    """

    depth: str = "head"
    head: str = "linear"
    layers: int = 2
    lora_rank: int = 8
    penalty: float | Sequence[float] | None = None
    folds: int | None = None
    criterion: str = "loss"
    min_gain: float = 1.0
    max_epochs: int | None = None
    patience: int = 15
    learning_rate: float = 0.05
    encoder_learning_rate: float | None = None
    batch_size: int | None = None
    bfloat16: bool | None = None
    seed: int = 0
    optimizer: str = "auto"
    method: str = "auto"
    head_penalty: float | Sequence[float] | None = None
    residual_penalty: float | Sequence[float] | None = None
    effect_penalty: float | None = None
    nodes: int | None = None
    starts: int | None = None
    product_batch_size: int = 32

    def __post_init__(self) -> None:
        require_one_of("depth", self.depth, tuple(ENCODER_RATES))
        require_one_of("head", self.head, ("linear", "mlp"))
        require_one_of("criterion", self.criterion, ("loss", "lm1"))
        require_one_of("optimizer", self.optimizer, ("auto", "adam", "newton"))
        require_one_of("method", self.method, ("auto", "exact", "sampled"))
        least = {"layers": 1, "lora_rank": 1, "patience": 1, "seed": 0, "product_batch_size": 1}
        optional = {"max_epochs": 1, "batch_size": 1, "folds": 0, "nodes": 2, "starts": 1}
        for name, smallest in (least | optional).items():
            if name in least or getattr(self, name) is not None:
                require_count(name, getattr(self, name), smallest)
        if self.nodes is not None and self.nodes % 2:
            raise InputError(f"nodes must be even, since they come in opposite pairs: try {self.nodes + 1}.")
        if not 0 <= self.min_gain < math.inf:
            raise InputError(f"min_gain must be a number of at least zero, not {self.min_gain!r}.")
        for name in ("learning_rate", "encoder_learning_rate"):
            if getattr(self, name) is not None and not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be positive, not {getattr(self, name)!r}.")
        self._check_penalties()
        if (
            self.starts is not None
            and self.optimizer != "newton"
            and (self.optimizer == "adam" or not self.leaves_penalty_open)
        ):
            raise InputError("starts needs optimizer='newton'.")
        if self.needs_exact and self.needs_sampled:
            raise InputError(
                f"{self.needs_exact[0]} belongs to the exact method, and {self.needs_sampled[0]} to the sampled one."
            )

    def _check_penalties(self) -> None:
        if self.effect_penalty is not None:
            require_strength("effect_penalty", self.effect_penalty)
        for name in PENALTIES:
            values = self.candidates(name)
            finite = name == "penalty"
            if getattr(self, name) is None:
                continue
            if not values or not all(value >= 0 and (value < math.inf or not finite) for value in values):
                kind = "finite numbers" if finite else "numbers"
                raise InputError(f"{name} must be one or more {kind} of at least zero, not {getattr(self, name)!r}.")
            if len(values) > 1 and self.folds == 0:
                raise InputError("Choosing among penalties needs held-out data, and folds is 0.")
        if self.optimizer == "newton" and ((self.depth, self.head) != ("head", "linear") or 0 in self.penalties):
            raise InputError("optimizer='newton' needs depth='head', head='linear' and a penalty above zero.")

    def candidates(self, name: str) -> tuple[float, ...]:
        """The values that were given for one of the ``PENALTIES``."""
        given = getattr(self, name)
        return () if given is None else tuple(map(float, given if isinstance(given, Iterable) else [given]))

    @property
    def penalties(self) -> tuple[float, ...]:
        return self.candidates("penalty") or (_EXACT_DEFAULTS["penalty"],)

    @property
    def leaves_penalty_open(self) -> bool:
        """Whether a linear head is tuned, and no setting says how strongly, or asks held-out people to."""
        given = {name for name in _RESTRAINTS if getattr(self, name) != getattr(Tuning, name)}
        if self.optimizer == "newton" and not self.folds:  # It runs to the optimum, and needs nobody held out.
            given -= {"folds"}
        return self.penalty is None and not given

    @property
    def n_folds(self) -> int:
        """For the exact method."""
        return (_HEAD_FOLDS if self.depth == "head" else 1) if self.folds is None else self.folds

    @property
    def sampled_effect_penalty(self) -> float:
        return 1.0 if self.effect_penalty is None else float(self.effect_penalty)

    @property
    def needs_exact(self) -> list[str]:
        """The given settings that only the exact method has."""
        of_exact = {"method": "exact", "optimizer": "newton", "criterion": "lm1"}
        given = [f"{name}={value!r}" for name, value in of_exact.items() if getattr(self, name) == value]
        return given + (["starts"] if self.starts is not None else [])

    @property
    def needs_sampled(self) -> list[str]:
        of_sampled = ("head_penalty", "residual_penalty", "effect_penalty", "nodes")
        return (["method='sampled'"] if self.method == "sampled" else []) + [
            name for name in of_sampled if getattr(self, name) is not None
        ]

    def resolved(self) -> "Tuning":
        """With a named optimiser."""
        return replace(self, optimizer="adam") if self.optimizer == "auto" else self

    def exact(self) -> "Tuning":
        """With the exact method's defaults for what was not given."""
        defaults: dict[str, Any] = {
            name: default for name, default in _EXACT_DEFAULTS.items() if getattr(self, name) is None
        }
        return replace(self.resolved(), method="exact", **defaults)
