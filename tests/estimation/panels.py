"""Panels with a column that is, or is not, built from the person's own choices."""

import numpy as np
import pandas as pd

import torchproxy as tp


def draw(people=200, weeks=9, products=6, habit=0.0, shelf=None, prices=None, shift=0.0, seed=0):
    """``[people, weeks, products]`` prices, choices and offers. People have a taste for the products' ``line``."""
    random = np.random.default_rng(seed)
    shape = (people, weeks, products)
    price = random.uniform(1, 3, shape) if prices is None else np.broadcast_to(prices, shape)
    offered = random.random(shape).argsort(2) < (shelf or products)
    utility = shift - price + 1.5 * random.normal(size=(people, 1, 1)) * line(products) + random.gumbel(size=shape)
    chosen = np.zeros(shape)
    for week in range(weeks):
        now = np.where(offered[:, week], utility[:, week] + habit * chosen[:, week - 1], -np.inf)
        chosen[np.arange(people), week, now.argmax(1)] = 1
    return price, chosen, offered


def line(products):
    return np.linspace(-1.5, 1.5, products)


def earlier(values, lag=1):
    return np.pad(values, [(0, 0), (lag, 0), (0, 0)])[:, :-lag]


def as_table(price, chosen, offered, x, ids=None):
    person, week, product = np.indices(chosen.shape)
    columns = {"person": person, "choice_id": week if ids is None else ids, "product_id": product}
    columns |= {"price": price, "x": x, "choice": chosen}
    return pd.DataFrame({name: np.broadcast_to(values, chosen.shape)[offered] for name, values in columns.items()})


def as_data(*arguments):
    return tp.ChoiceData.from_long(as_table(*arguments), panel="person")
