"""What a fit of a user's subclass of ``MixedLogit`` cannot be used for."""

from collections.abc import Sequence

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError, listing
from torchproxy.estimation.estimates import Estimates
from torchproxy.models.choices.model import MixedLogit


def require_standard(fit: Estimates, purpose: str, methods: Sequence[str] = ("log_likelihood", "system")) -> None:
    """Refuse work that would not go through a subclass's ``methods``, if they change the probabilities."""
    model = fit.model
    overridden = [name for name in model.own_methods() if name in methods]
    if not overridden or not isinstance(model, MixedLogit) or not isinstance(fit.data, ChoiceData):
        return
    if model.departs(fit.data.batch(model), proxy_tensor(fit.proxies), overridden):
        raise InputError(
            f"{purpose} uses MixedLogit's own probabilities, and {type(model).__name__} changes them in "
            f"{listing(overridden)}. Call fit.model yourself. A subclass that changes only 'loss' can be used "
            "everywhere."
        )
