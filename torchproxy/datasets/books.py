"""The e-book experiment of Compiani, Morozov and Seiler, "Demand Estimation with Text and Image Data"."""

import re
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from torchproxy.data.choices.data import ChoiceData
from torchproxy.datasets.files import fetch, registered
from torchproxy.errors import require_one_of
from torchproxy.estimation.fit import fit_at
from torchproxy.estimation.result import Fit
from torchproxy.models.choices.model import MixedLogit

_COMPONENTS = "books/principal_components/"
_SUFFIX = "_principal_components.csv"


@dataclass(frozen=True, eq=False, repr=False)
class Books:
    """9,265 people each chose one of ten books at randomised prices and positions, then chose again.

    Attributes:
        choices: The long table of first choices.
        data: The same, as ``ChoiceData``.
        products: Title, genre, description, reviews and more, indexed by product id.
        second_choices: Counts, with a row for each first choice and a column for each second.
    """

    choices: pd.DataFrame
    data: ChoiceData
    products: pd.DataFrame
    second_choices: pd.DataFrame

    @property
    def reviews(self) -> pd.DataFrame:
        """Five reviews of each book."""
        return self.products.filter(regex=r"^user_review_\d$")

    @property
    def covers(self) -> pd.Series:
        """The path of each book's cover."""
        return pd.Series({product: str(fetch(f"books/covers/{product}.jpg")) for product in self.products.index})

    @property
    def proxy_sets(self) -> list[str]:
        """The names of the authors' 16 sets of principal components."""
        return [name.removeprefix(_COMPONENTS).removesuffix(_SUFFIX) for name in registered(_COMPONENTS)]

    def proxies(self, name: str) -> pd.DataFrame:
        """Columns pc1 to pc3 of a set, scaled as the authors do to mean 0 and sample standard deviation 1."""
        require_one_of("The proxy set", name, self.proxy_sets)
        components = pd.read_csv(fetch(_COMPONENTS + name + _SUFFIX), index_col="asin").loc[self.products["asin"]]
        components = components.set_axis(self.products.index).set_axis(["pc1", "pc2", "pc3"], axis=1)
        return (components - components.mean()) / components.std()

    def published_fit(self, name: str) -> Fit:
        """A ``Fit`` at the authors' estimates for a proxy set, in their specification with the lowest AIC."""
        proxies = self.proxies(name)
        sheet = self._published[name]
        row = sheet.loc[sheet["First Choice AIC"].idxmin()]
        labels = [label.replace(f"{name}_", "") for label in re.findall(r"'([^']+)'", row["Coefficient Names"])]
        values = dict(zip(labels, map(float, row["Estimated Coefficients"].strip("[]").split()), strict=True))
        effects = proxies @ pd.Series({column: values.pop(column) for column in proxies.columns})
        for product, effect in effects.items():
            values[f"effect.{product}"] = effect + values.pop(f"product_id_{product}", 0.0)
        used = [column for column in proxies.columns if f"sd.{column}" in values]
        variables = ["price", "position"]
        random = [variable for variable in variables if f"sd.{variable}" in values]
        return fit_at(MixedLogit(self.data.products, variables, random, len(used)), self.data, proxies[used], values)

    @cached_property
    def _published(self) -> dict[str, pd.DataFrame]:
        return pd.read_excel(fetch("books/mixed_logit_results_2025-03-21.xlsx"), sheet_name=None)


def load_books() -> Books:
    """Download the authors' files on first use, or read them from the folder named by ``TORCHPROXY_DATA``.

    Returns:
        The books, with their choices, texts and published proxies.

    Example:
        >>> tp.datasets.load_books().data
        ChoiceData(9,265 choices, 10 products, no outside option)
    """
    choices = pd.read_csv(fetch("books/long_choice_data.csv"))
    products = pd.read_csv(fetch("books/books.csv"), index_col="id").rename_axis("product_id")
    shares = pd.read_excel(fetch("books/mixed_logit_diversion_matrices_2025-03-21.xlsx"), "data", index_col=0)
    shares = shares.set_axis(products.index.rename("from_product")).set_axis(
        products.index.rename("to_product"), axis=1
    )
    counts = shares.mul(choices.groupby("product_id")["choice"].sum().loc[products.index].to_numpy(), axis=0)
    return Books(choices, ChoiceData.from_long(choices), products, counts.round().astype(int))
