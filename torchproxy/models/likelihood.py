"""The likelihood of individual choices, with hand-derived scores, Hessian and information.

A person's likelihood is ``sum_q w_q prod_t p[t, y_t, q]``. The derivatives here accelerate autograd, which is
their definition, and the tests hold them to it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchproxy.models.directions import Directions, Term, chain, indices
from torchproxy.models.system import ChoiceSystem

CHUNK_ELEMENTS = 2**19
"""The size of the largest tensors in a chunk. They should fit the processor's cache."""


def chunks(system: ChoiceSystem, width: int = 1, extra: int = 0) -> Iterator[ChoiceSystem]:
    """The system on parts of its batch, sized for ``width`` numbers per row and node, or ``extra`` per row."""
    nodes, options = system.nodes, system.available.shape[1]
    if not (nodes.crossed and len(nodes.inner) > 1):
        width = max(width, options)
    per_row = max(len(nodes) * width, options * max(width, len(nodes.outer), 4), extra)
    budget = CHUNK_ELEMENTS * (1 if system.available.device.type == "cpu" else 64)
    for batch in system.batch.chunks(max(budget // per_row, 16)):
        yield replace(system, batch=batch)


class Likelihood:
    """The likelihood of the people in one chunk.

    Attributes:
        values: ``[P]`` log-likelihoods.
        posterior: ``[P, Q]`` node weights given all of the person's choices.
    """

    def __init__(self, system: ChoiceSystem, directions: Directions | None = None) -> None:
        self.batch, self.kernel, self._directions = system.batch, system.kernel, directions
        if self.batch.repeated:
            self._log_chosen = self.kernel.log_chosen(self.batch.chosen)
            joint = self.batch.sum_by_person(self._log_chosen) + self.kernel.weights.log()
            self.values, self.posterior = joint.logsumexp(1), joint.softmax(1)
        else:
            self.values, self.posterior = self.kernel.condition(self.batch.chosen)

    @property
    def directions(self) -> Directions:
        assert self._directions is not None
        return self._directions

    @cached_property
    def terms(self) -> list[Term]:
        return self.directions.terms(self.batch)

    @cached_property
    def index(self) -> Tensor:
        """The directions that this chunk moves. The methods' results are over these, in this order."""
        return indices(self.terms)

    @cached_property
    def row_posterior(self) -> Tensor:
        """``[N, Q]``."""
        return self.posterior[self.batch.person] if self.batch.repeated else self.posterior

    @cached_property
    def scores(self) -> Tensor:
        """``[P, F]``."""
        residual = -self.kernel.average(self.row_posterior, self.directions.factors)
        chosen = self.batch.chosen[:, None, None].expand(-1, residual.shape[1], 1)
        residual.scatter_add_(2, chosen, -residual.sum(2, keepdim=True))
        return self.batch.sum_by_person(chain(residual[:, :, None], self.terms)[:, 0])

    def hessian(self) -> Tensor:
        """``[F, F]``, of the weighted sum.

        With ``x`` the change in utility relative to the chosen option and ``m`` its mean under ``p``, a person's
        Hessian is the posterior mean of ``(sum_t m)(sum_t m)' + sum_t (m m' - E_p[x x'])`` less the squared score.
        """
        batch, factors = self.batch, self.directions.factors
        weights = self.row_posterior * batch.weight[:, None]
        means = self._node_means(weights.sqrt())
        hessian = _gram(means) + _gram(batch.sum_by_person(means)) if batch.repeated else 2 * _gram(means)
        hessian -= (self.scores.T * batch.person_weight) @ self.scores
        left, right = torch.triu_indices(len(factors), len(factors)).tolist()
        moments = self.kernel.average(weights, factors[left] * factors[right])
        features = self._relative.transpose(0, 1).flatten(1)
        for pair, (first, second) in enumerate(zip(left, right, strict=True)):
            rows, columns = self._groups[first], self._groups[second]
            block = (features[rows] * moments[:, pair].flatten()) @ features[columns].T
            hessian[rows, columns] -= block
            if first != second:
                hessian[columns, rows] -= block.T
        for groups, logs in self.directions.exponential:
            own = torch.tensor([self._groups[group].start for group in groups], device=hessian.device)
            hessian[own[:, None], own] -= (means[:, own] * weights.sqrt()[:, None]).sum(0) @ logs.T
        return hessian

    def weighted_derivatives(self) -> Tensor:
        """``[N, O, F]``: ``dP sqrt(weight / P)``, whose squares sum to the information (the paper's H).

        In a panel ``P`` is conditional on the person's earlier choices. The score is a sum of martingale
        differences, so their conditional variances add up to the information of the whole sequence.
        """
        probabilities, derivatives = self.conditional_derivatives()
        scale = torch.where(probabilities > 1e-300, self.batch.weight[:, None] / probabilities, 0.0).sqrt()
        return derivatives.mul_(scale[..., None])

    @cached_property
    def prior(self) -> Tensor:
        """``[N, Q]`` or ``[1, Q]``: node weights given the person's earlier choices."""
        if not self.batch.repeated:
            return self.kernel.weights
        return (self.sum_earlier(self._log_chosen) + self.kernel.weights.log()).softmax(1)

    def conditional_derivatives(self) -> tuple[Tensor, Tensor]:
        """``[N, O]`` probabilities given the person's earlier choices, and their ``[N, O, F]`` derivatives."""
        first = self.kernel.average(self.prior, self.directions.factors)
        by_utility = self.kernel.second(self.prior, self.directions.factors).neg_()
        by_utility.diagonal(dim1=2, dim2=3).add_(first)
        derivatives = chain(by_utility, self.terms)
        if self.batch.repeated:
            earlier = self.sum_earlier(self._node_means()) * self.prior[:, None]
            derivatives += first[:, 0, :, None] * earlier.sum(2)[:, None] - self.kernel.table @ earlier.mT
        return first[:, 0], derivatives

    def sum_earlier(self, values: Tensor) -> Tensor:
        """For each row, the sum of ``values`` over the same person's earlier rows."""
        person = self.batch.person
        turn = torch.arange(len(person), device=person.device) - torch.searchsorted(person, person)
        total = torch.zeros_like(values)
        for step in range(1, int(turn.max()) + 1):
            rows = (turn == step).nonzero()[:, 0]
            total[rows] = total[rows - 1] + values[rows - 1]
        return total

    @cached_property
    def _relative(self) -> Tensor:
        """``[N, F, O]`` features less those of the chosen option."""
        features = torch.cat([term.features.expand(len(self.batch), -1, -1) for term in self.terms], 1)
        return features - features.gather(2, self.batch.chosen[:, None, None].expand(-1, features.shape[1], 1))

    @cached_property
    def _groups(self) -> list[slice]:
        sizes = [0] * len(self.directions.factors)
        for term in self.terms:
            sizes[term.group] += len(term.index)
        return [slice(sum(sizes[:group]), sum(sizes[: group + 1])) for group in range(len(sizes))]

    def _node_means(self, scale: Tensor | None = None) -> Tensor:
        """``[N, F, Q]``: minus the score of each choice at each node."""
        means = self.kernel.project(self._relative, scale)
        for group, factor in list(zip(self._groups, self.directions.factors, strict=True))[1:]:
            means[:, group] *= factor
        return means


def _gram(values: Tensor) -> Tensor:
    return (values @ values.mT).sum(0)
