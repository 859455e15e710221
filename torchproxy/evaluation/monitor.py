"""A Lightning callback that scores second choices during training."""

from torchproxy.data.io.reader import Source
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.hit_rate import score_fit
from torchproxy.training.callbacks import Monitor

_MOST_CORRECTED = 1000


class HitRateMonitor(Monitor):
    """Logs the scores of ``tp.hit_rate`` every few epochs, with ``_naive`` or ``_corrected`` after their names.

    Those are ``hit_rate``, ``rmse``, ``hit_rate_at_k``, ``mrr`` and ``log_score``. Second choices that guide a
    decision, such as when to stop, cannot also serve as a test.

    Args:
        observed: Second choices, as for ``hit_rate``.
        every: The number of epochs between two logs.
        k: As for ``hit_rate``.
        corrected: Whether to correct them too, in a single step. By default it does for up to 1,000 products.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> from lightning.pytorch.loggers import CSVLogger
        >>> import pandas as pd
        >>> trainer = {"callbacks": [tp.HitRateMonitor(shop.second_choices)], "logger": CSVLogger("logs", "run", 0)}
        >>> fit = tp.finetune(model, shop.data, None, shop.attributes, trainer=trainer)
        >>> "mrr_naive" in pd.read_csv("logs/run/version_0/metrics.csv")
        True
    """

    def __init__(self, observed: Source, every: int = 10, k: int = 10, corrected: bool | None = None) -> None:
        super().__init__(every)
        self.observed = observed
        self.k = k
        self.corrected = corrected

    def measure(self, fit: Fit) -> dict[str, float]:
        corrected = len(fit.proxies) <= _MOST_CORRECTED if self.corrected is None else self.corrected
        return score_fit(fit, self.observed, self.k, corrected, aggregate=not corrected, recentre=False).by_name()
