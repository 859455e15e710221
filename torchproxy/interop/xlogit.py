"""Import a model that was fitted in xlogit. xlogit itself is not imported."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchproxy.data.choices import ChoiceData
from torchproxy.data.ids import locate
from torchproxy.errors import InputError, listing, warn
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration import Integration
from torchproxy.models.specification import names, require_among

_DISTRIBUTIONS = {"u": "uniform", "t": "triangular", "tn": "censored normal"}


def from_xlogit(
    results: Any, data: ChoiceData, proxies: Sequence[str] = (), *, integration: Integration | None = None
) -> Fit:
    """A ``Fit`` at the estimates of an ``xlogit.MixedLogit`` or ``MultinomialLogit``.

    Intercepts, and the mean coefficients of columns that are fixed for each product, become product effects.

    Args:
        results: The fitted model. It keeps no data.
        data: The table it was fitted to, read with the same panel and weights.
        proxies: The columns, fixed for each product and with a normal coefficient, that are proxies.
    """
    if getattr(results, "coeff_", None) is None:
        raise InputError("Pass a fitted xlogit.MixedLogit or xlogit.MultinomialLogit.")
    if not results.convergence:
        warn(f"The xlogit fit did not converge: {results.estimation_message}")
    values = dict(zip(map(str, results.coeff_names), map(float, results.coeff_), strict=True))
    random = _distributions(results, values)
    alternatives = list(results.alternatives)
    if data.outside_option or len(alternatives) != len(data.products):
        raise InputError("The data must have xlogit's alternatives as its products, with outside_option=False.")
    rows = locate(data.products, alternatives, "alternative", "the xlogit model")
    specific = [str(name) for name in results._isvars if name != "_intercept"]
    parameters = {
        f"{own}.{product}": values.pop(f"{name}.{alternatives[row]}", 0.0)
        for name, own in [("_intercept", "effect"), *zip(specific, specific, strict=True)]
        for product, row in zip(data.products, rows, strict=True)
    }
    columns = tuple(name for name in values if name.removeprefix("sd.") not in random or name in random)
    require_among(names(proxies, "proxies"), "proxies", tuple(random), "the model's random coefficients")
    batch = data.batch(MixedLogit(data.products, columns))
    fixed = {name: own for index, name in enumerate(columns) if (own := batch.fixed_attribute(index)) is not None}
    if varying := [name for name in proxies if name not in fixed]:
        raise InputError(f"Proxy {listing(varying)} differs between consumers. A proxy must be fixed for each product.")
    if skewed := [name for name in fixed if random.get(name) == "ln"]:
        raise InputError(
            f"Cannot import a lognormal coefficient on {listing(skewed)}, which is fixed for each product."
        )
    for name, attribute in fixed.items():
        mean = values.pop(name)
        for product, value in zip(data.products, attribute.tolist(), strict=True):
            parameters[f"effect.{product}"] += mean * value
    model = MixedLogit(
        data.products,
        [name for name in columns if name not in fixed],
        [name for name in random if name not in proxies],
        len(proxies),
        attributes=[name for name in random if name in fixed and name not in proxies],
        lognormal={name: "positive" for name, kind in random.items() if kind == "ln"},
        product_specific=specific,
        integration=integration,
    )
    table = pd.DataFrame({name: fixed[name].numpy() for name in proxies}, pd.Index(data.products))
    fit = fit_at(model, data, table, parameters | values)
    _check_likelihood(-fit.objective * data.mean_weight, float(results.loglikelihood), simulated=bool(random))
    return fit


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


def _check_likelihood(own: float, theirs: float, simulated: bool) -> None:
    if abs(own - theirs) > (0.03 if simulated else 1e-7) * abs(theirs):
        raise InputError(
            f"xlogit's log-likelihood is {theirs:.2f}, but its estimates give {own:.2f} on this data. Check that the "
            "table, panel=, weight= and available= are the same, and that it used enough draws. A model with "
            "addit cannot be imported."
        )
