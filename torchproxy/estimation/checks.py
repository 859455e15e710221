"""Reasons why a model cannot be estimated on some data, found early and put in the user's terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.errors import IdentificationError, InputError, listing
from torchproxy.models.base import DemandModel
from torchproxy.models.composite import Composite
from torchproxy.models.integration.selector import COLLAPSED, RuleSelector
from torchproxy.models.specification import Specification
from torchproxy.tolerances import ROUNDING, TINY

_COLLINEAR_PROXIES = 1e-7
"""Proxies often come in float32, so their dependence shows only to this precision."""

_REAL_PART = 0.02


def check_proxies(proxies: pd.DataFrame, rank: int, outside_option: bool) -> None:
    if proxies.shape[1] != rank:
        raise InputError(
            f"The model has rank {rank}, but there are {proxies.shape[1]} proxies ({listing(proxies.columns)}). "
            "Proxies are used as given: pass that many columns, or change rank."
        )
    if not rank:
        return
    values = proxies.to_numpy()
    constant = np.ptp(values, axis=0) <= ROUNDING * np.abs(values).max(0)
    varying = (values if outside_option else values - values.mean(0))[:, ~constant]
    varying = varying / np.linalg.norm(varying, axis=0)
    usable = np.linalg.matrix_rank(varying, tol=_COLLINEAR_PROXIES) if varying.size else 0
    if usable == rank:
        return
    if rank > len(proxies) - (not outside_option):
        cause = f"{len(proxies)} products cannot carry {rank} proxies"
    elif constant.any():
        cause = f"Proxy {listing(proxies.columns[constant])} is the same for all products"
    else:
        cause = f"The proxies {listing(involved(np.linalg.svd(varying)[2][usable:].T, proxies.columns))} are collinear"
    raise IdentificationError(f"{cause}. The largest usable rank is {usable}.")


def involved(directions: NDArray[np.float64], names: Sequence[str]) -> list[str]:
    """The names with a real part in any of the columns of ``directions``, product effects last."""
    size = np.linalg.norm(directions, axis=1)
    found = [name for name, part in zip(names, size, strict=True) if part > _REAL_PART * size.max()]
    return sorted(dict.fromkeys(found), key=lambda name: str(name).startswith("effect"))


def flat_directions(information: NDArray[np.float64], tolerance: float = 1e-11) -> NDArray[np.float64]:
    """Columns that span the null space of a positive semidefinite matrix, scaled to a unit diagonal."""
    size = np.sqrt(np.maximum(np.diag(information), TINY))
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    return vectors[:, values < tolerance]


def check_collinearity(information: NDArray[np.float64], names: Sequence[str]) -> None:
    flat = flat_directions(information)
    if flat.size:
        raise IdentificationError(
            f"{listing(involved(flat, names))} are collinear, so the data cannot tell them apart. Drop one. "
            "A variable that is fixed for each product is absorbed by the product effects: list it in attributes, "
            "or use effects=[]."
        )


def require_same_attributes(
    model: DemandModel, fitted: ChoiceBatch | MarketBatch, product: Tensor, variables: Tensor
) -> None:
    """New ``[rows, K]`` variables may not change an attribute: its mean coefficient is lost in the product effects."""
    spec = model.specification
    for column, name in enumerate(spec.attributes if model.has_product_effects else (), len(spec.variables)):
        fixed = fitted.fixed_attribute(column)
        if fixed is not None and (changed := ~torch.isclose(variables[:, column], fixed[product])).any():
            products = (model.products[place] for place in product[changed].unique().tolist())
            raise IdentificationError(
                f"Attribute {name!r} of product {listing(products)} differs from the fit's data. The product effects "
                "absorb its mean coefficient, so the effect of a change is not known."
            )


def require_lognormal_signs(selector: RuleSelector, composite: Composite) -> None:
    """A lognormal coefficient cannot cross zero, so where the data wants the other sign its log falls without end."""
    spec = selector.specification
    # Two standard deviations up the log, all but a few people have a smaller coefficient.
    largest = selector.units(composite) * (2 * composite.scales.detach().norm(dim=1)).exp()
    for name, sign in spec.lognormal:
        if largest[spec.random.index(name)] < COLLAPSED:
            other = "positive" if sign == "negative" else "negative"
            raise IdentificationError(
                f"The lognormal coefficient on {name!r} is held {sign} and has gone to zero, so the data gives it the "
                f"other sign or none. If the column is already negated, as other packages ask, undo that or use "
                f"lognormal={{{name!r}: {other!r}}}. Otherwise make the coefficient normal or fixed."
            )


def require_informative_nests(spec: Specification, row: Tensor, nest: Tensor) -> None:
    """``row`` and ``nest`` have an entry for each option on offer. Rho needs two in a nest, beside one outside it."""
    assert spec.nests is not None
    count = len(spec.nests.levels)
    sizes = (row * (count + 1) + nest).bincount(minlength=(int(row.max()) + 1) * (count + 1)).view(-1, count + 1)
    together = sizes[:, :count] > 1
    beside_others = together & (sizes[:, :count] < sizes.sum(1, keepdim=True))
    for seen, problem in (
        (together.any(0), "never has two products on offer together"),
        (beside_others.any(0), "holds every option wherever it has two, so its rho only rescales utility"),
    ):
        known = seen.any()[None] if spec.nests.common else seen
        for name, level, is_known in zip(spec.nests.names, spec.nests.levels, known.tolist(), strict=False):
            if not is_known and name not in spec.held:
                which = "Each nest" if spec.nests.common and count > 1 else f"Nest {level!r}"
                raise IdentificationError(
                    f"{which} {problem}, and {name} cannot be estimated. Change the nests, or fix it at zero."
                )
