"""Save a fit. The format is described in docs/saved-format.md, and every release must keep reading it.

Data and models are stored as the arguments of their public constructors, so internal classes can change freely.
"""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchproxy import __version__
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError, listing
from torchproxy.estimation.choices.feedback import Feedback, feedback
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.choices.times import possible_times
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.storage.archive import ENCODER, saved_files, write_archive
from torchproxy.estimation.storage.encoders import describe
from torchproxy.estimation.storage.people import without_own_ids
from torchproxy.estimation.tuned import Tuned
from torchproxy.folders import Location, new_folder
from torchproxy.models.base import PARAMETERS, DemandModel

_SUMMARY = ("status", "message", "iterations", "objective", "collapsed", "starts", "recorded")


def save(
    fit: Estimates, covariance: Callable[[], pd.DataFrame | None], folder: Location, overwrite: bool, keep_ids: bool
) -> None:
    with new_folder(folder, overwrite, saved_files) as draft:
        content = _content(fit, keep_ids)
        content["covariance"] = covariance()
        content["tuning"] = None if fit.tuning is None else _tuning(fit.tuning, draft)
        write_archive(draft, content, __version__)


def stored_data(model: DemandModel, data: ChoiceData | MarketData, gmm: GMM | None, keep_ids: bool) -> dict[str, Any]:
    """Only the columns that the fit uses."""
    own_columns = [] if gmm is None else [*gmm.expected.values(), *(model.cost_columns or ())]
    saved = data.export([*model.columns, *own_columns], model.consumer_columns, model.label_columns)
    if isinstance(data, ChoiceData) and (time := feedback(model, data).time) != Feedback.time:
        # Codes and a save's own shelves tell no time, so its rows must.
        times = possible_times(data, np.arange(len(data)))[time]
        rows = np.argsort(times[data.row_choices] if saved["offers"] is None else times, kind="stable")
        saved["table"] = saved["table"].iloc[rows].reset_index(drop=True)
    return without_own_ids(saved) if isinstance(data, ChoiceData) and not keep_ids else saved


def _content(fit: Estimates, keep_ids: bool) -> dict[str, Any]:
    model = fit.model
    if added := [name for name in model.state_dict() if name not in PARAMETERS]:
        raise InputError(f"A saved fit holds no code, so it cannot keep {listing(added)}. Save fit.model.state_dict().")
    require_standard(fit, "A saved fit", ("log_likelihood", "system", "composite"))
    arguments = model.arguments()
    return {
        "kind": fit.data.kind,
        "model": {
            "arguments": arguments | {"integration": asdict(model.integration)},
            "level": model.level,
            "state": dict(model.state_dict()),
        },
        "data": stored_data(model, fit.data, fit.gmm, keep_ids),
        "proxies": fit.proxies,
        "estimates": fit.parameters.to_frame(),
        "descent": None if fit.descent is None else asdict(fit.descent),
        "summary": {name: getattr(fit, name) for name in _SUMMARY},
        "integration": asdict(fit.integration),
        "gmm": None if fit.gmm is None else asdict(fit.gmm),
        "mean_utilities": None if fit.gmm is None else fit.mean_utilities,
    }


def _tuning(tuned: Tuned, folder: Path) -> dict[str, Any]:
    network = tuned.network
    return {
        "encoder": describe(network.encoder, folder / ENCODER),
        "head": dict(network.head.state_dict()),
        "embeddings": network.frozen_embeddings,
        "history": tuned.history,
        "starting_proxies": tuned.starting_proxies,
        "residual": network.residual,
        "placement": None if network.placement is None else asdict(network.placement),
        "sampled": None if tuned.sampled is None else asdict(tuned.sampled),
        "encoder_training": None if tuned.encoder is None else asdict(tuned.encoder),
        "summary": {
            name: getattr(tuned, name) for name in ("epochs", "penalty", "held_out_gain", "gain_over_logit", "by_rule")
        },
    }
