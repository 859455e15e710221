"""Nevo's cereal data, which the PyBLP package ships."""

from dataclasses import dataclass
from importlib import metadata

import pandas as pd

from torchproxy.datasets.files import DataUnavailableError
from torchproxy.errors import install_extra


@dataclass(frozen=True, eq=False, repr=False)
class Cereal:
    """The example data of Nevo (2000), 24 cereals in 94 markets. PyBLP describes it as fake, so draw no facts from it.

    Attributes:
        products: The table of shares, prices, sugar, mushy and 20 instruments.
        agents: 20 agents a market, with nodes and demographics.
        proxies: ``mushy``, by product id.
    """

    products: pd.DataFrame
    agents: pd.DataFrame
    proxies: pd.DataFrame


def load_cereal() -> Cereal:
    """Read the files that PyBLP ships. It needs the ``cereal`` extra.

    Returns:
        The tables ``products``, ``agents`` and ``proxies``.

    Example:
        >>> tp.datasets.load_cereal().products.shape[0]
        2256
    """
    try:
        files = {file.name: file for file in metadata.files("pyblp") or []}
    except metadata.PackageNotFoundError:
        raise DataUnavailableError(f"The cereal data comes with PyBLP. {install_extra('cereal')}") from None
    products, agents = (pd.read_csv(files[f"nevo_{name}.csv"].locate()) for name in ("products", "agents"))
    return Cereal(products, agents, products.groupby("product_ids")[["mushy"]].first())
