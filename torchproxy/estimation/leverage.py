"""How far a clustered standard error can be trusted: its bias, and its degrees of freedom.

Estimates are drawn toward each cluster's own data, so the residuals in a sandwich are too small. Let cluster ``g`` have
the information ``H_g``, in coordinates where the total is the identity, and let an estimate's error be ``u'`` times the
score. If observations are independent, the clusters' residuals have the covariance

    Omega = diag(v) - A A',    v_g = u' H_g u,    A_g = H_g u.

If instead each cluster has a shock of its own to the estimate, it is ``Omega^2``. The working model gives the two an
equal part in the variance. The sandwich is then a weighted sum of chi-squares, and its first two moments give the bias
and Satterthwaite's degrees of freedom, as for Bell and McCaffrey (2002), Imbens and Kolesar (2016) and Young (2016).
"""

import math
from dataclasses import dataclass

import torch
from scipy.special import ndtri, stdtr, stdtrit
from torch import Tensor

from torchproxy.errors import InputError
from torchproxy.tolerances import ROUNDING, TINY

MANY_CLUSTERS = 50
"""With so many of equal size, the t distribution is within 2.5% of the normal."""

MOST_NUMBERS = 2**24
"""In all the clusters' informations together. Past it, only their diagonals are used."""

TOO_FEW = (
    "one cluster or market alone determines much of the estimate, so the others cannot show its error. Give a finer "
    "cluster=, or none if the rows are independent, or leave out what the model estimates within one cluster"
)

_NOTICEABLE_WIDENING = 1.025
"""An interval at 95% that would grow by less stays the usual one. It covers at least 0.944."""

_NOTICEABLE_BIAS = 0.75
"""A sandwich that shows this part of the variance is reported as it is, and only its interval allows for the rest."""

_NOTED_DEGREES = 20
"""With more, an interval is only a little wider, and gets no note."""

_HIDDEN_CLUSTER = 0.05
_HIDDEN_VARIANCE = 0.25
"""There is no standard error if clusters that show under a twentieth of their variance hold a quarter of the whole."""

_LARGEST_CLUSTERS = 32
"""Correlations between the residuals of the others are too small to matter."""

_FLAT = 1e-10
_BLOCK_VALUES = 2**22


def critical_value(level: float) -> float:
    """The two-sided normal critical value for a confidence level."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(ndtri((1 + level) / 2))


@dataclass(frozen=True, eq=False)
class Reliability:
    """Of ``V`` sandwich variances.

    Attributes:
        shown: The part of the true variance that each shows on average. It is zero where it shows too little to use.
        freedom: The degrees of freedom. They are infinite where the usual interval holds.
    """

    shown: Tensor
    freedom: Tensor

    @classmethod
    def usual(cls, count: int) -> "Reliability":
        return cls(torch.ones(count, dtype=torch.float64), torch.full((count,), math.inf, dtype=torch.float64))

    @property
    def unknown(self) -> Tensor:
        return self.shown == 0

    @property
    def inflation(self) -> Tensor:
        """The reported standard errors over the sandwich's. NaN where there is none."""
        return torch.where(self.shown < _NOTICEABLE_BIAS, self.shown.rsqrt(), 1.0).masked_fill(self.unknown, math.nan)

    def critical(self, level: float) -> Tensor:
        """Half of each interval's width, in the sandwich's standard errors."""
        quantile = torch.full_like(self.shown, critical_value(level))
        few = self.freedom.isfinite()
        quantile[few] = torch.from_numpy(stdtrit(self.freedom[few].numpy(), (1 + level) / 2))
        return quantile / self.shown.sqrt()

    def p_values(self, statistics: Tensor) -> Tensor:
        """Two-sided, for estimates over the sandwich's standard errors."""
        size = statistics.abs() * self.shown.sqrt()
        tail = torch.from_numpy(stdtr(self.freedom.numpy(), -size.numpy()))
        return 2 * torch.where(self.freedom.isfinite(), tail, torch.special.ndtr(-size))

    def notes(self) -> list[str]:
        notes = []
        if len(freedom := self.freedom[self.freedom < _NOTED_DEGREES]):
            notes.append(
                f"Few clusters or markets carry {len(freedom):,} of {len(self.shown):,} estimates, so their intervals "
                f"are wider, and use a t distribution with as few as {freedom.min():.1f} degrees of freedom."
            )
        if unknown := int(self.unknown.sum()):
            notes.append(f"{unknown:,} of {len(self.shown):,} estimates have no standard error: {TOO_FEW}.")
        return notes


@dataclass(frozen=True, eq=False)
class Leverage:
    """Each cluster's part in the information.

    Attributes:
        parts: ``[G, r, r]``, or their ``[G, r]`` diagonals, in coordinates where the whole information is the identity.
        whitening, colouring: ``[p, r]``, or ``[p]`` diagonals. They take a gradient, and a step, to those coordinates.
        sizes: ``[G]``, each cluster's weight in a mean over the data.
        scale: The factor that the sandwich already has, such as ``G / (G - 1)``.
    """

    parts: Tensor
    whitening: Tensor
    colouring: Tensor
    sizes: Tensor
    scale: float

    @classmethod
    def of(cls, parts: Tensor, sizes: Tensor, scale: float, known: Tensor | float = 0.0) -> "Leverage":
        """``known`` is information from outside the clusters, such as a survey's, shaped like a part."""
        total = parts.sum(0) + known
        lengths = (total if total.dim() == 1 else total.diagonal()).sqrt()
        units = torch.where(lengths > 0, 1 / lengths, 0.0)
        if total.dim() == 1:
            return cls(parts * units.square(), units, lengths, sizes, scale)
        values, vectors = torch.linalg.eigh(total * units * units[:, None])
        curved = values > _FLAT
        whitening = units[:, None] * vectors[:, curved] / values[curved].sqrt()
        return cls(whitening.T @ parts @ whitening, whitening, total @ whitening, sizes, scale)

    def directions(self, steps: Tensor) -> Tensor:
        """``[V, r]``, the ``u`` of estimates whose errors are the ``[V, p]`` steps times the score."""
        return steps * self.colouring if self.parts.dim() == 2 else steps @ self.colouring

    def of_parameters(self) -> Reliability:
        if self.parts.dim() == 3:
            directions = torch.nn.functional.normalize(self.whitening, dim=1)
            return self.reliability(directions, directions.new_zeros(len(directions), len(self.sizes)))
        own = self.parts.T
        return _reliability(own, own[..., None], 1 - own.sum(1), self.scale)

    def reliability(self, directions: Tensor, deviations: Tensor) -> Reliability:
        """``deviations [V, G]`` are the clusters' parts in the error of a mean over the data, at known parameters."""
        step = max(_BLOCK_VALUES // (len(self.parts) * (self.parts.shape[1] + 1)), 1)
        blocks = [self._block(*pair) for pair in zip(directions.split(step), deviations.split(step), strict=True)]
        return Reliability(torch.cat([each.shown for each in blocks]), torch.cat([each.freedom for each in blocks]))

    def _block(self, directions: Tensor, deviations: Tensor) -> Reliability:
        if self.parts.dim() == 2:
            fitted = directions[:, None] * self.parts
        else:
            fitted = (directions @ self.parts.flatten(0, 1).T).unflatten(1, self.parts.shape[:2])
        own = (fitted @ directions[..., None])[..., 0]
        known = (directions.square().sum(1) - own.sum(1)).clamp(min=0)
        # The mean is one more parameter, about which each cluster that it covers has information by its size.
        share = self.sizes * (deviations != 0)
        share = share / share.sum(1, keepdim=True).clamp(min=TINY)
        visible = 1 - share.square().sum(1, keepdim=True)
        variance = torch.where(visible > _FLAT, deviations.square().sum(1, keepdim=True) / visible, 0.0)
        fitted = torch.cat([fitted, (variance.sqrt() * share)[..., None]], 2)
        return _reliability(own + variance * share, fitted, known, self.scale)


def _reliability(own: Tensor, fitted: Tensor, known: Tensor, scale: float) -> Reliability:
    """From ``v [V, G]``, ``A [V, G, r]`` and the ``[V]`` variance that needs no estimate."""
    total = own.sum(1) + known
    left = (own - fitted.square().sum(2)).clamp(min=0)
    hidden = (own * (scale * left < _HIDDEN_CLUSTER * own)).sum(1) > _HIDDEN_VARIANCE * total

    largest, places = own.topk(min(_LARGEST_CLUSTERS, own.shape[1]))
    rows = fitted.take_along_dim(places[..., None], 1)
    eigenvalues = left.scatter(1, places, torch.linalg.eigvalsh(largest.diag_embed() - rows @ rows.mT).clamp(min=0))
    shock = own.sum(1, keepdim=True) / own.square().sum(1, keepdim=True).clamp(min=TINY)
    weights = scale * (eigenvalues + shock * eigenvalues.square()) / 2
    expected = weights.sum(1) + known
    found = Reliability((expected / total).clamp(max=1), expected.square() / weights.square().sum(1))

    varies = total > ROUNDING**2
    widened = varies & ~hidden & (found.critical(0.95) > _NOTICEABLE_WIDENING * critical_value(0.95))
    shown = torch.where(widened, found.shown, 1.0).masked_fill(varies & hidden, 0.0)
    return Reliability(shown, torch.where(widened, found.freedom, math.inf))


def by_cluster(rows: Tensor, clusters: Tensor, count: int) -> Tensor:
    """``[count, p, p]`` sums of the outer products of ``[n, p]`` rows, or their diagonals if those are too many."""
    size = rows.shape[1]
    if count * size**2 > MOST_NUMBERS:
        return rows.new_zeros(count, size).index_add_(0, clusters, rows.square())
    groups = rows[clusters.argsort(stable=True)].split(clusters.bincount(minlength=count).tolist())
    return torch.stack([group.T @ group for group in groups])
