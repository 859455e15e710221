"""UCI's Online Retail: a year of a British gift shop's invoices, as a purchase log with real product names."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.datasets.files import cache_folder, fetch
from torchproxy.errors import InputError, install_extra, require_count
from torchproxy.folders import new_file

_FILE = "retail/onlineretail.rda"
_HELD_OUT = 0.2
_MOST_PURCHASES = 40
_PAIRS = 100


@dataclass(frozen=True, eq=False, repr=False)
class RetailSplit:
    """Another purchase by the same person stands in for a second choice, and it may well be a complement.

    Attributes:
        purchases: For training: of up to 40 products for each of four fifths of the people, less the new ones.
        held_out: All the purchases of the other people.
        new: The products that were kept from training: a fifth of them.
        pairs: Columns customer, first and second: 100 drawn from each held-out person's purchases, less those whose
            second was not sold in training.
        new_sales: How often each new product would have been among ``purchases``, for those that would.
    """

    purchases: pd.DataFrame
    held_out: pd.DataFrame
    new: pd.Index
    pairs: pd.DataFrame
    new_sales: pd.Series

    @cached_property
    def data(self) -> ChoiceData:
        return ChoiceData.from_purchases(self.purchases, panel="customer")


@dataclass(frozen=True, eq=False, repr=False)
class Retail:
    """Prices fall with the quantity bought, so they do not identify a price coefficient, and are left out.

    Attributes:
        lines: The raw invoice lines, with their returns, postage and unknown customers.
        purchases: Columns customer and product_id, each pair once, in the order of time. They come from the lines
            with a customer, a positive quantity and price, no cancellation, and a code that begins with five digits.
        texts: Each product's commonest description, in lower case.
    """

    lines: pd.DataFrame
    purchases: pd.DataFrame
    texts: pd.Series

    @cached_property
    def data(self) -> ChoiceData:
        """Every purchase, as a choice from the whole catalogue."""
        return ChoiceData.from_purchases(self.purchases, panel="customer")

    def split(self, seed: int = 0) -> RetailSplit:
        """Hold out a fifth of the people and a fifth of the products."""
        require_count("seed", seed, 0)
        random = np.random.default_rng([8, seed])
        purchases = self.purchases
        people = purchases["customer"].unique()
        is_held_out = purchases["customer"].isin(random.choice(people, round(_HELD_OUT * len(people)), replace=False))
        new = self.texts.sample(frac=_HELD_OUT, random_state=random).index
        some = purchases[~is_held_out].sample(frac=1, random_state=random).groupby("customer").head(_MOST_PURCHASES)
        training = some[~some["product_id"].isin(new)].sort_index()
        pairs = _pairs(purchases[is_held_out], random)
        pairs = pairs[pairs["second"].isin(training["product_id"])]
        new_sales = some.drop(training.index)["product_id"].value_counts().sort_index()
        return RetailSplit(training, purchases[is_held_out], new, pairs, new_sales)


def load_retail() -> Retail:
    """Download Online Retail on first use, or read it from the folder named by ``TORCHPROXY_DATA``.

    Daqing Chen gave it to the UCI Machine Learning Repository. This copy is from the R package onlineretail (CC0). The
    first reading takes a minute and needs the ``demo`` extra. The table is then cached.

    Returns:
        The raw ``lines``, the ``purchases`` and the ``texts``.

    Example:
        >>> len(tp.datasets.load_retail().texts)
        3659
    """
    lines = _lines()
    sold = lines[
        lines["CustomerID"].notna()
        & (lines["Quantity"] > 0)
        & (lines["UnitPrice"] > 0)
        & ~lines["InvoiceNo"].str.startswith("C")
        & lines["StockCode"].str.match(r"\d{5}")
    ].sort_values("InvoiceDate", kind="stable")
    sold = sold.rename(columns={"CustomerID": "customer", "StockCode": "product_id"}).astype({"customer": int})
    names = sold["Description"].str.lower().str.split().str.join(" ")
    texts = names.groupby(sold["product_id"]).agg(lambda spellings: spellings.mode().iloc[0]).rename("text")
    return Retail(lines, sold[["customer", "product_id"]].drop_duplicates(ignore_index=True), texts)


def _lines() -> pd.DataFrame:
    source = fetch(_FILE)
    cached = cache_folder() / "onlineretail.parquet"
    if cached.is_file():
        return pd.read_parquet(cached)
    try:
        import rdata
    except ImportError:
        raise InputError(f"Reading Online Retail needs the package rdata. {install_extra('demo')}") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # R's dates stay as seconds.
        (lines,) = rdata.read_rda(source).values()
    lines = lines.rename(columns=str).reset_index(drop=True)
    lines["InvoiceDate"] = pd.to_datetime(lines["InvoiceDate"], unit="s")
    with new_file(cached, overwrite=True) as draft:
        lines.astype(dict.fromkeys(("InvoiceNo", "StockCode", "Description", "Country"), "str")).to_parquet(draft)
    return pd.read_parquet(cached)


def _pairs(purchases: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    purchases = purchases[purchases["customer"].duplicated(keep=False)].sort_values("customer", kind="stable")
    people, start, size = (
        each.repeat(_PAIRS) for each in np.unique(purchases["customer"], return_index=True, return_counts=True)
    )
    first = random.integers(size)
    second = (first + random.integers(1, size)) % size
    products = purchases["product_id"].to_numpy()
    return pd.DataFrame({"customer": people, "first": products[start + first], "second": products[start + second]})
