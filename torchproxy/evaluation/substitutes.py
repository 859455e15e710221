"""Each product's closest substitutes, for a catalogue of any size."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace
from weakref import WeakKeyDictionary

import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.diversions import diversions
from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import OUTSIDE, id_index, locate, unique_ids
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.cautions import shown
from torchproxy.estimation.choices.known import predicting_model
from torchproxy.estimation.choices.subclasses import require_standard
from torchproxy.estimation.result import Fit
from torchproxy.inference.methods import require_fit
from torchproxy.inference.naive import naive
from torchproxy.inference.result import Result
from torchproxy.limits import LIMITS
from torchproxy.progress import showing

_BLOCK_VALUES = 2**24

_ALL_PAIRS: WeakKeyDictionary[Fit, list[tuple[Tensor, Tensor]]] = WeakKeyDictionary()
"""Kept if they fit in a block, since a report needs them more than once."""


@showing("Finding substitutes")
@torch.inference_mode(False)
def substitutes(fit: Fit, k: int = 10, products: Iterable[Hashable] | None = None) -> pd.DataFrame:
    """Each product's ``k`` closest substitutes: those that would get the most of its buyers if it were removed.

    The values are those of ``tp.naive(fit, tp.SecondChoice(aggregate=True))``, with no correction and no standard
    errors. The outside option is not listed, nor is a product that was never on offer beside this one.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        k: How many to list for each product.
        products: Whose substitutes to list; by default every product's.

    Returns:
        Columns from_product, to_product, rank (from 1) and diversion (the share of its buyers that goes there).

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.substitutes(fit, k=2, products=["coffee-1"]).round(2)
          from_product to_product  rank  diversion
        0     coffee-1   coffee-3     1       0.26
        1     coffee-1   coffee-5     2       0.20
    """
    require_fit(fit)
    require_count("k", k)
    catalogue = list(fit.proxies.index)
    removed = locate(
        catalogue if products is None else unique_ids(products, "products"), catalogue, "product", "the model"
    )
    if not removed:
        raise InputError("products is empty. Leave it out to list every product's substitutes.")
    ids = id_index(fit.model.products)
    blocks = []
    for block, values in diversion_blocks(fit, removed):
        values, rivals = values[:, : len(ids)].topk(min(k, len(ids)))
        row, place = (values > 0).nonzero(as_tuple=True)
        pairs = {"from_product": ids[block[row].numpy()], "to_product": ids[rivals[row, place].numpy()]}
        blocks.append(pd.DataFrame(pairs | {"diversion": values[row, place].numpy()}))
    found = pd.concat(blocks, ignore_index=True)
    found.insert(2, "rank", found.groupby("from_product", sort=False).cumcount() + 1)
    return shown(fit.cautions, found)


def closest_substitutes(fit: Fit, results: Iterable[Result], count: int) -> tuple[pd.DataFrame, str]:
    """Columns from_product, to_product and value, best first; and the estimator that gave the values.

    They are corrected if a result has every product's second choices, and otherwise naive, which costs far less.
    """
    for result in results:
        asked = result.counterfactual
        if isinstance(asked, SecondChoice) and asked.products is None and asked.market is None:
            return _best(fit, result.to_frame().rename(columns={"corrected": "value"}), count), "corrected"
    return substitutes(fit, count).drop(columns="rank").rename(columns={"diversion": "value"}), "naive"


def diversion_blocks(fit: Fit, removed: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
    """Some of the ``removed`` positions at a time, with their ``[block, O]`` naive aggregate second choices."""
    blocks = _of_choices(fit, removed) if isinstance(fit.data, ChoiceData) else _of_markets(fit, removed)
    size = len(fit.proxies)
    if removed != list(range(size)) or size**2 > _BLOCK_VALUES:
        return blocks
    if fit not in _ALL_PAIRS:
        _ALL_PAIRS[fit] = list(blocks)
    return ((block, values.clone()) for block, values in _ALL_PAIRS[fit])


def _of_choices(fit: Fit, removed: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
    assert isinstance(fit.data, ChoiceData)
    require_standard(fit, "substitutes")
    require_fit(fit)
    model = predicting_model(fit)
    batch = fit.data.batch(model)
    system = model.system(batch.rows(batch.first).separately().distinct().rows, proxy_tensor(fit.proxies))
    system = replace(system, nodes=system.nodes.in_float32())
    for block in torch.tensor(removed).split(max(_BLOCK_VALUES // len(model.products), 1)):
        yield block, diversions(system, block)


def _of_markets(fit: Fit, removed: list[int]) -> Iterator[tuple[Tensor, Tensor]]:
    options = [*fit.model.products, OUTSIDE]
    for block in torch.tensor(removed).split(max(LIMITS["values in a counterfactual"] // len(options), 1)):
        products = [options[row] for row in block.tolist()]
        frame = naive(fit, SecondChoice(products, aggregate=True)).to_frame()
        values = torch.zeros(len(block), len(options), dtype=torch.float64)
        rows = locate(frame["from_product"], products, "product", "the model")
        values[rows, locate(frame["to_product"], options, "product", "the model")] = torch.tensor(
            frame["naive"].to_numpy()
        )
        yield block, values


def _best(fit: Fit, frame: pd.DataFrame, count: int) -> pd.DataFrame:
    rivals = frame["value"] > 0  # The others never shared a shelf with it, or are corrected to below zero.
    frame = frame[rivals & ~((frame["to_product"] == OUTSIDE) & fit.data.outside_option)]
    best = frame.sort_values("value", ascending=False, kind="stable").groupby("from_product", sort=False).head(count)
    return best[["from_product", "to_product", "value"]]
