"""Save and load fits. The format is described in docs/saved-format.md, and every release must keep reading it.

Data and models are stored as the arguments of their public constructors, so internal classes can change freely.
"""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchproxy import __version__
from torchproxy.data.choices import ChoiceData
from torchproxy.data.markets import MarketData
from torchproxy.errors import InputError, held_warnings, listing
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Descent, Fit, IntegrationReport
from torchproxy.estimation.storage.archive import INDEX, TENSORS, read_archive, refuse_added_files, write_archive
from torchproxy.estimation.storage.encoders import Own, describe, restore
from torchproxy.estimation.tuned import Sampled, Tuned
from torchproxy.folders import replacing
from torchproxy.models.base import PARAMETERS
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration import Integration
from torchproxy.models.markets.model import BLP
from torchproxy.proxies.network import ProxyNetwork

_ENCODER = "encoder"


def save(fit: Fit, folder: str | os.PathLike[str], overwrite: bool) -> None:
    refuse_added_files(Path(folder).expanduser())
    model = fit.model
    if added := [name for name in model.state_dict() if name not in PARAMETERS]:
        raise InputError(f"A saved fit holds no code, so it cannot keep {listing(added)}. Save fit.model.state_dict().")
    require_standard(fit, "A saved fit", ("log_likelihood", "system", "composite"))
    arguments = model.arguments()
    own_columns = [] if fit.gmm is None else list(fit.gmm.expected.values())
    content = {
        "kind": fit.data.kind,
        "model": {
            "arguments": arguments | {"integration": asdict(model.integration)},
            "level": model.level,
            "state": dict(model.state_dict()),
        },
        "data": fit.data.export([*model.columns, *own_columns], model.consumer_columns, model.absorbed),
        "proxies": fit.proxies,
        "estimates": fit.parameters.to_frame(),
        # A subclass's loss is not saved, so its covariance could not be worked out later.
        "covariance": fit.covariance if model.own_methods() else fit.known_covariance,
        "descent": None if fit.descent is None else asdict(fit.descent),
        "summary": {
            name: getattr(fit, name) for name in ("status", "message", "iterations", "objective", "collapsed", "starts")
        },
        "integration": asdict(fit.integration),
        "gmm": None if fit.gmm is None else asdict(fit.gmm),
        "mean_utilities": None if fit.gmm is None else fit.mean_utilities,
    }
    with replacing(folder, (INDEX, TENSORS, _ENCODER), overwrite, "overwrite=True", marker=INDEX) as draft:
        write_archive(
            draft, content | {"tuning": None if fit.tuning is None else _tuning(fit.tuning, draft)}, __version__
        )


def _tuning(tuned: Tuned, folder: Path) -> dict[str, Any]:
    network = tuned.network
    return {
        "encoder": describe(network.encoder, folder / _ENCODER),
        "head": dict(network.head.state_dict()),
        "embeddings": network.frozen_embeddings,
        "history": tuned.history,
        "starting_proxies": tuned.starting_proxies,
        "residual": network.residual,
        "sampled": None if tuned.sampled is None else asdict(tuned.sampled),
        "summary": {
            name: getattr(tuned, name) for name in ("epochs", "penalty", "held_out_gain", "gain_over_logit", "by_rule")
        },
    }


def load(folder: str | os.PathLike[str], *, encoder: Own = None, trust_remote_code: bool = False) -> Fit:
    """Open what ``Fit.save`` wrote, in this release or any earlier one. No pickle is read and no code is run.

    Args:
        encoder: If the fit tuned your own module and you want to embed new products, a module of the same shape.
            A copy of it gets the saved weights. For several sources, a dict by name. Everything else works without it.
        trust_remote_code: Let a saved encoder run its own Python code.
    """
    path = Path(folder).expanduser()
    content = read_archive(path)
    choices = content["kind"] == "choices"
    saved = content["model"]
    arguments = saved["arguments"] | {"integration": Integration(**saved["arguments"]["integration"])}
    with held_warnings():  # They were given when the fit was made.
        data = ChoiceData.restore(content["data"]) if choices else MarketData.restore(content["data"])
        model = (MixedLogit if choices else BLP)(**arguments).for_data(data).requires_grad_(False)
    model.load_state_dict(saved["state"])
    model.level = saved["level"]
    tuning = content["tuning"]
    if encoder is not None and tuning is None:
        raise InputError("encoder= is only for a fit that tuned your own module, and this one did not.")
    return Fit(
        _model=model,
        data=data,
        _proxies=content["proxies"],
        _estimates=content["estimates"]["estimate"],
        _covariance=content["covariance"],
        integration=IntegrationReport(**content["integration"]),
        gmm=None if choices else GMM(**content["gmm"]),
        _utilities=content["mean_utilities"],
        descent=None if content["descent"] is None else Descent(**content["descent"]),
        tuning=None if tuning is None else _tuned(tuning, path, encoder, trust_remote_code),
        **content["summary"],
    )


def _tuned(saved: dict[str, Any], folder: Path, own: Own, trust_remote_code: bool) -> Tuned:
    encoder = restore(saved["encoder"], folder / _ENCODER, own, trust_remote_code)
    start = saved["starting_proxies"]
    network = ProxyNetwork.restore(encoder, saved["head"], saved["embeddings"], start, saved["residual"])
    sampled = None if saved["sampled"] is None else Sampled(**saved["sampled"])
    return Tuned(network, saved["history"], start, **saved["summary"], sampled=sampled)
