"""The likelihood of individual choices, with hand-derived scores and information.

A person's likelihood is ``sum_q w_q prod_t p[t, y_t, q]``. The derivatives here accelerate autograd, which is
their definition, and the tests hold them to it.
"""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchproxy.models.choices.directions import Directions, Term, chain, indices
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.models.kernels.chunks import chunk_budget
from torchproxy.tolerances import TINY

_LEAST_ROWS = 16


def chunks(system: ChoiceSystem, width: int = 1, extra: int = 0) -> Iterator[ChoiceSystem]:
    """The system on parts of its batch, sized for ``width`` numbers per row and node, or ``extra`` per row."""
    nodes = system.nodes
    options = system.batch.n_options
    if system.specification.nests is not None:
        width *= options
    elif not nodes.factorable or system.batch.slots is not None:
        width = max(width, options)
    per_row = max(len(nodes) * width, options * max(width, len(nodes.outer), 4), extra)
    return system.split(max(chunk_budget(system.batch.chosen.device) // per_row, _LEAST_ROWS))


class Likelihood:
    """The likelihood of the people in one chunk.

    Attributes:
        values: ``[P]`` log-likelihoods.
        posterior: ``[P, Q]`` node weights given all of the person's choices.
    """

    def __init__(self, system: ChoiceSystem, directions: Directions | None = None) -> None:
        self.batch = system.batch
        self.kernel = system.kernel
        if directions is not None and type(self) is Likelihood:
            system.specification.require_logit("This score")
        self._directions = None if directions is None else directions.for_part(system)
        if self.batch.repeated:
            self._log_chosen = self.kernel.log_chosen(self.batch.chosen)
            joint = self.batch.sum_by_person(self._log_chosen) + system.log_weights.to(self._log_chosen)
            self.values = joint.logsumexp(1)
            self.posterior = joint.softmax(1)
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
        """``[P, F]``: ``dP_y / P_y`` at each person's choices ``y``. They sum to the paper's ``S``."""
        residual = -self.kernel.average(self.row_posterior, self.directions.factors)
        chosen = self.batch.chosen[:, None, None].expand(-1, residual.shape[1], 1)
        residual.scatter_add_(2, chosen, -residual.sum(2, keepdim=True))
        return self.batch.sum_by_person(chain(residual[:, :, None], self.terms)[:, 0])

    def weighted_derivatives(self) -> Tensor:
        """``[N, O, F]``: ``dP sqrt(weight / P)``, whose squares sum to the information (the paper's H).

        In a panel ``P`` is conditional on the person's earlier choices. The score is a sum of martingale
        differences, so their conditional variances add up to the information of the whole sequence.
        """
        probabilities, derivatives = self.conditional_derivatives()
        scale = torch.where(probabilities > TINY, self.batch.weight[:, None] / probabilities, 0.0).sqrt()
        return derivatives.mul_(scale[..., None])

    @cached_property
    def prior(self) -> Tensor:
        """``[N, Q]`` or ``[1, Q]``: node weights given the person's earlier choices."""
        if not self.batch.repeated:
            return self.kernel.weights
        return (self.sum_earlier(self._log_chosen) + self.kernel.weights.log()).softmax(1)

    def conditional_derivatives(self) -> tuple[Tensor, Tensor]:
        """``[N, O]`` probabilities given the person's earlier choices, and their ``[N, O, F]`` derivatives."""
        probabilities, derivatives = self._at_fixed_prior()
        if self.batch.repeated:
            earlier = self.sum_earlier(self.node_means(self.terms).transpose(0, 1)) * self.prior[:, None]
            derivatives += probabilities[..., None] * earlier.sum(2)[:, None] - self.kernel.table @ earlier.mT
        return probabilities, derivatives

    def _at_fixed_prior(self) -> tuple[Tensor, Tensor]:
        first = self.kernel.average(self.prior, self.directions.factors)
        by_utility = self.kernel.second(self.prior, self.directions.factors).neg_()
        by_utility.diagonal(dim1=2, dim2=3).add_(first)
        return first[:, 0], chain(by_utility, self.terms)

    def sum_earlier(self, values: Tensor) -> Tensor:
        """For each row, the sum of ``values`` over the same person's earlier rows."""
        person = self.batch.person
        turn = torch.arange(len(person), device=person.device) - torch.searchsorted(person, person)
        total = torch.zeros_like(values)
        for step in range(1, int(turn.max()) + 1):
            rows = (turn == step).nonzero()[:, 0]
            total[rows] = total[rows - 1] + values[rows - 1]
        return total

    def relative(self, terms: list[Term]) -> Tensor:
        """``[F, N, O]``: the terms' features less those of the chosen option."""
        features = torch.cat([term.features.expand(-1, len(self.batch), -1) for term in terms])
        return features.sub_(features.gather(2, self.batch.chosen[:, None].expand(len(features), -1, 1)))

    def node_means(self, terms: list[Term], scale: Tensor | None = None) -> Tensor:
        """``[F, N, Q]``: minus the score of each choice at each node, times ``scale``."""
        means = self.kernel.project(self.relative(terms), scale)
        for term, rows in zip(terms, means.split([len(term.index) for term in terms]), strict=True):
            if term.group:
                rows *= self.directions.factors[term.group]
        return means
