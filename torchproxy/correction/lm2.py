"""Diagnostic 2: do the proxies have enough dimensions?"""

from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from torchproxy.correction.recentring import centre_of
from torchproxy.data.products.tables import align_proxies, proxy_tensor
from torchproxy.errors import IdentificationError, InputError, require_count
from torchproxy.estimation.leverage import critical_value
from torchproxy.estimation.result import Fit
from torchproxy.inference.estimator import DebiasedEstimator
from torchproxy.inference.identified import complement
from torchproxy.inference.joint import LEAST_DRAWS, normal_draws
from torchproxy.inference.methods import estimator_of, settled
from torchproxy.inference.quartic import maximise_ratio
from torchproxy.progress import showing
from torchproxy.threads import quiet_numpy

LARGEST_SEARCH = 30
_REAL_COMPONENT = 1e-6
"""Embeddings come in float32, so smaller components are rounding."""

_BEYOND_PROXIES = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class LM2:
    """The largest score statistic for a random taste for an attribute that the proxies lack.

    Attributes:
        threshold: The bootstrap's critical value.
        searched: Which attributes were searched.
        method: As in ``Result``.
    """

    statistic: float
    threshold: float
    p_value: float
    searched: str
    _direction: pd.Series
    method: str = "exact"

    @property
    def direction(self) -> pd.Series:
        """The attribute with the largest statistic, by product. It has unit length, and its sign is arbitrary."""
        return self._direction.copy()

    @property
    def passed(self) -> bool:
        return self.statistic <= self.threshold

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "FAILED"
        return (
            f"LM2 {self.statistic:.2f} against a threshold of {self.threshold:.2f} (p = {self.p_value:.3f}): "
            f"{verdict}. Searched {self.searched}.{f' Method: {self.method}.' * (self.method != 'exact')}"
        )


@quiet_numpy()
@showing("LM2")
def lm2(
    fit: Fit,
    seed: int = 0,
    *,
    draws: int = 1000,
    level: float = 0.95,
    directions: pd.DataFrame | None = None,
    max_dim: int = 12,
    method: str = "auto",
    recentre: bool = True,
) -> LM2:
    """The paper's second diagnostic. If it fails, the proxies miss a dimension along which people substitute.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        seed: For the multiplier bootstrap.
        draws: The number of bootstrap draws.
        level: The quantile that is the threshold.
        directions: Search only combinations of these columns, indexed by product id, such as the next
            principal components. They must not be chosen by looking at substitution in the data.
        max_dim: Without ``directions``, search everything if it has at most this many dimensions. Otherwise
            search that many further components of a fine-tuned fit's embeddings, or else the attributes
            of that many best-selling products.
        method: As for ``correct``.
        recentre: Whether to test where ``correct`` steps from. If False, poor proxies can pass for too few.

    Returns:
        An ``LM2``, with the ``statistic``, its ``p_value`` and the likeliest missing attribute as ``direction``.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.lm2(fit, draws=200).passed
        True
    """
    critical_value(level)
    require_count("draws", draws, LEAST_DRAWS)
    require_count("max_dim", max_dim)
    if isinstance(fit, Fit) and not fit.data.has_product_ids:
        raise IdentificationError("LM2 looks for an attribute of each product, so the data needs product ids.")

    def search(point: Fit, draws: int) -> tuple[Tensor, Tensor, str, str]:
        """The statistic and then its bootstrap draws, its attribute, what was searched, and the method."""
        estimator = settled(estimator_of(point, method))
        attributes, searched = _search_space(point, directions, max_dim, estimator)
        found = estimator.neglected_variance(attributes)
        # Given the data, a sum of rows times independent normal multipliers is exactly normal with this variance.
        scores = torch.cat([found.score[None], normal_draws(found.multiplier_variance, draws, seed)])
        maxima, where = maximise_ratio(scores, found.variance, attributes.shape[1])
        return maxima, attributes @ where[0], searched, estimator.method

    with torch.inference_mode(False), torch.no_grad():
        centre = centre_of(fit, method) if recentre else fit
        maxima, direction, searched, used = search(centre, draws)
        if centre is not fit:  # Moved loadings take up a part of what the fit's own proxies lack.
            direction = search(fit, LEAST_DRAWS)[1]
    direction = direction / direction.norm() * direction[direction.abs().argmax()].sign()
    return LM2(
        statistic=float(maxima[0]),
        threshold=float(maxima[1:].quantile(level)),
        p_value=float((maxima >= maxima[0]).double().mean()),
        searched=searched,
        _direction=pd.Series(direction.numpy(), fit.proxies.index.rename("product"), name="direction"),
        method=used,
    )


def _search_space(
    fit: Fit, directions: pd.DataFrame | None, max_dim: int, estimator: DebiasedEstimator
) -> tuple[Tensor, str]:
    """An orthonormal basis of the attributes to search, and a description of it."""
    proxies = proxy_tensor(fit.proxies)
    known = torch.cat([proxies.new_ones(len(proxies), int(not fit.data.outside_option)), proxies], 1)
    span = torch.linalg.qr(known).Q
    free = len(known) - known.shape[1]

    def beyond(columns: Tensor) -> Tensor:
        return columns - span @ (span.T @ columns)

    if directions is not None:
        candidates = torch.tensor(align_proxies(directions, fit.model.products).to_numpy())
        kind = "the given directions"
    elif free <= max_dim:
        candidates = complement(known)
        kind = "everything orthogonal to the proxies"
    elif fit.tuning is not None and (embeddings := fit.tuning.embeddings).shape[1] > max_dim + proxies.shape[1]:
        residual = beyond(torch.tensor((embeddings - embeddings.mean()).to_numpy()))
        left, values, _ = torch.linalg.svd(residual, full_matrices=False)
        candidates = left[:, :max_dim][:, values[:max_dim] > _REAL_COMPONENT * values[0]]
        kind = "the embeddings' next principal components"
    else:
        best = estimator.demands.popularity().argsort(descending=True, stable=True)[:max_dim]
        candidates = (torch.arange(len(proxies))[:, None] == best).double()
        kind = f"attributes of the {max_dim} best-selling products"
    left, values, _ = torch.linalg.svd(beyond(torch.nn.functional.normalize(candidates, dim=0)), full_matrices=False)
    basis = left[:, values > _BEYOND_PROXIES]
    if not basis.shape[1]:
        raise IdentificationError("There is no attribute left for LM2 to test: the proxies already span the search.")
    if basis.shape[1] > LARGEST_SEARCH:
        raise InputError(
            f"LM2 would search {basis.shape[1]} dimensions, and the limit is {LARGEST_SEARCH}. Give fewer."
        )
    return basis, f"{kind}: {basis.shape[1]} of {free} dimensions"
