"""How the correction would do in the economy that a fit describes."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchproxy.correction.correct import correct
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.datasets.resampling import population, sample_like
from torchproxy.errors import InputError
from torchproxy.estimation.fit import fit as estimate
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.replicate import replicate
from torchproxy.inference.averaging import Function
from torchproxy.inference.result import VALUE_COLUMNS

Refit = Callable[[ChoiceData | MarketData, pd.DataFrame], Fit]


def coverage(
    fit: Fit,
    counterfactual: Function,
    replications: int = 200,
    folder: str | os.PathLike[str] | None = None,
    *,
    proxy_error: float = 0.0,
    refit: Refit | None = None,
    level: float = 0.95,
    interval: str = "normal",
    jobs: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate new samples with the fit as the truth, and measure the estimators' errors and the intervals' coverage.

    There is a row for each value of the counterfactual. ``failed`` counts the replications that gave no estimate
    of it, and the other columns describe the rest. ``coverage_error`` is the Monte Carlo standard error.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        counterfactual: As for ``correct``.
        replications: The number of samples.
        folder, jobs: As for ``replicate``. Use a new folder when any other argument changes.
        proxy_error: The paper's rho. Each sample gets new proxies, whose correlation with the fit's own is
            ``1 - proxy_error / 2``.
        refit: From a sample and its proxies to a ``Fit``; by default ``tp.fit`` with the fit's model and settings.
        level, interval: As for ``Result.to_frame``.
        progress: Whether to show a progress bar.

    Returns:
        A DataFrame of biases, errors and coverage.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> asked = tp.Diversion(["coffee-1"], ["coffee-2"])
        >>> table = tp.coverage(fit, asked, replications=2, jobs=1, progress=False)
        >>> "coverage" in table, len(table)
        (True, 1)
    """
    if not 0 <= proxy_error <= 2:
        raise InputError(f"proxy_error must lie between 0 and 2, not {proxy_error!r}.")
    truth = correct(population(fit), counterfactual, recentre=False).to_frame()
    # Refuse a bad setting before any replication runs.
    correct(fit, counterfactual, recentre=False).to_frame(level, interval)
    labels = truth.drop(columns=VALUE_COLUMNS, errors="ignore")
    one = partial(_replication, fit, counterfactual, labels, proxy_error, refit, level, interval)
    table = replicate(one, replications, folder, jobs=jobs, progress=progress)

    def column(name: str) -> pd.DataFrame:
        values = [
            value if isinstance(value, list) else [np.nan] * len(truth) for value in table.get(name, table["error"])
        ]
        return pd.DataFrame(values, dtype=float)

    naive, corrected = (column(name) - truth["naive"] for name in ("naive", "corrected"))
    finished = corrected.count()
    rate = ((column("lower") <= truth["naive"]) & (column("upper") >= truth["naive"])).sum() / finished
    return labels.assign(
        truth=truth["naive"],
        naive_bias=naive.mean(),
        naive_rmse=(naive**2).mean() ** 0.5,
        corrected_bias=corrected.mean(),
        corrected_rmse=(corrected**2).mean() ** 0.5,
        mean_se=column("se").mean(),
        coverage=rate,
        coverage_error=(rate * (1 - rate) / finished) ** 0.5,
        failed=replications - finished,
    )


def _replication(
    fit: Fit,
    counterfactual: Function,
    labels: pd.DataFrame,
    proxy_error: float,
    refit: Refit | None,
    level: float,
    interval: str,
    seed: int,
) -> dict[str, Any]:
    data = sample_like(fit, seed)
    true = fit.proxies
    signal = 1 - proxy_error / 2
    noise = np.random.default_rng([5, seed]).standard_normal(true.shape) * true.std().to_numpy()
    proxies = true.mean() + signal * (true - true.mean()) + (1 - signal**2) ** 0.5 * noise
    settings: dict[str, Any] = {"start": fit.parameters, "gmm": fit.gmm, "effect_penalty": fit.effect_penalty}
    again = refit(data, proxies) if refit else estimate(fit.model, data, proxies, **settings)
    frame = correct(again, counterfactual).to_frame(level, interval)
    frame = labels.merge(frame, how="left") if labels.shape[1] else frame
    return {name: frame[name].tolist() for name in ("naive", "corrected", "se", "lower", "upper")}
