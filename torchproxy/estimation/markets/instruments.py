"""Expected prices, and differentiation instruments."""

from collections.abc import Sequence

import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.markets.batch import MarketBatch
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import IdentificationError, InputError, require_one_of
from torchproxy.models.markets.absorber import Absorber
from torchproxy.models.markets.model import BLP
from torchproxy.models.specification import names
from torchproxy.tolerances import DEPENDENT, TINY

_MARKETS_PER_REGRESSOR = 10
_PAIRS_AT_A_TIME = 2**21


def _residuals(regressors: Tensor, target: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """Batched least-squares residuals and leverages. ``sizes`` are the regressors' lengths with their means."""
    left, values, _ = torch.linalg.svd(regressors / sizes.clamp(min=TINY), full_matrices=False)
    left = left * (values > DEPENDENT)[..., None, :]
    return target - left @ (left.mT @ target), left.square().sum(-1, keepdim=True)


def expected_values(
    target: Tensor, regressors: Tensor, batch: MarketBatch, effects: Sequence[str], method: str
) -> Tensor:
    """Predict ``[N, J, C]`` endogenous variables from ``[N, J, L]`` instruments and the fixed effects."""
    offered = batch.offered
    fewest = int(offered.sum(0)[offered.any(0)].min())
    if method == "product" and fewest <= regressors.shape[2] + 1:
        raise IdentificationError(
            f"Some product is in {fewest} markets, too few to regress its price on {regressors.shape[2]} instruments. "
            "Use tp.GMM(expected_prices='pooled')."
        )
    absorb = Absorber.of(batch, effects)
    with_constant = torch.cat([regressors, offered[..., None]], 2)
    x, y = (absorb(each).flatten(0, 1) for each in (with_constant, target))
    pooled = _residuals(x, y, with_constant.flatten(0, 1).norm(dim=0))[0].view_as(target)
    enough = "product" in effects and fewest >= _MARKETS_PER_REGRESSOR * (regressors.shape[2] + 1)
    if method == "pooled" or (method == "auto" and not enough):
        return target - pooled
    absorb = Absorber.of(batch, {"product", *effects})
    x, y = (absorb(each).transpose(0, 1) for each in (regressors, target))
    residual, leverage = _residuals(x, y, regressors.norm(dim=0)[:, None])
    # A row's own price would make its prediction endogenous, so its market is left out of the fit.
    left_out = (residual / (1 - leverage).clamp(min=DEPENDENT)).transpose(0, 1)
    better = left_out.square().sum((0, 1)) < pooled.square().sum((0, 1))
    return target - (left_out if method == "product" else torch.where(better, left_out, pooled))


def differentiation_instruments(
    data: MarketData, columns: Sequence[str], version: str = "local", *, price: str = "prices"
) -> pd.DataFrame:
    """Gandhi and Houde's instruments, for ``data.with_instruments``. They measure how crowded a product's niche is.

    Args:
        data: A ``MarketData``.
        columns: Exogenous characteristics.
        version: ``"local"`` counts the products within one standard deviation of differences, and ``"quadratic"``
            sums squared differences; both separately for the same firm and for rivals, if the data has firms.
            ``"price"`` is the paper's: the sums of differences, and of squared differences, in expected price from
            the products that are nearer than one standard deviation of the product's own distances. It varies
            between markets even when assortments do not.
        price: The variable to predict from the data's instruments, for ``"price"``.

    Returns:
        A column for each instrument, indexed by market and product.

    Example:
        >>> markets = tp.datasets.simulate_markets(100)
        >>> list(tp.differentiation_instruments(markets.data, ["e1"], "quadratic"))
        ['e1_quadratic_own', 'e1_quadratic_rival']
    """
    require_one_of("version", version, ("local", "quadratic", "price"))
    columns = names(columns, "columns")
    if version == "price" and (not data.instruments or price in columns):
        raise InputError(
            "version='price' needs excluded instruments to predict price from, and other columns than price."
        )
    batch = data.batch(BLP(data.products, columns + ((price,) if version == "price" else ()), endogenous=()))
    expected = None
    if version == "price":
        effects = ["product"] if data.has_product_ids else []
        expected = expected_values(batch.variables[:, :-1, -1:], batch.instruments, batch, effects, "auto")
    step = max(_PAIRS_AT_A_TIME // batch.offered.shape[1] ** 2, 1)
    parts = [batch.rows(slice(start, start + step)) for start in range(0, len(batch), step)]
    found: dict[str, Tensor] = {}
    for index, name in enumerate(columns):
        distances = (_distances(part, index) for part in parts)
        squares, pairs = torch.tensor(
            [[distance.square().sum(), mask.sum()] for distance, mask in distances], dtype=torch.float64
        ).sum(0)
        by_part = [
            _price_gaps(part, index, expected[part.row])
            if expected is not None
            else _crowding(part, index, None if version == "quadratic" else (squares / pairs).sqrt())
            for part in parts
        ]
        found |= {f"{name}_{version}_{kind}": torch.cat([each[kind] for each in by_part]) for kind in by_part[0]}
    return pd.DataFrame(
        {name: column[batch.offered].numpy() for name, column in found.items()}, data.to_frame([]).index
    )


def _distances(batch: MarketBatch, column: int) -> tuple[Tensor, Tensor]:
    """``[N, J, J]`` distances in a column, and which are between two products on offer."""
    offered = batch.offered
    others = offered[:, :, None] & offered[:, None] & ~torch.eye(offered.shape[1], dtype=torch.bool)
    values = batch.variables[:, :-1, column]
    return (values[:, :, None] - values[:, None]).abs() * others, others


def _crowding(batch: MarketBatch, column: int, radius: Tensor | None) -> dict[str, Tensor]:
    """The number of products within ``radius`` or, without one, the sum of squared distances."""
    distance, others = _distances(batch, column)
    measure = distance.square() if radius is None else (distance < radius).double()
    groups = {"others": others}
    if batch.firms is not None:
        same = batch.firms[:, :, None] == batch.firms[:, None]
        groups = {"own": others & same, "rival": others & ~same}
    return {group: (measure * mask).sum(2) for group, mask in groups.items()}


def _price_gaps(batch: MarketBatch, column: int, expected: Tensor) -> dict[str, Tensor]:
    distance, others = _distances(batch, column)
    count = others.sum(2, keepdim=True)
    spread = ((distance - distance.sum(2, keepdim=True) / count.clamp(min=1)) * others).square().sum(2, keepdim=True)
    near = others & (distance < (spread / (count - 1).clamp(min=1)).sqrt())
    gaps = expected - expected.mT
    return {"gap": (near * gaps).sum(2), "gap_squared": (near * gaps**2).sum(2)}
