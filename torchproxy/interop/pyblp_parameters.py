"""PyBLP's beta, sigma, pi, rho and gamma, as the arguments of a ``BLP`` and values for its parameters."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchproxy.data.ids import id_key
from torchproxy.data.terms.columns import CONSTANT
from torchproxy.errors import InputError, listing

_Entry = tuple[str, float, bool]
"""A parameter's name, its value, and whether PyBLP estimated it."""


class Parameters:
    """PyBLP holds a parameter fixed by giving it equal bounds, and a zero in its start has those.

    Attributes:
        proxies, random: In the order of ``X2``.
        with_nodes: The characteristics whose column of sigma is not held at zero.
    """

    def __init__(self, results: Any, proxies: Sequence[str]) -> None:
        linear, labels, demographics = map(list, (results.beta_labels, results.sigma_labels, results.pi_labels))
        self._beta, self._beta_free = _with_freedom(results.beta, results.beta_bounds, linear, [CONSTANT])
        self._sigma, self._sigma_free = _with_freedom(results.sigma, results.sigma_bounds, labels, labels)
        self._pi, self._pi_free = _with_freedom(results.pi, results.pi_bounds, labels, demographics)
        self._nests: dict[str, str] = {}
        self._others = list(
            _entries(results.gamma, results.gamma_bounds, [f"cost.{label}" for label in results.gamma_labels])
        )
        if shared := _nests_with_rivals(results.problem):
            common = results.rho.size == 1
            self._nests = {"nests": "nesting_ids", "rho": "common" if common else "each"}
            names = ["rho"] if common else [f"rho.{id_key(nest)}" for nest in results.problem.unique_nesting_ids]
            known = {"rho", *(f"rho.{nest}" for nest in shared)}
            self._others += (entry for entry in _entries(results.rho, results.rho_bounds, names) if entry[0] in known)
        in_sigma = self._sigma.ne(0) | self._sigma_free
        in_pi = self._pi.ne(0) | self._pi_free
        self.lognormal = [name for name, kind in zip(labels, results.problem.rc_types, strict=True) if kind == "log"]
        if both := [name for name in self.lognormal if name in linear or name in proxies]:
            raise InputError(
                f"Cannot import a lognormal coefficient (rc_types) on {listing(both)}, which is also a proxy or in X1."
            )
        self.proxies = [name for name in labels if name in proxies]
        self.with_nodes = [name for name in labels if in_sigma[name].any()]
        varying = {*self.with_nodes, *in_sigma.index[in_sigma.any(axis=1)], *self.lognormal}
        self.random = [name for name in labels if name in varying and name not in proxies]
        if in_sigma.loc[self.random, self.proxies].any(axis=None) or in_sigma.loc[self.proxies, self.random].any(
            axis=None
        ):
            raise InputError(
                "Cannot import a correlation between the coefficients on proxies and on other characteristics."
            )
        self._is_full = [np.tril(in_sigma.loc[block, block], -1).any() for block in (self.proxies, self.random)]
        self._demographics = [demographic for demographic in demographics if in_pi.loc[self.proxies, demographic].any()]
        pairs = (
            (demographic, name)
            for name in labels
            if name not in proxies
            for demographic in demographics
            if in_pi.loc[name, demographic]
        )
        self._pairs = [
            (demographic, name) for demographic, name in pairs if demographic != CONSTANT or name not in self.lognormal
        ]
        self.linear = [name for name in linear if name not in proxies]
        if held := [name for name in linear if name in proxies and not self._beta_free.loc[name, CONSTANT]]:
            raise InputError(f"Cannot import a fixed mean coefficient on the proxy {listing(held)}.")

    def arguments(self) -> dict[str, Any]:
        variables = self.linear + self.lognormal
        used = dict.fromkeys([*self.random, *(name for _, name in self._pairs)])
        covariance, random_covariance = ("full" if full else "diagonal" for full in self._is_full)
        return {
            "variables": variables,
            "random": self.random,
            "rank": len(self.proxies),
            "covariance": covariance,
            "random_covariance": random_covariance,
            "attributes": [name for name in used if name not in variables],
            "demographics": self._demographics,
            "interactions": self._pairs,
            "lognormal": dict.fromkeys(self.lognormal, "positive"),
            "fixed": {name: value for name, value, free in self._entries() if not free},
        } | self._nests

    def values(self) -> dict[str, float]:
        return {name: value for name, value, _ in self._entries()}

    def _entries(self) -> Iterator[_Entry]:
        def entry(name: str, values: pd.DataFrame, free: pd.DataFrame, row: str, column: str) -> _Entry:
            return (
                (name, float(values.loc[row, column]), free.loc[row, column])
                if column in values
                else (name, 0.0, False)
            )

        yield from self._others
        yield from (entry(name, self._beta, self._beta_free, name, CONSTANT) for name in self.linear)
        yield from (entry(name, self._pi, self._pi_free, name, CONSTANT) for name in self.lognormal)
        for demographic, name in self._pairs + [
            (demographic, name) for demographic in self._demographics for name in self.proxies
        ]:
            yield entry(f"{demographic}:{name}", self._pi, self._pi_free, name, demographic)
        for block, full in zip((self.proxies, self.random), self._is_full, strict=True):
            for row, name in enumerate(block):
                for other in block[: row + 1] if full else [name]:
                    yield entry(
                        f"chol.{name}.{other}" if full else f"sd.{name}", self._sigma, self._sigma_free, name, other
                    )


def _nests_with_rivals(problem: Any) -> set[str]:
    """The rho of a nest of one product changes no probability, and a model has no such parameter.

    If products change nests or have no ids, each row has its nest, and every nest has a rho.
    """
    if not problem.H:
        return set()
    products = problem.products
    nests = pd.Series(products.nesting_ids.ravel()).map(id_key)
    if products.product_ids.shape[1] != 1:
        return set(nests)
    ids = pd.Series(products.product_ids.ravel())
    sizes = ids.groupby(nests).nunique()
    return set(nests if nests.groupby(ids).nunique().max() > 1 else sizes.index[sizes > 1])


def _entries(values: Any, bounds: Any, names: list[str]) -> Iterator[_Entry]:
    return zip(names, np.ravel(values).tolist(), np.ravel(bounds[0] != bounds[1]).tolist(), strict=True)


def _with_freedom(values: Any, bounds: Any, rows: list[str], columns: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    shape = (len(rows), len(columns))
    free = np.reshape(bounds[0] != bounds[1], shape)
    return pd.DataFrame(np.reshape(values, shape), rows, columns), pd.DataFrame(free, rows, columns)
