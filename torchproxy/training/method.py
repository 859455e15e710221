"""Which method of tuning a job takes."""

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.markets.data import MarketData
from torchproxy.errors import InputError
from torchproxy.estimation.choices.checks import all_chosen
from torchproxy.estimation.fit import is_large
from torchproxy.estimation.markets.settings import GMM
from torchproxy.models.base import DemandModel
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import LOW_RANK
from torchproxy.training.settings import Tuning

_SINGLE_CHOICE_SIZE = 500
"""With one choice a person the exact method needs few nodes, and it learns more from so little. It keeps models with up
to this many effects, loadings and slopes."""


def is_sampled(
    model: DemandModel, data: ChoiceData | MarketData, tuning: Tuning, gmm: GMM | None, before: str | None = None
) -> bool:
    """Settings that only one method has decide, then the method of checkpoints from ``before``, then the problem."""
    if not (isinstance(model, MixedLogit) and isinstance(data, ChoiceData)) or gmm is not None:
        if tuning.needs_sampled:
            raise InputError(f"{tuning.needs_sampled[0]} needs a MixedLogit and a ChoiceData, and no gmm=.")
        return False
    if tuning.needs_exact or tuning.needs_sampled:
        return bool(tuning.needs_sampled)
    if before is not None:
        return before == "sampled"
    exact_is_affordable = (
        data.n_people == len(data) and model.rank <= LOW_RANK and model.n_product_parameters <= _SINGLE_CHOICE_SIZE
    )
    return (is_large(model) and not exact_is_affordable) or not all_chosen(model, data.batch(model))
