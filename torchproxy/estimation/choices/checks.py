"""Reasons why a model cannot be estimated on some choices."""

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.errors import IdentificationError, InputError, listing
from torchproxy.estimation.checks import require_informative_nests
from torchproxy.estimation.parameter_map import ParameterMap, offered_products, products_with_effects
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit


def check_choices(model: MixedLogit, batch: ChoiceBatch, unchosen: bool = False) -> None:
    """Every variable must differ between options. Every option must be chosen, unless ``unchosen`` ones are allowed."""
    offered = products_with_effects(model, batch)
    chosen = chosen_options(model, batch)
    if not unchosen and model.has_product_effects:
        _check_products(model, offered, chosen)
    for name, taken, advice in (
        ("the outside option", chosen[:, -1], "Set outside_option=False if everyone bought something."),
        ("any product", chosen[:, :-1].any(1), "Leave those choices out."),
    ):
        lacking = (offered.any(1) & ~taken).nonzero()[:, 0].tolist()
        if batch.outside_option and lacking:
            where = "" if model.markets is None else f" in market {listing(model.markets[row] for row in lacking)}"
            raise IdentificationError(
                f"Nobody chose {name}{where}, so the product effects have no finite estimate. {advice}"
            )
    spec = model.specification
    if spec.nests is not None:
        model.check_nests(batch)
        choice_sets = batch.distinct().rows.choice_sets
        require_informative_nests(spec, choice_sets.row, torch.tensor(spec.nests.positions)[choice_sets.option])
    if flat := [name for name, span in zip(spec.variables + spec.attributes, batch.ranges, strict=False) if not span]:
        raise IdentificationError(
            f"Variable {listing(flat)} is constant within every choice set, so it cannot affect choice. "
            "If it describes the consumer, use it in demographics, product_specific or interactions."
        )


def require_parameters(parameter_map: ParameterMap) -> None:
    if not parameter_map.free.any():
        raise InputError("The model has nothing to estimate. Give it variables or product effects, or fix fewer.")


def chosen_options(model: DemandModel, batch: ChoiceBatch) -> Tensor:
    """``[markets, O]``: whether anyone in the market chose the option."""
    chosen = torch.zeros(len(model.effects), batch.n_options, dtype=torch.bool)
    chosen[batch.market, batch.chosen] = True
    return chosen


def all_chosen(model: DemandModel, batch: ChoiceBatch) -> bool:
    """Whether every product effect has a finite estimate without a penalty."""
    offered = offered_products(model, batch)
    chosen = chosen_options(model, batch)[:, : len(model.products)]
    return not model.has_product_effects or (bool(offered.any(0).all()) and torch.equal(offered, chosen))


def _check_products(model: MixedLogit, offered: Tensor, chosen: Tensor) -> None:
    penalise = "or give tp.fit effect_penalty=1, which pulls each effect toward the others."
    if not offered.any(0).all():
        absent = [product for product, seen in zip(model.products, offered.any(0).tolist(), strict=True) if not seen]
        raise IdentificationError(
            f"Product {listing(absent)} is in no choice set. Leave it out of the model, {penalise}"
        )
    never = (offered & ~chosen[:, : len(model.products)]).nonzero().tolist()
    if never:
        which = listing(
            model.products[place] if model.markets is None else (model.markets[market], model.products[place])
            for market, place in never
        )
        raise IdentificationError(
            f"Nobody chose {'product' if model.markets is None else '(market, product)'} {which}, so its effect "
            f"has no finite estimate. Remove its rows, merge it with a similar product, use effects=[], {penalise}"
        )
