"""Which solver a job takes. The model, the data and any penalty decide, and how a run is watched or saved does not."""

from typing import Any

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError
from torchproxy.estimation.fit import is_large
from torchproxy.estimation.markets.settings import GMM
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.training.compat import earlier_solver, is_before_products, is_earlier
from torchproxy.training.newton import suits_newton
from torchproxy.training.settings import Tuning


def solver(
    model: DemandModel,
    data: ChoiceData | MarketData,
    tuning: Tuning,
    gmm: GMM | None,
    has_text: bool,
    job: dict[str, Any] | None = None,
) -> str:
    """``"newton"`` or ``"gradient"`` for a learned prior, or ``"fixed"`` for the exact method at a fixed penalty.

    ``job`` describes any checkpoints that are to be resumed.
    """
    of_choices = isinstance(model, MixedLogit) and isinstance(data, ChoiceData) and gmm is None
    if tuning.needs_sampled and not of_choices:
        raise InputError(f"{tuning.needs_sampled[0]} needs a MixedLogit and a ChoiceData, and no gmm=.")
    if job is not None and is_earlier(job) and not (tuning.needs_exact or tuning.needs_sampled):
        return earlier_solver(job)
    newton = tuning.leaves_penalty_open and acts_through_loadings(model) and not model.own_methods()
    exact = "newton" if newton and tuning.optimizer != "adam" and not is_earlier(job) else "fixed"
    if tuning.needs_sampled:
        model.specification.require_logit(f"The training that {tuning.needs_sampled[0]} asks for")
    if not of_choices or tuning.needs_exact or model.specification.nests is not None:
        return exact
    # Laplace's prior has no head, and in a large catalogue the text is much of what is known about a product.
    needs_head = has_text and is_large(model) and tuning.leaves_penalty_open
    if needs_head or not suits_newton(model, data):
        return "gradient"
    if tuning.needs_sampled:  # Nodes alone ask for nothing that Newton's method lacks.
        return exact if exact == "newton" and tuning.needs_sampled == ["nodes"] else "gradient"
    return "gradient" if tuning.leaves_penalty_open and exact != "newton" else exact


def trains_on_products(
    model: DemandModel, data: ChoiceData | MarketData, tuning: Tuning, gmm: GMM | None, job: dict[str, Any] | None
) -> bool:
    """Whether the encoder is trained last, on batches of products.

    If not, the exact method trains it with the rest. That is for a catalogue no larger than a batch, or on request.
    """
    if tuning.depth == "head" or is_before_products(job) or tuning.needs_exact:
        return False
    fits_in_a_batch = len(model.products) <= Tuning.product_batch_size
    return not fits_in_a_batch or solver(model, data, tuning, gmm, has_text=True) == "gradient"


def acts_through_loadings(model: DemandModel) -> bool:
    return model.has_product_effects and not model.specification.demographics
