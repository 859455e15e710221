"""A PyBLP problem's products, agents and formulations, as this package's tables and terms."""

import ast
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchproxy.data.io.table import Table, header_key
from torchproxy.data.markets.tables import UNSUPPORTED
from torchproxy.data.terms.columns import CONSTANT
from torchproxy.data.terms.term import Input
from torchproxy.errors import InputError, listing
from torchproxy.tolerances import ROUNDING


def product_table(results: Any, product_data: Any) -> pd.DataFrame:
    """The user's columns, less those that the problem did not use and that would mean something here."""
    products = results.problem.products
    given = list(getattr(getattr(product_data, "dtype", None), "names", None) or product_data.keys())
    unused = [
        UNSUPPORTED,
        r"ownership\d*",
        r"supply_instruments\d*",
        *(["clustering_ids"] if results._se_type != "clustered" else []),
    ]
    kept = (name for name in given if not re.fullmatch("|".join(unused), header_key(name)))
    columns = {name: np.asarray(product_data[name]) for name in kept}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items() if values.size == len(values)})
    same = (
        len(table) == len(products)
        and "shares" in table
        and np.allclose(table["shares"], products.shares.ravel(), rtol=ROUNDING, atol=0)
    )
    if not same or (table["market_ids"].to_numpy() != products.market_ids.ravel()).any():
        raise InputError("product_data is not what the problem was built from: its rows or shares differ.")
    weights = {f"ownership{index}": column for index, column in enumerate(products.ownership.T)}
    return pd.concat([table, pd.DataFrame(weights)], axis=1)


def formulations(problem: Any) -> dict[str, Any]:
    """The columns of ``X1``, ``X2`` and ``X3``, by label."""
    return {
        str(each): each for each in (*problem._X1_formulations, *problem._X2_formulations, *problem._X3_formulations)
    }


def definitions(problem: Any) -> dict[str, str]:
    """A term for each label that is not a column."""
    terms = {}
    for label, formulation in formulations(problem).items():
        if label == CONSTANT or label.isidentifier():
            continue
        symbols = sorted(map(str, formulation.expression.free_symbols), key=len, reverse=True)
        levels = "|".join(re.escape(symbol) for symbol in symbols if not symbol.isidentifier())
        text = re.sub(levels, lambda match: _indicator(match[0]), label) if levels else label
        terms[label] = text if label in symbols else f"I({text})"
    return terms


def _indicator(symbol: str) -> str:
    """PyBLP writes a level as ``store[np.int64(1)]`` or ``brand['acme']``."""
    column, level = symbol.removesuffix("]").split("[", 1)
    plain = re.sub(r"^np\.\w+\((.*)\)$", r"\1", level).replace("np.True_", "True").replace("np.False_", "False")
    try:
        return Input(column, ast.literal_eval(plain)).name
    except (ValueError, SyntaxError):
        raise InputError(f"Cannot import the category {symbol}: its levels must be numbers or texts.") from None


def absorbed_effects(problem: Any, formulation: int = 0) -> list[str]:
    terms = problem.product_formulations[formulation]._absorbed_terms
    return [":".join(re.sub(r"^C\((.*)\)$", r"\1", factor.name()) for factor in term.factors) for term in terms]


def agent_table(results: Any, tastes: Sequence[str], with_nodes: Sequence[str]) -> pd.DataFrame | None:
    """With fewer node columns than characteristics, they belong to the non-zero columns of the starting sigma."""
    agents = results.problem.agents
    labels = list(results.sigma_labels)
    if not labels:
        return None
    owners = labels if agents.nodes.shape[1] == len(labels) else with_nodes
    nodes = dict(zip(owners, agents.nodes.T, strict=False))
    if lacking := [name for name in tastes if name in with_nodes and name not in nodes]:
        raise InputError(f"The agents have no nodes for {listing(lacking)}.")
    table = {"market_ids": agents.market_ids.ravel(), "weights": agents.weights.ravel()}
    table |= {f"nodes{index}": nodes.get(name, np.zeros(len(agents))) for index, name in enumerate(tastes)}
    return pd.DataFrame(table | dict(zip(results.pi_labels, agents.demographics.T, strict=True)))


def row_labels(table: pd.DataFrame, product: str | None) -> pd.MultiIndex:
    """The market and product of each of PyBLP's rows, as ``MarketData`` labels them."""
    read = Table(table, "product_data")
    markets, products = (ids[codes] for codes, ids in map(read.ids, ["market_ids", product or "market_ids"]))
    return pd.MultiIndex.from_arrays([markets, products if product else table.groupby("market_ids").cumcount()])
