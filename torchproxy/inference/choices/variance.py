"""The score of individual choices for the variance of a taste for a missing attribute ``eta``.

At zero variance, the derivative of a probability is ``w = eta' E[d2p / du du'] eta / 2``. It is linear in
``eta eta'``, so it is computed once for each pair of basis attributes. As in the paper, its dependence on the
composite parameter is removed with the sample derivative of the score, not its expectation.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.errors import IdentificationError
from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.inference.curvature import probability_curvature, relative_curvature
from torchproxy.inference.estimator import VarianceScore
from torchproxy.inference.rows import Rows
from torchproxy.models.choices.counts import CountedTerm
from torchproxy.models.choices.directions import Directions
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.nested import likelihood_along
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.nested import NestedKernel
from torchproxy.progress import tracked
from torchproxy.tolerances import TINY

_EXPLAINED = 1e-8
"""With less of its variance left once the model's own scores are taken out, LM2's score is only rounding."""


def _conditional_curvature(likelihood: Likelihood, attributes: Tensor) -> Tensor:
    """``w`` for the probabilities given a person's earlier choices, whose node weights the new taste also moves."""
    kernel = likelihood.kernel
    prior = likelihood.prior
    if isinstance(kernel, NestedKernel) and likelihood.batch.repeated:
        logs = kernel.log_derivatives(attributes)
        before = [
            likelihood.sum_earlier(_at_chosen(derivative, likelihood)).transpose(0, 1)[:, :, None]
            for derivative in logs
        ]
        whole = relative_curvature(logs[0] + before[0], logs[1] + before[1])
        whole -= (relative_curvature(*before) * prior[:, None]).sum(3, keepdim=True)
        return (whole * kernel.table * prior[:, None]).sum(3).permute(1, 2, 0)
    curvature = probability_curvature(kernel, attributes, prior)
    if not likelihood.batch.repeated:
        return curvature
    first, second = torch.triu_indices(attributes.shape[1], attributes.shape[1])
    means = attributes.T @ kernel.table
    weighted = kernel.table * prior[:, None]
    surprise = likelihood.sum_earlier(attributes[likelihood.batch.chosen][..., None] - means)
    spread = (attributes[:, first] * attributes[:, second]).T @ kernel.table - means[:, first] * means[:, second]
    earlier = surprise[:, first] * surprise[:, second] - likelihood.sum_earlier(spread)
    earlier = earlier - (earlier * prior[:, None]).sum(2, keepdim=True)
    by_node = earlier - surprise[:, first] * means[:, second] - surprise[:, second] * means[:, first]
    linear = weighted @ surprise.mT
    crossed = attributes[:, first] * linear[..., second] + attributes[:, second] * linear[..., first]
    return curvature + (weighted @ by_node.mT + crossed) / 2


def _at_chosen(values: Tensor, likelihood: Likelihood) -> Tensor:
    """``[F, N, O, Q]`` to ``[N, F, Q]``."""
    return values[:, torch.arange(len(likelihood.batch)), likelihood.batch.chosen].transpose(0, 1)


def _person_scores(system: ChoiceSystem, attributes: Tensor) -> Tensor:
    """``[P, pairs]``, weighted and differentiable: the paper's ``g_i``, and its extension to repeated choices."""
    likelihood = Likelihood(system)
    batch = system.batch
    if isinstance(kernel := system.kernel, NestedKernel):
        logs = (
            batch.sum_by_person(_at_chosen(derivative, likelihood)).transpose(0, 1)
            for derivative in kernel.log_derivatives(attributes)
        )
        return (relative_curvature(*logs) * likelihood.posterior).sum(2).T * batch.person_weight[:, None]
    first, second = torch.triu_indices(attributes.shape[1], attributes.shape[1])
    by_row = attributes.expand(len(batch), -1, -1)
    means = system.kernel.project(by_row.permute(2, 0, 1)).transpose(0, 1)
    of_chosen = by_row[torch.arange(len(batch)), batch.chosen]
    total = (means * likelihood.row_posterior[:, None]) @ means.mT
    if batch.repeated:
        surprise = batch.sum_by_person(of_chosen[..., None] - means)
        total = batch.sum_by_person(total) + (surprise * likelihood.posterior[:, None]) @ surprise.mT
    shares = system.kernel.mean(likelihood.row_posterior)
    if not batch.repeated:
        crossed = of_chosen[..., None] * (shares[:, None] @ by_row)
        total = 2 * total + of_chosen[..., None] * of_chosen[:, None] - crossed - crossed.mT
    spread = batch.sum_by_person(shares) @ (attributes[:, first] * attributes[:, second])
    return (total[:, first, second] - spread) * batch.person_weight[:, None] / 2


def choice_variance_score(
    system: ChoiceSystem, attributes: Tensor, basis: Tensor, whitening: Tensor, scores: Rows, demands: ChoiceDemands
) -> VarianceScore:
    """``scores`` are along ``basis``. Along ``basis @ whitening`` the information is the identity.

    The statistic is scaled by the variance that the model implies, and the bootstrap carries any clustering.
    Scaling by the scores' own squares would reject too often, since they are heavily skewed.

    A person's score grows as their number of choices does. A few heavy buyers would then be the whole statistic and
    the whole bootstrap, so their scores for the variance are weighted down. Fixed weights leave the test valid.
    """
    width = attributes.shape[1]
    attributes = pad(attributes, (0, 0, 0, int(system.batch.outside_option)))
    clusters = demands.clusters
    exposure = demands.exposure[system.batch.person]
    evened = system.with_batch(system.batch.replace(weight=system.batch.weight * exposure))
    person_scores, slope = _scores_and_slope(evened, attributes, basis @ whitening)
    directions = Directions(system, basis)
    counted = None if system.batch.counts is None else CountedTerm(system, directions)
    variance = 0.0
    if counted is not None:
        cells = _counted_scores(counted, attributes)
        cell_scores = counted.cell_scores @ whitening
        expected = (counted.counts.sum(1, keepdim=True) * counted.probabilities).flatten()
        slope -= (cell_scores.T * expected) @ cells
        cells += cell_scores @ slope
        variance = (cells.T * expected) @ cells  # type: ignore[assignment]
    rows = person_scores + scores.product(whitening @ slope)[: len(person_scores)]
    if clusters is not None:
        rows = rows.new_zeros(int(clusters.max()) + 1, rows.shape[1]).index_add_(0, clusters, rows)
    if counted is not None:
        rows = torch.cat([rows, cells.repeat_interleave(counted.counts.flatten().long(), 0)])
    start = 0
    per_node = max(person_scores.shape[1] // 2, width, system.batch.repeated * len(whitening) // 2)
    parts = chunks(system, per_node, len(attributes) * len(whitening) // 2)
    for part in tracked("variance", parts, len(system.batch), lambda part: len(part.batch)):
        likelihood = likelihood_along(part, directions)
        probabilities, derivatives = likelihood.conditional_derivatives()
        curvature = (
            _conditional_curvature(likelihood, attributes) * exposure[start : start + len(part.batch), None, None]
        )
        start += len(part.batch)
        orthogonal = curvature + derivatives @ (whitening[likelihood.index] @ slope)
        scaled = (
            orthogonal
            * torch.where(probabilities > TINY, part.batch.weight[:, None] / probabilities, 0.0).sqrt()[..., None]
        ).flatten(0, 1)
        variance += scaled.T @ scaled  # type: ignore[assignment]
    require_unexplained(torch.as_tensor(variance), person_scores)
    return VarianceScore(rows.sum(0), torch.as_tensor(variance), rows.T @ rows)


def require_unexplained(variance: Tensor, scores: Tensor) -> None:
    """``variance`` is what is left of that of the ``scores`` once the model's own are taken out."""
    if variance.trace() < _EXPLAINED * scores.square().sum():
        raise IdentificationError(
            "LM2 cannot tell a missing taste from the product effects. It needs prices or choice sets that vary "
            "between the consumers of a market."
        )


@torch.enable_grad()
def _scores_and_slope(system: ChoiceSystem, attributes: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """Each person's score, and the ``[basis, pairs]`` derivative of their sum."""
    rows = []
    slopes = []
    parts = chunks(system, max(attributes.shape[1] // 3, 1))
    for part in tracked("scores", parts, len(system.batch), lambda part: len(part.batch)):
        vector = system.composite.vector().requires_grad_()
        scores = _person_scores(replace(part, composite=part.composite.like(vector)), attributes)
        slopes.append(
            torch.stack([torch.autograd.grad(each, vector, retain_graph=True)[0] for each in scores.sum(0)], 1)
        )
        rows.append(scores.detach())
        slopes = [torch.stack(slopes).sum(0)]
    return torch.cat(rows), basis.T @ slopes[0]


def _counted_scores(counted: CountedTerm, attributes: Tensor) -> Tensor:
    """``[cells, pairs]``: the derivative of ``log P(B | A)``, from ``P(B | A) = (P_B without A - P_B) / P_A``."""
    pairs = attributes.shape[1] * (attributes.shape[1] + 1) // 2
    joint = attributes.new_zeros(*counted.counts.shape, pairs)
    for part in chunks(counted.system, max(pairs // 2, 1)):
        before = probability_curvature(part.kernel, attributes)
        for row, option in enumerate(counted.removed):
            remaining = part.available.clone()
            remaining[:, option] &= remaining.sum(1) == 1
            joint[row] += (probability_curvature(part.kernel.restricted(remaining), attributes) - before).sum(0)
            joint[row, option] = 0
    probabilities = counted.probabilities[..., None]
    derivatives = (joint - probabilities * joint.sum(1, keepdim=True)) / counted.shares[:, None, None]
    return torch.where(probabilities > 0, derivatives / probabilities, 0.0).flatten(0, 1)
