"""The correction for market shares (the paper's Case 1), with or without microdata.

Aggregate and micro moments are whitened and stacked, so that the paper's ``H`` is ``slopes' slopes`` and its
weights ``c`` and ``d`` are one vector. Moments use xi with its fixed effects removed. Counterfactuals use the
whole mean utility, which moves with the composite parameter so as to keep the shares. With a supply side, each
moment sums an instrument times xi and another times omega, so its variance has their covariance in it.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.data.markets.tastes import noise_shares
from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.covariance import cluster_sums
from torchproxy.estimation.leverage import Leverage, by_cluster
from torchproxy.estimation.markets.leverage import left_by_effects
from torchproxy.estimation.markets.moments import moment_whitening
from torchproxy.estimation.markets.settings import GMM
from torchproxy.estimation.result import Fit
from torchproxy.inference.bias import BiasCorrection, Blocks, Clustered, stored
from torchproxy.inference.curvature import probability_curvature
from torchproxy.inference.estimator import VarianceScore, WhitenedEstimator
from torchproxy.inference.identified import whiten
from torchproxy.inference.integration import by_default_rule
from torchproxy.inference.markets.demands import MarketDemands
from torchproxy.inference.markets.point import MarketPoint
from torchproxy.inference.markets.units import Units
from torchproxy.inference.space import entry_names, parameter_names
from torchproxy.models.differentiate import gradient, hessian
from torchproxy.models.integration.rules import FINEST_LEVEL
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.linear import independent_columns
from torchproxy.models.markets.micro import Surveyed, micro_derivative, micro_residual
from torchproxy.models.markets.system import MarketSystem

_ONE_MARKET = (
    "There is one market, so the correction takes its products as independent. To cluster them, give cluster= to "
    "MarketData.from_long."
)

_NOTICEABLE_NOISE = 0.2

_MARKETS_PER_MOMENT = 1.5
"""With fewer, the inverse of a covariance by market would more than treble LM1."""

_ROUGH_SCORE_ERROR = 0.1
_SCORE_ERROR = 0.01
"""The root mean square change that a finer rule may make in the whitened score."""


class MarketEstimator(WhitenedEstimator):
    @torch.no_grad()
    def __init__(self, fit: Fit, level: int | None = None) -> None:
        assert fit.gmm is not None
        self._fit = replace(fit)
        self._point = MarketPoint(fit, level)
        point = self._point
        system = self._point.system
        names = entry_names(self._point.model)
        self.null_directions = point.null_directions
        self.simulated = system.rule is not None and system.rule.simulated
        self.names = parameter_names(fit, point.model, system.batch, system.composite, point.selector, point.absorbed)
        micro_names = () if system.batch.micro is None else system.batch.micro.names
        self.units = (
            fit.data.ids.append(
                pd.Index([f"micro moment {index + 1}" for index in range(len(micro_names))], name="market")
            )
            if micro_names
            else fit.data.ids
        )
        self._delta_slopes = point.delta_slopes(system)
        self._error_slopes = point.error_slopes(system, self._delta_slopes)
        instruments = self._instruments(fit.gmm.correction_instruments == "optimal", len(micro_names))
        self._units, weighting = _weighting(point.by_row(instruments), system)
        self.sample_size = len(self._units)
        self.caution = _ONE_MARKET if self._units.are_rows else _noisy_agents(system, fit.gmm)
        offered = point.offered
        weighted = instruments[offered] @ weighting.T
        self._weighted = instruments.index_put_((offered,), weighted).flatten(0, 1)
        by_market = (point.errors[:, None] @ instruments)[:, 0]
        self._by_market = point.inflation * by_market
        self._residual = torch.cat([by_market.sum(0), micro_residual(system)])
        slopes = torch.cat([weighted.T @ self._error_slopes[offered], self._micro_slopes()])
        self._whitening = whiten(point.basis, slopes.T @ slopes, names)
        self._slopes = slopes @ self._whitening
        self.basis = point.basis @ self._whitening
        self.score = -self._residual @ self._slopes
        self._finer = system
        if system.rule is not None:
            self._finer_level, rule = point.selector.finer(system.composite, point.level, len(system.rule))
            self._finer = solved(replace(system, rule=rule))
        self.demands = MarketDemands(system, self._finer, self.names, (self._delta_slopes, point.entries))
        aggregate = self._weighted.T @ point.change_to(self._finer).flatten()
        self.score_error = -torch.cat([aggregate, micro_residual(self._finer) - micro_residual(system)]) @ self._slopes

    @property
    def dim(self) -> int:
        """Fixed effects are no part of the proxies' error, however they are entered."""
        return max(self.size - self._point.dummies, 1)

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def is_accurate(self) -> bool:
        rough = self.simulated or self._point.model.integration.loose
        return float(self.score_error.norm()) <= (_ROUGH_SCORE_ERROR if rough else _SCORE_ERROR) * math.sqrt(
            len(self.score)
        )

    def refined(self) -> "MarketEstimator | None":
        rule = self._finer.rule
        integration = self._point.model.integration
        if rule is None or len(rule) > integration.max_nodes or self._point.level >= FINEST_LEVEL:
            return None
        if integration.order is not None:  # Raising it would add points for every taste, and few need them.
            return MarketEstimator(by_default_rule(self._fit))
        return MarketEstimator(self._fit, self._finer_level)

    def weights(self, gradient: Tensor, deviations: Tensor) -> Tensor:
        """``c = V^-1 (K + G H^-1 h)`` above ``d_t = V_t^-1 M_t H^-1 h``, with ``h = k - G' V^-1 K``, all whitened."""
        # Few markets cannot show how the counterfactual varies with their moments.
        size = self._by_market.shape[1]
        covariance = self._by_market.T @ deviations * (not self._units.few)
        weights = self._slopes @ (gradient.T - self._slopes[:size].T @ covariance)
        weights[:size] += covariance
        return weights

    def adjust(self, gradient: Tensor, deviations: Blocks) -> BiasCorrection:
        """``corrected = naive - c' g + sum_t d_t' (observed_t - m_t)``, with ``g`` the mean of the moments.

        Its variance is ``(s_k^2 + c' V c - 2 c' K + sum_t d_t' V_t d_t) / T``.
        """
        units = self._units
        markets, size = self._by_market.shape
        sampling = torch.cat(list(deviations())).expand(markets, -1)  # One market alone has no deviation from its mean.
        weights = self.weights(gradient, sampling)
        by_moment, by_micro = weights.tensor_split([size])
        rows = sampling - (self._by_market - self._by_market.mean(0)) @ by_moment
        if not units.are_whole_markets:
            # A triangular factor has the same squares as the rows, which may be many.
            factor = torch.cat(
                [sampling, torch.linalg.qr(units.covariance_factor(self._by_row()), mode="r").R @ by_moment]
            )
        else:
            factor = rows if units.market_clusters is None else cluster_sums(rows, units.market_clusters)
        clustered = Clustered(self._leverage, self._leverage.directions(gradient), units.of_markets(sampling).T)
        influence, root = (stored(torch.cat([each, -by_micro])) for each in (rows, factor))
        return BiasCorrection(-self._residual @ weights, influence, root, clustered)

    @cached_property
    def _leverage(self) -> Leverage:
        """From the instruments, as if each equation's errors had one variance."""
        point = self._point
        units = self._units
        offered = units.batch.offered
        of_moments, of_micro = self._slopes.tensor_split([self._by_market.shape[1]])
        errors = point.errors.unflatten(1, (-1, offered.shape[1]))
        spread = (errors.square().sum((0, 2)) / offered.sum()).sqrt().repeat_interleave(offered.shape[1])
        rows = (self._weighted.unflatten(0, point.errors.shape) * spread[:, None])[point.offered] @ of_moments
        sizes = units.of_markets(units.batch.sizes[:, None])[:, 0]
        parts = by_cluster(rows, units.of_rows.repeat(1, errors.shape[1])[point.offered], len(sizes))
        known = of_micro.T @ of_micro
        scale = left_by_effects(point.inflation, len(units))
        if units.batch.clusters is not None or units.are_rows:
            scale *= len(units) / max(len(units) - 1, 1)
        return Leverage.of(parts, sizes, scale, known if parts.dim() == 3 else known.diagonal())

    def lm1(self) -> float:
        """With clusters, it is divided by what they do to the score's mean variance."""
        statistic = float(self.score @ self.score)
        size = self._by_market.shape[1]
        if self._units.batch.clusters is None and (self._units.are_rows or not self._units.few):
            return statistic
        rows = torch.cat([self._units.covariance_factor(self._by_row()) @ self._slopes[:size], self._slopes[size:]])
        return statistic / float(rows.square().sum() / self.size)

    @property
    def design_effect(self) -> float:
        if self._units.batch.clusters is None:
            return 1.0
        scores = self._by_row() @ self._slopes[: self._by_market.shape[1]]
        by_market = scores.sum(1) if self._units.market_clusters is not None else scores[self._units.batch.offered]
        return float(self._units.covariance_factor(scores).square().sum() / (by_market.var(0).sum() * len(by_market)))

    def _by_row(self) -> Tensor:
        """``[N, J, L]`` whitened moments, inflated for their variance."""
        return self._point.by_row(self._weighted.unflatten(0, self._point.errors.shape))

    def neglected_variance(self, attributes: Tensor) -> VarianceScore:
        """One score pools both kinds of data, and is orthogonalised with the pooled ``H``. See docs/diagnostics.md.

        A supply side enters only through that step.
        """
        point = self._point
        size = self._by_market.shape[1]
        attributes = pad(attributes, (0, 0, 0, 1))
        instruments = (
            point.absorb(_delta_by_variance(point.expected, attributes))
            / point.xi[point.system.batch.offered].square().mean()
        )
        micro = self.micro_by_variance(attributes)
        xi_slopes = self._error_slopes[:, : point.xi.shape[1]].flatten(0, 1) @ self._whitening
        slope = xi_slopes.T @ instruments.flatten(0, 1) + self._slopes[size:].T @ micro
        by_row = instruments * (point.inflation * point.xi[..., None]) - self._by_row() @ (self._slopes[:size] @ slope)
        by_unit = self._units.for_weighting(by_row)
        independent = self._units.independent(by_row)
        by_moment = micro - self._slopes[size:] @ slope
        centred = by_unit - by_unit.mean(0)
        shared = by_moment.T @ by_moment
        score = by_unit.sum(0) / point.inflation + self._residual[size:] @ by_moment
        return VarianceScore(-score, centred.T @ centred + shared, independent.T @ independent + shared)

    def micro_by_variance(self, attributes: Tensor) -> Tensor:
        """``[moments, pairs]``: the paper's ``u``, whitened, for ``[O, d]`` attributes."""
        first, second = torch.triu_indices(attributes.shape[1], attributes.shape[1])

        def by_survey(each: Surveyed) -> Tensor:
            if not each.by_hand:
                return _survey_by_variance(each, attributes)
            sensitivity = each.sensitivity()
            means = attributes.T @ each.system.kernel.table
            crossed = ((attributes.T @ sensitivity) @ means.mT[:, None]).sum(0)
            totals = sensitivity.sum(3)
            direct = (
                totals.sum(0) @ (attributes[:, first] * attributes[:, second])
                - (crossed + crossed.mT)[:, first, second]
            )
            return direct / 2 + (totals[..., :-1] @ _delta_by_variance(each.system, attributes)).sum(0)

        return micro_derivative(self._point.system, len(first), by_survey)

    def _instruments(self, optimal: bool, n_micro: int) -> Tensor:
        """Linearly independent instruments. Whether they identify every direction is checked with ``H``."""
        point = self._point
        raw = point.optimal_instruments() if optimal else point.original_instruments()
        kept = independent_columns(point.within(raw).flatten(0, 1), raw.flatten(0, 1))
        if not optimal and kept.shape[1] + n_micro < point.basis.shape[1]:
            raise IdentificationError(
                f"The composite parameter has {point.basis.shape[1]} directions, and there are {kept.shape[1]} "
                f"instruments ({listing(point.system.batch.instrument_names)}). "
                "Use tp.GMM(correction_instruments='optimal')."
            )
        return kept.unflatten(0, raw.shape[:2])

    def _micro_slopes(self) -> Tensor:
        point = self._point

        def by_survey(each: Surveyed) -> Tensor:
            return point.implicit.survey_slopes(each, self._delta_slopes[each.system.batch.row])

        return micro_derivative(point.system, len(point.entries), by_survey) @ point.basis[point.entries]


def _noisy_agents(system: MarketSystem, settings: GMM) -> str | None:
    """Differences between markets that are all noise are left out of the instruments. A mixture cannot be."""
    shares = dict(zip(system.specification.consumer_columns, noise_shares(system.batch).tolist(), strict=True))
    mixed = {name: share for name, share in shares.items() if _NOTICEABLE_NOISE < share < 1}
    if not mixed or settings.correction_nodes == "given":
        return None
    return (
        f"Up to {max(mixed.values()):.0%} of the differences between markets in {listing(mixed)} are the noise of "
        "sampling the agents. That pulls the interactions toward zero, and no interval allows for it. Use more agents."
    )


def _weighting(by_row: Tensor, system: MarketSystem) -> tuple[Units, Tensor]:
    """By market if there are enough, and otherwise by row. With exact identification only LM1 depends on it."""

    def whitening(few: bool) -> tuple[Units, Tensor]:
        units = Units(system.batch, few)
        sums = units.for_weighting(by_row)
        advice = (
            "Lower the rank, or interact fewer demographics with the proxies: each adds a moment for every product. "
        )
        advice = (advice if system.specification.rank else "") + "tp.naive gives the uncorrected values."
        return units, moment_whitening(sums - sums.mean(0), "The correction", "row" if few else "market", advice)

    with suppress(IdentificationError):
        if len(system.batch) >= _MARKETS_PER_MOMENT * by_row.shape[2]:
            return whitening(few=False)
    return whitening(few=True)


@torch.enable_grad()
def _survey_by_variance(each: Surveyed, attributes: Tensor) -> Tensor:
    """``[parts, pairs]`` by autograd: half the curvature along the attributes, and what keeping the shares adds."""
    system = each.system
    first, second = torch.triu_indices(attributes.shape[1], attributes.shape[1])
    step = attributes.new_zeros(attributes.shape[1], requires_grad=True)
    shift = torch.zeros_like(system.delta, requires_grad=True)
    parts = each.to_first_order(system.with_delta(system.delta + attributes[:-1] @ step + shift))
    by_variance = _delta_by_variance(system, attributes).flatten(0, 1)
    return torch.stack(
        [hessian(part, step)[first, second] / 2 + gradient(part, shift).flatten() @ by_variance for part in parts]
    )


def _delta_by_variance(system: MarketSystem, attributes: Tensor) -> Tensor:
    """``[N, J, pairs]``: the paper's ``w``."""
    pairs = attributes.shape[1] ** 2 // 2 + 1
    parts = system.chunks(
        max(pairs, len(attributes)) if system.specification.nests is None else pairs * len(attributes)
    )
    return torch.cat([part.share_jacobian.offsetting(probability_curvature(part.kernel, attributes)) for part in parts])
