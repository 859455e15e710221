"""Three decisions, and what each does to units, revenue and profit: to delist, to reprice and to launch."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from torchproxy.correction.correct import correct
from torchproxy.counterfactuals.entry import embed, predict_entry, sources_error
from torchproxy.counterfactuals.revenue import TOTAL
from torchproxy.counterfactuals.scenario import Scenario
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.io.numbers import parse_number
from torchproxy.errors import InputError, listing
from torchproxy.evaluation.shop import Outcomes, Shop, amount, require_price
from torchproxy.inference.naive import naive

LEVEL = 0.95
_ALL_INTERVALS = 100
_SOME_INTERVALS = 8
"""Past so many products, only this many of the most affected get intervals. Each costs a pass over the data."""

_NEW = "(new)"


@dataclass(frozen=True, eq=False)
class Answer:
    """``table`` has the columns product, measure, before, change, lower and upper. Its last product is the total."""

    title: str
    table: pd.DataFrame
    notes: list[str]
    new_name: str = ""

    @property
    def total(self) -> pd.DataFrame:
        return self.table[self.table["product"] == TOTAL].set_index("measure")

    def named(self, shop: Shop) -> pd.DataFrame:
        """With a column of names after the ids."""
        special = {TOTAL: "All products", _NEW: self.new_name}
        table = self.table.copy()
        table.insert(1, "name", [special.get(product) or shop.name(product) for product in table["product"]])
        return table


@dataclass(frozen=True)
class Delist:
    products: Sequence[Hashable]

    def answer(self, shop: Shop) -> Answer:
        products = list(dict.fromkeys(map(shop.find, self.products)))
        if not products:
            raise InputError("Name at least one product to delist.")
        return _changes(shop, f"Delist {_names(shop, products)}", Scenario(without=products), [])


@dataclass(frozen=True)
class Reprice:
    """``prices`` has each product's new price, such as ``"1.99"``, or its change, such as ``"+10%"``."""

    prices: Mapping[str, str]

    def __post_init__(self) -> None:
        if not self.prices:
            raise InputError("Name at least one product to reprice.")
        for text in self.prices.values():
            _price(text)

    def answer(self, shop: Shop) -> Answer:
        variable = require_price(shop.fit.model)
        asked = {shop.find(product): _price(text) for product, text in self.prices.items()}
        fixed = {product: value for product, (value, relative) in asked.items() if not relative}
        factors = {product: 1 + value for product, (value, relative) in asked.items() if relative}
        changes = [f"{shop.name(product)} at {shop.money(value)}" for product, value in fixed.items()]
        changes += [f"{shop.name(product)} {100 * (value - 1):+g}%" for product, value in factors.items()]
        notes = ["A new price holds in every store and period, in place of any promotion."] if fixed else []
        scenario = Scenario(set={variable: fixed}, multiply={variable: factors})
        return _changes(shop, f"Reprice {_some(changes)}", scenario, notes)


@dataclass(frozen=True)
class Launch:
    """``share`` is its part of all purchases. By default its text predicts that."""

    text: str
    price: float
    name: str | None = None
    cost: float | None = None
    share: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.price < math.inf or not self.text.strip():
            raise InputError("A launch needs a text that describes the product, and a price above zero.")

    def answer(self, shop: Shop) -> Answer:
        fit = shop.fit
        variables = {} if shop.price_variable is None else {shop.price_variable: self.price}
        if self.share is not None and (others := set(fit.model.specification.random) - set(variables)):
            raise InputError(f"The model needs the new product's {listing(sorted(others))}. Leave its share out.")
        entry = predict_entry(fit, embed(fit, {_NEW: self.text}), share=self.share, variables=variables, level=LEVEL)
        present = shop.present
        sources = entry["fraction"].to_numpy()[: len(present)]
        shares = entry.iloc[0].reindex(["share", "share_lower", "share_upper"]).to_numpy(dtype=float) * shop.size
        quantity = present["units"].sum() / present["purchases"].sum()
        each = {
            "units": 1.0,
            "revenue": self.price,
            "profit": self.price - (math.nan if self.cost is None else self.cost),
        }
        tables = []
        for measure in (name for name in shop.measures if math.isfinite(each[name])):
            by_purchase = (present[measure] / present["purchases"]).fillna(0).to_numpy()
            amount = quantity * each[measure]
            net = amount - sources @ by_purchase
            reach = math.nan if self.share is not None else sources_error(fit, torch.tensor(by_purchase), LEVEL)
            ends = np.outer(shares[1:], [net - reach, net + reach])
            rows = pd.DataFrame({"before": present[measure], "change": -shares[0] * sources * by_purchase})
            rows = rows.reindex(columns=["before", "change", "lower", "upper"]).set_axis(rows.index.astype(object))
            rows.loc[_NEW] = 0.0, shares[0] * amount, *sorted(shares[1:] * amount)
            rows.loc[TOTAL] = present[measure].sum(), shares[0] * net, ends.min(), ends.max()
            tables.append(rows.rename_axis("product").reset_index().assign(measure=measure))
        table = pd.concat(tables).sort_index(kind="stable")[
            ["product", "measure", "before", "change", "lower", "upper"]
        ]
        notes = [
            "Its share is the one that you gave, so there is no range."
            if self.share is not None
            else f"Its share is predicted from its {'text and price' if variables else 'text'}. The range comes from "
            "how well the products on sale are predicted when each is left out. It is outside the paper's theory, and "
            "holds only for a product like them, in every store."
        ]
        if shop.costs is not None and self.cost is None:
            notes.append("For profit, give its cost.")
        name = self.name or self.text
        return Answer(f"Launch {name} at {shop.money(self.price)}", table.reset_index(drop=True), notes, name)


Question = Delist | Reprice | Launch


def summary(answer: Answer, shop: Shop) -> list[tuple[str, str, str, str]]:
    """For each measure: its name, the total change, its range, and the change as a share."""
    lines = []
    for measure, row in answer.total.iterrows():
        change, lower, upper = (signed(shop, str(measure), row[name]) for name in ("change", "lower", "upper"))
        share = f"{row['change'] / row['before']:+.1%}".replace("-", "\u2212") if row["before"] > 0 else ""
        if change == lower == upper == signed(shop, str(measure), 0):
            lines.append(
                (str(measure).capitalize(), change, "", "unchanged" if shop.fit.data.outside_option else "held fixed")
            )
        else:
            lines.append((str(measure).capitalize(), change, f"{lower} to {upper}" if lower else "", share))
    return lines


def signed(shop: Shop, measure: str, value: float) -> str:
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "any loss" if value < 0 else "any gain"
    return amount(value, signed=True) if measure == "units" else shop.money(value, signed=True)


def _changes(shop: Shop, title: str, scenario: Scenario, notes: list[str]) -> Answer:
    fit = shop.fit
    everything = Outcomes(shop, scenario, shop.measures)
    if len(shop.products) <= _ALL_INTERVALS or not isinstance(fit.data, ChoiceData):
        table = correct(fit, everything, recentre=shop.recentre).to_frame(LEVEL)
    else:
        moved = naive(fit, Outcomes(shop, scenario, ["units"])).to_frame()["naive"].abs()[:-1]
        rows = sorted(moved.nlargest(_SOME_INTERVALS).index)
        some = correct(fit, Outcomes(shop, scenario, shop.measures, rows), recentre=shop.recentre).to_frame(LEVEL)
        table = correct(fit, everything, se=False, recentre=shop.recentre).to_frame()
        places = (np.array([*rows, len(moved)])[:, None] * len(shop.measures) + np.arange(len(shop.measures))).ravel()
        table.loc[places, ["corrected", "lower", "upper"]] = some[["corrected", "lower", "upper"]].to_numpy()
    before = shop.present[shop.measures].to_numpy()
    table = table.assign(before=np.r_[before.ravel(), before.sum(0)]).rename(columns={"corrected": "change"})
    return Answer(title, table[["product", "measure", "before", "change", "lower", "upper"]], notes)


def _price(text: str) -> tuple[float, bool]:
    """Its value, and whether that is a relative change."""
    text = str(text).strip()
    value = next((number for mark in ".," if (number := parse_number(text, mark)) is not None), math.nan)
    relative = text.endswith("%")
    if (text[:1] in "+-\u2212") != relative or not -relative < value < math.inf:
        raise InputError(f"Write a new price as 1.99, or a change with its sign as +10% or -5%, unlike {text!r}.")
    return value, relative


def _names(shop: Shop, products: list[Hashable]) -> str:
    return _some(list(map(shop.name, products)))


def _some(parts: list[str]) -> str:
    parts = parts if len(parts) <= 3 else [*parts[:2], f"{len(parts) - 2} more"]
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
