"""Import PyBLP's results. PyBLP itself is not imported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchproxy.data.markets import MarketData
from torchproxy.data.table import Table
from torchproxy.errors import InputError, listing, warn
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.interop.pyblp_micro import attach_micro
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.markets.model import BLP
from torchproxy.models.specification import names, require_among


def from_pyblp(
    results: Any,
    product_data: Any,
    proxies: Sequence[str] = (),
    *,
    micro_moments: Sequence[Any] = (),
    gmm: GMM | None = None,
) -> Fit:
    """A ``Fit`` at the estimates in a ``pyblp.ProblemResults``, with its nodes and weights.

    Args:
        product_data: What the problem was built from, in the same order.
        proxies: The characteristics in ``X2`` that are proxies. They must be fixed for each of ``product_ids``.
        micro_moments: The ``MicroMoment`` objects that were passed to ``solve``, which the results do not keep.
        gmm: The instruments for the correction.
    """
    if not hasattr(results, "problem") or not hasattr(results, "sigma"):
        raise InputError(f"Pass the pyblp.ProblemResults that solve returns, not a {type(results).__name__}.")
    problem, proxies = results.problem, names(proxies, "proxies")
    _refuse_unsupported(results)
    if not results.converged:
        warn("The PyBLP fit did not converge.")
    table, linear, nonlinear = (
        _product_table(results, product_data),
        list(results.beta_labels),
        list(results.sigma_labels),
    )
    require_among(proxies, "proxies", tuple(nonlinear), "X2")
    product = "product_ids" if "product_ids" in table else None
    if proxies and product is None:
        raise InputError("Proxies need a column product_ids in product_data.")
    sigma, pi = (
        pd.DataFrame(results.sigma, nonlinear, nonlinear),
        pd.DataFrame(results.pi, nonlinear, list(results.pi_labels)),
    )
    estimated = [name for name in nonlinear if sigma[name].any() or f"{name} x {name}" in results.theta_labels]
    random = [name for name in nonlinear if name not in proxies and (name in estimated or sigma.loc[name].any())]
    if sigma.loc[random, list(proxies)].any(axis=None) or sigma.loc[list(proxies), random].any(axis=None):
        raise InputError(
            "Cannot import a correlation between the coefficients on proxies and on other characteristics."
        )
    ordered = [name for name in nonlinear if name in proxies]
    slopes = pi.ne(0) | pd.DataFrame(
        {own: [f"{name} x {own}" in results.theta_labels for name in nonlinear] for own in pi}, nonlinear
    )
    demographics = [own for own in pi if slopes.loc[ordered, own].any()]
    pairs = [(own, name) for name in nonlinear if name not in proxies for own in pi if slopes.loc[name, own]]
    effects = _effects(problem, product_data, table, product)
    variables = [name for name in linear if name not in proxies]
    if ordered and "product" not in effects and not set(ordered) <= set(linear):
        raise InputError(f"Put the proxies {listing(ordered)} in X1 too, or use absorb='C(product_ids)', not dummies.")
    used = dict.fromkeys([*random, *(name for _, name in pairs)])
    full = ["full" if np.tril(sigma.loc[block, block], -1).any() else "diagonal" for block in (ordered, random)]
    agents = _agent_table(results, [*random, *ordered], estimated)
    instruments = _add_instruments(problem, table, [name for name in linear if name != "prices"])
    data = MarketData.from_long(table, product=product, instruments=instruments, agents=agents)
    model = BLP(
        data.products,
        variables,
        random,
        len(ordered),
        full[0],
        random_covariance=full[1],
        attributes=[name for name in used if name not in variables],
        demographics=demographics,
        interactions=pairs,
        effects=effects,
        endogenous=["prices"] if "prices" in [*variables, *used] else [],
    )
    values = dict(zip(linear, results.beta.ravel(), strict=True)) | {
        f"{own}:{name}": pi.loc[name, own] for own, name in pairs
    }
    values |= {f"{own}:{name}": pi.loc[name, own] for own in demographics for name in ordered}
    for block, kind in zip((ordered, random), full, strict=True):
        for row, name in enumerate(block):
            values |= (
                {f"chol.{name}.{other}": sigma.loc[name, other] for other in block[: row + 1]}
                if kind == "full"
                else {f"sd.{name}": sigma.loc[name, name]}
            )
    frame = _proxy_table(table, ordered)
    fit = fit_at(model, data, frame, values, gmm=gmm)
    rows = _rows(table, product)
    _check_utilities(fit.mean_utilities["delta"].loc[rows].to_numpy(), results.delta.ravel())
    if len(results.micro) or len(micro_moments):
        fit = fit_at(model, attach_micro(fit, results, micro_moments, rows), frame, values, gmm=gmm)
    if fit.status == "given":
        fit = replace(fit, message="PyBLP's estimates")
    return fit


def _refuse_unsupported(results: Any) -> None:
    problem = results.problem
    labels = [*results.beta_labels, *results.sigma_labels]
    features = {
        "nests (nesting_ids)": problem.H > 0,
        "a supply side (X3)": problem.K3 > 0,
        "covariance moments (covariance_instruments)": problem.MC > 0,
        "epsilon_scale": problem.epsilon_scale != 1,
        "non-linear rc_types": any(kind != "linear" for kind in problem.rc_types),
        "product-specific demographics": problem.agents.demographics.ndim > 2,
        "agent-specific availability": problem.agents.availability.size > 0,
        "a function of prices or shares in a formulation": any(
            name != "prices" and ("prices" in name or "shares" in name) for name in labels
        ),
        "custom ownership matrices": problem.products.ownership.size > 0,
    }
    if found := [name for name, present in features.items() if present]:
        raise InputError(f"Cannot import a PyBLP model with {' and '.join(found)}.")


def _product_table(results: Any, product_data: Any) -> pd.DataFrame:
    products = results.problem.products
    given = list(getattr(getattr(product_data, "dtype", None), "names", None) or product_data.keys())
    columns = {name: np.asarray(product_data[name]) for name in given}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items() if values.size == len(values)})
    same = (
        len(table) == len(products)
        and "shares" in table
        and np.allclose(table["shares"], products.shares.ravel(), rtol=1e-12, atol=0)
    )
    if not same or (table["market_ids"].to_numpy() != products.market_ids.ravel()).any():
        raise InputError("product_data is not what the problem was built from: its rows or shares differ.")
    # X1 comes with absorbed effects already removed, so X2 and the user's own columns take precedence.
    built = dict(zip(results.beta_labels, products.X1.T, strict=True))
    built = {name: values for name, values in built.items() if name not in table}
    return table.assign(**built | dict(zip(results.sigma_labels, products.X2.T, strict=True)))


def _effects(problem: Any, product_data: Any, table: pd.DataFrame, product: str | None) -> list[str]:
    if not problem.ED:
        return []
    formulation, effects = problem.product_formulations[0], []
    known = {"market": table["market_ids"]} | ({} if product is None else {"product": table[product]})
    for ids in formulation._build_ids(product_data).T:
        kinds = [kind for kind, own in known.items() if np.array_equal(pd.factorize(ids)[0], pd.factorize(own)[0])]
        if not kinds:
            raise InputError(
                f"Cannot import absorbed effects other than product_ids and market_ids: {formulation}. "
                "Put them in X1 as dummies."
            )
        effects.append(kinds[0])
    return list(dict.fromkeys(effects))


def _agent_table(results: Any, tastes: list[str], estimated: list[str]) -> pd.DataFrame | None:
    """With fewer node columns than characteristics, they belong to the non-zero columns of the starting sigma."""
    agents, labels = results.problem.agents, list(results.sigma_labels)
    if not labels:
        return None
    owners = labels if agents.nodes.shape[1] >= len(labels) else estimated
    nodes = dict(zip(owners, agents.nodes.T, strict=False))
    if lacking := [name for name in tastes if name not in nodes and len(owners) > agents.nodes.shape[1]]:
        raise InputError(f"The agents have no nodes for {listing(lacking)}.")
    table = {"market_ids": agents.market_ids.ravel(), "weights": agents.weights.ravel()}
    table |= {f"nodes{index}": nodes.get(name, np.zeros(len(agents))) for index, name in enumerate(tastes)}
    return pd.DataFrame(table | dict(zip(results.pi_labels, agents.demographics.T, strict=True)))


def _add_instruments(problem: Any, table: pd.DataFrame, exogenous: list[str]) -> list[str]:
    """Add the columns of ``ZD`` that are not the exogenous characteristics, and return their names."""
    own = problem.products.X1[
        :, [index for index, each in enumerate(problem._X1_formulations) if str(each) in exogenous]
    ]
    idle = dependent_columns(torch.tensor(np.column_stack([own, problem.products.ZD])))
    kept = [index for index in range(problem.products.ZD.shape[1]) if index + own.shape[1] not in idle]
    for index in kept:
        table[f"ZD{index}"] = problem.products.ZD[:, index]
    return [f"ZD{index}" for index in kept]


def _proxy_table(table: pd.DataFrame, proxies: list[str]) -> pd.DataFrame | None:
    if not proxies:
        return None
    groups = table.groupby("product_ids")[proxies]
    if varying := [name for name, most in groups.nunique().max().items() if most > 1]:
        raise InputError(f"Proxy {listing(varying)} differs between markets for some product. It must be fixed.")
    return groups.first()


def _rows(table: pd.DataFrame, product: str | None) -> pd.MultiIndex:
    """The market and product of each of PyBLP's rows, as ``MarketData`` labels them."""
    read = Table(table, "product_data")
    markets, products = (ids[codes] for codes, ids in map(read.ids, ["market_ids", product or "market_ids"]))
    return pd.MultiIndex.from_arrays([markets, products if product else table.groupby("market_ids").cumcount()])


def _check_utilities(own: np.ndarray, theirs: np.ndarray) -> None:
    if not np.abs(own - theirs).max() < 1e-5:
        raise InputError(
            f"PyBLP's mean utilities differ by {np.abs(own - theirs).max():.2g} from those that give the shares. "
            "Its contraction may have failed, or the model has a feature that cannot be imported."
        )
