"""Read and check the tables of shares and of agents."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from torchproxy.data.doubts import AsGiven
from torchproxy.data.ids import OUTSIDE, check_near_twins, id_index, locate
from torchproxy.data.io.reader import Source, read_table
from torchproxy.data.io.table import Table, header_key
from torchproxy.data.keys import Key, key_columns, key_name, numbered_rows, positions_within
from torchproxy.data.markets.panel import Panel, numbered
from torchproxy.errors import InputError, listing
from torchproxy.limits import check_limit
from torchproxy.tolerances import ROUNDING

_LEAST_OUTSIDE = 0.01

UNSUPPORTED = r"covariance_instruments\d*"
"""PyBLP's reserved columns for what no model here has."""

WEIGHT_GAP = 0.02
_FEWEST_DRAWS = 20


def unused_moments(table: Table) -> tuple[str, ...]:
    """A caution, if the table has such columns. The estimates hold without them."""
    found = [name for name in table.columns if re.fullmatch(UNSUPPORTED, header_key(name))]
    text = (
        f"In PyBLP the column {listing(found, 2)} asks for covariance moments. torchproxy has none, so it is not "
        "used, and the model is not PyBLP's. Drop it to silence this warning."
    )
    return (text,) if found else ()


def read_ownership(panel: Panel) -> NDArray[np.float64] | None:
    """``[markets, J, J]`` from PyBLP's columns. ``ownership3`` has the weight on the market's fourth row's profit."""
    columns = numbered(panel.table.columns, "ownership")
    if not columns:
        return None
    place = positions_within(panel.market)
    if len(columns) <= place.max():
        raise InputError(
            f"A market has {place.max() + 1} products, so its ownership needs the columns ownership0 to "
            f"ownership{place.max()}, and the table has {len(columns)}."
        )
    size = len(panel.slots)
    check_limit("cells of choices by products", len(panel.markets) * size**2, "Give firms, or product=None.")
    slots = np.full((len(panel.markets), len(columns)), -1)
    slots[panel.market, place] = panel.slot
    row, column = np.nonzero(slots[panel.market] >= 0)
    weights = np.stack([panel.table.numbers(name) for name in columns], 1)
    bad = weights[np.arange(len(place)), place] <= 0
    bad[row[~np.isfinite(weights[row, column])]] = True
    if bad.any():
        raise InputError(f"The ownership of {panel.name_rows(bad)} is missing, or gives no weight to its own profit.")
    matrix = np.zeros((len(panel.markets), size, size))
    matrix[panel.market[row], panel.slot[row], slots[panel.market[row], column]] = weights[row, column]
    return matrix


def read_shares(read: Table, market: Key, product: str | None, as_given: AsGiven) -> Panel:
    row_market, markets = read.ids(market)
    row_product, products = numbered_rows(row_market) if product is None else read.ids(product)
    check_limit("products with market shares", len(products), f"Is {product!r} the column of product ids?")
    check_limit("cells of choices by products", len(markets) * len(products), "Use fewer markets or products.")
    check_near_twins(products, str(product), as_given)
    check_near_twins(markets, key_name(market), as_given)
    if OUTSIDE in products:
        raise InputError(f"A product is called {OUTSIDE!r}. Remove its rows: the outside option takes what is left.")
    panel = Panel(
        read,
        row_market,
        row_product,
        tuple(markets.tolist()),
        tuple(products.tolist()),
        "product" if product else "row",
        as_given=as_given,
    )
    if (repeated := pd.Series(row_market * len(products) + row_product).duplicated().to_numpy()).any():
        raise InputError(f"There is more than one row for {panel.name_rows(repeated)}.")
    return panel


def check_shares(panel: Panel, column: str) -> None:
    shares = panel.columns([column])[..., 0]
    if (empty := shares[panel.market, panel.slot] <= 0).any():
        raise InputError(
            f"The share is zero or negative for {panel.name_rows(empty)}, so no mean utility gives it. Remove the row "
            "if the product was not on offer, or pool markets or products until it has sales."
        )
    if (full := shares.sum(1) >= 1 - ROUNDING).any():
        raise InputError(
            f"The shares sum to one or more in market {listing(id_index(panel.markets)[full])}, which "
            "leaves nothing for the outside option. Divide sales by the market's size, counting those who buy nothing."
        )
    if (outside := float(np.median(1 - shares.sum(1)))) < _LEAST_OUTSIDE:
        panel.as_given.doubt(
            column,
            f"Column {column!r} leaves the outside option {outside:.2%} of the median market. The likely cause is "
            "shares of the category's sales, rounded. Hardly anyone could then stop buying, which distorts every "
            "counterfactual. Divide sales by the market's size, counting those who buy nothing.",
            "nearly everyone does buy",
        )


def read_agents(source: Source, market: Key, markets: tuple[Hashable, ...], as_given: AsGiven) -> Panel:
    table = read_table(source, "the table of agents", [*key_columns(market), "weights"])
    codes, ids = table.ids(market)
    place = np.full(len(ids), -1)
    place[locate(markets, ids, "market", table.name)] = np.arange(len(markets))
    rows = np.flatnonzero(place[codes] >= 0)
    slot = positions_within(place[codes[rows]])
    slots = range(int(slot.max()) + 1)
    agents = Panel(table.take(rows), place[codes[rows]], slot, markets, slots, "agent", as_given=as_given)
    totals = agents.columns(["weights"]).sum((1, 2))
    if len(off := np.flatnonzero(np.abs(totals - 1) > WEIGHT_GAP)) and not _are_importance_weights(agents, totals):
        as_given.doubt(
            "weights",
            f"The agents' weights sum to {totals[off[0]]:.3g}, not one, in market "
            f"{listing(markets[row] for row in off.tolist())}. Divide them by their sum.",
            "they are importance weights, and the people left out never buy",
        )
    return agents


def _are_importance_weights(agents: Panel, totals: NDArray[np.float64]) -> bool:
    """Those come with drawn tastes, differ for nearly every agent of a market, and leave people out of each."""
    weights = pd.Series(agents.reader.numbers("weights")).groupby(agents.market)
    all_differ = (weights.nunique() > weights.size() / 2).all() and weights.size().min() >= _FEWEST_DRAWS
    sum_over_markets = abs(totals.sum() - 1) <= WEIGHT_GAP
    has_nodes = bool(numbered(agents.table.columns, "nodes"))
    return bool(has_nodes and all_differ and (totals < 1 - WEIGHT_GAP).all() and not sum_over_markets)
