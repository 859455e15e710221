"""What people's own choices say about their tastes, and so about their next choices."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.choice_sets import runs
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.codes import KEY_VARIABLE, is_code
from torchproxy.data.ids import positions
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, listing, warn
from torchproxy.estimation.cautions import require_estimates
from torchproxy.estimation.choices.known import checked_batch, predicting_model
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.estimates import Estimates
from torchproxy.models.base import covariance_factor
from torchproxy.models.choices.posterior import posteriors, utilities_at
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.progress import showing

_CELLS = 2**22


@showing("Finding people's tastes")
@torch.inference_mode(False)
@torch.no_grad()
def individual_coefficients(fit: Estimates, data: ChoiceData | None) -> pd.DataFrame:
    if not isinstance(fit.data, ChoiceData):
        raise InputError("individual_coefficients needs a fit to individual choices.")
    require_estimates(fit)
    require_standard(fit, "individual_coefficients")
    data = fit.data if data is None else data
    model = predicting_model(fit)
    spec = model.specification
    if not (spec.random or spec.rank):
        raise InputError("The model has no random coefficients, so everyone's are those in fit.parameters.")
    system = model.system(checked_batch(fit, model, data, "data"), proxy_tensor(fit.proxies))
    batch = system.batch
    fixed = system.fixed_coefficients()[:, spec.random_columns].expand(len(batch), -1)
    by_demographics = batch.demographics[:, : len(model.proxy_slopes)] @ model.proxy_slopes
    # A person's demographics may change between their choices, so that part is their mean.
    shifts = batch.sum_by_person(torch.cat([fixed, by_demographics], 1)) / batch.person.bincount()[:, None]
    moments = []
    for posterior in posteriors(system):
        outer, inner = posterior.points.tensor_split([len(spec.random)], 2)
        values = torch.cat([system.random_coefficients(outer), inner @ covariance_factor(model.proxy_scale).T], 2)
        mean = posterior.weights[:, None] @ values
        deviation = (posterior.weights[:, None] @ (values - mean).square()).sqrt()
        moments.append(torch.cat([mean + shifts[posterior.people, None], deviation], 1).mT)
    index = pd.MultiIndex.from_product([data.people, [*spec.random, *fit.proxies]], names=["person", "coefficient"])
    return pd.DataFrame(torch.cat(moments).flatten(0, 1).numpy(), index, ["mean", "sd"]).reset_index()


@showing("Predicting")
@torch.no_grad()
def given_history(
    system: ChoiceSystem, people: pd.Index, history: ChoiceBatch, known: pd.Index, usual: Tensor
) -> Tensor:
    """``[E]`` probabilities for the system's ``people``. Any who are not ``known`` keep their ``usual`` ones."""
    place = torch.tensor(positions(people.tolist(), known.tolist()))
    if (place < 0).all():
        advice = (
            f" Those are a saved fit's codes, which match ids only under the key that saved it. Set {KEY_VARIABLE} to "
            "that key, or read the history from your own table."
        )
        raise InputError(
            f"Nobody in the table is in history. It has {listing(people[:3])}, and history {listing(known[:3])}."
            + (advice if is_code(str(known[0])) else "")
        )
    if len(absent := np.flatnonzero(place < 0)):
        warn(f"Person {listing(people[absent])} has no choices in history, and gets the population's probabilities.")
    batch = system.batch
    choice_sets = batch.choice_sets
    present = place[place >= 0].sort().values
    owner = torch.searchsorted(present, place)[batch.person].masked_fill(place[batch.person] < 0, -1)
    owner, order = owner.sort(stable=True)
    found = usual.clone()
    for posterior in posteriors(system.with_batch(history.people(present))):
        within = slice(
            *torch.searchsorted(owner, torch.tensor([posterior.people.start, posterior.people.stop])).tolist()
        )
        for rows, person in _in_chunks(
            order[within], owner[within] - posterior.people.start, batch, posterior.points.shape[1]
        ):
            part = batch.rows(rows).compact().replace(person=person)
            table = utilities_at(system.with_batch(part), posterior.points).softmax(1)
            shares = (table @ posterior.weights[person, :, None])[..., 0]
            found[runs(choice_sets.starts[rows], choice_sets.sizes[rows])] = shares[part.available]
    return found


def _in_chunks(rows: Tensor, person: Tensor, batch: ChoiceBatch, nodes: int) -> Iterator[tuple[Tensor, Tensor]]:
    size = max(_CELLS // (int(batch.set_sizes[rows].max()) * nodes), 1)
    return zip(rows.split(size), person.split(size), strict=True)
