"""Seeded random models with their data, drawn across the features that a user can combine."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

import torchproxy as tp

PRODUCTS = list("abcde")
WITH_NESTS = 300
"""From this seed on the models that can have nests do, and half of those for market shares a supply side."""

PRICES = [["price"], ["log(price)"], ["price", "I(price ** 2)"], ["price:fuel"], ["price", "I(price / size)"]]
OTHERS = [[], ["fuel"], ["C(fuel, Sum)"], ["C(size)"], ["I(size > 2)"], ["fuel:body"], ["fuel", "promo:fuel"]]
OWN = {"income": lambda random, n: random.uniform(1, 2, n), "region": lambda random, n: random.choice(list("xyz"), n)}


@dataclass
class Drawn:
    """``table`` has a row for each ``row`` (a choice or a market) and ``product``. ``agents`` go with markets."""

    fit: tp.Fit
    table: pd.DataFrame
    agents: pd.DataFrame | None
    ids: dict

    @property
    def outside(self):
        return self.fit.data.outside_option

    @property
    def weights(self):
        return self.table.groupby("row")["w"].first().to_numpy()

    def grid(self, table, values):
        """Rows by products."""
        cells = np.zeros((len(self.weights), len(PRODUCTS)))
        cells[table["row"], table["product"].map(PRODUCTS.index)] = values
        return cells

    def predict(self, table, agents=None):
        """Rows by options, from ``fit.predict`` alone."""
        given = {} if self.agents is None else {"agents": self.agents if agents is None else agents}
        shares = self.grid(table, self.fit.predict(table, **given))
        return np.column_stack([shares, 1 - shares.sum(1)]) if self.outside else shares


def draw(seed):
    random = np.random.default_rng([7, seed])

    def maybe(chance=0.5):
        return bool(random.random() < chance)

    def one_of(options):
        return options[random.integers(len(options))]

    markets, labelled = seed % 3 == 0, maybe(0.75)
    outside, rows = markets or maybe(), 40 if markets else 150
    counts = random.integers(3, 6, rows) if maybe(0.7) else np.full(rows, 5)
    places = random.random((rows, 5)).argsort(1) if labelled else np.tile(np.arange(5), (rows, 1))
    row, column = np.nonzero(places < counts[:, None])
    size = len(row)
    table = pd.DataFrame({"row": row, "product": np.array(PRODUCTS)[column], "price": random.uniform(2, 4, size)})
    table = table.assign(promo=random.normal(size=size), size=random.choice([1, 2, 4], size))
    table = table.assign(fuel=random.choice(["ev", "gas", "mix"], size), body=random.choice(["car", "van"], size))
    table["w"] = random.uniform(1, 3, rows)[row] if maybe() else 1.0
    terms = {"variables": ["promo", *one_of(PRICES), *one_of(OTHERS)], "integration": tp.Integration(order=9)}
    terms |= {"random": ["promo"] * maybe(), "rank": int(labelled and maybe(0.7))}
    if not labelled or maybe(0.2):
        terms |= {"effects": [], "variables": ["1"] * outside + terms["variables"]}
    terms["interactions"] = one_of([[], [("income", "promo")], [("region", "promo")]])
    terms["demographics"] = ["income"] * (terms["rank"] > 0 and maybe())
    product = "product" if labelled else None
    if seed >= WITH_NESTS and (labelled or markets):
        table["kind"] = (row + column) % 2 if markets and maybe() else column // 3
        terms |= {"nests": "kind", "rho": one_of(["common", "each"])}
    agents = None
    if markets:
        utility = np.exp(1.5 - table["price"] + random.normal(0, 0.1, size))
        table["shares"] = utility / (1 + utility.groupby(row).transform("sum"))
        agents = pd.DataFrame({"row": np.arange(rows).repeat(4), "weights": 0.25})
        agents = agents.assign(**{name: make(random, len(agents)) for name, make in OWN.items()})
        instruments = [f"z{index}" for index in range(8)]
        table[instruments] = random.normal(size=(size, 8))
        data = tp.MarketData.from_long(table, "row", product, instruments=instruments, agents=agents, size="w")
        supply = {"costs": ["1", "promo"], "cost_effects": []} if seed >= WITH_NESTS and maybe() else {}
        model = tp.BLP(data.products, endogenous=[], **terms, **supply)
    else:
        table = table.assign(**{name: make(random, rows)[row] for name, make in OWN.items()})
        terms["variables"] += one_of([[], ["I(price / income)"], ["income:C(body)"]])
        luck = pd.Series(random.random(size))
        table["choice"] = (luck == luck.groupby(row).transform("max")) & ~(outside & (row % 5 == 0))
        data = tp.ChoiceData.from_long(table, "row", product, outside_option=outside, weight="w")
        model = tp.MixedLogit(data.products, **terms)
    model = model.for_data(data)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.tensor(random.normal(0, 0.2, parameter.shape))
        model.keep_in_bounds()
        for index, name in enumerate(model.specification.variables):
            if "price" in name:
                model.coefficients[index] = -random.uniform(0.8, 1.2) * (0.1 if "**" in name else 1)
    proxies = pd.DataFrame({"e": random.normal(size=5)}, data.products).iloc[:, : terms["rank"]]
    return Drawn(tp.fit_at(model, data, proxies), table, agents, dict(zip(PRODUCTS, data.products, strict=True)))
