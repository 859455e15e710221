"""Import a model that was fitted in xlogit. xlogit itself is not imported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import locate
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, listing
from torchproxy.estimation.fit import fit_at, keeps_cautions
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Integration
from torchproxy.models.specification import names, require_among
from torchproxy.tolerances import DEPENDENT

_DISTRIBUTIONS = {"u": "uniform", "t": "triangular", "tn": "censored normal"}

_EXACT_SCORES = 1e-3
_SIMULATED_SCORES = 0.2
"""The relative difference allowed in a score's size. xlogit's draws leave an error in its own."""

_SIMULATED_GAP = 0.03
"""xlogit's own draws can put its log-likelihood off by this share. Without draws only rounding does."""

_EXACT_GAP = 1e-7


@keeps_cautions
def from_xlogit(
    results: Any,
    data: ChoiceData,
    proxies: Sequence[str] = (),
    *,
    integration: Integration | None = None,
    addit: str | None = None,
) -> Fit:
    """A ``Fit`` at the estimates of an ``xlogit.MixedLogit`` or ``MultinomialLogit``.

    If its intercepts and its columns that are fixed for each product give every product a free mean, they become
    product effects. Otherwise the model has none, as xlogit's had none.

    Args:
        results: The fitted model. It keeps no data.
        data: The table it was fitted to, read with the same panel and weights.
        proxies: The columns, fixed for each product and with a normal coefficient, that are proxies.
        integration: How to integrate over tastes, as for ``MixedLogit``.
        addit: The column that was passed to xlogit as ``addit``, which its results do not keep.

    Returns:
        A ``Fit`` whose log-likelihood and scores were checked against xlogit's.

    Example:
        >>> import xlogit
        >>> table = tp.datasets.simulate_shop(n_products=4, n_consumers=1000, shelf=4).choices
        >>> table = table.sort_values(["choice_id", "product_id"])
        >>> results = xlogit.MultinomialLogit()
        >>> ids = table["product_id"], table["choice_id"]
        >>> results.fit(table[["price"]], table["choice"], ["price"], *ids, verbose=0)
        >>> tp.from_xlogit(results, tp.ChoiceData.from_long(table)).parameters.round(1).to_dict()
        {'price': -0.6}
    """
    if getattr(results, "coeff_", None) is None:
        raise InputError("Pass a fitted xlogit.MixedLogit or xlogit.MultinomialLogit.")
    values = dict(zip(map(str, results.coeff_names), map(float, results.coeff_), strict=True))
    random = _distributions(results, values)
    alternatives = list(results.alternatives)
    if data.outside_option or len(alternatives) != len(data.products):
        raise InputError("The data must have xlogit's alternatives as its products, with outside_option=False.")
    rows = locate(data.products, alternatives, "alternative", "the xlogit model")
    specific = [str(name) for name in results._isvars if name != "_intercept"]
    intercepts = any(name.startswith("_intercept.") for name in values)
    parameters = {
        f"{prefix}.{product}": values.pop(f"{name}.{alternatives[row]}", 0.0)
        for name, prefix in [*([("_intercept", "effect")] if intercepts else []), *zip(specific, specific, strict=True)]
        for product, row in zip(data.products, rows, strict=True)
    }
    columns = tuple(name for name in values if name.removeprefix("sd.") not in random or name in random)
    require_among(names(proxies, "proxies"), "proxies", tuple(random), "the model's random coefficients")
    batch = data.batch(MixedLogit(data.products, columns))
    by_product = {
        name: by_option for index, name in enumerate(columns) if (by_option := batch.fixed_attribute(index)) is not None
    }
    if varying := [name for name in proxies if name not in by_product]:
        raise InputError(f"Proxy {listing(varying)} differs between consumers. A proxy must be fixed for each product.")
    has_effects = intercepts or _spans_products(
        [values for name, values in by_product.items() if random.get(name) != "ln"]
    )
    absorbed = by_product if has_effects else {}
    if skewed := [name for name in (*absorbed, *proxies) if random.get(name) == "ln"]:
        raise InputError(
            f"Cannot import a lognormal coefficient on {listing(skewed)}, which is fixed for each product."
        )
    for name, attribute in absorbed.items():
        mean = values.pop(name)
        for product, value in zip(data.products, attribute.tolist(), strict=True):
            parameters[f"effect.{product}"] = parameters.get(f"effect.{product}", 0.0) + mean * value
    fixed = {} if addit is None else {addit: 1.0}
    model = MixedLogit(
        data.products,
        [name for name in columns if name not in absorbed and name not in proxies] + list(fixed),
        [name for name in random if name not in proxies],
        len(proxies),
        attributes=[name for name in random if name in absorbed and name not in proxies],
        lognormal={name: "positive" for name, kind in random.items() if kind == "ln"},
        product_specific=specific,
        integration=integration,
        effects=["product"] if has_effects else [],
        fixed=fixed,
    )
    table = pd.DataFrame({name: by_product[name].numpy() for name in proxies}, pd.Index(data.products))
    fit = fit_at(model, data, table, parameters | values)
    _check_likelihood(-fit.objective * data.mean_weight, float(results.loglikelihood), simulated=bool(random))
    _check_scores(
        fit, data, results, [name for name in model.specification.variables if name in columns and name not in random]
    )
    if not results.convergence and not fit.converged:
        return replace(fit, status="failed", message=f"NOT converged, in xlogit: {results.estimation_message}")
    return fit


def _spans_products(attributes: list[Tensor]) -> bool:
    """Whether their coefficients can give the products any differences in utility."""
    if not attributes:
        return False
    matrix = torch.stack(attributes, 1)
    centred = normalize(matrix - matrix.mean(0), dim=0)
    return int(torch.linalg.matrix_rank(centred, atol=DEPENDENT)) == len(matrix) - 1


def _distributions(results: Any, values: dict[str, float]) -> dict[str, str]:
    """Each random coefficient's distribution, in the order of the ``sd.`` coefficients."""
    if "_scale_factor" in values:
        raise InputError("Cannot import a model in willingness-to-pay space (scale_factor). Refit it without.")
    spread = [name.removeprefix("sd.") for name in values if name.startswith("sd.") and name[3:] in values]
    kinds = dict(zip(spread, getattr(results, "_rvdist", []), strict=True))
    for name, kind in kinds.items():
        if kind not in ("n", "ln"):
            raise InputError(
                f"Cannot import the {_DISTRIBUTIONS.get(kind, kind)} coefficient on {name!r}. Use 'n' or 'ln'."
            )
    return kinds


def _check_likelihood(ours: float, theirs: float, simulated: bool) -> None:
    if abs(ours - theirs) > (_SIMULATED_GAP if simulated else _EXACT_GAP) * abs(theirs):
        raise InputError(
            f"xlogit's log-likelihood is {theirs:.2f}, but its estimates give {ours:.2f} on this data. Check that the "
            "table, panel=, weight= and available= are the same, and that it used enough draws. If it had "
            "addit, name that column with addit=."
        )


def _check_scores(fit: Fit, data: ChoiceData, results: Any, variables: list[str]) -> None:
    """Compare the sizes of the choices' scores, which do not depend on their order, for fixed coefficients."""
    model = fit.model
    assert isinstance(model, MixedLogit)
    columns = [model.columns.index(name) for name in variables]
    squares = torch.zeros(len(variables))
    for part in chunks(model.system(data.batch(model).dense(), proxy_tensor(fit.proxies))):
        batch = part.batch
        values = part.batch.variables[..., columns]
        expected = (part.kernel.mean(Likelihood(part).row_posterior)[..., None] * values).sum(1)
        scores = (values[torch.arange(len(batch)), batch.chosen] - expected) * batch.weight[:, None] * data.mean_weight
        squares = squares + scores.square().sum(0)
    theirs = np.asarray(results.grad_n)[:, [list(results.coeff_names).index(name) for name in variables]]
    ratios = squares.sqrt().numpy() / np.linalg.norm(theirs, axis=0)
    tolerance = _SIMULATED_SCORES if model.rank or model.specification.random else _EXACT_SCORES
    if differing := [name for name, ratio in zip(variables, ratios, strict=True) if abs(ratio - 1) > tolerance]:
        raise InputError(
            f"xlogit's derivatives in {listing(differing)} are not those of this data. Check that the table, panel= "
            "and weight= are the same."
        )
