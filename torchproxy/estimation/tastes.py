"""Changes in the tastes' covariance that no choice could reveal, found exactly and not through integration.

Normal tastes add ``z' C v`` to utility, for an option's features ``z``, a square root ``C`` of their covariance and
standard normal ``v``. Choices depend on ``C`` only through the covariances of one person's differences in utility. An
integration rule is not quite the same in every direction, so it gives a curvature to changes that leave those alone.
"""

from collections.abc import Iterator

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.checks import flat_directions, involved
from torchproxy.models.specification import Specification, scale_names
from torchproxy.tolerances import ROUNDING

_CHUNK_NUMBERS = 2**21
_FIRST_PEOPLE = 16
_MOST_PARAMETERS = 1000


def require_distinct_tastes(spec: Specification, batch: ChoiceBatch | MarketBatch, proxies: pd.DataFrame) -> None:
    """Refuse variances that could trade against each other, at any values, without moving a probability."""
    count = len(spec.random)
    if count + spec.rank < 2 or (not count and spec.covariance == "diagonal"):
        return
    entries = _scale_entries(list(spec.random), spec.random_covariance, 0)
    entries |= _scale_entries([str(name) for name in proxies], spec.covariance, count)
    free = [name for name in entries if name not in spec.held]
    if not 0 < len(free) <= _MOST_PARAMETERS:
        return
    # What is flat at arbitrary values is flat at all.
    arbitrary = torch.rand(len(entries), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    root = torch.zeros(count + spec.rank, count + spec.rank, dtype=torch.float64)
    for (name, (row, column)), value in zip(entries.items(), arbitrary.tolist(), strict=True):
        root[row, column] = (1 + value if row == column else value / len(root)) * (spec.held.get(name) != 0)
    places = torch.tensor([entries[name] for name in free]).T
    _, flat = unseen_changes(
        spec, batch, proxy_tensor(proxies), root, places, torch.eye(len(free), dtype=torch.float64)
    )
    if flat.shape[1]:
        raise IdentificationError(
            f"The objective is flat in {listing(involved(flat.numpy(), free))}, so the data cannot determine them. "
            "Choices show only differences in utility, and these tastes move the same ones. Leave one out of random "
            "or the proxies, or hold it at zero with fixed=."
        )


def _scale_entries(tastes: list[str], covariance: str, start: int) -> dict[str, tuple[int, int]]:
    """Each parameter's row and column in a square root whose block for these tastes begins at ``start``."""
    places = range(start, start + len(tastes))
    cells = [(row, column) for row in places for column in places if covariance == "full" or row == column]
    return {name: cell for name, cell in zip(scale_names(tastes, covariance), cells, strict=True) if name}


def unseen_changes(
    spec: Specification,
    batch: ChoiceBatch | MarketBatch,
    by_product: Tensor,
    root: Tensor,
    places: Tensor,
    directions: Tensor,
) -> tuple[Tensor, Tensor]:
    """The size of each of some changes in ``root``, and the combinations of them, in those units, that nobody shows.

    Args:
        by_product: ``[J, m]`` features that follow the random variables: the proxies, or a column for each product.
        root: ``[R + m, R + r]``, a square root of the covariance of the features' coefficients.
        places: ``[2, F]``, the rows and columns of the entries that may change.
        directions: ``[F, changes]``.
    """
    rows, columns = places
    information = root.new_zeros(len(rows), len(rows))
    for moments in _growing_samples(spec, batch, by_product):
        for part in moments:
            # Summed over a person's pairs of options, the squared change in covariance is tr(M dS M dS), with S = C C'.
            for some in part.split(max(_CHUNK_NUMBERS // information.numel(), 1)):
                mixed = some @ root
                across = mixed[:, rows][:, :, columns]
                information += (some[:, rows][:, :, rows] * (root.T @ mixed)[:, columns][:, :, columns]).sum(0)
                information += (across * across.mT).sum(0)
        along = directions.T @ information @ directions
        flat = torch.from_numpy(flat_directions(along.numpy()))
        if not flat.shape[1]:  # More people could only show more.
            break
    sizes = along.diagonal().sqrt()
    return torch.where(sizes > 0, sizes, 1.0), flat


def _growing_samples(
    spec: Specification, batch: ChoiceBatch | MarketBatch, by_product: Tensor
) -> Iterator[Iterator[Tensor]]:
    """Everyone, in ever larger random groups. Each yields ``[people, features, features]`` moments, in parts."""
    people = batch.n_people if isinstance(batch, ChoiceBatch) else len(batch)
    order = torch.randperm(people, generator=torch.Generator().manual_seed(0))
    features = len(spec.random) + by_product.shape[1]
    start = 0
    while start < people:
        group = order[start : max(4 * start, _FIRST_PEOPLE)]
        start += len(group)
        if isinstance(batch, ChoiceBatch):
            some = batch.people(group).distinct(by_person=True).rows
            step = max(_CHUNK_NUMBERS // (features * max(features, int(some.set_sizes.max()))), 1)
            parts = (part.compact() for part in some.chunks(step))
            yield (part.sum_by_person(_moments(spec, part, part.slots, by_product)) for part in parts)
        else:
            step = max(_CHUNK_NUMBERS // (features * max(features, len(by_product))), 1)
            yield (_moments(spec, batch.rows(part), None, by_product) for part in group.split(step))


def _moments(spec: Specification, batch: ChoiceBatch | MarketBatch, slots: Tensor | None, by_product: Tensor) -> Tensor:
    """``[N, features, features]``: the squares and products of the features' differences within each choice set."""
    available = batch.available[..., None]
    by_option = pad(by_product, (0, 0, 0, 1))
    by_option = by_option.expand(len(available), -1, -1) if slots is None else by_option[slots]
    features = torch.cat([batch.variables[..., spec.random_columns], by_option], 2) * available
    apart = (features - features.sum(1, keepdim=True) / available.sum(1, keepdim=True)) * available
    apart = apart * (apart.abs() > ROUNDING * features.abs())
    # A lognormal taste has a shape of its own, so no other can stand in for it.
    own = pad(torch.tensor([name in spec.signs for name in spec.random]), (0, by_product.shape[1])).bool()
    apart = apart * ~own
    return apart.mT @ apart + own.diag()
