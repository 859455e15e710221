"""The checked parts of a likelihood, for fitting by autograd and for the covariance of such a fit."""

from dataclasses import dataclass

import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.checks import check_proxies
from torchproxy.estimation.choices.checks import check_choices
from torchproxy.estimation.choices.coordinates import Coordinates
from torchproxy.estimation.choices.loss import PenalisedLoss
from torchproxy.estimation.choices.ridge import EffectRidge
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.selector import RuleSelector


@dataclass(frozen=True, eq=False)
class Prepared:
    parameter_map: ParameterMap
    selector: RuleSelector
    coordinates: Coordinates
    loss: PenalisedLoss

    @classmethod
    def of(
        cls, model: MixedLogit, data: ChoiceData, proxies: pd.DataFrame, effect_penalty: float, held: tuple[str, ...]
    ) -> "Prepared":
        """The parts act on ``model`` itself. Data that cannot identify it is refused."""
        check_proxies(proxies, model.rank, data.outside_option)
        batch = data.batch(model)
        values = proxy_tensor(proxies)
        check_choices(model, batch, unchosen=effect_penalty > 0)
        return cls(
            parameter_map=ParameterMap.of(model, batch, values, list(map(str, proxies)), effect_penalty > 0),
            selector=RuleSelector.measure(model.specification, model.integration, batch),
            coordinates=Coordinates.of(model, batch, values, effect_penalty),
            loss=PenalisedLoss(model, batch, values, EffectRidge.of(effect_penalty, model, batch), held),
        )
