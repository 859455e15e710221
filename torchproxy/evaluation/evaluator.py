"""An evaluator for sentence-transformers' own trainer."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import torch
from sentence_transformers.sentence_transformer.evaluation import SentenceEvaluator

from torchproxy.counterfactuals.entry import twin_entry
from torchproxy.data.io.reader import Source
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError
from torchproxy.evaluation.ranking import Scorer
from torchproxy.training.sentence_trainer import ChoiceLoss

_BLOCK_VALUES = 2**24


class SecondChoiceEvaluator(SentenceEvaluator):
    """The scores of ``tp.hit_rate``, when each first choice is known only by what the model makes of its text.

    It is offered again as a new product, and its buyers' other choices are its second choices. The metrics are
    ``hit_rate``, ``rmse``, ``hit_rate_at_k``, ``mrr`` and ``log_score``, which is the primary one. Second choices that
    guide a decision, such as when to stop, cannot also serve as a test.

    Args:
        loss: It has the demand model and the texts.
        observed: As for ``tp.hit_rate``. To measure what the encoder has learned of new products, keep the rows whose
            first choice is in ``loss.held_out``.
        k: As for ``tp.hit_rate``.
        name: What the metrics' names begin with.
        market: Where the second choices were made, if markets have their own product effects.

    Example:
        >>> import sentence_transformers as st
        >>> shop = tp.datasets.simulate_shop(n_products=8, n_consumers=5000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> encoder = st.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
        >>> loss = tp.ChoiceLoss(encoder, model, shop.data, shop.texts)
        >>> evaluator = tp.SecondChoiceEvaluator(loss, shop.second_choices, k=3)
        >>> scores = evaluator(encoder)
        >>> evaluator.primary_metric in scores
        True
    """

    def __init__(
        self, loss: ChoiceLoss, observed: Source, k: int = 10, name: str = "second_choice", market: Hashable = None
    ) -> None:
        super().__init__()
        if not isinstance(loss, ChoiceLoss):
            raise InputError("Give the ChoiceLoss first, and then the observed second choices.")
        self.name = name
        self.primary_metric = "log_score"
        self._loss = loss
        self._market = market
        fit = loss.frozen_fit
        self._scorer = Scorer(observed, fit.model.products, fit.data.outside_option, k)

    def __call__(
        self, model: Any, output_path: str | None = None, epoch: int = -1, steps: int = -1
    ) -> dict[str, float]:
        proxies = proxy_tensor(self._loss.text_proxies(model))
        first = np.array(self._scorer.first)
        for rows in np.array_split(first, min(-(-len(first) * len(proxies) // _BLOCK_VALUES), len(first))):
            values = twin_entry(self._loss.frozen_fit, torch.from_numpy(rows), proxies[rows], self._market).numpy()
            values[np.arange(len(rows)), rows] = 0
            self._scorer.add("naive", rows, values / values.sum(1, keepdims=True))
        scores = {name.removesuffix("_naive"): value for name, value in self._scorer.result().by_name().items()}
        metrics: dict[str, float] = self.prefix_name_to_metrics(scores, self.name)
        self.store_metrics_in_model_card_data(model, metrics, epoch, steps)
        return metrics
