"""Lay out a checked table of choices as tensors: as shared sets, as listed ones, or densely if most is on offer."""

from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.choice_sets import ChoiceSets, check_cells
from torchproxy.data.choices.long import Situations
from torchproxy.data.choices.shared import SharedSets
from torchproxy.data.grids import variable_ranges
from torchproxy.data.ids import id_index, locate
from torchproxy.data.io.table import Table
from torchproxy.data.keys import Codes
from torchproxy.data.needs import Needs
from torchproxy.data.terms.columns import Columns
from torchproxy.errors import InputError, listing

DENSE_SHARE = 0.25
"""With this share of the products on offer or more, matrix products over all of them are the faster route."""

LEAST_SHARING = 4
"""Choice sets are stored once each if that takes this many times fewer entries."""

_NOT_THE_CONSUMERS = (
    " To interact it with another column, or with each product, put a term such as 'price:brand' in variables."
)


def option_positions(found: Situations, model: Needs) -> Codes:
    """The position among the model's options of each of the data's products, and then of the outside option."""
    if found.products == model.products:
        return np.arange(len(model.products) + 1)
    return np.array([*locate(found.products, model.products, "product", "the model"), len(model.products)])


def is_sparse(found: Situations, model: Needs) -> bool:
    """Whether a batch lists what is on offer, for each choice or for each shared set."""
    return is_shared(found) or bool(found.set_sizes().sum() < DENSE_SHARE * len(found.ids) * len(model.products))


def is_shared(found: Situations) -> bool:
    if found.like is None:
        return False
    sizes = found.set_sizes()
    return bool(sizes.sum() >= LEAST_SHARING * sizes[np.unique(found.like)].sum())


def choice_batch(read: Table, found: Situations, model: Needs) -> ChoiceBatch:
    """The first choices."""
    place = option_positions(found, model)
    table = choice_columns(read, found)
    situation = found.on_offer(found.row_situation)
    product = place[found.on_offer(found.row_product)]
    demographics = np.zeros((len(found.ids), len(model.consumer_columns)))
    for index, name in enumerate(model.consumer_columns):
        demographics[:, index] = found.one_each(_values(table, found, name), name, found.offered, _NOT_THE_CONSUMERS)
    others: dict[str, Any] = {
        "demographics": torch.from_numpy(demographics),
        "chosen": torch.from_numpy(place[found.chosen]),
        "market": torch.from_numpy(_market_rows(found, model.markets)),
        "person": torch.tensor(found.person),
        "weight": torch.from_numpy(found.scaled_weight()),
        "first": torch.ones(len(found.ids), dtype=torch.bool),
        "outside_option": found.outside_option,
        "choices_per_person": len(found.ids) / len(found.people),
    }
    if found.like is not None:
        leads, set_index = map(torch.from_numpy, np.unique(found.like, return_inverse=True))
        sets = _choice_sets(table, found, model, situation, product).take(leads)
        batch = ChoiceBatch.from_choice_sets(SharedSets.of(sets, set_index), ranges=sets.ranges(set_index), **others)
        return batch if is_shared(found) else batch.listed() if is_sparse(found, model) else batch.dense()
    if is_sparse(found, model):
        choice_sets = _choice_sets(table, found, model, situation, product)
        return ChoiceBatch.from_choice_sets(choice_sets, ranges=choice_sets.ranges(), **others)
    variables, available = _grids(table, found, model, situation, product)
    return ChoiceBatch(variables, available=available, ranges=variable_ranges(variables, available), **others)


def _grids(
    table: Columns, found: Situations, model: Needs, situation: Codes, product: Codes
) -> tuple[torch.Tensor, torch.Tensor]:
    size = (len(found.ids), len(model.products) + found.outside_option)
    check_cells(*size)
    cell = situation * size[1] + product
    available = np.zeros(size, dtype=bool)
    available.ravel()[cell] = True
    available[:, len(model.products) :] = True
    variables = np.zeros((len(model.columns), *size))

    def fill(grid: NDArray[np.float64], name: str) -> None:
        grid.ravel()[cell] = _values(table, found, name)

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:  # Parsing and scattering both release the GIL.
        list(pool.map(fill, variables, model.columns))
    return torch.from_numpy(variables).permute(1, 2, 0), torch.from_numpy(available)


def _choice_sets(table: Columns, found: Situations, model: Needs, situation: Codes, product: Codes) -> ChoiceSets:
    options = len(model.products) + found.outside_option
    inside = len(product)
    if found.outside_option:
        situation = np.append(situation, np.arange(len(found.ids)))
        product = np.append(product, np.full(len(found.ids), len(model.products)))
    variables = np.zeros((len(product), len(model.columns)))
    for index, name in enumerate(model.columns):
        variables[:inside, index] = _values(table, found, name)
    order = np.argsort(situation * options + product, kind="stable")
    sizes = np.bincount(situation, minlength=len(found.ids))
    return ChoiceSets(
        torch.from_numpy(product[order]), torch.from_numpy(variables[order]), torch.tensor(sizes), options
    )


def choice_columns(table: Table, found: Situations) -> Columns:
    def name_rows(rows: NDArray[np.bool_]) -> str:
        return f"(choice, product) {found.name_rows(np.flatnonzero(rows))}"

    advice = " Fill it in, or remove the row if the product was not on offer."
    products = (found.row_product, id_index(found.products))
    relative = not found.outside_option
    return Columns(
        table, found.offered, name_rows, products, advice=advice, sets=found.row_situation, relative=relative
    )


def _values(table: Columns, found: Situations, name: str) -> NDArray[np.float64]:
    """A variable in the rows that are on offer."""
    return found.on_offer(table.numbers(name))


def _market_rows(found: Situations, markets: tuple[Hashable, ...] | None) -> Codes:
    if markets is None:
        return np.zeros(len(found.ids), dtype=np.int64)
    if found.markets is None:
        raise InputError(
            f"The model has the markets {listing(markets)}, but the data has none. Give market= when reading it."
        )
    return np.array(locate(found.markets, markets, "market", "the model"))[found.market]
