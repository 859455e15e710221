"""A fit as a shopkeeper sees it: named products, their units and their money."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.counterfactuals.base import Counterfactual, Labelled, pair_labels
from torchproxy.counterfactuals.demand import Demand
from torchproxy.counterfactuals.revenue import TOTAL, earnings
from torchproxy.counterfactuals.scenario import Scenario
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.ids import id_index, id_key, positions
from torchproxy.data.io.table import header_key
from torchproxy.data.terms.columns import is_price
from torchproxy.errors import InputError, listing, suggestion
from torchproxy.estimation.result import Fit
from torchproxy.evaluation.substitutes import diversion_blocks
from torchproxy.formats import cell
from torchproxy.inference.naive import naive
from torchproxy.models.base import DemandModel

_HALF_A_CENT = 0.005
_CONSUMERS = 1000
"""With market shares, totals are for so many in a mean market."""


@dataclass(frozen=True, eq=False)
class Shop:
    """``names`` and ``costs`` are by product id, and may have other products too. ``recentre`` is for ``correct``."""

    fit: Fit
    names: Mapping[Hashable, str] = field(default_factory=dict)
    costs: Mapping[Hashable, float] | None = None
    recentre: bool = True

    @cached_property
    def products(self) -> pd.Index:
        return id_index(self.fit.model.products)

    @cached_property
    def price_variable(self) -> str | None:
        return price_variable(self.fit.model)

    @cached_property
    def price(self) -> str | dict[Hashable, float] | None:
        """The model's variable, or else the mean prices paid, if the data has any."""
        if self.price_variable is not None or self._sales is None or self._sales["price"].isna().any():
            return self.price_variable
        return dict(self._sales["price"])

    @cached_property
    def quantities(self) -> dict[Hashable, float] | None:
        return None if self._sales is None else dict(self._sales["quantity"].fillna(1.0))

    @cached_property
    def unit_costs(self) -> dict[Hashable, float] | None:
        return None if self.costs is None else costs_of(self.costs, self.products)

    @property
    def measures(self) -> list[str]:
        if self.price is None:
            return ["units"]
        return ["units", "revenue"] if self.costs is None else ["units", "revenue", "profit"]

    @property
    def size(self) -> int:
        """The number of choices that totals are for."""
        return len(self.fit.data) if isinstance(self.fit.data, ChoiceData) else _CONSUMERS

    @property
    def scope(self) -> str:
        data = self.fit.data
        if not isinstance(data, ChoiceData):
            return f"Totals are for {self.size:,} consumers in a mean market."
        if data.outside_option:
            return f"Totals are over the {self.size:,} choices in the data, as if the change had held throughout."
        return (
            f"Totals are over the {self.size:,} purchases in the data, as if the change had held throughout. The data "
            "shows nobody who bought nothing, so the category's number of purchases is held fixed: shoppers who would "
            "go elsewhere, or come for a lower price, are not counted."
        )

    @cached_property
    def present(self) -> pd.DataFrame:
        """Each product's fitted purchases, and each of the ``measures``."""
        found = naive(self.fit, Outcomes(self, None, ["purchases", *self.measures])).to_frame()
        values = found["naive"].to_numpy().reshape(len(self.products) + 1, -1)[:-1]
        return pd.DataFrame(values, self.products, ["purchases", *self.measures])

    def name(self, product: Hashable) -> str:
        """Its id, if it has no name."""
        return self._names.get(id_key(product)) or cell(product)

    def find(self, wanted: Hashable) -> Hashable:
        return find_product(wanted, self.fit.model.products, self.names)

    def money(self, value: float, signed: bool = False) -> str:
        sales = getattr(self.fit.data, "sales", None)
        return amount(value, "" if sales is None else sales.currency, signed)

    def kept_revenue(self) -> pd.Series:
        """For each product, the uncorrected revenue that would stay if it went.

        A buyer who switches spends what the other product's buyers do.
        """
        present = self.present
        spend = torch.tensor((present["revenue"] / present["purchases"]).fillna(0).to_numpy())
        blocks = diversion_blocks(self.fit, list(range(len(spend))))
        return torch.cat([values[:, : len(spend)] @ spend for _, values in blocks]).numpy() * present["purchases"]

    @cached_property
    def _names(self) -> dict[str, str]:
        return {id_key(product): str(name) for product, name in self.names.items()}

    @cached_property
    def _sales(self) -> pd.DataFrame | None:
        if (sales := getattr(self.fit.data, "sales", None)) is None:
            return None
        rows = positions(self.products.tolist(), sales.by_product.index.tolist())
        return sales.by_product.reset_index(drop=True).reindex(rows).set_axis(self.products)


@dataclass(frozen=True, eq=False)
class Outcomes(Counterfactual):
    """Some ``measures`` for the products in ``rows``, by default all, and in total. With a scenario, their change."""

    meaning = "Units, revenue and profit"

    shop: Shop
    scenario: Scenario | None
    measures: list[str]
    rows: list[int] | None = None

    def __call__(self, demand: Demand) -> Labelled:
        values = self._values(demand)
        if self.scenario is not None:
            values = self._values(self.scenario(demand)) - values
        rows = list(range(len(demand.products))) if self.rows is None else self.rows
        labels = pair_labels([*(demand.products[row] for row in rows), TOTAL], self.measures, ["product", "measure"])
        return Labelled(
            self.shop.size * torch.cat([values[:, rows], values.sum(1, keepdim=True)], 1).flatten(1), labels
        )

    def describe(self) -> str:
        return f"{self.meaning}."

    def _values(self, demand: Demand) -> Tensor:
        shop = self.shop
        arguments = {
            "purchases": (1.0, None, None),
            "units": (1.0, shop.quantities, None),
            "revenue": (shop.price, shop.quantities, None),
            "profit": (shop.price, shop.quantities, shop.unit_costs),
        }
        return torch.stack([earnings(demand, *arguments[name]) for name in self.measures], 2)


def price_variable(model: DemandModel) -> str | None:
    spec = model.specification
    plain = [name for at, name in enumerate(spec.columns) if spec.terms.at(at) is None]
    found = list(filter(is_price, plain)) or [name for name in plain if "price" in header_key(name).split("_")]
    return found[0] if len(found) == 1 else None


def require_price(model: DemandModel) -> str:
    if (variable := price_variable(model)) is None:
        raise InputError("The model has no one price among its variables, so it cannot say what a new price would do.")
    return variable


def find_product(wanted: Hashable, products: Sequence[Hashable], names: Mapping[Hashable, str]) -> Hashable:
    """By its id or its name."""
    if (row := positions([wanted], list(products))[0]) >= 0:
        return products[row]
    known = {id_key(product): str(name) for product, name in names.items()}
    named = [each for each in products if known.get(id_key(each), "").casefold() == id_key(wanted).casefold()]
    if len(named) > 1:
        raise InputError(f"The products {listing(named)} are all called {wanted!r}. Give one by its id.")
    if not named:
        choices = [*products, *filter(None, (known.get(id_key(each)) for each in products))]
        raise InputError(f"There is no product {wanted!r}. {suggestion(wanted, choices)}")
    return named[0]


def costs_of(costs: Mapping[Hashable, float], products: pd.Index) -> dict[Hashable, float]:
    known = {id_key(product): cost for product, cost in costs.items()}
    found = {product: float(known.get(id_key(product), np.nan)) for product in products}
    if missing := [product for product, cost in found.items() if not np.isfinite(cost)]:
        raise InputError(f"The cost of product {listing(missing)} is missing. Fill it in, or leave the costs out.")
    return found


def amount(value: float, symbol: str = "", signed: bool = False) -> str:
    """Whole numbers from 10 up."""
    if abs(value) < _HALF_A_CENT:
        return f"{symbol}0"
    sign = "\u2212" if value < 0 else "+" if signed else ""
    return f"{sign}{symbol}{abs(value):,.{0 if abs(value) >= 10 else 2}f}"
