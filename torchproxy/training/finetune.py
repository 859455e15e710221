"""``finetune``."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from torchproxy.data.choices import ChoiceData
from torchproxy.data.markets import MarketData
from torchproxy.errors import InputError, listing
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.inference.markets.point import optimal_instruments
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.threads import quiet_numpy
from torchproxy.training.exact import ExactJob, exact_fit
from torchproxy.training.method import is_sampled
from torchproxy.training.run import claimed_method
from torchproxy.training.sampled import SampledJob
from torchproxy.training.sampled_runs import Plan
from torchproxy.training.settings import Tuning


def finetune(
    model: DemandModel,
    data: ChoiceData | MarketData,
    encoder: nn.Module | str | os.PathLike[str] | None,
    texts: Any,
    tuning: Tuning | None = None,
    *,
    trainer: Mapping[str, Any] | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    gmm: GMM | None = None,
    start: Fit | None = None,
) -> Fit:
    """Tune the proxies on the choice data, starting from the encoder's principal components. No argument is changed.

    Args:
        encoder: A ``TextEncoder``, its name or folder, any other module, or None. See ``ProxyNetwork``.
        texts: Each product's text or texts, by product id; or the other inputs that ``ProxyNetwork`` takes.
        tuning: What to train and when to stop; by default the head alone, with its length or penalties chosen on
            held-out people.
        trainer: Arguments for Lightning's ``Trainer``, such as ``logger``, ``callbacks`` or ``devices``.
        checkpoints: A folder for checkpoints. The same call resumes from them after an interruption.
        gmm: Settings for market shares. There, optimal instruments for the loadings join the data's own, since
            those are usually too few to tune on.
        start: A fit of this model and data at the starting proxies, if you have one. It saves making it again.
    """
    tuning = tuning or Tuning()
    if not isinstance(tuning, Tuning):
        raise InputError(f"Give the settings as tp.Tuning(...), not as {type(tuning).__name__}.")
    if not getattr(model, "rank", 0):
        raise InputError("Fine-tuning needs a model with a rank of at least 1.")
    if "max_epochs" in (trainer or {}):
        raise InputError("Set max_epochs in tp.Tuning, not in trainer.")
    if tuning.optimizer == "newton":
        _check_newton(model, trainer)
    folder = None if checkpoints is None else Path(checkpoints).expanduser()
    sampled = is_sampled(model, data, tuning, gmm, claimed_method(folder))
    shape = {name: getattr(tuning, name) for name in ("depth", "head", "layers", "lora_rank", "bfloat16", "seed")}
    network = ProxyNetwork(encoder, texts, model.products, model.rank, **shape)
    if start is not None:
        _check_start(start, model, data, network.to_frame())
    if sampled:
        assert isinstance(model, MixedLogit) and isinstance(data, ChoiceData)
        plan = Plan(model, network, tuning, trainer or {}, folder, len(data), data.n_people)
        with quiet_numpy():
            return SampledJob(plan, data).run()
    frozen = exact_fit(model, data, network.to_frame(), gmm=gmm) if start is None else start
    if isinstance(data, MarketData):
        data = data.with_instruments(optimal_instruments(frozen))
        frozen = exact_fit(model, data, frozen.proxies, start=frozen.parameters, gmm=gmm or frozen.gmm)
    return ExactJob(frozen, network, tuning.exact(), trainer or {}, folder).run()


def _check_newton(model: DemandModel, trainer: Mapping[str, Any] | None) -> None:
    if trainer:
        raise InputError("optimizer='newton' does not run Lightning, so trainer= would do nothing.")
    if own := model.own_methods():
        raise InputError(f"optimizer='newton' leaves out {type(model).__name__}'s own {listing(own)}. Use 'adam'.")
    if model.specification.demographics or not model.has_product_effects:
        raise InputError(
            "optimizer='newton' needs the proxies to act through their random coefficients alone: "
            "with product effects, and without demographics. Use 'adam'."
        )


def _check_start(start: Fit, model: DemandModel, data: ChoiceData | MarketData, proxies: pd.DataFrame) -> None:
    if not isinstance(start, Fit) or start.data is not data or start.model.arguments() != model.arguments():
        raise InputError("start must be what tp.fit returned for this model and this data.")
    if not np.allclose(start.proxies, proxies, atol=1e-5 * proxies.abs().max().max()):
        raise InputError("start was fitted to other proxies than those that tuning starts from.")
