"""``finetune``."""

import math
import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError, listing
from torchproxy.estimation.cautions import require_constants
from torchproxy.estimation.fit import bound_model, keeps_cautions, with_cautions
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import Sampled
from torchproxy.inference.integration import accurately
from torchproxy.inference.markets.point import optimal_instruments
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.sources import AnyEncoder, Depth, own_encoder
from torchproxy.threads import quiet_numpy
from torchproxy.training.claims import claim, claimed
from torchproxy.training.compat import with_saved_penalty
from torchproxy.training.fixed_penalty.exact import ExactJob, exact_fit, fingerprint
from torchproxy.training.gradient import GradientJob
from torchproxy.training.laplace import learned_penalty
from torchproxy.training.options import TrainerOptions, asks_for_more
from torchproxy.training.products import train_encoder
from torchproxy.training.recording import tune_and_record
from torchproxy.training.run import Runner
from torchproxy.training.settings import Tuning
from torchproxy.training.solver import acts_through_loadings, solver, trains_on_products

_SAME_PROXIES = 1e-5


@keeps_cautions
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
        model: A ``MixedLogit`` or a ``BLP``, with a rank of at least 1.
        data: A ``ChoiceData`` or a ``MarketData``, to match the model.
        encoder: A ``TextEncoder``, a name or folder, a ``SentenceTransformer``, an ``ImageEncoder``, any other module,
            None, or a dict of several. See ``ProxyNetwork``.
        texts: Each product's text or texts, by product id; or the images or other inputs that ``ProxyNetwork`` takes.
        tuning: What to train and when to stop; by default all but the encoder, under a learned prior.
        trainer: Arguments for Lightning's ``Trainer``, such as ``logger``, ``callbacks`` or ``devices``.
        checkpoints: A folder for checkpoints. The same call resumes from them after an interruption.
        gmm: Settings for market shares. There, optimal instruments for the loadings join the data's own, since
            those are usually too few to tune on.
        start: A fit of this model and data at the starting proxies, if you have one. It saves making it again.

    Returns:
        A ``Fit`` at the tuned proxies. Its ``tuning`` says what was done, and holds the network.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> fit = tp.finetune(model, shop.data, "sentence-transformers/all-MiniLM-L6-v2", shop.texts)
        >>> fit.proxies.shape
        (6, 2)
    """
    tuning = tuning or Tuning()
    if not isinstance(tuning, Tuning):
        raise InputError(f"Give the settings as tp.Tuning(...), not as {type(tuning).__name__}.")
    if not getattr(model, "rank", 0):
        raise InputError("Fine-tuning needs a model with a rank of at least 1.")
    model = bound_model(model, data)
    require_constants(model, data)
    spec = model.specification
    if of_proxies := spec.held.keys() - {name for group in spec.shared_names.values() for name in group}:
        raise InputError(
            f"fixed names {listing(sorted(of_proxies))}. Tuning can hold only the variables' parameters fixed."
        )
    folder = None if checkpoints is None else Path(checkpoints).expanduser()
    runner = Runner(TrainerOptions(trainer, checkpoints=folder is not None), folder)
    if tuning.optimizer == "newton" or tuning.starts is not None:
        _check_newton(model, trainer if tuning.optimizer == "newton" else None)
    job = claimed(folder)
    shape: dict[str, Any] = {
        name: getattr(tuning, name) for name in ("head", "layers", "lora_rank", "bfloat16", "seed")
    }
    shape["device"] = runner.options.encoder_device
    if encoder is None or not trains_on_products(model, data, tuning, gmm, job):
        way = solver(model, data, tuning, gmm, encoder is not None, job)
        network = ProxyNetwork(encoder, texts, model.products, model.rank, depth=tuning.depth, **shape)
        return with_cautions(_tune(way, model, data, network, tuning, runner, gmm, start))
    runner.description = {"depth": tuning.depth}
    first = replace(tuning, depth="head")
    given = own_encoder(encoder)
    assert given is not None
    network = ProxyNetwork(given, texts, model.products, model.rank, **shape)
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(tuning.seed)
        student = network.with_encoder(given, texts, Depth(tuning.depth, tuning.layers, tuning.lora_rank, caches=False))
    way = solver(model, data, first, gmm, has_text=True)
    fit = _tune(way, model, data, network, first, runner, gmm, start, free=True)
    return with_cautions(train_encoder(fit, student, tuning, runner))


def _tune(
    way: str,
    model: DemandModel,
    data: ChoiceData | MarketData,
    network: ProxyNetwork,
    tuning: Tuning,
    runner: Runner,
    gmm: GMM | None,
    start: Fit | None,
    free: bool = False,
) -> Fit:
    if start is not None:
        _check_start(start, model, data, network.to_frame())
    if way == "gradient":
        assert isinstance(model, MixedLogit) and isinstance(data, ChoiceData)
        with quiet_numpy():
            return GradientJob(model, data, network, tuning.resolved(), runner, free).run()
    tune = _by_newton if way == "newton" else _at_fixed_penalty
    frozen = exact_fit(model, data, network.to_frame(), gmm=gmm) if start is None else start
    if not isinstance(data, MarketData):
        return tune(frozen, network, tuning, runner)
    data = data.with_instruments(optimal_instruments(accurately(frozen)))
    instrumented = exact_fit(model, data, frozen.proxies, start=frozen.parameters, gmm=gmm or frozen.gmm)
    fit = tune(instrumented, network, tuning, runner)
    assert fit.tuning is not None
    # The added instruments were for tuning, so without any the fit is the one that tp.fit gives.
    return fit if fit.tuning.epochs else replace(frozen, tuning=fit.tuning)


def _by_newton(frozen: Fit, network: ProxyNetwork, tuning: Tuning, runner: Runner) -> Fit:
    if runner.folder is not None:
        claim(runner.folder, asdict(tuning) | fingerprint(frozen, network) | {"method": "newton"} | runner.description)
    fit = tune_and_record(frozen, network, tuning, runner)
    if tuning.nodes is None or fit.tuning is None:
        return fit
    # Whoever gives nodes may read the record of gradient steps. All the change counts as residuals.
    return replace(fit, tuning=replace(fit.tuning, sampled=Sampled(math.inf, fit.tuning.penalty, None, None)))


def _at_fixed_penalty(frozen: Fit, network: ProxyNetwork, tuning: Tuning, runner: Runner) -> Fit:
    """The user's, or else one that is learned where Newton's method is not to take the steps."""
    if tuning.leaves_penalty_open and not frozen.model.own_methods():
        tuning = with_saved_penalty(tuning, claimed(runner.folder))
        if tuning.penalty is None:
            tuning = replace(tuning, penalty=learned_penalty(frozen, network, tuning))
    return ExactJob(frozen, network, tuning.exact(), runner).run()


def _check_newton(model: DemandModel, trainer: Mapping[str, Any] | None) -> None:
    if asks_for_more(trainer):
        raise InputError("optimizer='newton' does not run Lightning, so trainer= would do nothing.")
    if overridden := model.own_methods():
        raise InputError(
            f"optimizer='newton' leaves out {type(model).__name__}'s own {listing(overridden)}. Use 'adam'."
        )
    if not acts_through_loadings(model):
        raise InputError(
            "optimizer='newton' needs the proxies to act through their random coefficients alone: "
            "with product effects, and without demographics. Use 'adam'."
        )


def _check_start(start: Fit, model: DemandModel, data: ChoiceData | MarketData, proxies: pd.DataFrame) -> None:
    if not isinstance(start, Fit) or start.data is not data or start.model.arguments() != model.arguments():
        raise InputError("start must be what tp.fit returned for this model and this data.")
    if not np.allclose(start.proxies, proxies, atol=_SAME_PROXIES * proxies.abs().max().max()):
        raise InputError("start was fitted to other proxies than those that tuning starts from.")
