"""``finetune``."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError, listing
from torchproxy.estimation.fit import bound_model, is_large
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.inference.markets.point import optimal_instruments
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.sources import AnyEncoder
from torchproxy.threads import quiet_numpy
from torchproxy.training.claims import claimed_method, claimed_penalty
from torchproxy.training.fixed_penalty.exact import ExactJob, exact_fit
from torchproxy.training.method import is_sampled
from torchproxy.training.options import TrainerOptions, asks_for_more
from torchproxy.training.ruled import penalty_by_rule, tune_by_rule
from torchproxy.training.run import Runner
from torchproxy.training.sampled import SampledJob
from torchproxy.training.sampled_runs import Plan
from torchproxy.training.settings import Tuning

_SAME_PROXIES = 1e-5


def finetune(
    model: DemandModel,
    data: ChoiceData | MarketData,
    encoder: AnyEncoder,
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
        encoder: A ``TextEncoder``, a name or folder, a ``SentenceTransformer``, an ``ImageEncoder``, any other module,
            None, or a dict of several. See ``ProxyNetwork``.
        texts: Each product's text or texts, by product id; or the images or other inputs that ``ProxyNetwork`` takes.
        tuning: What to train and when to stop; by default the head alone, with its penalties chosen from the data.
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
    model = bound_model(model, data)
    spec = model.specification
    if of_proxies := spec.held.keys() - {name for own in spec.shared_names.values() for name in own}:
        raise InputError(
            f"fixed names {listing(sorted(of_proxies))}. Tuning can hold only the variables' parameters fixed."
        )
    folder = None if checkpoints is None else Path(checkpoints).expanduser()
    runner = Runner(TrainerOptions(trainer, checkpoints=folder is not None), folder)
    if tuning.optimizer == "newton" or tuning.starts is not None:
        _check_newton(model, trainer)
        tuning = tuning.resolved(newton=True)
    sampled = is_sampled(model, data, tuning, gmm, claimed_method(folder))
    shape = {name: getattr(tuning, name) for name in ("depth", "head", "layers", "lora_rank", "bfloat16", "seed")}
    network = ProxyNetwork(encoder, texts, model.products, model.rank, **shape, device=runner.options.encoder_device)
    if start is not None:
        _check_start(start, model, data, network.to_frame())
    if sampled:
        assert isinstance(model, MixedLogit) and isinstance(data, ChoiceData)
        plan = Plan(model, network, tuning.resolved(), runner, len(data), data.n_people)
        with quiet_numpy():
            return SampledJob(plan, data).run()
    frozen = exact_fit(model, data, network.to_frame(), gmm=gmm) if start is None else start
    if not isinstance(data, MarketData):
        return _tune_exactly(frozen, network, tuning, trainer, runner)
    data = data.with_instruments(optimal_instruments(frozen))
    instrumented = exact_fit(model, data, frozen.proxies, start=frozen.parameters, gmm=gmm or frozen.gmm)
    fit = _tune_exactly(instrumented, network, tuning, trainer, runner)
    assert fit.tuning is not None
    # The added instruments were for tuning, so without any the fit is the one that tp.fit gives.
    return fit if fit.tuning.epochs else replace(frozen, tuning=fit.tuning)


def _tune_exactly(
    frozen: Fit, network: ProxyNetwork, tuning: Tuning, trainer: Mapping[str, Any] | None, runner: Runner
) -> Fit:
    model = frozen.model
    folder = runner.folder
    # In a large catalogue, stopping early is what teaches a head to place products by their texts.
    learns_from_text = is_large(model) and network.encoder is not None and tuning.optimizer != "newton"
    if tuning.leaves_penalty_open and not model.own_methods() and not learns_from_text:
        needs_lightning = folder is not None or asks_for_more(trainer) or not _acts_through_loadings(model)
        if tuning.optimizer == "newton" or (tuning.suits_newton and not needs_lightning):
            return tune_by_rule(frozen, network, tuning)
        penalty = claimed_penalty(folder) or penalty_by_rule(frozen, network, tuning)
        tuning = replace(tuning, penalty=penalty)
    return ExactJob(frozen, network, tuning.exact(), runner).run()


def _acts_through_loadings(model: DemandModel) -> bool:
    return model.has_product_effects and not model.specification.demographics


def _check_newton(model: DemandModel, trainer: Mapping[str, Any] | None) -> None:
    if asks_for_more(trainer):
        raise InputError("optimizer='newton' does not run Lightning, so trainer= would do nothing.")
    if own := model.own_methods():
        raise InputError(f"optimizer='newton' leaves out {type(model).__name__}'s own {listing(own)}. Use 'adam'.")
    if not _acts_through_loadings(model):
        raise InputError(
            "optimizer='newton' needs the proxies to act through their random coefficients alone: "
            "with product effects, and without demographics. Use 'adam'."
        )


def _check_start(start: Fit, model: DemandModel, data: ChoiceData | MarketData, proxies: pd.DataFrame) -> None:
    if not isinstance(start, Fit) or start.data is not data or start.model.arguments() != model.arguments():
        raise InputError("start must be what tp.fit returned for this model and this data.")
    if not np.allclose(start.proxies, proxies, atol=_SAME_PROXIES * proxies.abs().max().max()):
        raise InputError("start was fitted to other proxies than those that tuning starts from.")
