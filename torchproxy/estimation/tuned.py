"""The record of fine-tuning that a fit carries."""

import copy
from dataclasses import dataclass

import pandas as pd

from torchproxy.proxies.network import ProxyNetwork


@dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """What ``finetune`` chose on held-out data, and the network that it then trained on everyone.

    Attributes:
        epochs: The length of the final training. Zero means that tuning did not help, and the proxies are
            the starting ones.
        penalty: The strength of the pull toward the starting proxies.
        held_out_gain: The improvement in the criterion over the starting proxies, summed over held-out
            folds, at the best length. It is optimistic, because the length was chosen on it.
    """

    _network: ProxyNetwork
    _history: pd.DataFrame
    _start: pd.DataFrame
    epochs: int
    penalty: float
    held_out_gain: float | None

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
        """Columns penalty, fold, epoch, train_loss and held_out_loss. The final training has fold -1."""
        return self._history.copy()

    @property
    def starting_proxies(self) -> pd.DataFrame:
        return self._start.copy()

    def __repr__(self) -> str:
        if not self.epochs:
            return "Fine-tuning did not clearly improve the held-out fit, so the starting proxies were kept"
        gain = "" if self.held_out_gain is None else f"; held-out gain {self.held_out_gain:.1f}"
        return f"Fine-tuned for {self.epochs} epoch{'s' * (self.epochs > 1)} with penalty {self.penalty:g}{gain}"
