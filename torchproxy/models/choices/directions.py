"""How utility changes along chosen directions of the composite parameter.

Along every direction the change is ``feature[n, o] * factor[q]``: a price times one for its mean
coefficient, a product's indicator times a node for a loading. Directions that share a factor form a group.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.models.choices.system import ChoiceSystem

_THIN = 32
"""Up to this size, an elementwise product is quicker than a batch of matrix products."""


@dataclass(frozen=True, eq=False)
class Term:
    """Directions ``index`` have the ``[F, N, O]`` or ``[F, 1, O]`` ``features`` and the factor of ``group``."""

    group: int
    index: Tensor
    features: Tensor

    @property
    def pooled(self) -> bool:
        """Whether the features are the same in every row."""
        return self.features.shape[1] == 1


class Directions:
    """The columns of ``basis``, each of which stays within one block row or column of the composite parameter.

    Attributes:
        factors: ``[G, Q]``, or ``[G, N, Q]`` if people have their own nodes. The first is the constant.
        exponential: For each lognormal coefficient, its groups and, for each, the derivative of its log.
        of_rho: The directions that move rho, which have no ``Term``, and their ``[rho, directions]`` moves.
    """

    def __init__(self, system: ChoiceSystem, basis: Tensor) -> None:
        spec = system.specification
        at = system.composite.positions()
        self.size = basis.shape[1]
        self._basis = basis
        self._outside = int(system.batch.outside_option)
        self._sources: list[tuple[int, Tensor, Callable[[ChoiceBatch], Tensor | None]]] = []
        self._factors = [system.points.new_ones(system.points.shape[:-1])]
        self.exponential: list[tuple[list[int], Tensor]] = []
        outer, inner = system.points.tensor_split([len(spec.random)], -1)

        linear = [index for index, name in enumerate(spec.variables) if name not in spec.signs]
        self._add_variables(None, at.coefficients[linear], linear)
        self._add_variables(None, at.interactions, *reversed(spec.interaction_columns))
        for market, rows in enumerate(at.effects):
            self._add_products(None, rows, _indicator(market) if len(at.effects) > 1 else None)
        for column, rows in enumerate(at.slopes):
            self._add_products(None, rows, _demographic(column))
        normal = [row for row, name in enumerate(spec.random) if name not in spec.signs]
        for column, points in enumerate(outer.unbind(-1)):
            self._add_variables(points, at.scales[normal, column], [spec.random_columns[row] for row in normal])
        for name in spec.signs:
            row = spec.random.index(name)
            column = spec.columns.index(name)
            coefficient = system.random_coefficients(outer)[..., row]
            logs = torch.cat([self._factors[0][None], outer.movedim(-1, 0)])
            entries = torch.cat([at.coefficients[column, None], at.scales[row]])
            used = [index for index, entry in enumerate(entries) if basis[entry].any()]
            self.exponential.append((list(range(len(self._factors), len(self._factors) + len(used))), logs[used]))
            for index in used:
                self._add_variables(coefficient * logs[index], entries[index, None], [column])
        for column, points in enumerate(inner.unbind(-1)):
            self._add_products(points, at.loadings[:, column], None)
        self.factors = torch.stack(self._factors)
        moving = basis[at.rho].ne(0).any(0).nonzero()[:, 0]
        self.of_rho = moving, basis[at.rho][:, moving]

    def for_part(self, part: ChoiceSystem) -> "Directions":
        """The same directions for a chunk, which has other factors if people have their own nodes."""
        return self if self.shared else Directions(part, self._basis)

    @property
    def shared(self) -> bool:
        return self.factors.dim() == 2

    def terms(self, batch: ChoiceBatch) -> list[Term]:
        """Sorted by group. The effects of markets that are not in the batch are left out."""
        made = ((group, index, make(batch)) for group, index, make in self._sources)
        return [Term(group, index, features) for group, index, features in made if features is not None]

    def _restrict(self, factor: Tensor | None, entries: Tensor) -> tuple[int, Tensor, Tensor] | None:
        rows = self._basis[entries]
        index = rows.ne(0).any(0).nonzero()[:, 0]
        if not len(index):
            return None
        if factor is not None:
            self._factors.append(factor)
        return 0 if factor is None else len(self._factors) - 1, index, rows[:, index].T.contiguous()

    def _add_variables(
        self, factor: Tensor | None, entries: Tensor, columns: list[int], demographics: list[int] | None = None
    ) -> None:
        if (restricted := self._restrict(factor, entries)) is None:
            return
        group, index, matrix = restricted

        plain = torch.equal(matrix, torch.eye(len(columns)).to(matrix))

        def make(batch: ChoiceBatch) -> Tensor:
            values = batch.variables.permute(2, 0, 1)[columns]
            if demographics is not None:
                values = values * batch.demographics.T[demographics, :, None]
            return values if plain else (matrix @ values.flatten(1)).unflatten(1, values.shape[1:])

        self._sources.append((group, index, make))

    def _add_products(
        self, factor: Tensor | None, entries: Tensor, multiplier: Callable[[ChoiceBatch], Tensor] | None
    ) -> None:
        if (restricted := self._restrict(factor, entries)) is None:
            return
        group, index, matrix = restricted
        features = pad(matrix, (0, self._outside))[:, None]

        def make(batch: ChoiceBatch) -> Tensor | None:
            if multiplier is None:
                return features
            values = multiplier(batch)
            return features * values[:, None] if values.any() else None

        self._sources.append((group, index, make))


def _indicator(market: int) -> Callable[[ChoiceBatch], Tensor]:
    return lambda batch: batch.market == market


def _demographic(column: int) -> Callable[[ChoiceBatch], Tensor]:
    return lambda batch: batch.demographics[:, column]


def chain(by_utility: Tensor, terms: list[Term]) -> Tensor:
    """``[N, V, F]`` derivatives along the terms' directions, from ``[N, G, V, O]`` derivatives in utility."""
    blocks = []
    for term in terms:
        of_group = by_utility[:, term.group]
        if term.pooled:
            blocks.append((of_group.flatten(0, 1) @ term.features[:, 0].T).unflatten(0, of_group.shape[:2]))
        elif of_group.shape[1] * len(term.index) <= _THIN:
            blocks.append((of_group * term.features[:, :, None]).sum(3).permute(1, 2, 0))
        else:
            blocks.append(of_group @ term.features.permute(1, 2, 0))
    return torch.cat(blocks, 2)


def indices(terms: list[Term]) -> Tensor:
    return torch.cat([term.index for term in terms])
