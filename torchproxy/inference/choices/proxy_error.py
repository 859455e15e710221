"""The bound on the proxies' error that LM1 implies: the last proposition of the paper's theory section."""

import math
from dataclasses import dataclass, replace

import torch
from scipy.special import chdtri
from torch import Tensor

from torchproxy.data.products.tables import proxy_tensor
from torchproxy.errors import InputError
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.result import Fit
from torchproxy.inference.choices.histories import HistoryEstimator
from torchproxy.inference.identified import embed
from torchproxy.inference.lm1 import LEVEL
from torchproxy.inference.methods import estimator_of, settled
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.composite import Composite
from torchproxy.models.integration.selector import RuleSelector, collapsed_tastes
from torchproxy.tolerances import DEPENDENT

_NON_ZERO = 1e-8


@dataclass(frozen=True)
class ProxyErrorBound:
    """How far the proxies can be from the nearest attributes that give the true demand.

    Distances are Frobenius norms in the proxies' own units. They are infinite if a proxy's variance collapsed.

    Attributes:
        bound: ``(1 + 3 e) / (1 + e) (sqrt(LM1) + e C_n) / sensitivity``, with ``C_n^2 = chi2(dim, 0.95) log n``.
        leading_term: ``sqrt(LM1) / sensitivity``, its limit as ``e`` shrinks.
        sensitivity: ``sqrt(n)`` times the smallest non-zero singular value of the paper's ``M H^1/2 G_e'``.
        dim: The rank of ``M``.
    """

    bound: float
    leading_term: float
    sensitivity: float
    dim: int


@torch.no_grad()
def proxy_error_bound(fit: Fit, epsilon: float = 1.0) -> ProxyErrorBound:
    """How far the proxies can be from the nearest attributes that give the true demand.

    Changes to the proxies that the parameters can undo, such as rescaling, are zero singular values. They do
    not count as error, and are left out.

    Args:
        fit: A maximum likelihood fit to individual choices.
        epsilon: The paper's: a positive slack.

    Returns:
        A ``ProxyErrorBound``.

    Example:
        >>> shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4)
        >>> model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
        >>> bound = tp.proxy_error_bound(tp.fit(model, shop.data, shop.attributes))
        >>> 0 < bound.leading_term < bound.bound
        True
    """
    estimator = settled(estimator_of(fit, "exact"))
    model = fit.model
    if not isinstance(estimator, HistoryEstimator) or not isinstance(model, MixedLogit) or not model.rank:
        raise InputError("The bound needs a fit to individual choices with at least one proxy.")
    if not fit.converged or not epsilon > 0:
        raise InputError(
            "The bound needs parameters that maximise the likelihood, from tp.fit, and a positive epsilon."
        )
    proxies = proxy_tensor(fit.proxies)
    batch = estimator.system.batch
    selector = RuleSelector.measure(model.specification, model.integration, batch)
    composite = model.composite(proxies)
    outer, inner = selector.axes(composite)
    frame = torch.cat(
        [
            embed(len(estimator.vector), estimator.free, estimator.solver.basis),
            *(flat[:, None] for _, flat in estimator.null_directions),
            *_gauge(estimator.system.composite, batch.outside_option),
        ],
        1,
    )
    lengths = frame.norm(dim=0)

    def whitened(changes: list[Tensor]) -> Tensor:
        """Coordinates along the estimator's basis, where lengths are ``|H^1/2 change|``."""
        each = [composite.like(change) for change in changes]
        turned = [replace(one, scales=one.scales @ outer, loadings=one.loadings @ inner).vector() for one in each]
        solution = (
            torch.linalg.lstsq(frame / lengths, torch.stack(turned, 1), driver="gelsd").solution / lengths[:, None]
        )
        return solution[: estimator.dim]

    by_parameters = whitened(list(ParameterMap.of(model, batch, proxies, list(map(str, fit.proxies))).basis.T))
    steps = torch.eye(proxies.numel(), dtype=torch.float64).unflatten(1, proxies.shape)
    by_proxies = whitened([model.composite(proxies + step).vector() - composite.vector() for step in steps])
    left, values, _ = torch.linalg.svd(torch.nn.functional.normalize(by_parameters, dim=0))
    unexplained = left[:, int((values > DEPENDENT).sum()) :]
    singular = torch.linalg.svdvals(unexplained.T @ by_proxies)
    dim = unexplained.shape[1]
    root = math.sqrt(estimator.lm1())
    if collapsed_tastes(selector, composite)[1].any():
        return ProxyErrorBound(math.inf, math.inf, 0.0, dim)
    if not dim:
        return ProxyErrorBound(0.0, 0.0, math.inf, 0)
    sensitivity = float(singular[singular > _NON_ZERO * singular[0]][-1])
    slack = epsilon * math.sqrt(chdtri(dim, LEVEL) * math.log(estimator.sample_size))
    return ProxyErrorBound(
        (1 + 3 * epsilon) / (1 + epsilon) * (root + slack) / sensitivity, root / sensitivity, sensitivity, dim
    )


def _gauge(composite: Composite, outside_option: bool) -> list[Tensor]:
    """The rotations of both square roots, and the common shifts of the loadings: none moves a probability."""
    at = composite.positions()
    size = len(composite.vector())
    directions = []
    for root, entries in ((composite.scales, at.scales), (composite.loadings, at.loadings)):
        for first, second in torch.triu_indices(root.shape[1], root.shape[1], 1).T:
            directions.append(
                embed(size, entries[:, first], root[:, second, None])
                - embed(size, entries[:, second], root[:, first, None])
            )
    shifts = [] if outside_option else [embed(size, column).sum(1, keepdim=True) for column in at.loadings.T]
    return directions + shifts
