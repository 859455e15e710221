"""Import PyBLP's results. PyBLP itself is not imported."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.names import Names
from torchproxy.data.doubts import AsGiven
from torchproxy.data.markets.data import MarketData
from torchproxy.data.markets.panel import numbered
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.data.terms.columns import is_price
from torchproxy.errors import InputError, caution, listing
from torchproxy.estimation.fit import keeps_cautions, proxy_frame
from torchproxy.estimation.markets.gmm import GeneralisedMoments
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.interop import pyblp_tables as tables
from torchproxy.interop.pyblp_micro import attach_micro
from torchproxy.interop.pyblp_parameters import Parameters
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.linear import dependent_columns
from torchproxy.models.markets.model import BLP
from torchproxy.models.specification import names, require_among
from torchproxy.threads import quiet_numpy

_AGREEMENT = 1e-5
"""How closely the import must reproduce PyBLP's mean utilities and elasticities."""


@keeps_cautions
@quiet_numpy()
@torch.inference_mode(False)
def from_pyblp(
    results: Any,
    product_data: Any,
    proxies: Sequence[str] = (),
    *,
    micro_moments: Sequence[Any] = (),
    gmm: GMM | None = None,
    as_given: Sequence[str] = (),
) -> Fit:
    """A ``Fit`` at the estimates in a ``pyblp.ProblemResults``, with its model, nodes, weights and standard errors.

    Args:
        results: What PyBLP's ``solve`` returned.
        product_data: What the problem was built from, in the same order.
        proxies: The characteristics in ``X2`` that are proxies. They must be fixed for each of ``product_ids``.
        micro_moments: The ``MicroMoment`` objects that were passed to ``solve``, which the results do not keep.
        gmm: The settings of the correction. The steps and the kind of standard errors stay PyBLP's.
        as_given: As for ``MarketData.from_long``. The agents' weights are always taken as given.

    Returns:
        A ``Fit`` that reproduces the mean utilities, the costs and the elasticities.

    Example:
        >>> import pyblp
        >>> pyblp.options.verbose = False
        >>> products = tp.datasets.load_cereal().products
        >>> results = pyblp.Problem(pyblp.Formulation("0 + prices", absorb="C(product_ids)"), products).solve()
        >>> tp.from_pyblp(results, products).parameters.round(2).to_dict()
        {'prices': -30.05}
    """
    if not hasattr(results, "problem") or not hasattr(results, "sigma"):
        raise InputError(f"Pass the pyblp.ProblemResults that solve returns, not a {type(results).__name__}.")
    _refuse_unsupported(results)
    require_among(names(proxies, "proxies"), "proxies", tuple(results.sigma_labels), "X2")
    table = tables.product_table(results, product_data)
    parameters = Parameters(results, proxies)
    product = "product_ids" if "product_ids" in table else None
    if proxies and product is None:
        raise InputError("Proxies need a column product_ids in product_data.")
    model, data = _model_and_data(results, table, product, parameters, AsGiven.of(as_given))
    frame = proxy_frame(model, _proxy_table(data, parameters.proxies))
    rows = tables.row_labels(table, product)
    if len(results.micro) or len(micro_moments):
        data = attach_micro(model, data, frame, parameters.values(), results, micro_moments, rows)
    settings = replace(gmm or GMM(), steps=min(int(results.step), 2), covariance=results._se_type)
    if results.problem.K3 and gmm is None:
        settings = replace(settings, initial_weights="unscaled")
    task = GeneralisedMoments(model, data, frame, settings)
    size = len(table)
    weights = torch.tensor(results.W) * size  # PyBLP weights means, where this package weights sums.
    products = results.problem.products
    instruments = [products.ZD, products.ZS] if results.problem.K3 else [products.ZD]
    task.weigh_as([_laid_out(each, data) / size for each in instruments], weights)
    fit = task.at(parameters.values())
    _check_utilities(fit.mean_utilities["delta"].loc[rows].to_numpy(), results.delta.ravel())
    _check_elasticities(fit, results, data)
    _check_costs(fit, results, rows)
    if fit.status != "given":
        return fit
    if not results.converged:
        return replace(fit, status="failed", message="NOT converged, in PyBLP")
    return replace(fit, message="PyBLP's estimates")


def _refuse_unsupported(results: Any) -> None:
    problem = results.problem
    features = {
        "an upper bound on costs (costs_bounds)": problem.K3 > 0 and np.isfinite(results._costs_bounds[1]),
        "covariance moments (covariance_instruments)": problem.MC > 0,
        "autocorrelated unobservables (phi)": np.size(getattr(results, "phi", ())) > 0,
        "epsilon_scale": problem.epsilon_scale != 1,
        "rc_types other than 'linear' and 'log'": any(kind not in ("linear", "log") for kind in problem.rc_types),
        "product-specific demographics": problem.agents.demographics.ndim > 2,
        "agent-specific availability": problem.agents.availability.size > 0,
        "shares in a formulation": any("shares" in each.names for each in tables.formulations(problem).values()),
        "resampled agents (resample_agent_data)": np.any(getattr(results, "simulation_covariances", 0)),
    }
    if found := [name for name, present in features.items() if present]:
        raise InputError(f"Cannot import a PyBLP model with {' and '.join(found)}.")


def _model_and_data(
    results: Any, table: pd.DataFrame, product: str | None, parameters: Parameters, as_given: AsGiven
) -> tuple[BLP, MarketData]:
    problem = results.problem
    arguments = parameters.arguments()
    instruments = {f"ZD{index}": column for index, column in enumerate(problem.products.ZD.T)}
    of_supply = {f"ZS{index}": column for index, column in enumerate(problem.products.ZS.T) if problem.K3}
    agents = tables.agent_table(results, parameters.random + parameters.proxies, parameters.with_nodes)
    data = MarketData.from_long(
        table.assign(**instruments, **of_supply),
        product=product,
        instruments=list(instruments),
        agents=agents,
        supply_instruments=list(of_supply),
        as_given=[*as_given, "weights", *instruments, *of_supply],
    )
    data = data.defining(tables.definitions(problem))
    _check_columns(problem, data)
    for name in numbered(table.columns, "demand_instruments"):
        data.check_not_an_outcome(name, "It is no instrument, so fit the model without it.")
    arguments |= {"products": data.products, "effects": tables.absorbed_effects(problem)}
    if problem.K3:
        floor = float(results._costs_bounds[0])
        arguments |= {"costs": results.gamma_labels, "log_costs": problem.costs_type == "log"}
        arguments |= {
            "cost_effects": tables.absorbed_effects(problem, 2),
            "cost_floor": floor if np.isfinite(floor) else None,
        }
    draft = BLP(**arguments, endogenous=()).for_data(data)
    _refuse_ready_made_prices(draft)
    if parameters.proxies and not draft.has_product_effects and not set(parameters.proxies) <= set(results.beta_labels):
        raise InputError(
            f"The proxies {listing(parameters.proxies)} need absorbed product effects or a place in X1. Solve again "
            "with absorb='C(product_ids)' in X1's formulation, in place of any product dummies. For a model without "
            "product effects, add the proxies to X1."
        )
    batch = data.batch(draft)
    absorb = Absorber.of(batch, draft.absorbed)
    if (absorb(batch.instruments) - batch.instruments).norm() > 100 * _AGREEMENT * batch.instruments.norm():
        caution(
            "With add_exogenous=False, PyBLP leaves the absorbed effects in the instruments, which changes its "
            "standard errors. Here they are removed, so the standard errors differ from PyBLP's."
        )
    model = BLP(
        **arguments, endogenous=_endogenous(draft, absorb, batch.variables[:, :-1], batch.instruments)
    ).for_data(data)
    exogenous = [name for name in arguments["variables"] if name not in model.endogenous_names] + parameters.proxies
    ours = _laid_out(np.column_stack([np.zeros((len(table), 0)), *map(data.product_columns.numbers, exogenous)]), data)
    raw = torch.cat([ours.unflatten(0, batch.offered.shape), batch.instruments], 2)
    idle = dependent_columns(absorb(raw).flatten(0, 1), raw.flatten(0, 1))
    excluded = tuple(name for index, name in enumerate(instruments, len(exogenous)) if index not in idle)
    if batch.cost_variables is not None and batch.supply_instruments is not None:
        raw = torch.cat([batch.cost_variables, batch.supply_instruments], 2)
        assert model.specification.supply is not None
        idle = dependent_columns(
            Absorber.of(batch, model.specification.supply.effects)(raw).flatten(0, 1), raw.flatten(0, 1)
        )
        kept = (name for index, name in enumerate(of_supply, batch.cost_variables.shape[2]) if index not in idle)
        data = replace(data, supply_instruments=tuple(kept))
    return model, replace(data, instruments=excluded)


def _refuse_ready_made_prices(model: BLP) -> None:
    for each in model.specification.terms.computed:
        if each.ready_made and any(is_price(given.column) for given in each.term.inputs):
            raise InputError(
                f"Cannot import the ready-made column {each.name!r}, which is {each.term.name}. PyBLP holds it fixed "
                "when prices change, and by default takes it as its own instrument. Write it out in the formulation."
            )


def _endogenous(model: BLP, absorb: Absorber, variables: Tensor, instruments: Tensor) -> list[str]:
    """The variables that are not among PyBLP's instruments, and prices unless a variable shows that they are."""
    spec = model.specification
    within = absorb(instruments).flatten(0, 1)
    exogenous = []
    for column, name in enumerate(spec.variables):
        raw = torch.cat([instruments, variables[..., column, None]], 2).flatten(0, 1)
        both = torch.cat([within, absorb(variables[..., column, None]).flatten(0, 1)], 1)
        if within.shape[1] in dependent_columns(both, raw):
            exogenous.append(name)
    endogenous = [name for name in spec.variables if name not in exogenous]
    if "prices" in spec.columns:
        of_prices = {"prices", *(each.name for each in spec.terms.using(spec.columns.index("prices")))}
        if not of_prices & set(exogenous):
            endogenous.append("prices")
    return list(dict.fromkeys(endogenous))


def _laid_out(columns: np.ndarray, data: MarketData) -> Tensor:
    """``[N J, C]`` from columns in the table's order."""
    grid = torch.zeros(len(data), len(data.products), columns.shape[1], dtype=torch.float64)
    grid[data.cells] = torch.tensor(columns, dtype=torch.float64)
    return grid.flatten(0, 1)


def _proxy_table(data: MarketData, proxies: list[str]) -> pd.DataFrame | None:
    if not proxies:
        return None
    groups = data.to_frame(proxies).groupby("product")
    if varying := [name for name, most in groups.nunique().max().items() if most > 1]:
        raise InputError(f"Proxy {listing(varying)} differs between markets for some product. It must be fixed.")
    return groups.first()


def _check_columns(problem: Any, data: MarketData) -> None:
    for label, formulation in tables.formulations(problem).items():
        theirs = np.ravel(formulation.evaluate(problem.products))
        if not np.allclose(data.product_columns.numbers(label), theirs, rtol=1e-6, atol=1e-9):
            raise InputError(f"Cannot import {label!r}: from product_data it does not get the values that PyBLP used.")


def _check_utilities(ours: np.ndarray, theirs: np.ndarray) -> None:
    if not np.abs(ours - theirs).max() < _AGREEMENT:
        raise InputError(
            f"PyBLP's mean utilities differ by {np.abs(ours - theirs).max():.2g} from those that give the shares. "
            "Its contraction may have failed, or the model has a feature that cannot be imported."
        )


def _check_costs(fit: Fit, results: Any, rows: pd.MultiIndex) -> None:
    if not results.problem.K3:
        return
    omega = fit.mean_utilities["omega"].loc[rows].to_numpy()
    if not np.allclose(omega, results.omega.ravel(), 0, 100 * _AGREEMENT * np.abs(results.tilde_costs).max()):
        raise InputError("Cannot import this model: the marginal costs that it implies would differ from PyBLP's.")


@torch.no_grad()
def _check_elasticities(fit: Fit, results: Any, data: MarketData) -> None:
    """In the first row's market, for each numeric column that the model has and that no proxy is made from."""
    model = fit.model
    markets, products = data.cells
    assert isinstance(model, BLP)
    system = model.system(data.batch(model), model.composite(proxy_tensor(fit.proxies)))
    demand = Demand(solved(system.rows(torch.from_numpy(markets[:1]))), Names({}, [], [], []))
    first_market = products[markets == markets[0]]
    formulations = tables.formulations(results.problem)
    of_proxies = {name for label in fit.proxies for name in formulations[label].names}
    terms = model.specification.terms
    ready_made = (column for each in terms.computed if each.ready_made for column in (each.column, *each.sources))
    unlike = {model.columns[column] for column in (*terms.of_buyers, *ready_made)}  # PyBLP moves these by themselves.
    for name in {name for each in formulations.values() for name in each.names} - of_proxies - unlike:
        if name in model.columns and name in results.problem.products.dtype.names:
            found = (demand.derivatives(name) * demand.variable(name)[:, None] / demand.shares()[..., None])[0]
            theirs = results.compute_elasticities(name, market_id=results.problem.products.market_ids[0, 0])
            if not np.allclose(
                found.numpy()[np.ix_(first_market, first_market)],
                theirs[:, : len(first_market)],
                100 * _AGREEMENT,
                _AGREEMENT,
            ):
                raise InputError(f"Cannot import this model: its elasticities in {name!r} would differ from PyBLP's.")
