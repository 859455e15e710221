"""Choices as the plain tables and arguments that build them again, for a saved fit."""

from typing import Any

import numpy as np
import pandas as pd

from torchproxy.data.choices.long import Situations
from torchproxy.data.choices.purchases import CHOSEN, PurchaseLog
from torchproxy.data.ids import id_index

_PRODUCT = "(product)"
_AVAILABLE = "(available)"
_SET = "(set)"


def stored_tables(found: Situations, values: dict[str, Any], log: PurchaseLog | None) -> dict[str, Any]:
    """``values`` are columns of the long table. With a ``log``, the purchases and the offers stay apart."""
    roles: dict[str, tuple[Any, Any]] = {"id": (found.ids.names[-1], found.ids.get_level_values(-1))}
    if found.people.name != found.ids.names[-1]:
        roles["panel"] = found.people.name, found.people[found.person]
    if found.markets is not None:
        roles["market"] = "(market)", id_index(found.markets)[found.market]
    if found.clusters is not None:
        roles["cluster"] = "(cluster)", found.clusters[found.cluster]
    if found.weight is not None:
        roles["weight"] = "(weight)", found.weight
    arguments = {role: name for role, (name, _) in roles.items()}
    arguments |= {"product": _PRODUCT, "available": _AVAILABLE, "outside_option": found.outside_option}
    rows = found.row_situation
    products = pd.Index(found.products)
    long = pd.DataFrame(values | {_PRODUCT: products[found.row_product], _AVAILABLE: found.offered})
    if log is None or found.like is None:
        table = long.assign(**{name: labels[rows] for name, labels in roles.values()})
        table[CHOSEN] = found.chosen[rows] == found.row_product
        return {"table": table, "offers": None, "arguments": arguments | {"choice": CHOSEN}}
    of_purchases = list(filter(log.is_of_purchases, values))
    one_row = np.searchsorted(rows, np.arange(len(found.ids)))
    one_row[rows[found.offered]] = np.flatnonzero(found.offered)  # Only rows that are on offer have their values.
    purchases = long[of_purchases].iloc[one_row].reset_index(drop=True).assign(**dict(roles.values()))
    purchases[_PRODUCT] = pd.Series(products, dtype=object).reindex(found.chosen).to_numpy()
    purchases[_SET] = found.like
    offers = long.drop(columns=of_purchases).assign(**{_SET: rows})[found.like[rows] == rows]
    return {"table": purchases, "offers": offers.reset_index(drop=True), "arguments": arguments | {"on": _SET}}
