"""The record of fine-tuning that a fit carries."""

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from torchproxy.proxies.network import ProxyNetwork

HISTORY = ["penalty", "fold", "epoch", "train_loss", "held_out_loss"]


@dataclass(frozen=True)
class Sampled:
    """What tuning by gradient steps chose besides.

    Attributes:
        head_penalty, residual_penalty: As they were given or, if ``learned``, one over the mean prior variance.
        encoder_epochs: The epochs with the encoder, after those without. Zero if training it did not help, and
            None if that was not asked for.
        text_weight: How much of a text's departure from the mean loadings held for products that were left out.
            None if that was not measured.
        block_size: How many of a person's choices were taken together. None for all of them.
    """

    head_penalty: float
    residual_penalty: float
    encoder_epochs: int | None
    text_weight: float | None
    learned: bool = False
    block_size: int | None = None


@dataclass(frozen=True)
class EncoderTraining:
    """How the encoder was trained on batches of products.

    An error is the weighted mean squared error of predicted loadings, over that of guessing the catalogue's mean.

    Attributes:
        epochs: The epochs that were kept. With zero, the encoder is the one that was given. None if your own trainer
            ran them.
        held_out: The products that it never learned from.
        held_out_errors: Theirs, with a linear head on the frozen embeddings, and then after each epoch.
        kernel_error: Theirs, with kernel regression on the frozen embeddings, which ``depth="head"`` uses.
        text_weight: How much of a text's departure from the mean loadings held for them.
    """

    epochs: int | None
    held_out: tuple[Hashable, ...] = ()
    held_out_errors: tuple[float, ...] = ()
    kernel_error: float | None = None
    text_weight: float | None = None

    def __str__(self) -> str:
        outcome = "The encoder was trained" + ("" if self.epochs is None else f" for {self.epochs} epochs")
        if self.epochs == 0:
            outcome = "Training the encoder did not help" if self.held_out else "So the encoder was not trained"
        if not self.held_out:
            return outcome
        error = self.held_out_errors[-1 if self.epochs is None else self.epochs]
        return (
            f"{outcome}; on {len(self.held_out)} held-out products its error is {error:.2f}, beside "
            f"{self.held_out_errors[0]:.2f} for a linear head and {self.kernel_error:.2f} for kernel regression"
        )


@dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """What ``finetune`` chose, and the network that it then trained on everyone.

    Attributes:
        epochs: The length of the final training. Zero means that tuning did not help, and the proxies are
            the starting ones.
        penalty: The strength of the pull toward the starting proxies.
        held_out_gain: The improvement in the criterion over the starting proxies, summed over held-out
            folds, at the best length. It is optimistic, because the length was chosen on it.
        gain_over_logit: The improvement in the held-out loss over a plain logit, of the proxies that were kept.
        sampled: None for Newton's method and the exact one.
        by_rule: Whether nobody was held out, and the prior was learned by Newton's method. Both gains are then
            estimates: the gain in the fit, less the effective number of parameters that bought it.
        encoder: None unless the encoder was to be trained on batches of products.
    """

    _network: ProxyNetwork
    _history: pd.DataFrame
    _start: pd.DataFrame
    epochs: int
    penalty: float
    held_out_gain: float | None
    gain_over_logit: float | None = None
    sampled: Sampled | None = None
    by_rule: bool = False
    encoder: EncoderTraining | None = None

    @property
    def learned_prior(self) -> bool:
        """Whether the data set the prior's variances, and not the user."""
        return self.by_rule or (self.sampled is not None and self.sampled.learned)

    @property
    def text_weight(self) -> float | None:
        if self.encoder is not None and self.encoder.epochs != 0:
            return self.encoder.text_weight
        return None if self.sampled is None else self.sampled.text_weight

    @property
    def network(self) -> ProxyNetwork:
        """A copy of the tuned encoder and head."""
        return copy.deepcopy(self._network)

    @property
    def embeddings(self) -> pd.DataFrame:
        """What the tuned encoder gives the head, for each product."""
        return pd.DataFrame(self._network.frozen_embeddings.double().numpy(), self._start.index, copy=True)

    @property
    def history(self) -> pd.DataFrame:
        """Columns penalty, fold, epoch, train_loss and held_out_loss. The final training has fold -1.

        Gradient steps add residual_penalty, head_penalty and block_size.
        """
        return self._history.copy()

    @property
    def starting_proxies(self) -> pd.DataFrame:
        return self._start.copy()

    @property
    def penalties(self) -> dict[str, float]:
        """The chosen values, by their columns in ``history``."""
        if self.sampled is None:
            return {"penalty": self.penalty}
        others = {"head_penalty": self.sampled.head_penalty, "residual_penalty": self.sampled.residual_penalty}
        return {"penalty": self.penalty} | others

    def __repr__(self) -> str:
        notes = [self._outcome()]
        if self.sampled is not None and self.sampled.block_size is not None:
            notes.append(f"Each person's choices were taken in blocks of {self.sampled.block_size}")
        if self.encoder is not None:
            notes.append(str(self.encoder))
        elif self.sampled is not None and self.sampled.encoder_epochs is not None:
            notes.append(str(EncoderTraining(self.sampled.encoder_epochs)))
        if self.text_weight is not None:
            notes.append(f"A new product's text gets the weight {self.text_weight:.2f}")
        return ". ".join(notes)

    def _outcome(self) -> str:
        over_logit = "" if self.gain_over_logit is None else f"{self.gain_over_logit:.1f} over plain logit"
        if self.by_rule and not self.epochs:
            return "The evidence for free loadings is no more than chance allows, so the starting proxies were kept"
        if self.by_rule:
            return (
                f"Fine-tuned with a learned prior, whose penalty is {self.penalty:.3g}; estimated "
                f"held-out gain {self.held_out_gain:.1f} over the starting proxies, and {over_logit}"
            )
        if not self.epochs:
            kept = "Fine-tuning did not clearly improve the held-out fit, so the starting proxies were kept"
            return kept + (f". Their held-out gain is {over_logit}" if over_logit else "")
        text = f"Fine-tuned for {self.epochs} epoch{'s' * (self.epochs > 1)}"
        if self.sampled is not None:
            text += " on sampled nodes"
        active = [f"{name} {value:g}" for name, value in self.penalties.items() if 0 < value < math.inf]
        learned = self.sampled is not None and self.sampled.learned
        text += " with a learned prior" if learned else f" with {' and '.join(active) or 'no penalty'}"
        if self.held_out_gain is not None:
            text += f"; held-out gain {self.held_out_gain:.1f} over the starting proxies"
        return text + (f", and {over_logit}" if over_logit else "")


def network_of(tuned: Tuned) -> ProxyNetwork:
    """The network itself, for code that only reads it. A copy would cost the encoder's weights and the embeddings."""
    return tuned._network
