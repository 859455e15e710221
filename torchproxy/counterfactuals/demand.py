"""The demand system as a counterfactual sees it."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchproxy.counterfactuals.names import Names
from torchproxy.data.ids import OUTSIDE, locate
from torchproxy.errors import IdentificationError, InputError, listing, suggestion
from torchproxy.models.kernel import Kernel
from torchproxy.models.system import System


@dataclass(frozen=True, eq=False)
class Demand:
    """Demand in ``N`` rows, each a choice situation or a market. Every tensor it returns is differentiable.

    A counterfactual is called on one chunk of rows at a time, so its value for a row must not depend on the
    other rows. Columns follow ``products``.
    """

    _system: System
    _names: Names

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
        return self.products + (OUTSIDE,) * self.outside_option

    @property
    def available(self) -> Tensor:
        """``[N, J]``."""
        return self._system.available[:, : len(self.products)]

    def index(self, product: Hashable) -> int:
        """A product's column."""
        return locate([product], self.options, "product", "the model")[0]

    def in_market(self, market: Hashable) -> Tensor:
        """``[N]``: whether each row belongs to the market."""
        markets, row = self._system.markets
        if markets is None:
            raise InputError(f"There is no market {market!r}: the model was built without markets=.")
        return row == locate([market], markets, "market", "the model")[0]

    def price_name(self, given: str | None = None) -> str:
        """``given``, or else the model's variable called price or prices."""
        names = [name for name in self._system.columns if name.casefold() in ("price", "prices")]
        if given is None and len(names) != 1:
            raise InputError(
                f"Name the price variable in the counterfactual. {suggestion('price', self._system.columns)}"
            )
        return names[0] if given is None else given

    def variable(self, name: str) -> Tensor:
        """``[N, J]``, zero where a product is not available."""
        return self._system.variables[:, : len(self.products), self._column(name)].clone()

    def with_variable(self, name: str, values: Tensor | float) -> "Demand":
        """Demand with a variable set to ``values``, which broadcast to ``[N, J]``."""
        old = self._system.variables
        values = torch.as_tensor(values, dtype=old.dtype, device=old.device)
        if any(
            size not in (1, full) for size, full in zip(values.shape[::-1], self.available.shape[::-1], strict=False)
        ):
            raise InputError(
                f"Values of shape {tuple(values.shape)} do not fit {name!r}, of shape {tuple(self.available.shape)}."
            )
        self._require_known_mean(name)
        new = old.clone()
        new[:, : len(self.products), self._column(name)] = torch.where(self.available, values, 0.0)
        return replace(self, _system=self._system.changed(new, self._system.available))

    def without(self, products: Iterable[Hashable]) -> "Demand":
        """Demand with the products removed from every choice set."""
        remaining = self._system.available & ~self.mask(products)
        if not remaining.any(1).all():
            raise InputError(f"Removing {listing(products)} leaves some consumers with nothing to choose.")
        return replace(self, _system=self._system.changed(self._system.variables, remaining))

    def detached(self) -> "Demand":
        """The same demand without gradients, for solving an equation before differentiating it."""
        return replace(self, _system=self._system.detached())

    def rows(self, rows: Tensor) -> "Demand":
        """Demand in the rows that an ``[N]`` mask picks."""
        return replace(self, _system=self._system.rows(rows))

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
        return shares if outside else shares[:, : len(self.products)]

    def derivatives(self, name: str, outside: bool = False) -> Tensor:
        """``[N, J, J]``: entry ``[n, j, k]`` is the derivative of product j's share in product k's variable."""
        kernel, size = self._kernel, len(self.options if outside else self.products)
        weights = kernel.weights * self._coefficient(name)
        cross = kernel.second(weights, torch.ones_like(weights[:1]))[:, 0]
        return (kernel.mean(weights).diag_embed() - cross)[:, :size, : len(self.products)]

    def own_terms(self, name: str) -> Tensor:
        """``[N, J]``: the mean of marginal utility times probability, the first term of ``derivatives``."""
        return self._kernel.mean(self._kernel.weights * self._coefficient(name))[:, : len(self.products)]

    def coefficient(self, name: str) -> Tensor:
        """``[N]``: the mean marginal utility of a variable."""
        return (self._kernel.weights * self._coefficient(name)).sum(1).expand(len(self))

    def surplus(self, price: str, *, baseline: "Demand | None" = None, mean_coefficient: bool = False) -> Tensor:
        """``[N]``: expected maximum utility in units of ``price``, up to Euler's constant, or its change.

        Args:
            baseline: Demand before a change, whose surplus is subtracted.
            mean_coefficient: Convert to money at the mean price coefficient, not at each person's own.
        """
        utility = self._kernel.log_sum() - (0 if baseline is None else baseline._kernel.log_sum())
        if baseline is not None and not mean_coefficient and self._differs_only_in(price, baseline):
            # The change is the integral of demand over price, which is finite whatever the coefficient.
            return (self._kernel.weights * utility / -self._coefficient(price)).sum(1)
        return self._in_money(utility, price, mean_coefficient)

    def willingness_to_pay(self, name: str, price: str, *, mean_coefficient: bool = False) -> Tensor:
        """``[N]``: the mean value of one more unit of a variable, in units of ``price``."""
        return self._in_money(self._coefficient(name), price, mean_coefficient)

    def parameter(self, name: str) -> Tensor:
        """``[N]``: a named parameter, the same in every row."""
        return self._names.value(self._system.composite, name).expand(len(self))

    @property
    def system(self) -> System:
        """The model-level object, for the built-in counterfactuals. Not part of the public interface."""
        return self._system

    @property
    def _kernel(self) -> Kernel:
        return self._system.kernel

    def _in_money(self, utility: Tensor, price: str, mean_coefficient: bool) -> Tensor:
        sensitivity = -(self.coefficient(price)[:, None] if mean_coefficient else self._coefficient(price))
        problem = None if mean_coefficient else self._system.money_problem(price)
        if problem is None and not (sensitivity > 0).all():
            problem = f"the coefficient on {price!r} is not negative for everyone"
        if problem is not None:
            advice = "" if mean_coefficient else " With mean_coefficient=True the mean coefficient is used instead."
            raise IdentificationError(f"Utility cannot be put in money: {problem}.{advice}")
        return (self._kernel.weights * utility / sensitivity).sum(1).expand(len(self))

    def _differs_only_in(self, name: str, other: "Demand") -> bool:
        same = (self._system.variables == other._system.variables).flatten(0, 1).all(0)
        same[self._column(name)] = True
        return bool(same.all()) and torch.equal(self._system.available, other._system.available)

    def _column(self, name: str) -> int:
        if name not in self._system.columns:
            if name in self._names.proxies:
                raise IdentificationError(
                    f"{name!r} is a proxy. Proxies have no natural units, so a counterfactual that reads or "
                    "changes one has no meaning, and the correction does not cover it."
                )
            raise InputError(f"The model has no variable {name!r}. {suggestion(name, self._system.columns)}")
        return self._system.columns.index(name)

    def _coefficient(self, name: str) -> Tensor:
        self._column(name)
        self._require_known_mean(name)
        return self._system.coefficient(name)

    def _require_known_mean(self, name: str) -> None:
        if name in self._system.absorbed:
            raise IdentificationError(
                f"The effect of changing {name!r} is not identified: the product effects absorb its mean coefficient."
            )
