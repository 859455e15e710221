"""Parameters by name, as functions of the composite parameter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchproxy.errors import IdentificationError, InputError, suggestion
from torchproxy.models.composite import Composite

Getter = Callable[[Composite], Tensor]


@dataclass(frozen=True, eq=False)
class Names:
    """``fitted`` names the fit's parameters. Those that ``getters`` lacks belong to the proxies.

    Attributes:
        absorbed: The columns whose mean coefficient is lost in the effects.
    """

    getters: Mapping[str, Getter]
    fitted: Sequence[str]
    proxies: Sequence[str]
    collapsed: Sequence[str]
    absorbed: Sequence[str] = ()

    def value(self, composite: Composite, name: str) -> Tensor:
        if name in self.collapsed:
            raise IdentificationError(
                f"{name!r} has no derivative where a variance has collapsed to zero, so it cannot be corrected. "
                "Ask for the variance, as 'var.' and the variable's name."
            )
        if name in self.getters:
            return self.getters[name](composite)
        if name in self.fitted or name in self.proxies or name.removeprefix("var.") in self.proxies:
            raise IdentificationError(
                f"{name!r} depends on the units of the proxies, which are arbitrary, so it has no true value to "
                "estimate. Ask about substitution, or about a coefficient on a variable."
            )
        raise InputError(f"The model has no parameter {name!r}. {suggestion(name, self.getters)}")


def entry(composite: Composite, position: int, base: int | None = None) -> Tensor:
    """An entry of the flat composite parameter, less the ``base`` entry that it is measured from."""
    vector = composite.vector()
    return vector[position] if base is None else vector[position] - vector[base]


def covariance_getters(names: Sequence[str], correlated: bool) -> dict[str, Getter]:
    """Variances, standard deviations and, if ``correlated``, correlations and the Cholesky factor."""

    def get(composite: Composite, kind: str, row: int, column: int) -> Tensor:
        covariance = composite.scales @ composite.scales.T
        if kind == "chol":
            return torch.linalg.cholesky(covariance)[row, column]
        if kind == "corr":
            return covariance[row, column] / (covariance[row, row] * covariance[column, column]).sqrt()
        return covariance[row, row].sqrt() if kind == "sd" else covariance[row, row]

    getters: dict[str, Getter] = {}
    for row, name in enumerate(names):
        getters |= {f"{kind}.{name}": partial(get, kind=kind, row=row, column=row) for kind in ("sd", "var")}
        for column, other in enumerate(names[: row + 1] if correlated else ()):
            kinds = ("chol", "corr") if column < row else ("chol",)
            getters |= {f"{kind}.{name}.{other}": partial(get, kind=kind, row=row, column=column) for kind in kinds}
    return getters
