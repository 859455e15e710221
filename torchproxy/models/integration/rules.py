"""Nodes for integrating over standard normal tastes.

One set of nodes serves all consumers and is symmetric about zero. A *spread* is how far one standard
deviation of a taste moves utility differences. It decides how many nodes that dimension gets. A *level* is a
step on a ladder of ever finer rules: level 0 is for searching, and a rule is checked against a much finer one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import expit, ndtri, roots_hermitenorm
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.errors import InputError, NumericalError, require_count
from torchproxy.limits import LIMITS, check_limit

USUAL_LEVEL = 2
FINEST_LEVEL = 60
"""Any rule that can grow has passed the limit on nodes by here, so only ``max_nodes`` ends refinement."""

USUAL_TOLERANCE = 1e-4
LOW_RANK = 4
"""Up to this rank, Hessians and rules that are exact at a zero variance are affordable."""

_LARGEST_ORDER = 4096
_LARGEST_PRODUCT = 20_000
NARROW = 0.05
"""A taste with a smaller spread needs only two points, but needs them at every point of the others."""

_LAST_MEASURED_LEVEL = 12
"""Beyond it a rule's error on a test function is lost in rounding, and each level doubles the order."""

_CHECKED_LEVELS = 16
_FEW_NODES = 128
_GROWTH = 0.4
"""A rule is checked against one with twice its nodes while they are few, and otherwise with this share more."""

_WIDEST_POINT = 8.5

Rule = tuple[NDArray[np.float64], NDArray[np.float64]]

_LOOSE_TOLERANCE = 1e-3
_FIRST_DRAWS = 512
"""Sobol points at level 0. Each level doubles them."""

_FIRST_ACCURACY = 0.01
_GAIN_PER_LEVEL = 6
"""A product rule's error on a test function at level 0, and the factor by which each level cuts it."""

_MARGIN = 30
"""The nodes that a product rule drops weigh this many times less than its level's error."""

_WEIGHTLESS = 1e-6
_SPREAD_STEP = 1.1
"""Spreads are rounded up to its powers, so that a rule stays the same while the estimates move a little."""

_LEAST_SPREAD = 0.003
_MOST_SPREAD = 200.0
_SMOOTH = 0.25
"""Above this spread each level adds a point even if the test function is met, so that levels differ."""

_HALF_CELL = 2.0**-31
"""Sobol points are multiples of twice this. The shift keeps them off zero, whose normal quantile is infinite."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """Points for the coefficients on variables (``outer``) and on proxies (``inner``).

    If ``crossed``, every outer point is paired with every inner one, and the inner index runs fastest in
    ``weights``. Otherwise the two have one row per node. A coefficient on a fixed attribute acts as one on a proxy
    does, so its points may be in ``by_attribute``, with a row for each inner point, and zero in ``outer``.
    ``precision`` is enough for the work at each node. The dense kernel always uses float64.
    """

    outer: Tensor
    inner: Tensor
    weights: Tensor
    crossed: bool
    simulated: bool
    by_attribute: Tensor | None = None
    precision: torch.dtype = torch.float64

    def __len__(self) -> int:
        return len(self.weights)

    def in_float32(self) -> "Nodes":
        """Sobol points in float32, whose rounding their own error dwarfs. A product rule stays as it is."""
        return replace(self, precision=torch.float32) if self.simulated else self

    def some(self, nodes: slice) -> "Nodes":
        """A part of the rule, for a sum that is taken in parts."""
        outer, inner = self.points[nodes].tensor_split([self.outer.shape[1]], 1)
        return Nodes(outer, inner, self.weights[nodes], False, self.simulated, precision=self.precision)

    def reflected(self, tastes: Tensor) -> "Nodes":
        """With each node again, but opposite in the marked ``tastes``. The others' error then cannot drown theirs."""
        points = torch.cat([self.points, torch.where(tastes, -self.points, self.points)])
        outer, inner = points.tensor_split([self.outer.shape[1]], 1)
        crossed = not outer.shape[1]
        weights = self.weights.repeat(2) / 2
        return Nodes(outer[:1] if crossed else outer, inner, weights, crossed, self.simulated, precision=self.precision)

    def same_as(self, other: "Nodes") -> bool:
        return torch.equal(self.points, other.points) and torch.equal(self.weights, other.weights)

    @property
    def factorable(self) -> bool:
        """Whether the factored kernel applies, and saves work."""
        return self.crossed and (len(self.inner) > 1 or len(self.outer) == 1)

    @cached_property
    def shared(self) -> Tensor:
        """``[inner points, R + r]``: the tastes that move utility alike in every row."""
        zeros = self.inner.new_zeros(len(self.inner), self.outer.shape[1])
        return torch.cat([zeros if self.by_attribute is None else self.by_attribute, self.inner], 1)

    @cached_property
    def points(self) -> Tensor:
        """``[Q, R + r]``."""
        if not self.crossed:
            return pad(self.outer, (0, self.inner.shape[1])) + self.shared
        return (pad(self.outer, (0, self.inner.shape[1]))[:, None] + self.shared).flatten(0, 1)


@dataclass(frozen=True)
class Integration:
    """How to integrate over random coefficients. By default the rule is refined until the estimates hold still.

    Attributes:
        tolerance: If given, the root mean square change in a person's log-likelihood, or in a mean utility, that a
            finer rule may make. From 0.001 up, everything is faster, and corrected values are checked only
            to a tenth of a standard error.
        max_nodes: Refinement stops here, with a warning if the rule does not yet hold.
        order: Fix a Gauss-Hermite product rule with this many points in each dimension.
        draws: Fix a rule of this many antithetic scrambled Sobol points.
        seed: Scrambles the Sobol points.

    Example:
        >>> model = tp.MixedLogit(["tea", "coffee"], ["price"], ["price"], integration=tp.Integration(order=9))
        >>> model.integration.order
        9
    """

    tolerance: float | None = None
    max_nodes: int = 16_384
    order: int | None = None
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.tolerance is not None and not self.tolerance > 0:
            raise InputError(f"tolerance must be positive, not {self.tolerance!r}.")
        if self.order is not None and self.draws is not None:
            raise InputError("Give order or draws, not both.")
        require_count("seed", self.seed, 0)
        for name in ("max_nodes", "order", "draws"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), 2)
                check_limit("integration nodes", getattr(self, name), f"Try a smaller {name}, or the default.")
        if self.draws is not None and self.draws % 2:
            raise InputError(f"draws must be even, since they come in opposite pairs: try {self.draws + 1}.")

    @property
    def fixed(self) -> bool:
        return self.order is not None or self.draws is not None

    @property
    def loose(self) -> bool:
        """Whether the tolerance asks for speed. Optimisers and the correction then stop sooner too."""
        return self.tolerance is not None and self.tolerance >= _LOOSE_TOLERANCE and not self.fixed

    @property
    def by_estimates(self) -> bool:
        """Whether a rule is judged by how far a finer one moves the estimates."""
        return self.tolerance is None and not self.fixed

    @property
    def first_level(self) -> int:
        """The level at which to begin checking."""
        return 0 if self.loose else USUAL_LEVEL

    def check_size(self, dimensions: int) -> None:
        if self.order is not None:
            smaller = max(2, int(self.max_nodes ** (1 / max(dimensions, 1))))
            advice = f"Try Integration(order={smaller}), Integration(draws=4096) or the default."
            check_limit("integration nodes", self.order**dimensions, advice)

    def nodes(
        self,
        outer: Sequence[float],
        inner: Sequence[float],
        level: int,
        device: torch.device | None = None,
        mirrored: bool = True,
    ) -> Nodes:
        """The rule at ``level`` for the given spreads.

        If ``mirrored``, each taste with almost no variance doubles a Sobol rule, which its derivatives then need.
        """
        spreads = [*outer, *inner]
        if not all(map(math.isfinite, spreads)):
            raise NumericalError("A random coefficient's scale is not finite. Try a smaller learning rate.")
        simulated = self.order is None and bool(spreads) and (self.draws is not None or _too_many(spreads))
        finer = max(level - USUAL_LEVEL, 0)
        if simulated:
            draws = _FIRST_DRAWS * 2**level if self.draws is None else self.draws * 2**finer
            points, weights = _sobol(tuple(mirrored and spread < NARROW for spread in spreads), draws, self.seed)
            first = points[: len(points) if outer else 1, : len(outer)]
            second = points[:, len(outer) :]
        else:
            if self.order is None:
                orders = [_order(_round_up(spread), level) for spread in spreads]
                dropped = _accuracy(level) / _MARGIN
            else:
                orders = [self.order + finer] * len(spreads)
                dropped = 0.0
            first, first_weights = _product(tuple(orders[: len(outer)]), dropped)
            second, second_weights = _product(tuple(orders[len(outer) :]), dropped)
            weights = np.outer(first_weights, second_weights).ravel()
        varying, fixed, masses = (torch.tensor(values, device=device) for values in (first, second, weights))
        return Nodes(varying, fixed, masses, crossed=not (simulated and outer), simulated=simulated)


def turned_nodes(random: int, rank: int, count: int, seed: int, device: torch.device) -> Nodes:
    """``count`` Sobol points under a random rotation, for one step of training: loadings cannot fit what moves."""
    dimensions = random + rank
    points, weights = _sobol((False,) * dimensions, count, 0)
    normal = torch.randn(dimensions, dimensions, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    factors = torch.linalg.qr(normal)
    rotation = factors.Q * factors.R.diagonal().sign()  # The signs make it uniform over rotations.
    outer, inner = (torch.tensor(points) @ rotation).to(device).tensor_split([random], 1)
    masses = torch.tensor(weights, device=device)
    return Nodes(outer if random else outer[:1], inner, masses, not random, simulated=True, precision=torch.float32)


def finer_level(count: Callable[[int], int], level: int, used: int) -> int:
    """The first level whose ``count`` of nodes is enough above the ``used`` one to show that rule's error.

    The next level alone may be the same rule, or so like it that they share their error.
    """
    wanted = used + max(min(used, _FEW_NODES), _GROWTH * used)
    levels = range(level + 1, level + _CHECKED_LEVELS)
    return next((finer for finer in levels if count(finer) >= wanted), levels[-1])


def _accuracy(level: int) -> float:
    return _FIRST_ACCURACY / _GAIN_PER_LEVEL ** min(level, _LAST_MEASURED_LEVEL)


def _round_up(spread: float) -> float:
    return _SPREAD_STEP ** math.ceil(math.log(max(spread, _LEAST_SPREAD), _SPREAD_STEP))


def _too_many(spreads: Sequence[float]) -> bool:
    orders = [_order(_round_up(spread), USUAL_LEVEL) for spread in spreads]
    return math.prod(len(_product((order,), _WEIGHTLESS)[1]) for order in orders) > _LARGEST_PRODUCT


@lru_cache(maxsize=4096)
def _order(spread: float, level: int) -> int:
    """The fewest points that give ``E[logistic(a + spread z)]`` to the level's accuracy for all ``a``."""
    if spread <= _round_up(0.0):
        return 2
    if level > _LAST_MEASURED_LEVEL:
        return 2 * _order(spread, level - 1)
    spread = min(spread, _MOST_SPREAD)
    # The reference is a sum over an even grid, fine enough to resolve the logistic at this spread.
    shifts = np.linspace(0, 2 + spread, 24)[1:, None]
    grid = np.linspace(-9, 9, 2 * int(36 * max(spread, 1)) + 1)
    density = np.exp(-(grid**2) / 2)
    exact = expit(shifts + spread * grid) @ density / density.sum()
    order = 3 if level == 0 else _order(spread, level - 1) + (level > 1 and spread > _SMOOTH)
    while order < _LARGEST_ORDER:
        points, weights = _product((order,), 0.0)
        if np.abs(expit(shifts + spread * points[:, 0]) @ weights - exact).max() < _accuracy(level):
            break
        order += 1 + order // 16  # Growing in proportion keeps the search short at high orders.
    return order


def _line(order: int) -> Rule:
    """Gauss-Hermite points. At a very high order, those that have any weight are evenly spaced."""
    if order <= 2 * _LARGEST_ORDER:
        return roots_hermitenorm(order)
    step = math.pi / math.sqrt(order)
    half = math.ceil(_WIDEST_POINT / step)
    points = np.linspace(-half * step, half * step, 2 * half + 1)
    return points, np.exp(-(points**2) / 2)


@lru_cache(maxsize=512)
def _product(orders: tuple[int, ...], dropped: float) -> Rule:
    """A Gauss-Hermite product rule, less its lightest nodes up to a total weight of ``dropped``."""
    points = np.zeros((1, 0))
    weights = np.ones(1)
    for order in orders:
        line, line_weights = _line(order)
        points = np.column_stack([np.repeat(points, len(line), 0), np.tile(line, len(points))])
        weights = np.outer(weights, line_weights / line_weights.sum()).ravel()
        ranked = np.sort(weights)
        # The margin keeps nodes of equal weight together, and so keeps the rule symmetric.
        keep = weights > ranked[np.searchsorted(ranked.cumsum(), dropped, side="right")] * (1 - 1e-9)
        points = points[keep]
        weights = weights[keep] / weights[keep].sum()
    return points, weights


@lru_cache(maxsize=16)
def _sobol(narrow: tuple[bool, ...], draws: int, seed: int) -> Rule:
    """Antithetic Sobol points with exactly unit covariance.

    The derivative in a standard deviation near zero needs a rule that is symmetric in that dimension alone,
    so each narrow dimension takes the values -1 and 1 at every point of the others.
    """
    wide = [index for index, is_narrow in enumerate(narrow) if not is_narrow]
    points = np.zeros((1, len(narrow)))
    if wide:
        if draws < 4 * len(wide):
            raise InputError(f"{len(wide)} random coefficients need at least {4 * len(wide)} draws, not {draws}.")
        engine = torch.quasirandom.SobolEngine(len(wide), scramble=True, seed=seed)
        half = ndtri(engine.draw(draws // 2, dtype=torch.float64).numpy() + _HALF_CELL)
        half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
        points = np.zeros((draws, len(narrow)))
        points[:, wide] = np.concatenate([half, -half])
    check_limit("integration nodes", len(points) * 2 ** sum(narrow), "Drop the coefficients that do not vary.")
    for index in np.flatnonzero(narrow):
        points = np.concatenate([points, points])
        points[:, index] = np.repeat([1.0, -1.0], len(points) // 2)
    return points, np.full(len(points), 1 / len(points))


def more_nodes(integration: Integration) -> int:
    """A ``max_nodes`` to advise. One level has fewer than this many times the nodes of the last."""
    return min(8 * integration.max_nodes, LIMITS["integration nodes"])
