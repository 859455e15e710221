"""A simulated panel in a large catalogue, whose true substitution is known. Nothing in it is real."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.keys import Codes
from torchproxy.datasets.drawn import DrawnChoices
from torchproxy.errors import InputError, require_count

_PRICE = -1.0
_EFFECT_SD = 0.5
_TASTE_VARIANCE = 2.0
"""The variance over people of a typical product's utility, whatever the rank."""

_WIDTH = 384
_EXPLAINED = 0.8
"""The part of the attributes' variance that is linear in the embeddings."""


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue:
    """Repeated choices from random choice sets at random prices, with no outside option.

    Attributes:
        choices: The long table: choice_id, product_id, choice, price, person.
        embeddings: What an analyst has. A linear map of them explains 80% of the attributes' variance.
        attributes: The true attributes.
        parameters: The true parameters, for those attributes.
        held_out: First and second choices of other people, one choice set each.
    """

    choices: pd.DataFrame
    embeddings: pd.DataFrame
    attributes: pd.DataFrame
    parameters: dict[str, float]
    held_out: ChoiceData

    @property
    def products(self) -> tuple[int, ...]:
        return tuple(self.embeddings.index)

    @cached_property
    def data(self) -> ChoiceData:
        return ChoiceData.from_long(self.choices, panel="person")


def simulate_catalogue(
    n_products: int = 1000,
    n_people: int = 10_000,
    choices: int = 10,
    shelf: int = 10,
    rank: int = 8,
    seed: int = 0,
    held_out: int = 100_000,
) -> Catalogue:
    """Each person makes ``choices`` choices, and has normal tastes for ``rank`` attributes.

    Args:
        n_products: The number of products.
        n_people: The number of people.
        choices: The number of each person's choices.
        shelf: The number of products in a choice set.
        rank: The number of true attributes.
        seed: For the random draws.
        held_out: The number of other people, who give a first and a second choice.

    Returns:
        The choices, the embeddings and the truth.

    Example:
        >>> tp.datasets.simulate_catalogue(n_products=50, n_people=200, held_out=100).data
        ChoiceData(2,000 choices, 50 products, 200 people, 200 clusters, no outside option)
    """
    for name, value in (("n_people", n_people), ("choices", choices), ("rank", rank), ("held_out", held_out)):
        require_count(name, value)
    require_count("shelf", shelf, 2)
    require_count("n_products", n_products, 2)
    if shelf > n_products:
        raise InputError(f"A shelf of {shelf} needs at least that many products, not {n_products}.")
    random = np.random.default_rng([4, seed])
    # As in a text encoder's output, the k-th component has a variance of about 1 / k.
    embeddings = random.standard_normal((n_products, _WIDTH)) / np.sqrt(np.arange(1, _WIDTH + 1))
    linear = embeddings @ random.standard_normal((_WIDTH, rank))
    noise = random.standard_normal(linear.shape)
    attributes = np.sqrt(_EXPLAINED) * linear / linear.std(0) + np.sqrt(1 - _EXPLAINED) * noise
    effects = random.normal(0, _EFFECT_SD, n_products)
    deviation = np.sqrt(_TASTE_VARIANCE / rank)
    products = pd.RangeIndex(n_products, name="product_id")

    def draw(person: Codes) -> DrawnChoices:
        product = _distinct(random, len(person), shelf, n_products)
        price = random.uniform(1, 3, product.shape).round(2)
        tastes = deviation * random.standard_normal((person.max() + 1, rank))[person]
        utility = effects[product] + _PRICE * price + random.gumbel(size=product.shape)
        for column in range(rank):
            utility += attributes[:, column][product] * tastes[:, column, None]
        return DrawnChoices(products, product, utility, {"price": price})

    names = [f"attribute{column + 1}" for column in range(rank)]
    parameters = {"price": _PRICE} | {f"sd.{name}": float(deviation) for name in names}
    parameters |= {f"effect.{product}": effect for product, effect in enumerate(effects.tolist())}
    others = draw(np.arange(held_out)).with_second_choices()
    person = np.arange(n_people).repeat(choices)
    return Catalogue(
        draw(person).panel(person),
        pd.DataFrame(embeddings, products),
        pd.DataFrame(attributes, products, names),
        parameters,
        others,
    )


def _distinct(random: np.random.Generator, rows: int, size: int, among: int) -> Codes:
    """``size`` different numbers below ``among`` in each row, by Floyd's algorithm, without a grid of all of them."""
    drawn = np.empty((rows, size), dtype=np.int64)
    for place, top in enumerate(range(among - size, among)):
        number = random.integers(top + 1, size=rows)
        drawn[:, place] = np.where((drawn[:, :place] == number[:, None]).any(1), top, number)
    return drawn
