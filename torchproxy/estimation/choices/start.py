"""Starting values from a plain logit."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.checks import check_collinearity, involved
from torchproxy.estimation.choices.objective import Objective
from torchproxy.estimation.optimize.newton import LOOSE, Point, Vector, maximise, spectrum
from torchproxy.estimation.parameter_map import ParameterMap
from torchproxy.estimation.start import SMALLEST_LOGNORMAL, block_diag, scale_start
from torchproxy.models.base import FIRST_RHO, RHO_UNIT
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.integration.rules import Nodes
from torchproxy.models.integration.selector import RANGE_IN_SD, RuleSelector
from torchproxy.models.specification import Specification

_LOGITS: WeakKeyDictionary[ChoiceData, dict[tuple[Specification, bool], tuple[Vector, Vector]]] = WeakKeyDictionary()
"""Without demographics the plain logit does not involve the proxies, so refits with other proxies share it."""

_RADIUS = 5.0
"""A plain logit is concave, so long steps are safe."""

_QUICK_STEPS = 8
_FLATTENED = 0.02
"""A curvature that falls to this share of its first value may mean separation, so the fit goes on to find out."""

_THOROUGH_TOLERANCE = 1e-8
_THOROUGH_STEPS = 200
_LEAST_EIGENVALUE = 1e-14
_STILL_MOVING = 0.1
"""In log-probability. At a true maximum the next step changes almost nothing."""

_FLAT = 1e-9


def logit_start(
    model: MixedLogit,
    data: ChoiceData,
    parameter_map: ParameterMap,
    batch: ChoiceBatch,
    proxies: torch.Tensor,
    selector: RuleSelector,
) -> tuple[Vector, Vector]:
    """The starting values of the free parameters, and the map to them from the optimiser's coordinates."""
    spec = model.specification
    known = {} if spec.demographics else _LOGITS.setdefault(data, {})
    key = spec, model.has_product_effects
    if key not in known:
        known[key] = _plain_logit(model, parameter_map, batch)
    means, transform = (each.copy() for each in known[key])
    units = selector.ranges.numpy() / RANGE_IN_SD
    for name, sign in spec.signs.items():
        if name not in spec.held:
            row = parameter_map.names.index(name)
            size = max(sign * means[row], SMALLEST_LOGNORMAL / units[spec.random.index(name)])
            means[row] = np.log(size)
            transform[row] /= size
        units[spec.random.index(name)] = 1.0
    centred = proxies.numpy() if batch.outside_option else (proxies - proxies.mean(0)).numpy()
    scales, by_scale = parameter_map.free_scales(*scale_start(model, units, centred))
    rho = len(parameter_map.names) - len(means) - len(scales)
    return np.concatenate([means, scales, [FIRST_RHO] * rho]), block_diag(transform, by_scale, RHO_UNIT * np.eye(rho))


def _plain_logit(model: MixedLogit, parameter_map: ParameterMap, batch: ChoiceBatch) -> tuple[Vector, Vector]:
    spec = model.specification
    basis = parameter_map.basis[:, parameter_map.is_mean]
    names = parameter_map.names[: basis.shape[1]]
    size = basis.shape[1]
    if not size:
        return np.zeros(0), np.zeros((0, 0))
    zeros = basis.new_zeros
    offset = parameter_map.offset.clone()
    for name in spec.signs.keys() & spec.held.keys():
        offset[spec.variables.index(name)] = spec.signs[name] * np.exp(spec.held[name])
    nodes = Nodes(zeros(1, len(spec.random)), zeros(1, spec.rank), basis.new_ones(1), crossed=True, simulated=False)
    system = ChoiceSystem(
        replace(spec, lognormal=(), nests=None),
        parameter_map.template,
        nodes,
        replace(batch, person=torch.arange(len(batch)), counts=None),
    )
    first = Objective(system, basis, np.eye(size), offset)(np.zeros(size), True)
    assert first.curvature is not None
    check_collinearity(first.curvature, names)
    lengths = np.sqrt(first.curvature.diagonal() / len(batch))
    whitening = np.linalg.inv(np.linalg.cholesky(first.curvature / len(batch) / lengths / lengths[:, None])).T
    transform = whitening / lengths[:, None]
    start = Point(first.position, first.value, first.gradient @ transform, len(batch) * np.eye(size))
    objective = Objective(system, basis, transform, offset)
    outcome = maximise(objective, start, LOOSE, _QUICK_STEPS, radius=_RADIUS)
    point = outcome.point
    if not outcome.converged or spectrum(point)[0][0] < _FLATTENED * len(batch):
        point = maximise(
            objective, objective(point.position, True), _THOROUGH_TOLERANCE, _THOROUGH_STEPS, radius=_RADIUS
        ).point
        point = objective(point.position, True)
        _refuse_separation(objective, point, whitening, names)
    values, vectors, _, _ = spectrum(point)
    return transform @ point.position, transform @ vectors / np.sqrt(values / len(batch))


def _refuse_separation(objective: Objective, point: Point, whitening: Vector, names: list[str]) -> None:
    """If the likelihood has stopped rising but Newton steps still move utility, it has no maximum."""
    values, vectors, pull, _ = spectrum(point)
    step = vectors @ (pull / np.maximum(values, _LEAST_EIGENVALUE * values.max()))
    here, there = (objective.at(point.position + each).kernel.log_probabilities() for each in (0 * step, step))
    if (there - here).nan_to_num().abs().max() > _STILL_MOVING or values[0] < _FLAT:
        direction = step[:, None] if values[0] >= _FLAT else vectors[:, values < _FLAT]
        raise IdentificationError(
            f"{listing(involved(whitening @ direction, names))} separates the choices: it predicts some of them "
            "perfectly, so the likelihood rises without limit. Drop it, or check how it was built."
        )
