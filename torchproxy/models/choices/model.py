"""The mixed logit for individual choices."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import MethodType
from typing import Any

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch, CountedChoices
from torchproxy.data.choices.choice_sets import check_cells
from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.terms.columns import CONSTANT, PRODUCT
from torchproxy.data.terms.term import quoted
from torchproxy.errors import InputError
from torchproxy.models.base import DemandModel
from torchproxy.models.binding import bound
from torchproxy.models.choices.counts import counts_log_likelihood
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import LOW_RANK, Integration, Nodes
from torchproxy.models.integration.selector import RuleSelector
from torchproxy.models.kernels.shared import shared_log_likelihood
from torchproxy.models.kernels.sparse import sparse_log_likelihood
from torchproxy.models.nests import Nests
from torchproxy.models.specification import Specification, names

_PROBED_PEOPLE = 100
_ARGUMENTS = (
    "products",
    "variables",
    "random",
    "rank",
    "covariance",
    "random_covariance",
    "attributes",
    "lognormal",
    "demographics",
    "product_specific",
    "interactions",
    "markets",
)


class MixedLogit(DemandModel):
    """``u_ij = xi_j + alpha_i' x_ij + beta_i' e_j + y_i' Pi (x_ij, e_j) + epsilon_ij``.

    ``xi`` are product effects, ``x`` variables, ``e`` proxies and ``y`` demographics. The tastes ``beta_i``
    for the proxies are normal with mean zero and independent of ``alpha_i``. Parameters are float64.

    Args:
        products: The product ids. They fix the order of the proxies' rows and of the output's columns.
        variables: What has a coefficient: columns such as ``"price"``, categories, and terms such as ``"log(price)"``.
        random: Those variables and attributes whose coefficient varies between people.
        rank: The number of proxies. Zero gives an ordinary mixed logit.
        covariance: ``"diagonal"`` or ``"full"``, among the coefficients on proxies and among those on variables.
        random_covariance: Overrides ``covariance`` for the coefficients on variables.
        attributes: Columns that are fixed for a product. The product effects absorb their mean, so they
            enter through ``random`` or ``interactions``.
        lognormal: Random variables whose coefficient is lognormal, with its sign: ``{"price": "negative"}``.
        demographics: Consumer columns to interact with the proxies.
        product_specific: Consumer columns with a free coefficient for each product.
        interactions: Pairs of a consumer column and a variable or attribute: ``[("income", "price")]``.
        markets: Market ids, if each market has its own product effects.
        integration: How to integrate over tastes.
        effects: ``["product"]``, or ``[]`` for no product effects. The proxies then get mean coefficients, and the
            correction still frees a mean for each product if there are any.
        fixed: Parameters to hold at given values, by their names in ``Fit.to_frame``: ``{"time": -1.0}``.
        nests: Each product's nest, as ``{"tea": "hot", "coffee": "hot"}``, or the column that has it. A product that
            is left out stands alone, as does the outside option. The errors within a nest are then correlated.
        rho: ``"common"`` for one nesting parameter, or ``"each"`` for one in each nest. Zero is a plain logit.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> tp.fit(model, shop.data, shop.attributes).parameters[["price", "sd.roast"]].round(1).to_dict()
        {'price': -0.9, 'sd.roast': 1.8}
    """

    _given_nodes: Nodes | None = None

    def __init__(
        self,
        products: Iterable[Hashable],
        variables: Iterable[str] = (),
        random: Iterable[str] = (),
        rank: int = 0,
        covariance: str = "diagonal",
        *,
        random_covariance: str | None = None,
        attributes: Iterable[str] = (),
        lognormal: Mapping[str, str] | None = None,
        demographics: Iterable[str] = (),
        product_specific: Iterable[str] = (),
        interactions: Iterable[Iterable[str]] = (),
        markets: Iterable[Hashable] | None = None,
        integration: Integration | None = None,
        effects: Iterable[str] = ("product",),
        fixed: Mapping[str, float] | None = None,
        nests: Mapping[Hashable, Hashable] | str | None = None,
        rho: str = "common",
    ) -> None:
        absorbed = names(effects, "effects")
        demographics = names(demographics, "demographics")
        if absorbed not in ((), ("product",)):
            raise InputError(
                f"With individual choices, effects is ['product'] or [], not {list(absorbed)}. For other effects, put "
                "a category such as 'C(brand)' in variables, or give markets=."
            )
        if not absorbed and rank:  # A proxy's mean coefficient is its interaction with a column of ones.
            demographics = (CONSTANT, *demographics)
        spec = Specification.of(
            products,
            rank,
            covariance,
            random_covariance,
            interactions,
            lognormal,
            markets,
            fixed,
            variables=variables,
            random=random,
            attributes=attributes,
            demographics=demographics,
            product_specific=product_specific,
        )
        spec = replace(spec, nests=Nests.of(nests, rho, spec.products))
        super().__init__(spec, len(spec.markets or [None]), integration)
        self.absorbed = absorbed

    def arguments(self) -> dict[str, Any]:
        spec = self.specification
        terms = {name: getattr(spec, name) for name in _ARGUMENTS}
        terms |= {"lognormal": dict(spec.lognormal), "integration": self.integration}
        # Checkpoints are matched by these, so arguments that older ones lack are left out at their defaults.
        if not self.has_product_effects:
            terms |= {"effects": (), "demographics": spec.demographics[self.has_proxy_means :]}
        if spec.nests is not None:
            terms |= spec.nests.arguments(spec.products)
        return terms | ({"fixed": dict(spec.fixed)} if spec.fixed else {})

    @property
    def has_proxy_means(self) -> bool:
        return bool(self.rank) and not self.has_product_effects

    def _bind(self, data: ChoiceData) -> None:
        spec = self.specification
        table = data.product_columns
        if not data.has_product_ids and (self.rank or self.has_product_effects):
            raise InputError("Product effects and proxies need product ids. Give product= to from_long, or effects=[].")
        # A column that differs between products has no row among the consumer's, so its slopes are terms.
        plain = (name for name in spec.product_specific if table.is_plain(name) and not table.is_category(name))
        varying = list(filter(data.varies_within_choices, plain))
        spec = replace(
            spec,
            variables=spec.variables + tuple(f"{quoted(name)}:C({PRODUCT})" for name in varying),
            product_specific=tuple(name for name in spec.product_specific if name not in varying),
        )
        if spec.nests is not None:
            spec = replace(spec, nests=spec.nests.bound(table, spec.products, data.has_product_ids, by_row=False))
        self.specification = bound(spec, table, table, data.outside_option, constant=self.has_product_effects)

    def forward(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> Tensor:
        """``[N, O]`` log-probabilities: the products in order, then the outside option if there is one.

        Args:
            batch: From ``data.batch(model)``.
            proxies: ``[J, r]``, in the order of ``products``. None at rank 0.
        """
        system = self.system(batch, proxies)
        check_cells(len(batch), batch.n_options)
        return torch.cat([part.kernel.log_probabilities() for part in chunks(system)])

    def log_likelihood(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> Tensor:
        """``[P]``: the log-probability of all of each person's choices, before sampling weights.

        Args:
            batch: From ``data.batch(model)``.
            proxies: ``[J, r]``, in the order of ``products``. None at rank 0.
        """
        system = self.system(batch, proxies)
        if self.specification.nests is None and batch.shared is not None:
            return shared_log_likelihood(system)
        if self.specification.nests is None and batch.sparse:
            return sparse_log_likelihood(system)
        return torch.cat([Likelihood(part).values for part in chunks(system)])

    def loss(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> Tensor:
        """Minus the batch's weighted log-likelihood, counted second choices included. A sum, not a mean.

        Args:
            batch: From ``data.batch(model)``.
            proxies: ``[J, r]``, in the order of ``products``. None at rank 0.
        """
        total = batch.person_weight @ self.log_likelihood(batch, proxies)
        return -total if batch.counts is None else -total - self.counted_log_likelihood(batch.counts, proxies)

    def counted_log_likelihood(self, counts: CountedChoices, proxies: Tensor | None) -> Tensor:
        return counts_log_likelihood(self.system(counts.sample, proxies), counts.table)

    def plain(self) -> "MixedLogit":
        spec = self.specification
        fixed = {name: value for name, value in spec.fixed if name in spec.variables and name not in spec.signs}
        return MixedLogit(self.products, spec.variables, markets=self.markets, effects=self.absorbed, fixed=fixed)

    def own_methods(self) -> list[str]:
        return self._overridden(MixedLogit, ("loss", "log_likelihood", "system", "composite"))

    @torch.no_grad()
    def departs(self, batch: ChoiceBatch, proxies: Tensor, methods: Sequence[str]) -> bool:
        """Whether a subclass's versions of ``methods`` change the likelihood of the first few people."""
        standard = copy.copy(self)
        few = batch.people(torch.arange(min(batch.n_people, _PROBED_PEOPLE)))
        vars(standard).update({name: MethodType(getattr(MixedLogit, name), standard) for name in methods})
        return not torch.allclose(self.log_likelihood(few, proxies), standard.log_likelihood(few, proxies), rtol=1e-9)

    @contextmanager
    def using(self, nodes: Nodes | None) -> Iterator[None]:
        """Integrate over ``nodes`` for the duration, in every method. None stands for the model's own rule."""
        before = self._given_nodes
        self._given_nodes = nodes
        try:
            yield
        finally:
            self._given_nodes = before

    def check_nests(self, batch: ChoiceBatch) -> None:
        spec = self.specification
        if spec.nests is None:
            return
        if spec.nests.column is not None:
            raise InputError("The model has not yet read its nests from their column. Use model.for_data(data).")
        if batch.counts is not None or not batch.first.all():
            advice = "Use the first choices alone, and score the second with tp.hit_rate."
            spec.require_logit("The likelihood of second choices and rankings", advice)

    def system(self, batch: ChoiceBatch, proxies: Tensor | None = None) -> ChoiceSystem:
        if not isinstance(batch, ChoiceBatch):
            raise InputError(f"The model takes a batch from data.batch(model), not a {type(batch).__name__}.")
        if self.relative_effects and batch.outside_option and not self.effects.requires_grad:
            raise InputError(
                "The model was fitted without an outside option, so it cannot say how many would take one. "
                "For new rows, use fit.predict(table)."
            )
        self.check_nests(batch)
        composite = self.composite(proxies)
        nodes = self._given_nodes
        if nodes is None:
            nodes = RuleSelector.measure(self.specification, self.integration, batch).nodes(
                composite, self.level, mirrored=self.rank <= LOW_RANK
            )
        return ChoiceSystem(self.specification, composite, nodes, batch)
