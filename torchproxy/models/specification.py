"""Which terms a mixed logit has."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from torchproxy.data.ids import unique_ids
from torchproxy.errors import InputError, listing, require_count, require_one_of, suggestion
from torchproxy.models.nests import Nests
from torchproxy.models.terms import Terms

COVARIANCES = ("diagonal", "full")
SIGNS = {"positive": 1.0, "negative": -1.0}


def names(values: Iterable[str], setting: str) -> tuple[str, ...]:
    """A list of column names, checked for repeats."""
    if isinstance(values, str):
        raise InputError(f"{setting} must be a list of names: write [{values!r}].")
    listed = tuple(values)
    repeated = [name for index, name in enumerate(listed) if name in listed[:index]]
    if repeated:
        raise InputError(f"{setting} has {listing(repeated)} more than once.")
    return listed


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def require_among(values: Iterable[str], setting: str, valid: tuple[str, ...], where: str) -> None:
    for name in values:
        if name not in valid:
            raise InputError(f"{setting} names {name!r}, which is not in {where}. {suggestion(name, valid)}")


def scale_names(tastes: Sequence[str], covariance: str) -> list[str | None]:
    """A name for each entry of a module's scale parameter, and None above a Cholesky factor's diagonal."""
    if covariance == "diagonal":
        return [f"sd.{name}" for name in tastes]
    pairs = product(enumerate(tastes), repeat=2)
    return [f"chol.{first}.{second}" if row >= column else None for (row, first), (column, second) in pairs]


@dataclass(frozen=True)
class Supply:
    """The arguments ``costs``, ``cost_effects``, ``log_costs`` and ``cost_floor`` of ``BLP``."""

    variables: tuple[str, ...]
    effects: tuple[str, ...]
    log: bool
    floor: float | None

    @property
    def names(self) -> list[str]:
        return [f"cost.{name}" for name in self.variables]


@dataclass(frozen=True)
class Specification:
    """The arguments of ``MixedLogit``, checked. They are described there.

    Attributes:
        is_bound: Whether the names have been read against a table, which gives ``terms`` and ``consumer_terms``.
    """

    products: tuple[Hashable, ...]
    variables: tuple[str, ...]
    random: tuple[str, ...]
    rank: int
    covariance: str
    random_covariance: str
    attributes: tuple[str, ...]
    lognormal: tuple[tuple[str, str], ...]
    demographics: tuple[str, ...]
    product_specific: tuple[str, ...]
    interactions: tuple[tuple[str, str], ...]
    markets: tuple[Hashable, ...] | None
    fixed: tuple[tuple[str, float], ...] = ()
    terms: Terms = field(default_factory=Terms)
    consumer_terms: Terms = field(default_factory=Terms)
    is_bound: bool = False
    nests: Nests | None = None
    supply: Supply | None = None

    @classmethod
    def of(
        cls,
        products: Iterable[Hashable],
        rank: int,
        covariance: str,
        random_covariance: str | None,
        interactions: Iterable[Iterable[str]],
        lognormal: Mapping[str, str] | None = None,
        markets: Iterable[Hashable] | None = None,
        fixed: Mapping[str, float] | None = None,
        **columns: Iterable[str],
    ) -> "Specification":
        """From a model's arguments as the user gave them. ``columns`` are the lists of names."""
        if not isinstance(lognormal, Mapping | None):
            raise InputError("lognormal gives each coefficient's sign, as in {'price': 'negative'}.")
        if not isinstance(fixed, Mapping | None) or not all(map(_is_number, (fixed or {}).values())):
            raise InputError("fixed gives each coefficient's value as a finite number, as in {'time': -1.0}.")
        lists: dict[str, Any] = {setting: names(values, setting) for setting, values in columns.items()}
        return cls(
            fixed=tuple((name, float(value)) for name, value in (fixed or {}).items()),
            products=unique_ids(products, "products"),
            rank=rank,
            covariance=covariance,
            random_covariance=covariance if random_covariance is None else random_covariance,
            interactions=tuple(tuple(pair) for pair in interactions),  # type: ignore[misc]
            lognormal=tuple((lognormal or {}).items()),
            markets=None if markets is None else unique_ids(markets, "markets"),
            **lists,
        )

    def __post_init__(self) -> None:
        require_count("rank", self.rank, 0)
        require_one_of("covariance", self.covariance, COVARIANCES)
        require_one_of("random_covariance", self.random_covariance, COVARIANCES)
        names(self.variables + self.attributes, "variables with attributes")
        names(self.demographics + self.product_specific, "demographics with product_specific")
        require_among(self.random, "random", self.columns, "variables or attributes")
        for name, sign in self.lognormal:
            require_among([name], "lognormal", self.variables, "variables")
            require_among([name], "lognormal", self.random, "random")
            require_one_of(f"The sign of {name!r} in lognormal", sign, tuple(SIGNS))
        for pair in self.interactions:
            if len(pair) != 2:
                raise InputError("Each of interactions must be a pair: (demographic, variable or attribute).")
            require_among(pair[1:], "interactions", self.columns, "variables or attributes")
        names(map(":".join, self.interactions), "interactions")
        used = {*self.random, *(name for _, name in self.interactions)}
        if idle := [name for name in self.attributes if name not in used]:
            raise InputError(
                f"Attribute {listing(idle)} does nothing, since an attribute has no mean coefficient. "
                "Name it in random or in interactions."
            )
        for name in () if self.nests is None else self.nests.names:
            if not self.held.get(name, 0.0) < 1:
                raise InputError(f"{name} must be less than 1, so it cannot be fixed at {self.held[name]}.")
        if self.demographics and not self.rank:
            raise InputError(
                "demographics are interacted with the proxies, and rank is 0. For a coefficient per product use "
                "product_specific, and for an interaction with a variable use interactions."
            )

    def require_logit(self, purpose: str, advice: str = "") -> None:
        if self.nests is not None:
            raise InputError(
                f"{purpose} rests on the logit's formulas, so it cannot be used with nests. {advice}".strip()
            )

    @property
    def columns(self) -> tuple[str, ...]:
        """What varies by product: the variables, the attributes, and what else their terms are computed from."""
        return self.variables + self.attributes + self.terms.inputs

    @cached_property
    def consumer_columns(self) -> tuple[str, ...]:
        """What varies by consumer alone. Those with a coefficient for each product come first, and inputs last."""
        interacted = (name for name, _ in self.interactions)
        return (
            tuple(dict.fromkeys((*self.demographics, *self.product_specific, *interacted))) + self.consumer_terms.inputs
        )

    @cached_property
    def random_columns(self) -> list[int]:
        return [self.columns.index(name) for name in self.random]

    @cached_property
    def signs(self) -> dict[str, float]:
        """The sign of each lognormal coefficient."""
        return {name: SIGNS[sign] for name, sign in self.lognormal}

    @cached_property
    def held(self) -> dict[str, float]:
        """``fixed``, by name."""
        return dict(self.fixed)

    @cached_property
    def is_linear(self) -> list[bool]:
        """For each variable, whether its entry of ``coefficients`` is its mean, and not the mean of its log."""
        return [name not in self.signs for name in self.variables]

    @cached_property
    def turns_freely(self) -> bool:
        """Whether any square root of the variables' covariance will do: it is full, and no entry is held fixed."""
        return self.random_covariance == "full" and not self.held.keys() & set(self.shared_names["random_scale"])

    @cached_property
    def shared_names(self) -> dict[str, list[str | None]]:
        """The names of the entries of the module's parameters that belong to no product and no proxy."""
        return {
            "coefficients": list(self.variables),
            "interactions": list(map(":".join, self.interactions)),
            "random_scale": scale_names(self.random, self.random_covariance),
            **({} if self.nests is None else {"rho": list(self.nests.names)}),
            **({} if self.supply is None else {"cost_coefficients": list(self.supply.names)}),
        }

    @cached_property
    def interaction_columns(self) -> tuple[list[int], list[int]]:
        """The positions of each interaction's demographic, and of its variable."""
        return (
            [self.consumer_columns.index(name) for name, _ in self.interactions],
            [self.columns.index(name) for _, name in self.interactions],
        )
