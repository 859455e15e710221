"""Real people's ratings, turned into choices from sets that are drawn here. There are no prices."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import locate
from torchproxy.data.keys import Codes
from torchproxy.datasets.drawn import DrawnChoices
from torchproxy.datasets.files import fetch
from torchproxy.errors import InputError, require_count, require_one_of

_SET_SIZE = 8
_TRAINING_SHARE = 0.75
_CUISINE_QUESTION = "traditional cuisine of "
_FEWEST_CUISINES = 8
_FEWEST_VOTES = 16
_SETS_AT_A_TIME = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Tastes:
    """A person takes what they rated highest in a choice set of eight, with ties broken at random.

    Attributes:
        ratings: A row for each person and a column for each product. NaN is never offered to that person.
        texts: Each product's text.
    """

    ratings: pd.DataFrame
    texts: pd.Series

    @property
    def products(self) -> tuple[Hashable, ...]:
        return tuple(self.texts.index)

    def training(self, seed: int = 0, shelves: int = 20, without: Iterable[Hashable] = ()) -> ChoiceData:
        """A panel of the first choices of three quarters of the people. No choice set has the products ``without``."""
        require_count("shelves", shelves)
        person = self._people(seed)[0].repeat(shelves)
        drawn = self._draw(person, np.random.default_rng([1, seed]), without)
        return ChoiceData.from_long(drawn.panel(self.ratings.index.to_numpy()[person]), panel="person")

    def held_out(self, seed: int = 0, shelves: int = 100_000) -> ChoiceData:
        """First and second choices of the other people, from this many sets in all, with no link between them."""
        require_count("shelves", shelves)
        random = np.random.default_rng([2, seed])
        return self._draw(random.choice(self._people(seed)[1], shelves), random, ()).with_second_choices()

    def _people(self, seed: int) -> list[Codes]:
        require_count("seed", seed, 0)
        order = np.random.default_rng([0, seed]).permutation(len(self.ratings))
        return np.split(order, [int(_TRAINING_SHARE * len(order))])

    def _draw(self, person: Codes, random: np.random.Generator, without: Iterable[Hashable]) -> DrawnChoices:
        ratings = self.ratings.to_numpy(dtype=np.float64, copy=True)
        ratings[:, locate(without, self.products, "product", "the ratings")] = np.nan
        rated = np.isfinite(ratings)
        if (rated[person].sum(1) < 2).any():
            raise InputError("Without those products some people have rated too few to choose among.")
        sets = []
        for part in np.array_split(person, -(-len(person) // _SETS_AT_A_TIME)):
            lots = np.where(rated[part], random.random((len(part), rated.shape[1])), np.inf)
            sets.append(lots.argpartition(_SET_SIZE - 1, axis=1)[:, :_SET_SIZE].copy())
        product = np.concatenate(sets)
        # Ratings are whole numbers, so this noise only breaks ties.
        utility = ratings[person[:, None], product] + random.uniform(0, 0.5, product.shape)
        return DrawnChoices(self.texts.index, product, np.where(np.isnan(utility), -np.inf, utility), {})


def load_tastes(name: str) -> Tastes:
    """Download a survey on first use, or read it from the folder named by ``TORCHPROXY_DATA``.

    Args:
        name: ``"cuisines"`` is FiveThirtyEight's Food World Cup survey (CC BY 4.0). ``"candy"`` is the 2015 Candy
            Hierarchy survey of Benjamin Cohen and David Ng (CC0). ``"polis"`` is votes on statements in Bowling
            Green, gathered with the Polis software by The Computational Democracy Project (CC BY 4.0). Those
            statements are unscreened.

    Returns:
        The ``ratings`` and ``texts``, with methods that draw choices from them.

    Example:
        >>> tp.datasets.load_tastes("cuisines").ratings.shape
        (1138, 40)
    """
    readers = {"cuisines": _cuisines, "candy": _candy, "polis": _polis}
    require_one_of("The set of tastes", name, tuple(readers))
    ratings, texts = readers[name]()
    products = ratings.columns.rename("product_id")
    ratings = ratings.reset_index(drop=True).rename_axis("person").set_axis(products, axis=1)
    return Tastes(ratings.astype(float), pd.Series(texts, products, name="text"))


def _cuisines() -> tuple[pd.DataFrame, list[str]]:
    """An unfamiliar cuisine ranks below every rated one."""
    survey = pd.read_csv(fetch("tastes/food-world-cup-data.csv"), encoding="mac_roman")
    survey = survey.rename(columns=lambda question: " ".join(question.split())).filter(like=_CUISINE_QUESTION)
    countries = [question.partition(_CUISINE_QUESTION)[2].strip(" .:") for question in survey]
    ratings = survey[survey.count(axis=1) >= _FEWEST_CUISINES].fillna(0).set_axis(countries, axis=1)
    return ratings, [f"The traditional cuisine of {country}" for country in countries]


def _candy() -> tuple[pd.DataFrame, list[str]]:
    answers = pd.read_csv(fetch("tastes/candy-joy-untidy.csv"), index_col="id").dropna()
    return answers == "JOY", list(answers.columns)


def _polis() -> tuple[pd.DataFrame, list[str]]:
    statements = pd.read_csv(fetch("tastes/polis/comments.csv"), index_col="comment-id").sort_index()
    statements = statements.loc[statements["moderated"] == 1, "comment-body"]
    votes = pd.read_csv(fetch("tastes/polis/participants-votes.csv"))[statements.index.astype(str)]
    return votes[votes.count(axis=1) >= _FEWEST_VOTES].set_axis(statements.index, axis=1), list(statements)
