"""Small simulated tables for tests. Every axis has its own size, so that a transposition cannot pass."""

import numpy as np
import pandas as pd
import torch

import torchproxy as tp

PRODUCTS = ["a", "b", "c", "d", "e", "f", "g"]
PROXIES = pd.DataFrame(
    [[1.2, 0.1], [0.9, -1.1], [-0.3, 1.4], [-1.3, -0.4], [0.2, 0.6], [-0.9, 0.9], [0.4, -1.3]], PRODUCTS, ["p", "q"]
)
SIZES = pd.Series([0.5, 1.0, 0.2, 1.4, 0.9, 0.1, 0.7], PRODUCTS)


def simulate(people=300, tasks=1, outside=False, ragged=True, seed=0, deviations=(0.9, 0.6), price_sd=0.0):
    """A long table with the columns that any model variant needs. ``rank`` is 1 for the second choice."""
    random = np.random.default_rng(seed)
    person = np.repeat(np.arange(people), tasks)
    shape = (len(person), len(PRODUCTS))
    price, promo = random.uniform(1, 4, shape), random.normal(size=shape)
    sensitivity = (-1 + price_sd * random.normal(size=people))[person, None]
    tastes = (random.normal(size=(people, 2)) * deviations)[person]
    utility = 1.5 + sensitivity * price + 0.4 * promo + tastes @ PROXIES.to_numpy().T + random.gumbel(size=shape)
    if ragged:
        utility[random.random(shape).argsort(1) >= random.integers(3, 8, (shape[0], 1))] = -np.inf
    nothing = random.gumbel(size=(shape[0], 1)) if outside else np.full((shape[0], 1), -np.inf)
    rank = (-np.hstack([utility, nothing])).argsort(1).argsort(1)
    row, column = np.nonzero(np.isfinite(utility))
    each = {
        "income": random.normal(size=people),
        "age": random.uniform(0, 2, people),
        "weight": random.uniform(0.5, 2, people),
        "town": random.integers(0, 60, people),
        "region": np.array(["north", "south", "west"])[np.arange(people) % 3],
    }
    table = {"choice_id": row, "person": person[row], "product_id": np.array(PRODUCTS)[column]}
    table |= {"choice": (rank[row, column] == 0).astype(int), "rank": rank[row, column]}
    table |= {"price": price[row, column], "promo": promo[row, column], "size": SIZES.to_numpy()[column]}
    return pd.DataFrame(table | {name: values[person[row]] for name, values in each.items()})


def second_choices(table):
    """Each choice's second choice, which is the outside option if no product is ranked second."""
    named = table[table["rank"] == 1].set_index("choice_id")["product_id"]
    return named.reindex(table["choice_id"].unique(), fill_value="outside")


VARIANTS = {
    "proxies": ({}, {}, {"rank": 2}),
    "outside option, full covariance": ({"outside": True}, {}, {"rank": 2, "covariance": "full"}),
    "random price": ({}, {}, {"rank": 1, "random": ["price"]}),
    "no proxies, correlated": ({"outside": True}, {}, {"random": ["price", "promo"], "covariance": "full"}),
    "plain logit": ({}, {}, {}),
    "lognormal": (
        {},
        {},
        {"rank": 1, "random": ["promo", "price"], "lognormal": {"price": "negative"}, "random_covariance": "full"},
    ),
    "demographics, markets, weights": (
        {"outside": True},
        {"market": "region", "weight": "weight"},
        {
            "rank": 2,
            "demographics": ["income"],
            "product_specific": ["age"],
            "attributes": ["size"],
            "interactions": [("income", "price"), ("income", "size")],
        },
    ),
    "panel": ({"tasks": 3}, {"panel": "person"}, {"rank": 1, "random": ["price"], "demographics": ["income"]}),
    "sobol": ({}, {}, {"rank": 2, "random": ["price"], "integration": tp.Integration(draws=64)}),
}


def build(name, people=60, **overrides):
    """A variant's table, data, model with arbitrary parameters, and proxies."""
    drawing, reading, terms = VARIANTS[name]
    table = simulate(people, **drawing)
    data = tp.ChoiceData.from_long(table, outside_option=drawing.get("outside", False), **reading)
    model = tp.MixedLogit(data.products, ["price", "promo"], markets=data.markets, **terms | overrides)
    generator = torch.Generator().manual_seed(1)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.2 * torch.randn(parameter.shape, dtype=torch.float64, generator=generator)
    return table, data, model, PROXIES.iloc[:, : model.rank]
