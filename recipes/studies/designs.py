"""Simulated economies for judging a rule for tuning, with true diversions computed without the package."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax
from scipy.stats import qmc

import torchproxy as tp

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Design:
    """Normal tastes for ``rank`` standard normal attributes, one price coefficient, and normal prices around 5."""

    number: int
    products: int
    rank: int
    people: int
    taste_sd: float
    price_slope: float = -1.0
    price_sd: float = 1.0
    choices: int = 1
    shelf: int | None = None
    outside_option: bool = False

    @cached_property
    def attributes(self) -> Array:
        return np.random.default_rng([7, self.number]).standard_normal((self.products, self.rank))

    @property
    def model(self) -> tp.MixedLogit:
        return tp.MixedLogit(range(self.products), ["price"], rank=self.rank)

    def mean_utility(self, prices: Array, lots: Array) -> Array:
        """``lots`` decide what is on the shelf. The outside option is last, and sells like two products."""
        offered = lots.argsort(1).argsort(1) < (self.shelf or self.products)
        inside = np.where(offered, self.price_slope * (prices - 5), -np.inf)
        return np.pad(inside, ((0, 0), (0, 1)), constant_values=np.log(2) if self.outside_option else -np.inf)

    def by_taste(self, tastes: Array) -> Array:
        return np.pad(self.taste_sd * tastes @ self.attributes.T, ((0, 0), (0, 1)))

    @cached_property
    def diversions(self) -> Array:
        """``[J, J]``, by quadrature over tastes and Sobol points over prices and shelves."""
        line, masses = np.polynomial.hermite_e.hermegauss(21)
        grid = np.indices([len(line)] * self.rank).reshape(self.rank, -1).T
        weights = (masses / masses.sum())[grid].prod(1)
        nodes, weights = line[grid][weights > 1e-9], weights[weights > 1e-9]
        normal = qmc.MultivariateNormalQMC(np.zeros(2 * self.products), rng=0).random(2**15 if self.shelf else 2**13)
        utility = self.mean_utility(5 + self.price_sd * normal[:, : self.products], normal[:, self.products :])
        total = 0.0
        for block in np.split(utility, 64):
            shares = softmax(block[:, None] + self.by_taste(nodes), axis=2)
            joint = (weights[:, None] * shares / (1 - shares).clip(1e-15)).mT @ shares
            total += (joint / (weights @ shares).clip(1e-300)[..., None]).sum(0)
        means = (total / np.isfinite(utility).sum(0).clip(1)[:, None])[:-1, :-1]
        return np.where(np.eye(self.products), np.nan, means)

    @property
    def targets(self) -> dict[str, tuple[int, int]]:
        """The pairs with the smallest true diversion, as in the paper, and with the largest."""
        places = {"smallest": np.nanargmin(self.diversions), "largest": np.nanargmax(self.diversions)}
        return {name: divmod(int(place), self.products) for name, place in places.items()}

    def draw(self, proxy_error: float, seed: int) -> tuple[tp.ChoiceData, pd.DataFrame]:
        """Choices, and proxies whose correlation with the attributes is ``1 - proxy_error / 2``."""
        random, signal = np.random.default_rng([8, self.number, seed]), 1 - proxy_error / 2
        proxies = signal * self.attributes + np.sqrt(1 - signal**2) * random.standard_normal(self.attributes.shape)
        person = np.arange(self.people).repeat(self.choices)
        prices = random.normal(5, self.price_sd, (len(person), self.products))
        utility = self.mean_utility(prices, random.random(prices.shape))
        utility += self.by_taste(random.standard_normal((self.people, self.rank)))[person]
        chosen = (utility + random.gumbel(size=utility.shape)).argmax(1)
        row, product = np.isfinite(utility[:, :-1]).nonzero()
        table = pd.DataFrame({"choice_id": row, "product_id": product, "choice": chosen[row] == product})
        table = table.assign(price=prices[row, product], person=person[row])
        panel = "person" if self.choices > 1 else None
        data = tp.ChoiceData.from_long(table, outside_option=self.outside_option, panel=panel)
        return data, pd.DataFrame(proxies).add_prefix("e")


TRIALS = {
    "strong tastes": Design(1, products=10, rank=2, people=10_000, taste_sd=1.2),
    "wide prices": Design(2, products=7, rank=2, people=6000, taste_sd=0.9, price_sd=2.0),
    "one attribute": Design(3, products=12, rank=1, people=5000, taste_sd=0.8),
}
"""The rule was chosen on these, and on other seeds of the paper's design."""

UNSEEN = {
    "outside option": Design(
        11, products=8, rank=2, people=10_000, taste_sd=1.0, price_slope=-1.5, outside_option=True
    ),
    "panel": Design(12, products=6, rank=2, people=800, taste_sd=0.7, choices=4),
    "short shelves": Design(13, products=15, rank=1, people=8000, taste_sd=1.0, shelf=5),
}
"""These played no part in choosing it."""
