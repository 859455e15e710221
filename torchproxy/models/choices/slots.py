"""Derivatives in the composite parameter, for batches with a column for each place in a choice set.

A row touches only the parameters of the products in its set and those that all rows share, so its derivatives
are a short list of positions in the flat composite parameter, and values.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchproxy.models.choices.directions import Directions, chain, indices
from torchproxy.models.choices.system import ChoiceSystem

_PART_ENTRIES = 2**17


def compact_parts(system: ChoiceSystem) -> Iterator[ChoiceSystem]:
    """Consecutive parts with compact batches. One large choice set then widens only its own part."""
    batch = system.batch
    longest = int(batch.set_sizes.max()) if batch.sparse else batch.n_options
    for part in system.split(max(_PART_ENTRIES // longest, 1)):
        yield replace(part, batch=part.batch.compact())


def drawn_choices(part: ChoiceSystem, random: np.random.Generator) -> Tensor:
    """``[N]``: the slots that a compact part's people would take if they chose again, as the model says."""
    part.specification.require_logit("Drawing choices this way")
    batch = part.batch
    tastes = torch.from_numpy(random.standard_normal((batch.n_people, part.points.shape[1])))
    utility = part.utility_at(tastes[batch.person]) + torch.from_numpy(random.gumbel(size=batch.available.shape))
    return utility.masked_fill(~batch.available, -torch.inf).argmax(1)


def shared_entries(system: ChoiceSystem) -> Tensor:
    """The positions of the free parameters that belong to no product."""
    at = system.composite.positions()
    diagonal = system.specification.random_covariance == "diagonal"
    return torch.cat([at.coefficients, at.interactions, at.scales.diagonal() if diagonal else at.scales.flatten()])


class SlotDirections:
    """For one chunk.

    Attributes:
        factors: ``[G, Q]`` or ``[G, N, Q]``, as in ``Directions``, and then the tastes for the loadings.
        positions: ``[N, C]`` places in the flat composite parameter.
    """

    def __init__(self, system: ChoiceSystem) -> None:
        system.specification.require_logit("A derivative by slot")
        batch = system.batch
        at = system.composite.positions()
        shared = shared_entries(system)
        assert batch.slots is not None
        basis = system.composite.effects.new_zeros(len(at.vector()), len(shared))
        basis[shared, torch.arange(len(shared))] = 1.0
        directions = Directions(system, basis)
        self._terms = directions.terms(batch)
        self._groups = len(directions.factors)
        inner = system.points[..., len(system.specification.random) :].movedim(-1, 0)
        self.factors = torch.cat([directions.factors, inner])
        products = len(system.products)
        self._inside = (batch.slots < products) & batch.available
        self._multipliers = pad(batch.demographics[:, : len(at.slopes)], (1, 0), value=1.0)
        product = batch.slots.clamp(max=products - 1)
        mean_parts = [at.effects[batch.market[:, None], product][:, None], at.slopes[:, product].transpose(0, 1)]
        by_product = torch.cat([*mean_parts, at.loadings[product].mT], 1).flatten(1)
        order = shared[indices(self._terms)] if self._terms else shared
        self.positions = torch.cat([by_product, order.expand(len(batch), -1)], 1)

    def chain(self, by_utility: Tensor) -> Tensor:
        """``[N, V, C]`` derivatives at ``positions``, from ``[N, V, G, S]`` derivatives in utility."""
        slopes = by_utility.new_empty(*by_utility.shape[:2], self.positions.shape[1])
        means = self._multipliers.shape[1]
        count = (means + len(self.factors) - self._groups) * by_utility.shape[3]
        by_product = slopes[..., :count].unflatten(2, (-1, by_utility.shape[3]))
        inside = self._inside[:, None, None].to(slopes)
        torch.mul(
            by_utility[:, :, :1], inside * self._multipliers[:, None, :, None].to(slopes), out=by_product[:, :, :means]
        )
        torch.mul(by_utility[:, :, self._groups :], inside, out=by_product[:, :, means:])
        if self._terms:
            slopes[..., count:] = chain(by_utility[:, :, : self._groups].transpose(1, 2).double(), self._terms)
        return slopes
