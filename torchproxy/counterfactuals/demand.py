"""The demand system as a counterfactual sees it."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchproxy.counterfactuals.names import Names
from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.data.io.table import header_key
from torchproxy.data.terms.columns import PRODUCT, is_price
from torchproxy.data.terms.term import looks_like_a_term
from torchproxy.errors import IdentificationError, InputError, listing, suggestion
from torchproxy.models.kernels.dense import Kernel
from torchproxy.models.marginal import Marginal, over_people, over_purchases
from torchproxy.models.system import System
from torchproxy.models.terms import Terms

_PATH_POINTS = 12
"""Gauss-Legendre points between the old prices and the new."""

_OF_BUYERS = (
    "{name!r} is the same for all products of a choice or a market, so it describes the consumer, and cannot change "
    "for some products alone. Change it for all, as in Shares(Scenario(multiply={{{name!r}: 1.01}}), change=True). "
    "If it is an attribute of the products, read the data with as_given=[{name!r}]."
)


@dataclass(frozen=True, eq=False)
class Demand:
    """Demand in ``N`` rows, each a choice situation or a market. Every tensor it returns is differentiable.

    A counterfactual is called on one chunk of rows at a time, so its value for a row must not depend on the
    other rows. Columns follow ``products``.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> def revenue(demand):
        ...     return (demand.shares() * demand.variable("price")).sum(1)
        >>> tp.correct(fit, revenue).to_frame()[["corrected", "se"]].round(2)
           corrected    se
        0       8.02  0.03
    """

    _system: System
    _names: Names
    _original: "Demand | None" = None

    def __len__(self) -> int:
        return len(self._system.available)

    @property
    def products(self) -> tuple[Hashable, ...]:
        """The product ids, in the order of the columns."""
        return self._system.products

    @property
    def outside_option(self) -> bool:
        return self._system.available.shape[1] > len(self.products)

    @property
    def options(self) -> tuple[Hashable, ...]:
        """The products, then ``"outside"`` if there is an outside option."""
        return self.products + ((OUTSIDE,) if self.outside_option else ())

    @property
    def available(self) -> Tensor:
        """``[N, J]``."""
        return self._system.available[:, : len(self.products)]

    def index(self, product: Hashable) -> int:
        """The column of ``product``."""
        return locate([product], self.options, "product", "the model")[0]

    def in_market(self, market: Hashable) -> Tensor:
        """``[N]``: whether each row belongs to ``market``."""
        markets, row = self._system.markets
        if markets is None:
            raise InputError(f"There is no market {market!r}: the model was built without markets=.")
        return row == locate([market], markets, "market", "the model")[0]

    def price_name(self, given: str | None = None) -> str:
        """``given``, or else the model's variable called price or prices."""
        names = list(filter(is_price, self._system.columns))
        if given is None and len(names) != 1:
            raise InputError(
                f"Name the price variable in the counterfactual. {suggestion('price', self._system.columns)}"
            )
        return names[0] if given is None else given

    def variable(self, name: str) -> Tensor:
        """``[N, J]``: the variable ``name``, zero where a product is not available."""
        return self._system.variables[:, : len(self.products), self._column(name)].clone()

    def with_variable(self, name: str, values: Tensor | float) -> "Demand":
        """Demand with the variable ``name`` set to ``values``, which broadcast to ``[N, J]``. Its terms follow."""
        self._of_products(name)
        return self._with_column(name, values)

    def _with_column(self, name: str, values: Tensor | float) -> "Demand":
        old = self._system.variables
        size = len(self.products)
        values = torch.as_tensor(values, dtype=old.dtype, device=old.device)
        if any(
            size not in (1, full) for size, full in zip(values.shape[::-1], self.available.shape[::-1], strict=False)
        ):
            raise InputError(
                f"Values of shape {tuple(values.shape)} do not fit {name!r}, of shape {tuple(self.available.shape)}."
            )
        column = self._changeable(name).column
        inside = self._system.specification.terms.replaced(old[:, :size], self.available, column, values)
        return self._changed(self._system.changed(torch.cat([inside, old[:, size:]], 1), self._system.available))

    def is_category(self, name: str) -> bool:
        """Whether the model has a coefficient for the levels of a column, and no use for it as a number."""
        spec = self._system.specification
        found = [category for terms in (spec.terms, spec.consumer_terms) if (category := terms.category(name))]
        return bool(found) and all(category.numeric is None for category in found)

    def with_level(self, name: str, level: Hashable, products: Iterable[Hashable] | None = None) -> "Demand":
        """Demand with a category at ``level``: a consumer's, or that of the given products, by default all."""
        system = self._system
        spec = system.specification
        of_products, of_consumers = (terms.category(name) for terms in (spec.terms, spec.consumer_terms))
        if name == PRODUCT or not (of_products or of_consumers):
            known = spec.terms.categories + spec.consumer_terms.categories
            raise InputError(f"The model has no category {name!r} that can change. {suggestion(name, known)}")
        if of_consumers and not (of_products and system.rows_are_markets):
            products = None
            place = torch.tensor(locate([level], of_consumers.levels, "level", f"column {name!r}")[0])
            old = system.batch.demographics
            system = system.with_demographics(
                spec.consumer_terms.with_levels(old, system.has_consumer, of_consumers, place)
            )
        if of_products:
            if {*of_products.indicators} - {None} <= {*spec.terms.of_buyers} and products is not None:
                require_all_products(self, name, products)
            for column in of_products.indicators:
                if column is not None:
                    self._marginal(system.columns[column])  # It refuses what the effects absorb.
            size = len(self.products)
            place = torch.tensor(locate([level], of_products.levels, "level", f"column {name!r}")[0])
            places = place if products is None else torch.where(self.mask(products)[:size], place, -1)
            inside = spec.terms.with_levels(system.variables[:, :size], self.available, of_products, places)
            system = system.changed(torch.cat([inside, system.variables[:, size:]], 1), system.available)
        return self._changed(system)

    def is_consumers(self, name: str) -> bool:
        """Whether ``name`` is a demographic, or a variable that never differs between the products of a row."""
        system = self._system
        return self._is_demographic(name) or _position(name, system.columns) in system.specification.terms.of_buyers

    def _is_demographic(self, name: str) -> bool:
        """With market shares, a column of that name in the table of products comes first."""
        system = self._system
        is_variable = system.rows_are_markets and _position(name, system.columns) is not None
        return not is_variable and _position(name, system.specification.consumer_columns) is not None

    def _of_products(self, name: str) -> None:
        if self._column(name) in self._system.specification.terms.of_buyers:
            raise InputError(_OF_BUYERS.format(name=name))

    def demographic(self, name: str) -> Tensor:
        """The consumer's column ``name``: ``[N]``, or with market shares ``[N, agents]``."""
        if self.is_consumers(name) and not self._is_demographic(name):
            return self.variable(name).gather(1, self.available.long().argmax(1, keepdim=True))[:, 0]
        return self._system.batch.demographics[..., self._consumer_column(name)].clone()

    def with_demographic(self, name: str, values: Tensor | float) -> "Demand":
        """Demand with the consumer's column ``name`` set to ``values``, which broadcast. Its terms follow."""
        system = self._system
        if self.is_consumers(name) and not self._is_demographic(name):
            return self._with_column(name, torch.as_tensor(values, dtype=torch.float64).reshape(-1, 1))
        column = self._consumer_column(name)
        old = system.batch.demographics
        terms = system.specification.consumer_terms
        values = torch.as_tensor(values, dtype=old.dtype, device=old.device).expand(old.shape[:-1])
        _refuse_shared_term(terms, column, system.specification.consumer_columns)
        _refuse_ready_made(terms, column, system.specification.consumer_columns)
        demand = self._changed(system.with_demographics(terms.replaced(old, system.has_consumer, column, values)))
        in_variables = not system.rows_are_markets and _position(name, system.columns) is not None
        return demand._with_column(name, values[:, None]) if in_variables else demand

    def without(self, products: Iterable[Hashable]) -> "Demand":
        """Demand with the ``products`` removed from every choice set."""
        remaining = self._system.available & ~self.mask(products)
        if not remaining.any(1).all():
            raise InputError(f"Removing {listing(products)} leaves some consumers with nothing to choose.")
        return self._changed(self._system.changed(self._system.variables, remaining))

    @property
    def original(self) -> "Demand":
        """Demand before any change was made to it."""
        return self if self._original is None else self._original

    def as_original(self) -> "Demand":
        """The same demand, taken as the present state of the world."""
        return replace(self, _original=None)

    def detached(self) -> "Demand":
        """The same demand without gradients, for solving an equation before differentiating it."""
        return Demand(
            self._system.detached(), self._names, None if self._original is None else self._original.detached()
        )

    def rows(self, rows: Tensor) -> "Demand":
        """Demand in the rows that an ``[N]`` mask picks."""
        return Demand(
            self._system.rows(rows), self._names, None if self._original is None else self._original.rows(rows)
        )

    def mask(self, products: Iterable[Hashable]) -> Tensor:
        """``[O]``: whether each of ``options`` is among the given ones."""
        if isinstance(products, str) or not isinstance(products, Iterable):
            raise InputError(f"Give a list of product ids: write [{products!r}].")
        mask = self._system.available.new_zeros(len(self.options))
        mask[locate(products, self.options, "product", "the model")] = True
        return mask

    def shares(self, outside: bool = False) -> Tensor:
        """``[N, J]`` choice probabilities, or ``[N, O]`` with the outside option's if ``outside``."""
        shares = self._kernel.mean()
        size = len(self.products)
        if not outside or not self._system.rows_are_markets:
            return shares if outside else shares[:, :size]
        # Importance weights leave out people who never buy.
        return torch.cat([shares[:, :size], shares[:, size:] + 1 - self._kernel.weights.sum(1, keepdim=True)], 1)

    def derivatives(self, name: str, outside: bool = False) -> Tensor:
        """``[N, J, J]``: entry ``[n, j, k]`` is the derivative of product j's share in product k's variable.

        Args:
            name: The variable.
            outside: Add the outside option's share as a last row.
        """
        return self._sloping(name).derivatives()[:, : len(self.options if outside else self.products)]

    def own_terms(self, name: str) -> Tensor:
        """``[N, J]``: the mean of marginal utility times probability, the first term of ``derivatives``."""
        return self._changeable(name).own_terms()

    def profit_slopes(self, price: str, margins: Tensor, firms: Tensor) -> tuple[Tensor, Tensor]:
        """``[N, J]``: the derivative of each product's firm's profit in its price, and ``own_terms``.

        Args:
            margins: Prices less marginal costs, ``[N or 1, J]``.
            firms: Whole numbers that are equal for the products of one firm, ``[N or 1, J]``. Or ``[N or 1, J, J]``,
                the weight on product k's profit when j's price is set.
        """
        return self._sloping(price).profit_slopes(margins, firms)

    def coefficient(self, name: str) -> Tensor:
        """``[N]``: the mean marginal utility of ``name``, over people and the products that each would buy."""
        return self._marginal(name).mean()

    def surplus(self, price: str, *, baseline: "Demand | None" = None, mean_coefficient: bool = False) -> Tensor:
        """``[N]``: expected maximum utility in units of ``price``, up to Euler's constant, or its change.

        Args:
            baseline: Demand before a change, whose surplus is subtracted.
            mean_coefficient: Convert to money at the mean price coefficient, not at each person's own.
        """
        marginal = self._changeable(price)
        if baseline is not None and not marginal.is_linear and not mean_coefficient:
            # Utility has no one value in money, so the prices' own part is measured under the demand curves.
            between = self.with_variable(price, baseline.variable(price))
            area = between._area_under_demand(price, self.variable(price))
            if between._differs_only_in(price, baseline):
                return area
            return area + baseline._in_money(between._kernel.log_sum() - baseline._kernel.log_sum(), price, False)
        utility = self._kernel.log_sum() - (0 if baseline is None else baseline._kernel.log_sum())
        if baseline is not None and not mean_coefficient and self._differs_only_in(price, baseline):
            # The change is the integral of demand over price, which is finite whatever the coefficient.
            weights = self._kernel.weights
            return (weights * utility / -torch.where(weights == 0, 1.0, marginal.utility[:, 0])).sum(1)
        return (self if baseline is None or marginal.is_linear else baseline)._in_money(
            utility, price, mean_coefficient
        )

    def willingness_to_pay(self, name: str, price: str, *, mean_coefficient: bool = False) -> Tensor:
        """``[N]``: the mean value of one more unit of the variable ``name``, in units of ``price``.

        Args:
            mean_coefficient: Convert to money at the mean price coefficient, not at each person's own.
        """
        if steps := self._system.specification.terms.steps(self._column(name)):
            raise InputError(
                f"Utility jumps with {name!r}, through {listing(steps)}, so one more unit has no one value. "
                "Ask for the SurplusChange of a Scenario."
            )
        value = self._marginal(name).utility * self._changeable(price).money_per_utility(mean_coefficient)
        return over_people(self._system, over_purchases(self._system, value))

    def parameter(self, name: str) -> Tensor:
        """``[N]``: the parameter ``name``, the same in every row."""
        return self._names.value(self._system.composite, name).expand(len(self))

    @property
    def system(self) -> System:
        """The model-level object, for the built-in counterfactuals. Not part of the public interface."""
        return self._system

    @property
    def _kernel(self) -> Kernel:
        return self._system.kernel

    def _changed(self, system: System) -> "Demand":
        return Demand(system, self._names, self.original)

    def _in_money(self, utility: Tensor, price: str, mean_coefficient: bool) -> Tensor:
        """``[N, Q]`` utilities to ``[N]``."""
        rate = over_purchases(self._system, self._changeable(price).money_per_utility(mean_coefficient))
        return (self._kernel.weights * utility * rate).sum(1).expand(len(self))

    def _area_under_demand(self, price: str, new: Tensor) -> Tensor:
        """``[N]``: what consumers gain as the prices move in a straight line to the ``new`` ones."""
        old = self.variable(price)
        total = new.new_zeros(len(self))
        for point, weight in zip(*np.polynomial.legendre.leggauss(_PATH_POINTS), strict=True):
            there = self.with_variable(price, old + (new - old) * float(point + 1) / 2)
            total = total + (there.shares() * (old - new)).sum(1) * float(weight) / 2
        return total

    def _differs_only_in(self, name: str, other: "Demand") -> bool:
        mine = self._system
        theirs = other._system
        same = (mine.variables == theirs.variables).flatten(0, 1).all(0)
        same[[self._column(name), *self._marginal(name).columns]] = True
        same_people = torch.equal(mine.batch.demographics, theirs.batch.demographics)
        return bool(same.all()) and same_people and torch.equal(mine.available, theirs.available)

    def _column(self, name: str) -> int:
        column = _position(name, self._system.columns)
        if column is not None:
            return column
        if name in self._names.proxies:
            raise IdentificationError(
                f"{name!r} is a proxy. Proxies have no natural units, so a counterfactual that reads or "
                "changes one has no meaning, and the correction does not cover it."
            )
        if self.is_category(name):
            raise InputError(f"{name!r} is a category. Give it a level, as in Scenario(set={{{name!r}: level}}).")
        if self.is_consumers(name):
            raise InputError(f"{name!r} describes the consumer. Use a Scenario, or demographic and with_demographic.")
        known = self._system.columns + self._system.specification.consumer_columns
        raise InputError(f"The model has no variable {name!r}. {suggestion(name, known)}")

    def _consumer_column(self, name: str) -> int:
        columns = self._system.specification.consumer_columns
        if (column := _position(name, columns)) is None:
            raise InputError(f"The model has no demographic {name!r}. {suggestion(name, columns)}")
        return column

    def _marginal(self, name: str) -> Marginal:
        marginal = Marginal(self._system, self._column(name))
        if lost := [
            name_of_column
            for column in marginal.columns
            if (name_of_column := self._system.columns[column]) in self._names.absorbed
        ]:
            which = "its mean coefficient" if lost == [name] else f"the mean coefficient on {listing(lost)}"
            raise IdentificationError(
                f"The effect of changing {name!r} is not identified: the product effects absorb {which}."
            )
        return marginal

    def _sloping(self, name: str) -> Marginal:
        self._of_products(name)
        marginal = self._changeable(name)
        steps = self._system.specification.terms.steps(marginal.column)
        if steps and all(self._system.columns[column] in steps for column in marginal.columns):
            raise InputError(f"{name!r} acts only through {listing(steps)}, which has no slope. Use a Scenario.")
        return marginal

    def _changeable(self, name: str) -> Marginal:
        _refuse_shared_term(self._system.specification.terms, self._column(name), self._system.columns)
        return self._marginal(name)


def require_all_products(demand: Demand, name: str, products: Iterable[Hashable]) -> None:
    """A variable that describes the consumer changes for all products or for none."""
    if not demand._is_demographic(name) and not demand.mask(products)[: len(demand.products)].all():
        raise InputError(_OF_BUYERS.format(name=name))


def _position(name: str, columns: Sequence[str]) -> int | None:
    """As in a table's header, letter case and spacing matter only if they tell two columns apart."""
    if name in columns:
        return columns.index(name)
    return next((place for place, column in enumerate(columns) if header_key(column) == header_key(name)), None)


def _refuse_shared_term(terms: Terms, column: int, names: Sequence[str]) -> None:
    """A term may change by itself only if nothing else depends on what it is computed from."""
    term = terms.at(column)
    with_coefficients = len(names) - len(terms.inputs)
    if term is not None and any(
        source < with_coefficients or len(terms.using(source)) > 1 or is_price(names[source]) for source in term.sources
    ):
        sources = listing(names[source] for source in term.sources)
        raise InputError(
            f"{term.name!r} is a term, and cannot change by itself. Name a column that it is computed from: {sources}."
        )


def _refuse_ready_made(terms: Terms, column: int, names: Sequence[str]) -> None:
    """PyBLP keeps only the values of a demographic such as ``1/income``, which therefore cannot follow ``income``."""
    given = (name for place, name in enumerate(names) if place != column and terms.at(place) is None)
    if stale := [name for name in given if looks_like_a_term(name) and names[column] in re.findall(r"\w+", name)]:
        raise InputError(f"The column {listing(stale)} would not follow {names[column]!r}. Build the model with terms.")
