"""Columns that were built from a person's own choices, found from their values.

One that follows earlier choices, such as the last purchase, is valid in the likelihood of whole histories, but not in
pairs or blocks of choices. One that holds the same choice or later ones, such as an overall share, is never valid.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.choice_sets import ChoiceSets
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.keys import Codes
from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.choices.times import possible_times
from torchproxy.models.base import DemandModel

Values: TypeAlias = NDArray[np.float64]

_ENTRIES = 60_000
_PEOPLE = 300
_OPTIONS = 100
"""The sample has so many entries, or people if that is more. Larger choice sets keep their most chosen options."""

_LONGEST_CLUSTER = 200
_CLUSTERED_CHOICES = 10_000
"""A larger cluster is a place, not a person. The sample has at most so many choices from the others."""

_LAGS = (1, 2, 3)
_LEAST_FORWARD = 0.4
_LEAST_BACKWARD = 1.0
"""The least difference between the directions of time, in standard deviations. A refusal asks for more."""

_CERTAIN = 4.0
"""The same in standard errors."""

_TIGHT = 0.35
"""The part of the noise in a person's shares below which a column must have been computed from them."""

_PEOPLE_PER_SHARE = 3
_FEWEST_CASES = 30
_LEFT_OUT = 2
_LONG_ENOUGH_TO_SKIP_TIES = 5
_NOTHING = 1e-12
"""A sum of squares this small, beside the one that it was left from, is rounding."""


@dataclass(frozen=True)
class Feedback:
    """The columns that follow ``earlier`` choices, and those that hold ``later`` ones.

    Attributes:
        begun: Those of ``earlier`` whose first values foretell a person's later choices, and so remember unseen ones.
        time: Which of the ``possible_times`` the columns follow.
    """

    earlier: tuple[str, ...] = ()
    later: tuple[str, ...] = ()
    begun: tuple[str, ...] = ()
    time: str = field(default="(ids)", compare=False)


_FOUND: WeakKeyDictionary[ChoiceData, dict[tuple[tuple[str, ...], ...], Feedback]] = WeakKeyDictionary()


def feedback(model: DemandModel, data: object) -> Feedback:
    """For the columns that the model uses. Without a panel, clusters stand in for people. Market shares have none."""
    spec = model.specification
    key = (spec.columns, spec.consumer_columns)
    if not isinstance(data, ChoiceData) or not any(key) or not (_is_panel(data) or data.n_clusters):
        return Feedback()
    known = _FOUND.setdefault(data, {})
    if key not in known:
        found = [replace(_search(sample, *key), time=time) for time, sample in _samples(data, data.batch(model))]
        # In a wrong order of time, a column that follows earlier choices seems not to, or to have begun before.
        known[key] = max(found, key=lambda each: (len(each.earlier), -len(each.begun)), default=Feedback())
    return known[key]


def needs_whole_histories(model: DemandModel, data: object) -> tuple[str, ...]:
    """The columns that rule out pairs and blocks. Without random tastes, a history is only a sum of its choices."""
    return feedback(model, data).earlier if _has_tastes(model) and _is_panel(data) else ()


def require_no_later(model: DemandModel, data: object) -> None:
    if _is_panel(data) and (later := feedback(model, data).later):
        raise IdentificationError(
            f"Column {listing(later)} is computed from the choice that it explains or from the person's later ones, so "
            "its coefficient and the tastes would be wrong. Build it from earlier choices alone, or leave it out. If "
            "it is built so already, sort the rows by time."
        )


def unseen_histories(model: DemandModel, data: object) -> dict[str, str]:
    """The columns that follow choices which the model does not take for the same person's, and what is wrong."""
    found = feedback(model, data)
    if _is_panel(data):
        return {
            name: f"Column {name!r} follows earlier choices, some from before the data begins. The model does not know "
            "that those came from the same tastes, so it takes taste for habit, most of all in short histories. Keep "
            "each person's first choices in the data, with the column at zero. If you have, sort the rows by time."
            for name in found.begun
            if _has_tastes(model)
        }
    return {
        name: f"Column {name!r} is computed from the choices in its cluster, which the model takes for different "
        "people's. If they are one person's, it takes taste for habit: give panel= in place of cluster=."
        for name in (*found.later, *(found.earlier if _has_tastes(model) else ()))
    }


def require_histories(model: DemandModel, data: object) -> None:
    """For a new fit."""
    require_no_later(model, data)
    if isinstance(data, ChoiceData):
        for name, problem in unseen_histories(model, data).items():
            data.product_columns.as_given.doubt(name, problem, "you accept that risk")


def _is_panel(data: object) -> bool:
    return isinstance(data, ChoiceData) and data.n_people < len(data)


def _has_tastes(model: DemandModel) -> bool:
    return bool(model.rank or model.specification.random)


def _samples(data: ChoiceData, whole: ChoiceBatch) -> Iterator[tuple[str, "_Sample"]]:
    """The same people, once in each order that their choices may have had."""
    batch = whole if whole.first.all() else whole.rows(whole.first)
    size = float(batch.set_sizes.double().mean())
    popular = batch.chosen.bincount(minlength=batch.n_options).argsort(descending=True, stable=True)
    popular = popular[: max(round(_OPTIONS * batch.n_options / size), 1)]
    if not _is_panel(data):
        batch = batch.replace(person=data.person_clusters())
    lengths = batch.person.bincount()
    people = torch.randperm(len(lengths), generator=torch.Generator().manual_seed(0))
    people = people[lengths[people] > 1]
    if not _is_panel(data):
        people = people[lengths[people] <= _LONGEST_CLUSTER]
        people = people[lengths[people].cumsum(0) <= _CLUSTERED_CHOICES]
    if not len(people):
        return
    within_budget = int((lengths[people].cumsum(0) * min(size, _OPTIONS) <= _ENTRIES).sum())
    choices = np.flatnonzero(torch.isin(batch.person, people[: max(within_budget, _PEOPLE)]))
    seen = set()
    for name, time in possible_times(data, choices).items():
        rows = choices[np.lexsort((time, batch.person.numpy()[choices]))]
        if rows.tobytes() not in seen:
            seen.add(rows.tobytes())
            yield name, _Sample.of(batch.rows(torch.from_numpy(rows)), popular)


@dataclass(frozen=True, eq=False)
class _Sample:
    """Some people who chose more than once. It has an entry for each option in each choice, by person, option and time.

    Attributes:
        run: The same for the entries of one person and option.
        variables, demographics: ``[E, K]`` and ``[E, D]``.
        lengths: ``[P]``, each person's number of choices.
    """

    person: Codes
    option: Codes
    row: Codes
    turn: Codes
    run: Codes
    chosen: Values
    variables: Values
    demographics: Values
    lengths: Codes

    @classmethod
    def of(cls, batch: ChoiceBatch, popular: torch.Tensor) -> "_Sample":
        if batch.shared is None:
            sets = _with_only(batch.choice_sets, popular)
        else:
            sets = _with_only(batch.shared.sets, popular).take(batch.shared.index)
        runs = batch.person[sets.row] * batch.n_options + sets.option
        order = runs.argsort(stable=True)
        row = sets.row[order]
        person = batch.person[row]
        return cls(
            person=person.numpy(),
            option=sets.option[order].unique(return_inverse=True)[1].numpy(),
            row=row.numpy(),
            turn=(row - torch.searchsorted(batch.person, person)).numpy(),
            run=runs[order].unique_consecutive(return_inverse=True)[1].numpy(),
            chosen=(sets.option[order] == batch.chosen[row]).double().numpy(),
            variables=sets.variables[order].numpy(),
            demographics=batch.demographics[row].numpy(),
            lengths=batch.person.bincount().numpy(),
        )

    @property
    def leads(self) -> Codes:
        """The first entry of each run."""
        return np.flatnonzero(np.diff(self.run, prepend=-1))


def _with_only(sets: ChoiceSets, options: torch.Tensor) -> ChoiceSets:
    keep = torch.isin(sets.option, options)
    return replace(sets, option=sets.option[keep], variables=sets.variables[keep], sizes=sets.sum(keep.long()))


def _search(sample: _Sample, variables: tuple[str, ...], demographics: tuple[str, ...]) -> Feedback:
    values = np.column_stack([sample.variables, sample.demographics])
    by_option = [_by_option(sample, column) for column in sample.demographics.T]
    directed = np.column_stack([sample.variables, *by_option])
    arrows = _arrows(sample, directed)
    unexplained = _unexplained_part(sample)
    first = sample.turn == 0
    earlier, later, begun = [], [], []
    for name, column, signed, arrow in zip((*variables, *demographics), values.T, directed.T, arrows, strict=True):
        if _is_fixed(column, sample.option):
            continue
        means = _means(column, sample.run)
        if arrow < 0 or _is_function_of_counts(sample, column[sample.leads]):
            later.append(name)
        elif arrow > 0:
            earlier.append(name)
            if not _is_fixed(column[first], sample.option[first]) and _starts_with_tastes(sample, signed):
                begun.append(name)
        elif _is_function_of_counts(sample, means) or _is_closer_than_noise(sample, means, unexplained):
            later.append(name)
    return Feedback(tuple(earlier), tuple(later), tuple(begun))


def _starts_with_tastes(sample: _Sample, column: Values) -> bool:
    """Whether its values at the first choice foretell the later choices. A price with a coupon differs by chance."""
    first = np.flatnonzero(sample.turn == 0)
    later = np.bincount(sample.run, _demeaned(sample.chosen, sample.option) * (sample.turn > 0))[sample.run[first]]
    scores = np.bincount(sample.person[first], _demeaned(column[first], sample.option[first]) * later)
    return bool(abs(scores.sum()) > _CERTAIN * np.linalg.norm(scores - scores.mean()))


def _arrows(sample: _Sample, values: Values) -> NDArray[np.int64]:
    """For each column: 1 if a choice foretells its next values, -1 if it tells of its past ones, and otherwise 0.

    Given its own situation, a choice says nothing of an exogenous column at other times. What a linear control misses,
    as with prices that follow a store's tastes, is alike in both directions of time and cancels.
    """
    codes = np.random.default_rng(0).random(sample.option.max() + 1)[sample.option]
    # Entries share a cell if they are of one option, in choice sets that have the same values.
    cells = [pd.factorize(np.bincount(sample.row, codes * column)[sample.row] + codes)[0] for column in values.T]
    strongest = []
    for sign in (1, -1):
        sizes, errors = np.stack([_foretold(sample, values, cells, sign * lag) for lag in _LAGS], 1)
        best = sizes.argmax(0), np.arange(len(cells))
        strongest.append((sizes[best], errors[best]))
    (ahead, ahead_error), (behind, behind_error) = strongest
    gap = (ahead - behind) * (np.abs(ahead - behind) > _CERTAIN * np.hypot(ahead_error, behind_error))
    return (gap > _LEAST_FORWARD).astype(np.int64) - (-gap > _LEAST_BACKWARD)


def _foretold(sample: _Sample, values: Values, cells: list[Codes], lag: int) -> Values:
    """``[2, K]``: how far choosing an option moves each column ``lag`` offers later, and the standard error of that."""
    found = np.zeros((2, len(cells)))
    now = np.flatnonzero(sample.run[abs(lag) :] == sample.run[: -abs(lag)]) + max(-lag, 0)
    if len(now) < _FEWEST_CASES:
        return found
    outcomes = np.column_stack([sample.chosen[now], values[now + lag]])
    surprises = _residuals(outcomes, np.column_stack([values[now], sample.demographics[now]]), sample.option[now])
    for column, (cell, surprise) in enumerate(zip(cells, surprises.T[1:], strict=True)):
        # Those who share a situation are compared with each other, or a few weeks' prices would pass for much evidence.
        shared = np.bincount(cell[now])[cell[now]] > 1
        choice, change = (each - shared * _means(each, cell[now])[cell[now]] for each in (surprises[:, 0], surprise))
        if surprise.var() <= _NOTHING * values[:, column].var() or choice @ choice < 1:
            continue
        slope = choice @ change / (choice @ choice)
        error = np.linalg.norm(np.bincount(sample.person[now], choice * (change - slope * choice))) / (choice @ choice)
        found[:, column] = np.array([abs(slope), error]) / (surprise.std() or 1.0)
    return found


def _by_option(sample: _Sample, column: Values) -> Values:
    """A consumer's column times what each option's buyers do to it, as the other half of the people show."""
    centred = column - column.mean()
    step = np.diff(centred) * (np.diff(sample.run) == 0)
    across = np.append(step, 0.0) + np.append(0.0, step)
    halves = 2 * sample.option + sample.person % 2
    moved = np.bincount(halves, sample.chosen * across, halves.max() + 2)
    buyers = np.bincount(halves, sample.chosen, halves.max() + 2)
    return centred * (moved / (buyers + _FEWEST_CASES))[halves ^ 1]


def _is_function_of_counts(sample: _Sample, by_run: Values) -> bool:
    """Whether how often the person chose the option gives the value exactly, and no longer does without two choices."""
    whole = sample.lengths[sample.person]
    return not _exceptions(sample, by_run, whole) and _exceptions(sample, by_run, whole - _LEFT_OUT) >= _FEWEST_CASES


def _exceptions(sample: _Sample, by_run: Values, turns: Codes) -> int:
    """How many values differ from those of other options with the same record in the first ``turns`` choices."""
    person = sample.person[sample.leads]
    counts = pd.Series(np.bincount(sample.run, sample.chosen * (sample.turn < turns)))
    is_favourite = counts == counts.groupby(person).transform("max")
    lengths = sample.lengths[person]
    is_tied = is_favourite & (is_favourite.groupby(person).transform("sum") > 1)
    values = pd.Series(by_run)[~is_tied | (lengths < _LONG_ENOUGH_TO_SKIP_TIES)]
    record = [pd.Series(each)[values.index] for each in (counts, is_favourite, lengths, np.bincount(sample.run))]
    return int((~np.isclose(values, values.groupby(record).transform("median"))).sum())


def _is_closer_than_noise(sample: _Sample, by_run: Values, unexplained: float) -> bool:
    """Whether people's shares predict the values better than they could predict anything not computed from them.

    However well an outside fact describes a person, their shares still have the noise of a few choices.
    """
    people = len(sample.lengths)
    options = np.argsort(-np.bincount(sample.option, sample.chosen), kind="stable")[: people // _PEOPLE_PER_SHARE]
    if people < _FEWEST_CASES:
        return False
    place = sample.person[sample.leads], sample.option[sample.leads]
    counts = np.zeros((people, sample.option.max() + 1))
    counts[place] = np.bincount(sample.run, sample.chosen)
    table = np.tile(_means(by_run, place[1]), (people, 1))
    table[place] = by_run
    lengths = sample.lengths[:, None]
    shares = counts[:, options] / lengths
    centred = shares - shares.mean(0)
    for values in (table[:, options], table[:, options] / lengths):
        slopes = np.linalg.lstsq(centred, values - values.mean(0), rcond=None)[0]
        missed = np.square(values - values.mean(0) - centred @ slopes).sum() * people / (people - len(options))
        noise = ((shares @ slopes**2 - (shares @ slopes) ** 2) / (lengths - 1)).sum()
        if missed < _TIGHT * unexplained * noise and noise > _NOTHING * np.square(values).sum():
            return True
    return False


def _unexplained_part(sample: _Sample) -> float:
    """Of the variance in one person's choices, what the changing variables do not account for."""
    left = _residuals(sample.chosen[:, None], sample.variables, sample.run)
    return float(left.var() / (_demeaned(sample.chosen, sample.run).var() or 1.0))


def _residuals(outcomes: Values, controls: Values, groups: Codes) -> Values:
    """Of least squares with an effect for each group."""
    both = np.column_stack([_demeaned(column, groups) for column in (*outcomes.T, *controls.T)])
    left, right = np.split(both, [outcomes.shape[1]], 1)
    right = right / np.maximum(np.linalg.norm(controls, axis=0), _NOTHING)
    return left - right @ (np.linalg.pinv(right.T @ right, _NOTHING, hermitian=True) @ (right.T @ left))


def _is_fixed(values: Values, groups: Codes) -> bool:
    return bool(np.square(_demeaned(values, groups)).sum() <= _NOTHING * np.square(values).sum())


def _demeaned(values: Values, groups: Codes) -> Values:
    return values - _means(values, groups)[groups]


def _means(values: Values, groups: Codes) -> Values:
    return np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
