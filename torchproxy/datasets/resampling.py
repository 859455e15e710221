"""New samples from the economy that a fit describes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import OUTSIDE
from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.datasets.economy import long_table
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.result import Fit
from torchproxy.inference.markets.point import MarketPoint
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.terms import Terms


@torch.no_grad()
def redraw(fit: Fit, seed: int = 0, n_people: int | None = None) -> tuple[ChoiceData, pd.DataFrame]:
    """Resample the fit's people with replacement, and simulate their choices from its model.

    In this economy the true value of any counterfactual is the fit's naive estimate. People keep their
    variables, markets and weights, and are independent of each other.

    Args:
        fit: A fit to individual choices.
        seed: For the random draws.
        n_people: By default as many as the fit has.

    Returns:
        The data, and a table of everyone's ``first`` and ``second`` choice, indexed by choice id.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> data, choices = tp.datasets.redraw(fit, n_people=500)
        >>> len(data), list(choices)
        (500, ['first', 'second'])
    """
    model = fit.model
    random = np.random.default_rng([3, seed])
    if not isinstance(model, MixedLogit):
        raise InputError("redraw needs a fit to individual choices.")
    assert isinstance(fit.data, ChoiceData)
    spec = model.specification
    whole = fit.data.batch(model)
    whole = whole.rows(whole.first)
    require_count("n_people", size := whole.n_people if n_people is None else n_people)
    tasks = whole.person.bincount().numpy()
    drawn = random.integers(whole.n_people, size=size)
    person = np.repeat(np.arange(size), tasks[drawn])
    rows = (tasks.cumsum() - tasks)[drawn][person] + np.arange(len(person)) - np.searchsorted(person, person)
    batch = replace(whole.rows(torch.from_numpy(rows)), person=torch.from_numpy(person))
    system = model.system(batch, proxy_tensor(fit.proxies))
    kernel = system.kernel_at(torch.from_numpy(random.standard_normal((size, len(spec.random) + spec.rank))[person]))
    utility = kernel.utility[..., 0].numpy() + random.gumbel(size=batch.available.shape)
    order = np.argsort(-utility, axis=1)[:, :2]
    if spec.nests is not None:  # Independent errors give the right first choice, but not the right second.
        others = torch.arange(batch.n_options) != torch.from_numpy(order[:, :1])
        later = kernel.of_second_choice(batch.available & (others | (batch.set_sizes == 1)[:, None]))
        order[:, 1] = (later.utility[..., 0].numpy() + random.gumbel(size=utility.shape)).argmax(1)
    each = _without_terms(spec.consumer_columns, spec.consumer_terms, batch.demographics.T.numpy())
    settings = {"panel": person} if whole.repeated else {}
    settings |= {} if spec.markets is None else {"market": np.array(spec.markets)[batch.market]}
    settings |= {"weight": batch.weight.numpy()} if whole.weight.ne(1).any() else {}
    each |= {f"({name})": values for name, values in settings.items()}
    columns = _without_terms(spec.columns, spec.terms, batch.variables.permute(2, 0, 1).numpy())
    columns |= {name: np.broadcast_to(values[:, None], utility.shape) for name, values in each.items()}
    table = long_table(spec.products, utility, columns)
    roles: dict[str, Any] = {"panel": False} | {name: f"({name})" for name in settings}
    given = fit.data.product_columns.as_given
    data = ChoiceData.from_long(table, outside_option=batch.outside_option, as_given=given, **roles)
    ranked = np.array([*spec.products, OUTSIDE], dtype=object)[order]
    choices = pd.DataFrame(ranked, pd.RangeIndex(1, len(ranked) + 1, name="choice_id"), ["first", "second"])
    return data, choices[batch.available.sum(1).numpy() > 1]


def _without_terms(names: Sequence[str], terms: Terms, values: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
    """A term is computed from the other columns again."""
    computed = {each.column for each in terms.computed if not each.ready_made}
    return {name: values[column] for column, name in enumerate(names) if column not in computed}


def sample_like(fit: Fit, seed: int) -> ChoiceData | MarketData:
    """A new sample of the same size and kind as the fit's data, with as many second choices."""
    if isinstance(fit.data, MarketData):
        random = np.random.default_rng([3, seed])
        size = len(fit.data)
        return _mirrored_markets(fit, random.integers(size, size=size), random.choice([-1.0, 1.0], size))
    data, choices = redraw(fit, seed)
    batch = fit.data.batch(fit.model)
    choices = choices[choices["first"] != OUTSIDE]
    if batch.counts is not None:
        return data.with_second_choices(choices.head(round(float(batch.counts.table.sum()))).reset_index(drop=True))
    if (~batch.first & ~batch.first.roll(1)).any():
        raise InputError(
            "New samples cannot be drawn with rankings of three or more. Simulate your own for tp.replicate."
        )
    ranked = int((~batch.first).sum())
    return data.with_second_choices(choices["second"].head(ranked)) if ranked else data


def population(fit: Fit) -> Fit:
    """The fit, on all that ``sample_like`` draws from. Its naive estimates are the true values."""
    if not isinstance(fit, Fit):
        raise InputError(f"Pass a Fit, from tp.fit, tp.finetune or tp.fit_at, not a {type(fit).__name__}.")
    if not isinstance(fit.data, MarketData):
        return fit
    rows = np.arange(len(fit.data))
    data = _mirrored_markets(fit, np.tile(rows, 2), np.repeat([1.0, -1.0], len(rows)))
    return fit_at(fit.model, data, fit.proxies, fit.parameters.to_dict(), gmm=fit.gmm)


@torch.no_grad()
def _mirrored_markets(fit: Fit, rows: NDArray[np.int64], signs: NDArray[np.float64]) -> MarketData:
    """Markets whose xi and unexpected prices are both multiplied by a sign, with the shares that follow.

    That keeps prices as endogenous as they were, and makes the instruments exactly valid over both signs.
    """
    point = MarketPoint(fit)
    data = fit.data
    assert isinstance(data, MarketData) and fit.gmm is not None
    if point.system.batch.micro is not None:
        raise InputError("New samples cannot be drawn from a fit with microdata. Simulate your own for tp.replicate.")
    model = point.model
    if model.specification.supply is not None:
        raise InputError(
            "New samples cannot be drawn from a fit with a supply side. Simulate your own for tp.replicate."
        )
    sign = torch.from_numpy(signs)[:, None]
    actual, expected = (each.rows(torch.from_numpy(rows)) for each in (point.system, point.expected))
    terms = model.specification.terms
    inside = actual.variables[:, :-1]
    mirrored = [column for column in model.endogenous_columns if terms.at(column) is None]
    for column in mirrored:
        values = expected.variables[:, :-1, column].lerp(actual.variables[:, :-1, column], sign)
        inside = terms.replaced(inside, actual.batch.offered, column, values)
    variables = torch.cat([inside, actual.variables[:, -1:]], 1)
    system = actual.changed(variables, actual.available)
    system = system.with_delta(system.delta + (sign - 1) * point.xi[rows])
    shares = torch.cat([part.kernel.mean() for part in system.chunks()])
    saved = data.export([*model.columns, *fit.gmm.expected.values()], model.consumer_columns, model.label_columns)
    drawn = pd.DataFrame({"(market)": data.ids[rows], "(drawn)": np.arange(len(rows))})
    table, agents = (
        None if frame is None else drawn.merge(frame).drop(columns="(market)").rename(columns={"(drawn)": "(market)"})
        for frame in (saved["table"], saved["agents"])
    )
    assert table is not None
    at = table["(market)"].to_numpy(), pd.Index(data.products).get_indexer(table["(product)"])
    table[saved["arguments"]["share"]] = shares.numpy()[at]
    for column in mirrored + [each.column for each in terms.computed if each.ready_made]:
        table[model.columns[column]] = variables[..., column].numpy()[at]
    # Each market has its own sign, so the new ones are independent whatever the fit's clusters.
    return MarketData.restore(
        saved | {"table": table, "agents": agents, "arguments": saved["arguments"] | {"cluster": None}}
    )
