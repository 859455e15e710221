"""``correct``."""

from dataclasses import replace

import torch

from torchproxy.correction.adequacy import misfit
from torchproxy.correction.recentring import recentred
from torchproxy.estimation.cautions import require_intervals
from torchproxy.estimation.result import Fit
from torchproxy.inference.averagers import as_counterfactual
from torchproxy.inference.averaging import Function
from torchproxy.inference.integration import accurately
from torchproxy.inference.methods import estimator_of, require_fit
from torchproxy.inference.naive import naive
from torchproxy.inference.result import Result
from torchproxy.inference.step import estimator_for, one_step
from torchproxy.progress import showing
from torchproxy.threads import quiet_numpy


@quiet_numpy()
@showing("Correcting")
def correct(
    fit: Fit, counterfactual: Function, *, method: str = "auto", se: bool = True, recentre: bool = True
) -> Result:
    """``corrected = naive + k' H^-1 S``: a counterfactual less its first-order bias from imperfect proxies.

    ``k`` is its gradient in the composite parameter, ``S`` the score there and ``H`` the information (Christensen and
    Compiani 2026). Where one such step is not enough, it is taken from loadings that are first moved under a learned
    prior, as in tuning. All of a fit's counterfactuals share that work.

    Args:
        fit: From ``fit``, ``finetune`` or ``fit_at``.
        counterfactual: A built-in such as ``SecondChoice()``, or your own torch function of a ``Demand``
            that returns a value, a dict of values or ``Labelled`` values for each consumer or market.
        method: ``"exact"`` is the paper's estimator. The others are our extensions for individual choices:
            ``"pairs"`` takes a panel's choices two at a time, and ``"regularised"`` adds a ridge to that, for large
            catalogues. ``"auto"`` chooses by the length of the histories and the size of the model, and
            ``Result.method`` says which was used.
        se: If False, individual choices get the same corrected values alone, at a cost that does not grow with their
            number.
        recentre: If False, the step is always taken from the fit, which is the paper's estimator.

    Returns:
        A ``Result``, with the naive and the corrected values and their covariance.

    Example:
        >>> fit = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4).true_fit()
        >>> tp.correct(fit, tp.Diversion(["coffee-1"], ["coffee-2"])).to_frame().round(2)
           naive  corrected    se  lower  upper  projected
        0   0.16       0.12  0.02   0.08   0.17       0.16
    """
    asked = as_counterfactual(counterfactual)
    require_fit(fit)
    require_intervals(fit, fit.first_stage)
    with torch.inference_mode(False):
        point = accurately(fit)
        estimator = estimator_for(point, asked, method, se)
        moved = recentred(point, estimator) if recentre else None
        point, recentring = moved or (point, None)
        result = one_step(point, asked, method, se)
    if point is fit and not fit._model.integration.fixed:
        return result
    if recentring is not None:
        result = replace(result, _cautions=(*result._cautions, *misfit(recentring, estimator_of(point, method))))
    # The step began elsewhere, or may have refined a rule that the user fixed.
    return replace(result, fit=fit, _naive=naive(fit, asked)._values, recentring=recentring)
