"""The paper's simulation design for individual choices (its Case 2)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax
from scipy.stats import qmc

from torchproxy.data.choices.data import ChoiceData
from torchproxy.datasets.economy import long_table
from torchproxy.errors import InputError
from torchproxy.models.choices.model import MixedLogit

_PRODUCTS = list(range(1, 11))
_PRICE = -1.0
_PRICE_SD = 0.3
_TASTE_SD = 0.75


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedChoices:
    """One replication.

    Attributes:
        model: The right model, unfitted.
        proxies: The attributes with error.
        attributes: The true attributes, the same in every replication.
        pair: The two products with the smallest true diversion, from the first to the second.
        truth: That diversion in the population.
    """

    data: ChoiceData
    model: MixedLogit
    proxies: pd.DataFrame
    attributes: pd.DataFrame
    pair: tuple[int, int]
    truth: float

    @property
    def parameters(self) -> dict[str, float]:
        """The true parameters."""
        effects = {f"effect.{product}": 0.0 for product in _PRODUCTS}
        return effects | {"price": _PRICE, "sd.price": _PRICE_SD, "sd.e1": _TASTE_SD, "sd.e2": _TASTE_SD}


def _attributes(seed: int) -> NDArray[np.float64]:
    return np.random.default_rng(seed).standard_normal((len(_PRODUCTS), 2))


@cache
def _true_diversions(attribute_seed: int) -> NDArray[np.float64]:
    """By quadrature over tastes and Sobol points over prices, without the package's kernel."""
    line, weights = np.polynomial.hermite_e.hermegauss(13)
    nodes = np.stack(np.meshgrid(line, line, line, indexing="ij"), -1).reshape(-1, 3)
    weights = np.einsum("a,b,c->abc", weights, weights, weights).ravel() / weights.sum() ** 3
    nodes = nodes[weights > 1e-9]
    weights = weights[weights > 1e-9]
    prices = 5 + qmc.MultivariateNormalQMC(np.zeros(len(_PRODUCTS)), rng=0).random(4096)
    total = np.zeros((len(_PRODUCTS), len(_PRODUCTS)))
    for block in np.split(prices, 64):
        tastes = _TASTE_SD * nodes[:, 1:] @ _attributes(attribute_seed).T
        shares = softmax(block[:, None] * (_PRICE + _PRICE_SD * nodes[:, :1]) + tastes, axis=2)
        joint = (weights[:, None] * shares / (1 - shares)).mT @ shares
        total += (joint / (weights @ shares)[..., None]).sum(0)
    np.fill_diagonal(total, np.inf)
    return total / len(prices)


def simulate_choices(
    proxy_error: float = 0.0, n_consumers: int = 10_000, seed: int = 0, attribute_seed: int = 0
) -> SimulatedChoices:
    """Ten products, two latent attributes, a random price coefficient and no outside option.

    The paper does not publish its draw of the attributes, so this is another from the same distribution.

    Args:
        proxy_error: The paper's rho. A proxy's correlation with its attribute is ``1 - proxy_error / 2``.
        n_consumers: The number of consumers.
        seed: For the random draws.
        attribute_seed: Which draw of the true attributes. ``seed`` draws everything else.

    Returns:
        The data, the right model, the proxies and the truth.

    Example:
        >>> tp.datasets.simulate_choices(proxy_error=0.3, n_consumers=500).data
        ChoiceData(500 choices, 10 products, no outside option)
    """
    if not 0 <= proxy_error <= 2:
        raise InputError(f"proxy_error must lie between 0 and 2, not {proxy_error!r}.")
    random = np.random.default_rng([2, seed])
    attributes = _attributes(attribute_seed)
    signal = 1 - proxy_error / 2
    proxies = signal * attributes + np.sqrt(1 - signal**2) * random.standard_normal(attributes.shape)
    prices = random.normal(5, 1, (n_consumers, len(_PRODUCTS)))
    tastes = random.normal(0, _TASTE_SD, (n_consumers, 2))
    utility = (
        random.normal(_PRICE, _PRICE_SD, (n_consumers, 1)) * prices
        + tastes @ attributes.T
        + random.gumbel(size=prices.shape)
    )
    diversions = _true_diversions(attribute_seed)
    first, second = np.unravel_index(diversions.argmin(), diversions.shape)
    return SimulatedChoices(
        data=ChoiceData.from_long(long_table(_PRODUCTS, utility, {"price": prices})),
        model=MixedLogit(_PRODUCTS, ["price"], ["price"], rank=2),
        proxies=pd.DataFrame(proxies, _PRODUCTS, ["e1", "e2"]),
        attributes=pd.DataFrame(attributes, _PRODUCTS, ["e1", "e2"]),
        pair=(_PRODUCTS[first], _PRODUCTS[second]),
        truth=float(diversions.min()),
    )
