"""A fit's model facing choices that it has not seen, and whether it knows enough to."""

import torch

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import InputError, listing
from torchproxy.estimation.checks import require_same_attributes
from torchproxy.estimation.choices.groups import require_one_group
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.parameter_map import offered_products
from torchproxy.models.binding import require_known_levels
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import USUAL_LEVEL


def predicting_model(fit: Estimates) -> MixedLogit:
    """The fit's model, with no coarser a rule than the usual one."""
    model = fit.model
    assert isinstance(model, MixedLogit)
    model.level = max(model.level, USUAL_LEVEL)
    return model


def require_known(fit: Estimates, model: MixedLogit, batch: ChoiceBatch) -> None:
    """Refuse new rows whose utility the fit did not estimate."""
    require_one_group(fit, model, batch)
    if model.markets is None and not model.specification.attributes:
        return
    assert isinstance(fit.data, ChoiceData)
    fitted = fit.data.batch(model)
    offered = offered_products(model, fitted)
    choice_sets = batch.distinct().rows.choice_sets
    known = offered.any(1, keepdim=True) if fit.effect_penalty else offered
    if (
        model.has_product_effects
        and model.markets is not None
        and (cells := (offered_products(model, batch) & ~known).nonzero().tolist())
    ):
        pairs = ((model.markets[market], model.products[product]) for market, product in cells)
        raise InputError(
            f"(market, product) {listing(pairs)} was never on offer in the fit's data, so it has no effect."
        )
    seen = torch.nn.functional.pad(offered.any(0), (0, 1))[choice_sets.option]
    require_same_attributes(model, fitted, choice_sets.option[seen], choice_sets.variables[seen])


def checked_batch(fit: Estimates, model: MixedLogit, data: ChoiceData, name: str) -> ChoiceBatch:
    """Other people's choices, or the fit's own. ``name`` is what messages call them."""
    if not isinstance(data, ChoiceData):
        raise InputError(f"Give {name} as a ChoiceData, not as a {type(data).__name__}.")
    if data.outside_option != fit.data.outside_option:
        raise InputError(f"Read {name} with outside_option={fit.data.outside_option}, as the fit's choices were.")
    batch = data.batch(model)
    require_known_levels(model.specification, fit.data.product_columns, data.product_columns)
    require_known(fit, model, batch)
    return batch
