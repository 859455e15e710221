"""Open a saved fit of any format."""

import os
from pathlib import Path
from typing import Any

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError, held_warnings
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.reports import IntegrationReport, OptimizerReport
from torchproxy.estimation.result import Fit
from torchproxy.estimation.storage.archive import ENCODER, read_archive
from torchproxy.estimation.storage.encoders import Supplied, restore
from torchproxy.estimation.tuned import EncoderTraining, Sampled, Tuned
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Integration
from torchproxy.models.markets.model import BLP
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.placement import Placement


def load(folder: str | os.PathLike[str], *, encoder: Supplied = None, trust_remote_code: bool = False) -> Fit:
    """Open what ``Fit.save`` wrote, in this release or any earlier one. No pickle is read and no code is run.

    Args:
        folder: What was passed to ``Fit.save``.
        encoder: If the fit tuned your own module and you want to embed new products, a module of the same shape.
            A copy of it gets the saved weights. For several sources, a dict by name. Everything else works without it.
        trust_remote_code: Let a saved encoder run its own Python code.

    Returns:
        The ``Fit``.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> fit.save("my-fit")
        >>> tp.load("my-fit").parameters.equals(fit.parameters)
        True
    """
    path = Path(folder).expanduser()
    content = read_archive(path)
    choices = content["kind"] == "choices"
    saved = content["model"]
    arguments = saved["arguments"] | {"integration": Integration(**saved["arguments"]["integration"])}
    with held_warnings() as doubts:  # A stored fit always opens, and keeps these as cautions.
        data = ChoiceData.restore(content["data"]) if choices else MarketData.restore(content["data"])
        model = (MixedLogit if choices else BLP)(**arguments).for_data(data).requires_grad_(False)
    model.load_state_dict(saved["state"])
    model.level = saved["level"]
    tuning = content["tuning"]
    summary = content["summary"]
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
        descent=None if content["descent"] is None else OptimizerReport(**content["descent"]),
        tuning=None if tuning is None else _tuned(tuning, path, encoder, trust_remote_code),
        **summary | {"recorded": summary.get("recorded", tuple(doubts))},
    )


def _tuned(saved: dict[str, Any], folder: Path, supplied: Supplied, trust_remote_code: bool) -> Tuned:
    encoder = restore(saved["encoder"], folder / ENCODER, supplied, trust_remote_code)
    start = saved["starting_proxies"]
    placement = None if saved["placement"] is None else Placement(**saved["placement"])
    network = ProxyNetwork.restore(encoder, saved["head"], saved["embeddings"], start, saved["residual"], placement)
    sampled = None if saved["sampled"] is None else Sampled(**saved["sampled"])
    trained = None if saved["encoder_training"] is None else EncoderTraining(**saved["encoder_training"])
    return Tuned(network, saved["history"], start, **saved["summary"], sampled=sampled, encoder=trained)
