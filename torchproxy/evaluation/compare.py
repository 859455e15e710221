"""Choose among proxy sets and ranks."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from torchproxy.correction.lm2 import lm2
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.choices.second_choices import second_choice_matrix
from torchproxy.data.io.reader import Source
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import align_proxies
from torchproxy.errors import IdentificationError, InputError, NumericalError, TorchproxyWarning, require_count, warn
from torchproxy.estimation.fit import fit
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.hit_rate import second_choice_scores
from torchproxy.inference.lm1 import lm1
from torchproxy.models.base import DemandModel
from torchproxy.progress import bar_options

_COLUMNS = ["proxies", "rank", "status", "log_likelihood", "objective", "collapsed", "lm1", "lm1_threshold", "lm2"]
_COLUMNS += ["lm2_threshold", "lm2_p_value"]


def compare(
    model: DemandModel,
    data: ChoiceData | MarketData,
    proxies: Mapping[str, pd.DataFrame | Fit],
    ranks: Sequence[int] | None = None,
    *,
    observed: Source | None = None,
    seed: int = 0,
    draws: int = 1000,
    gmm: GMM | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """One row for each proxy set and rank, with the paper's rule: drop what LM2 rejects, take the smallest LM1.

    ``selected`` marks the winner. A candidate that cannot be fitted keeps its row, with the reason in ``note``.

    Args:
        model: A ``MixedLogit`` or a ``BLP``.
        data: A ``ChoiceData`` or a ``MarketData``, to match the model.
        proxies: By name, a table indexed by product id, or a ready ``Fit`` to the same data.
        ranks: Each table's first columns are fitted at each of these; by default at the model's rank.
        observed: Second choices, as for ``hit_rate``. They add columns, plain logit's among them, and play no part
            in the selection.
        seed, draws: For LM2.
        gmm: Settings for market shares.
        progress: Whether to show a progress bar.

    Returns:
        A DataFrame with the log-likelihood or objective, LM1, LM2 and ``selected``.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> table = tp.compare(model, shop.data, {"true": shop.attributes}, ranks=[1, 2], draws=100, progress=False)
        >>> table[["proxies", "rank", "status"]]
          proxies  rank     status
        0    true     1  converged
        1    true     2  converged
    """
    if not isinstance(proxies, Mapping) or not proxies:
        raise InputError("Give the proxy sets as a dict from a name to a table or a Fit.")
    if observed is not None:
        second_choice_matrix(observed, model.products, data.outside_option)
    candidates: list[tuple[str, int, pd.DataFrame | Fit]] = []
    for name, given in proxies.items():
        if isinstance(given, Fit):
            if type(given.data) is not type(data) or not data.same_choices(given.data):  # type: ignore[arg-type]
                raise InputError(f"The fit {name!r} is to other data, so its diagnostics cannot be compared.")
            candidates.append((name, given.proxies.shape[1], given))
            continue
        for rank in [model.rank] if ranks is None else ranks:
            require_count("A rank", rank, 0)
            try:
                table = align_proxies(
                    given.iloc[:, :rank] if isinstance(given, pd.DataFrame) else given, model.products
                )
            except InputError as error:
                raise InputError(f"In the proxy set {name!r}: {error}") from error
            candidates.append((name, rank, table))
    rows = []
    for name, rank, given in tqdm(candidates, "Comparing proxies", unit="fit", **bar_options(progress)):
        row: dict[str, Any] = {"proxies": name, "rank": rank, "status": "failed"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TorchproxyWarning)
            try:
                if isinstance(given, pd.DataFrame) and given.shape[1] < rank:
                    raise IdentificationError(f"The largest usable rank is {given.shape[1]}.")
                _assess(
                    row,
                    given if isinstance(given, Fit) else fit(model.with_rank(rank), data, given, gmm=gmm),
                    observed,
                    seed,
                    draws,
                )
                problems = []
            except (IdentificationError, NumericalError) as error:
                problems = [str(error)]
        rows.append(row | {"note": " ".join(dict.fromkeys([*problems, *(str(each.message) for each in caught)]))})
    return _select(pd.DataFrame(rows))


def _assess(row: dict[str, Any], fitted: Fit, observed: Source | None, seed: int, draws: int) -> None:
    """Fill in the row, so that what was found before a failure stays."""
    row |= {"status": fitted.status, "log_likelihood": fitted.log_likelihood, "objective": fitted.objective}
    row["collapsed"] = ", ".join(fitted.collapsed)
    first = lm1(fitted)
    row |= {"lm1": first.statistic, "lm1_threshold": first.threshold}
    if observed is not None:
        row |= second_choice_scores(fitted, observed, logit=True)
    second = lm2(fitted, seed, draws=draws, recentre=False)
    row |= {"lm2": second.statistic, "lm2_threshold": second.threshold, "lm2_p_value": second.p_value}


def _select(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reindex(
        columns=[*_COLUMNS, *(name for name in table if name not in _COLUMNS and name != "note"), "note"]
    )
    after = len(_COLUMNS)
    table.insert(after, "lm1_passed", table["lm1"] <= table["lm1_threshold"])
    table.insert(after + 1, "lm2_passed", table["lm2"] <= table["lm2_threshold"])
    eligible = table["lm2_passed"] & (table["status"] != "failed")
    table.insert(
        after + 2, "selected", table.index == (table["lm1"].where(eligible).idxmin() if eligible.any() else -1)
    )
    if not eligible.any():
        warn("No candidate passes LM2, so none is selected. Try higher ranks or other proxies.")
    return table
