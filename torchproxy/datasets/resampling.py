"""New samples from the economy that a fit describes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from torchproxy.data.choices import ChoiceData
from torchproxy.data.ids import OUTSIDE
from torchproxy.datasets.economy import long_table
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.fit import Fit
from torchproxy.models.mixed_logit import MixedLogit


@torch.no_grad()
def redraw(fit: Fit, seed: int = 0, n_people: int | None = None) -> tuple[ChoiceData, pd.DataFrame]:
    """Resample the fit's people with replacement, and simulate their choices from its model.

    In this economy the true value of any counterfactual is the fit's naive estimate. People keep their
    variables, markets and weights, and are independent of each other.

    Returns:
        The data, and a table of everyone's ``first`` and ``second`` choice, indexed by choice id.
    """
    model, random = fit.model, np.random.default_rng([3, seed])
    if not isinstance(model, MixedLogit):
        raise InputError("redraw needs a fit to individual choices.")
    assert isinstance(fit.data, ChoiceData)
    spec, whole = model.specification, fit.data.batch(model)
    whole = whole.rows(whole.first)
    require_count("n_people", size := whole.n_people if n_people is None else n_people)
    tasks = whole.person.bincount().numpy()
    drawn = random.integers(whole.n_people, size=size)
    person = np.repeat(np.arange(size), tasks[drawn])
    rows = (tasks.cumsum() - tasks)[drawn][person] + np.arange(len(person)) - np.searchsorted(person, person)
    batch = replace(whole.rows(torch.from_numpy(rows)), person=torch.from_numpy(person))
    system = model.system(batch, torch.tensor(fit.proxies.to_numpy(dtype=np.float64)))
    tastes = system.utility_at(torch.from_numpy(random.standard_normal((size, len(spec.random) + spec.rank))[person]))
    utility = np.where(batch.available, tastes.numpy() + random.gumbel(size=tastes.shape), -np.inf)
    each = dict(zip(spec.consumer_columns, batch.demographics.T.numpy(), strict=True))
    settings = {"panel": person} if whole.repeated else {}
    settings |= {} if spec.markets is None else {"market": np.array(spec.markets)[batch.market]}
    settings |= {"weight": batch.weight.numpy()} if whole.weight.ne(1).any() else {}
    each |= {f"({name})": values for name, values in settings.items()}
    columns = dict(zip(spec.columns, batch.variables.permute(2, 0, 1).numpy(), strict=True))
    columns |= {name: np.broadcast_to(values[:, None], utility.shape) for name, values in each.items()}
    table = long_table(spec.products, utility, columns)
    data = ChoiceData.from_long(table, outside_option=batch.outside_option, **{name: f"({name})" for name in settings})
    ranked = np.array([*spec.products, OUTSIDE], dtype=object)[np.argsort(-utility, axis=1)[:, :2]]
    choices = pd.DataFrame(ranked, pd.RangeIndex(1, len(ranked) + 1, name="choice_id"), ["first", "second"])
    return data, choices[batch.available.sum(1).numpy() > 1]
