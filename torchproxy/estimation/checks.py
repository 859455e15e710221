"""Reasons why a model cannot be estimated on some data, found early and put in the user's terms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchproxy.data.batch import ChoiceBatch
from torchproxy.errors import IdentificationError, InputError, listing, warn
from torchproxy.estimation.layout import offered_products
from torchproxy.models.mixed_logit import MixedLogit


def check_proxies(proxies: pd.DataFrame, rank: int, outside_option: bool) -> None:
    if proxies.shape[1] != rank:
        raise InputError(
            f"The model has rank {rank}, but there are {proxies.shape[1]} proxies ({listing(proxies.columns)}). "
            "Proxies are used as given: pass that many columns, or change rank."
        )
    if not rank:
        return
    values = proxies.to_numpy()
    constant = np.ptp(values, axis=0) <= 1e-12 * np.abs(values).max(0)
    varying = (values if outside_option else values - values.mean(0))[:, ~constant]
    varying = varying / np.linalg.norm(varying, axis=0)
    usable = np.linalg.matrix_rank(varying, tol=1e-7) if varying.size else 0
    if usable == rank:
        return
    if rank > len(proxies) - (not outside_option):
        cause = f"{len(proxies)} products cannot carry {rank} proxies"
    elif constant.any():
        cause = f"Proxy {listing(proxies.columns[constant])} is the same for all products"
    else:
        cause = f"The proxies {listing(involved(np.linalg.svd(varying)[2][usable:].T, proxies.columns))} are collinear"
    raise IdentificationError(f"{cause}. The largest usable rank is {usable}.")


def check_choices(model: MixedLogit, batch: ChoiceBatch) -> None:
    """Every option on offer must be chosen by someone, and every variable must differ between options."""
    offered = offered_products(model, batch)
    if not offered.any(0).all():
        absent = [product for product, seen in zip(model.products, offered.any(0), strict=True) if not seen]
        raise IdentificationError(f"Product {listing(absent)} is in no choice set. Leave it out of the model.")
    chosen = torch.zeros(len(offered), batch.available.shape[1], dtype=torch.bool)
    chosen[batch.market, batch.chosen] = True
    never = (offered & ~chosen[:, : len(model.products)]).nonzero().tolist()
    if never:
        which = listing(
            model.products[own] if model.markets is None else (model.markets[market], model.products[own])
            for market, own in never
        )
        raise IdentificationError(
            f"Nobody chose {'product' if model.markets is None else '(market, product)'} {which}, so its effect "
            "has no finite estimate. Remove its rows, or merge it with a similar product."
        )
    inside_only = (offered.any(1) & ~chosen[:, -1]).nonzero()[:, 0].tolist()
    if batch.outside_option and inside_only:
        where = "" if model.markets is None else f" in market {listing(model.markets[row] for row in inside_only)}"
        raise IdentificationError(
            f"Nobody chose the outside option{where}, so the product effects have no finite estimate. "
            "Set outside_option=False if everyone bought something."
        )
    own = batch.variables[torch.arange(len(batch)), batch.chosen]
    varies = ((batch.variables != own[:, None]) & batch.available[..., None]).flatten(0, 1).any(0)
    if not varies.all():
        flat = [name for name, differs in zip(model.columns, varies, strict=True) if not differs]
        raise IdentificationError(
            f"Variable {listing(flat)} is constant within every choice set, so it cannot affect choice. "
            "If it describes the consumer, use it in demographics, product_specific or interactions."
        )


def check_clusters(model: MixedLogit, batch: ChoiceBatch, clusters: Tensor | None) -> None:
    """The score of a market's own effects sums to zero within it, so one cluster shows none of their variance."""
    if clusters is None or model.markets is None:
        return
    counts = torch.stack([batch.market, clusters[batch.person]]).unique(dim=1)[0].bincount()
    if len(whole := (counts == 1).nonzero()[:, 0].tolist()):
        warn(
            f"Market {listing(model.markets[row] for row in whole)} lies within one cluster and has its own product "
            "effects. Standard errors that depend on those will be far too small. Cluster more finely."
        )


def involved(directions: NDArray[np.float64], names: Sequence[str]) -> list[str]:
    """The names with a real part in any of the columns of ``directions``, product effects last."""
    size = np.linalg.norm(directions, axis=1)
    found = [name for name, part in zip(names, size, strict=True) if part > 0.02 * size.max()]
    return sorted(dict.fromkeys(found), key=lambda name: str(name).startswith("effect"))


def flat_directions(information: NDArray[np.float64], tolerance: float = 1e-11) -> NDArray[np.float64]:
    """Columns that span the null space of a positive semidefinite matrix, scaled to a unit diagonal."""
    size = np.sqrt(np.maximum(np.diag(information), 1e-300))
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    return vectors[:, values < tolerance]


def check_collinearity(information: NDArray[np.float64], names: Sequence[str]) -> None:
    flat = flat_directions(information)
    if flat.size:
        raise IdentificationError(
            f"{listing(involved(flat, names))} are collinear, so the data cannot tell them apart. Drop one. "
            "A variable that is fixed for each product is absorbed by the product effects: list it in attributes."
        )
