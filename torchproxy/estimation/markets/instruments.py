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


def _fitted(regressors: Tensor, target: Tensor, sizes: Tensor) -> Tensor:
    """Batched least-squares fitted values. ``sizes`` are the regressors' lengths before any mean was removed."""
    left, values, _ = torch.linalg.svd(regressors / sizes.clamp(min=TINY), full_matrices=False)
    left = left * (values > DEPENDENT)[..., None, :]
    return left @ (left.mT @ target)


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
    enough = "product" in effects and fewest >= _MARKETS_PER_REGRESSOR * (regressors.shape[2] + 1)
    if method == "product" or (method == "auto" and enough):
        absorb = Absorber.of(batch, {"product", *effects})
        x = absorb(regressors).transpose(0, 1)
        y = absorb(target).transpose(0, 1)
        return target - (y - _fitted(x, y, regressors.norm(dim=0)[:, None])).transpose(0, 1)
    absorb = Absorber.of(batch, effects)
    regressors = torch.cat([regressors, offered[..., None]], 2)
    x = absorb(regressors).flatten(0, 1)
    y = absorb(target).flatten(0, 1)
    return target - (y - _fitted(x, y, regressors.flatten(0, 1).norm(dim=0))).view_as(target)


def differentiation_instruments(
    data: MarketData, columns: Sequence[str], version: str = "local", *, price: str = "prices"
) -> pd.DataFrame:
    """Gandhi and Houde's instruments, for ``data.with_instruments``. They measure how crowded a product's niche is.

    Args:
        columns: Exogenous characteristics.
        version: ``"local"`` counts the products within one standard deviation of differences, and ``"quadratic"``
            sums squared differences; both separately for the same firm and for rivals, if the data has firms.
            ``"price"`` is the paper's: the sums of differences, and of squared differences, in expected price from
            the products that are nearer than one standard deviation of the product's own distances. It varies
            between markets even when assortments do not.
        price: The variable to predict from the data's instruments, for ``"price"``.
    """
    require_one_of("version", version, ("local", "quadratic", "price"))
    columns = names(columns, "columns")
    if version == "price" and (not data.instruments or price in columns):
        raise InputError(
            "version='price' needs excluded instruments to predict price from, and other columns than price."
        )
    batch = data.batch(BLP(data.products, columns + (price,) * (version == "price"), endogenous=()))
    offered = batch.offered
    found: dict[str, Tensor] = {}
    others = offered[:, :, None] & offered[:, None] & ~torch.eye(offered.shape[1], dtype=torch.bool)
    if version == "price":
        effects = ["product"] * data.has_product_ids
        expected = expected_values(batch.variables[:, :-1, -1:], batch.instruments, batch, effects, "auto")
        gaps = expected - expected.mT
    for index, name in enumerate(columns):
        values = batch.variables[:, :-1, index]
        distance = (values[:, :, None] - values[:, None]).abs() * others
        if version == "price":
            count = others.sum(2, keepdim=True)
            spread = (
                ((distance - distance.sum(2, keepdim=True) / count.clamp(min=1)) * others).square().sum(2, keepdim=True)
            )
            near = others & (distance < (spread / (count - 1).clamp(min=1)).sqrt())
            found |= {f"{name}_price_gap": (near * gaps).sum(2), f"{name}_price_gap_squared": (near * gaps**2).sum(2)}
            continue
        measure = (
            distance.square()
            if version == "quadratic"
            else (distance < distance[others].square().mean().sqrt()).double()
        )
        groups = {"others": others}
        if batch.firms is not None:
            same = batch.firms[:, :, None] == batch.firms[:, None]
            groups = {"own": others & same, "rival": others & ~same}
        found |= {f"{name}_{version}_{group}": (measure * mask).sum(2) for group, mask in groups.items()}
    return data.to_frame([]).assign(**{name: values[offered].numpy() for name, values in found.items()})
