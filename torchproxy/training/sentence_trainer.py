"""A loss for sentence-transformers' own trainer."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import id_label
from torchproxy.data.products.tables import Texts, align_texts
from torchproxy.devices import device_of
from torchproxy.errors import InputError, held_warnings, warn
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.model import MixedLogit
from torchproxy.proxies.encoder import TextEncoder
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.sentence_models import EMBEDDING
from torchproxy.proxies.sources import Depth
from torchproxy.training.finetune import finetune
from torchproxy.training.settings import Tuning
from torchproxy.training.targets import Targets


class ChoiceLoss(nn.Module):
    """Train a ``SentenceTransformer`` in place, to predict the loadings that the choices reveal.

    Making the loss tunes the demand model, with the encoder frozen, as ``tp.finetune`` does. So panels and weights
    count, and no demand parameter depends on the trainer's learning rate. The rows of ``data.to_dataset()`` are then
    products, and the loss is their weighted squared error in utility. It has no weights of its own, so the trainer's
    checkpoints hold all that changes.

    Args:
        sentence_model: What the trainer trains. Weights that you froze stay frozen.
        model: The demand model, which is not changed.
        data: The choices.
        texts: Each product's text or texts, by product id. Long ones are cut, with a warning.
        tuning: For the demand model. With ``folds=0`` no product is held out.

    Attributes:
        held_out: The products that it never trains on: a tenth, if there are at least 40. They give an honest
            ``eval_dataset``, and calibrate predictions for new products.

    Example:
        >>> import sentence_transformers as st
        >>> shop = tp.datasets.simulate_shop(n_products=8, n_consumers=5000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> encoder = st.SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
        >>> loss = tp.ChoiceLoss(encoder, model, shop.data, shop.texts)
        >>> settings = st.SentenceTransformerTrainingArguments("run", max_steps=2, save_strategy="no")
        >>> trainer = st.SentenceTransformerTrainer(encoder, settings, shop.data.to_dataset(), loss=loss)
        >>> loss.to_fit().converged
        True
    """

    def __init__(
        self, sentence_model: Any, model: MixedLogit, data: ChoiceData, texts: Texts, tuning: Tuning | None = None
    ) -> None:
        from sentence_transformers import SentenceTransformer

        super().__init__()
        if not isinstance(sentence_model, SentenceTransformer) or not isinstance(data, ChoiceData):
            raise InputError("ChoiceLoss takes a SentenceTransformer, a MixedLogit, a ChoiceData and the texts.")
        tuning = tuning or Tuning()
        if isinstance(tuning, Tuning) and tuning.depth != "head":
            raise InputError("The trainer trains every weight that is not frozen, so leave depth unset.")
        fit = finetune(model, data, TextEncoder(sentence_model, long_texts="cut"), texts, tuning)
        assert fit.tuning is not None
        if not fit.tuning.epochs:
            warn("The choices do not reject the encoder's own components, so it has little to learn from them.")
        self.model = sentence_model  # The trainer puts its own wrapper here, for several processes.
        self._unwrapped = (sentence_model,)
        self._targets = Targets(fit, tuning.folds != 0, tuning.seed)
        with held_warnings():
            self._texts = align_texts(texts, model.products)
        self._rows = {id_label(product): row for row, product in enumerate(model.products)}
        self._products = model.products
        self.held_out: list[Hashable] = [model.products[row] for row in self._targets.held_out.tolist()]

    def forward(self, sentence_features: Iterable[Mapping[str, Tensor]], labels: Tensor | None) -> Tensor:
        if list(sentence_features) or labels is None or not set(labels.flatten().tolist()) <= self._rows.keys():
            raise InputError("ChoiceLoss trains on data.to_dataset(), for the data that it was made with.")
        rows = torch.tensor([self._rows[label] for label in labels.tolist()])
        errors = self._targets.errors(self._proxies(rows), rows)
        if torch.is_grad_enabled():
            errors = errors * ~torch.isin(rows, self._targets.held_out).to(errors.device)
        return errors.mean().float().to(labels.device)

    def to_fit(self) -> Fit:
        """The tuned fit, for ``tp.correct``. A copy of the encoder as it now is places new products."""
        targets = self._targets
        network = self._network(self._unwrapped[0])
        if not network.encoder_has_moved:
            return targets.fit_with(None, targets.record(0, []))
        return targets.fit_with(network, targets.record(None, [targets.held_out_error(network)]))

    def text_proxies(self, sentence_model: Any) -> pd.DataFrame:
        """The proxies that this model's embeddings alone give the catalogue's products."""
        network = self._network(sentence_model)
        like = self.frozen_fit.proxies
        return pd.DataFrame(network.head(network.frozen_embeddings).numpy(), like.index, like.columns)

    @property
    def frozen_fit(self) -> Fit:
        """The fit that was made with the encoder frozen."""
        return self._targets.fit

    def get_config_dict(self) -> dict[str, Any]:
        """For sentence-transformers' model card."""
        return {"data": repr(self.frozen_fit.data), "rank": self.frozen_fit.proxies.shape[1]}

    def _network(self, sentence_model: Any) -> ProxyNetwork:
        encoder = TextEncoder(sentence_model, long_texts="cut")
        return self._targets.network.with_encoder(encoder, self._texts, Depth("full", caches=False)).freeze()

    def _proxies(self, rows: Tensor) -> Tensor:
        model: Any = self._unwrapped[0]
        texts = [self._texts[self._products[row]] for row in rows.tolist()]
        prompt = model.prompts.get(model.default_prompt_name)
        features = model.preprocess([text for several in texts for text in several], prompt=prompt)
        device = device_of(model)
        features = {name: value.to(device) if torch.is_tensor(value) else value for name, value in features.items()}
        vectors = self.model(features)[EMBEDDING][:, : model.truncate_dim].cpu()
        means = torch.stack([part.mean(0) for part in vectors.split(list(map(len, texts)))])
        return self._targets.network.head(means)
