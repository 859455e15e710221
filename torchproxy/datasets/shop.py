"""A simulated coffee shop, whose true substitution is known. Nothing in it is real."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchproxy.correction.correct import correct
from torchproxy.counterfactuals.substitution import SecondChoice
from torchproxy.data.choices.data import ChoiceData
from torchproxy.datasets.economy import long_table, second_choice_counts
from torchproxy.datasets.shop_texts import describe
from torchproxy.errors import InputError, require_count
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.model import MixedLogit

_PRICE = -0.8
_DEVIATIONS = {"roast": 1.4, "sweetness": 1.0}


@dataclass(frozen=True, eq=False, repr=False)
class Shop:
    """Simulated choices among coffees at random prices and from random choice sets, with no outside option.

    Attributes:
        choices: The long table: choice_id, product_id, choice, price, and in a panel person.
        data: The same, as ``ChoiceData``.
        texts: A model-written description of each product.
        attributes: The true attributes, which an analyst would not see.
        parameters: The true parameters, for those attributes.
        second_choices: Counts of the same consumers' second choices.
    """

    choices: pd.DataFrame
    data: ChoiceData
    texts: pd.Series
    attributes: pd.DataFrame
    parameters: dict[str, float]
    second_choices: pd.DataFrame

    def true_fit(self) -> Fit:
        """A ``Fit`` at the true parameters and attributes."""
        return fit_at(MixedLogit(self.data.products, ["price"], rank=2), self.data, self.attributes, self.parameters)

    def truth(self) -> pd.DataFrame:
        """Columns from_product, to_product and truth: ``SecondChoice`` for these consumers, at the true values."""
        frame = correct(self.true_fit(), SecondChoice(), recentre=False).to_frame()
        return frame[["from_product", "to_product"]].assign(truth=frame["naive"])


def simulate_shop(
    n_products: int = 12,
    n_consumers: int = 20_000,
    shelf: int = 6,
    seed: int = 0,
    unreleased: int = 0,
    choices: int = 1,
) -> Shop:
    """Each consumer sees ``shelf`` of the products, and has normal tastes for roast and sweetness.

    The last ``unreleased`` products have texts and attributes, but are not offered. With several ``choices`` for each
    consumer, the data is a panel.

    Args:
        n_products: The number of products.
        n_consumers: The number of consumers.
        shelf: The number of products in a choice set.
        seed: For the random draws.
        unreleased: The number of products that are in no choice set.
        choices: The number of each consumer's choices.

    Returns:
        The choices, the texts and the truth.

    Example:
        >>> tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).data
        ChoiceData(2,000 choices, 6 products, no outside option)
    """
    require_count("choices", choices)
    require_count("unreleased", unreleased, 0)
    for name, value in (("n_products", n_products), ("n_consumers", n_consumers), ("shelf", shelf)):
        require_count(name, value, 3)
    if shelf > n_products - unreleased:
        raise InputError(f"A shelf of {shelf} needs at least that many products, not {n_products - unreleased}.")
    random = np.random.default_rng(seed)
    kinds = np.concatenate([random.permutation(16) for _ in range(-(-n_products // 16))])[:n_products]
    levels = np.column_stack(np.divmod(kinds, 4))
    products = pd.Index(
        [f"coffee-{index + 1:0{len(str(n_products))}}" for index in range(n_products)], name="product_id"
    )
    texts = pd.Series([describe(roast, sweetness, random) for roast, sweetness in levels], products, name="text")
    attributes = pd.DataFrame((levels - 1.5) / np.sqrt(1.25), products, list(_DEVIATIONS))
    products = products[: n_products - unreleased]
    effects = random.normal(0, 0.3, len(products))
    prices = random.uniform(6, 12, (n_consumers * choices, len(products))).round(2)
    tastes = random.standard_normal((n_consumers, 2)).repeat(choices, 0) * list(_DEVIATIONS.values())
    utility = (
        effects + _PRICE * prices + tastes @ attributes.loc[products].to_numpy().T + random.gumbel(size=prices.shape)
    )
    utility[random.random(prices.shape).argsort(1) >= shelf] = -np.inf
    table = long_table(list(products), utility, {"price": prices})
    if choices > 1:
        table["person"] = (table["choice_id"] - 1) // choices + 1
    parameters = {"price": _PRICE} | {f"sd.{name}": value for name, value in _DEVIATIONS.items()}
    parameters |= {f"effect.{product}": float(effect) for product, effect in zip(products, effects, strict=True)}
    return Shop(
        table,
        ChoiceData.from_long(table, panel="person" if choices > 1 else None),
        texts,
        attributes,
        parameters,
        second_choice_counts(list(products), utility),
    )
