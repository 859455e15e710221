"""Newton's method on the fine-tuning objective, for proxies that are linear in what is tuned.

The loadings are ``proxies @ scale + change``, and the loss adds ``penalty / 2 * |change|^2``. The composite
parameter is linear in all of that, so the likelihood and the GMM objective serve as they are.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchproxy.data.choices import ChoiceData
from torchproxy.data.markets import MarketData
from torchproxy.data.products import proxy_tensor
from torchproxy.errors import warn
from torchproxy.estimation.choices.autograd import AutogradLikelihood
from torchproxy.estimation.choices.objective import Objective
from torchproxy.estimation.fit import problem
from torchproxy.estimation.given import set_scale
from torchproxy.estimation.newton import Outcome, Point, Vector, maximise
from torchproxy.estimation.start import block_diag
from torchproxy.models.base import DemandModel
from torchproxy.threads import quiet_numpy

Evaluate = Callable[[Vector, bool], Point]

_TOLERANCE = 0.1
"""On the squared length of the next step, in standard errors. The correction takes that step."""

_ROUGH_STEPS = 12


@quiet_numpy()
@torch.no_grad()
def free_loadings(
    model: DemandModel, data: ChoiceData | MarketData, proxies: pd.DataFrame, span: Tensor, penalty: float, steps: int
) -> tuple[DemandModel, Tensor]:
    """A model and ``[J, r]`` proxies at the optimum, from the values that ``model`` holds.

    Args:
        span: ``[J, m]`` orthonormal columns that span the changes allowed to a proxy.
        steps: The most Newton steps to take.
    """
    task = problem(model, data, proxies, None, "exact")
    assert not isinstance(task, AutogradLikelihood)
    template, (size, width), known = task.layout.template, span.shape, len(task.transform)
    changes = span.new_zeros(len(task.basis), model.rank, width)
    for column, entries in enumerate(template.positions().loadings.T):
        changes[entries, column] = span
    basis = torch.cat([task.basis, changes.flatten(1)], 1)
    transform = block_diag(task.transform, size**0.5 * np.eye(model.rank * width))
    position = np.append(task.position(), np.zeros(model.rank * width))
    stiffness = np.where(np.arange(len(position)) < known, 0.0, penalty * size)

    def penalised(objective: Evaluate) -> Evaluate:
        def evaluate(position: Vector, with_curvature: bool) -> Point:
            point, pull = objective(position, with_curvature), stiffness * position
            curvature = None if point.curvature is None else point.curvature + np.diag(stiffness)
            return Point(position, point.value - float(pull @ position) / 2, point.gradient - pull, curvature)

        return evaluate

    def loadings(position: Vector) -> Tensor:
        return template.like(basis @ torch.from_numpy(transform @ position)).loadings

    def search(position: Vector, level: int, tolerance: float, steps: int, exact: bool) -> Outcome:
        objective = task.objective_in(basis, transform, position, level)
        evaluate = penalised(replace(objective, exact=exact) if isinstance(objective, Objective) else objective)
        return maximise(evaluate, evaluate(position, True), tolerance, steps, radius=0.5)

    # The scores' squares are a cheap curvature, but they fail where a variance is zero.
    level = min(model.integration.first_level, 1)
    outcome = search(position, 0, 20 * _TOLERANCE, min(steps, _ROUGH_STEPS), exact=False)
    outcome = search(outcome.point.position, level, _TOLERANCE, min(steps, _ROUGH_STEPS), exact=False)
    if not outcome.converged:
        outcome = search(outcome.point.position, level, _TOLERANCE, steps, exact=True)
    position = outcome.point.position
    if not outcome.converged:
        warn(f"Newton's method did not converge: {outcome.message}. Try a larger penalty or max_epochs.")
    task.write(task.transform @ position[:known])
    return task.model, _as_proxies(task.model, loadings(position), proxy_tensor(proxies))


def _as_proxies(model: DemandModel, loadings: Tensor, start: Tensor) -> Tensor:
    """Split the loadings into proxies of the starting ones' size and sign, and the model's scale."""
    sign = 1 - 2 * ((loadings * (start - start.mean(0))).sum(0) < 0)
    scale = sign * loadings.std(0) / start.std(0)
    set_scale(model, scale)
    return torch.where(loadings.std(0) > 1e-8, loadings / scale, start)
