"""Reasons why a model cannot be estimated on some choices."""

import torch
from torch import Tensor

from torchproxy.data.batch import ChoiceBatch
from torchproxy.errors import IdentificationError, listing, warn
from torchproxy.estimation.layout import offered_products
from torchproxy.models.choices.model import MixedLogit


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
