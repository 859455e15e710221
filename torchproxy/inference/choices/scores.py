"""People's scores in a large catalogue, for the observed choices and for choices drawn from the model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from torchproxy.inference.choices.demands import ChoiceDemands
from torchproxy.models.choices.centred import likelihood_system
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.slots import SlotDirections, compact_parts, drawn_choices
from torchproxy.models.choices.system import ChoiceSystem
from torchproxy.progress import advance


def likelihood_parts(demands: ChoiceDemands, level: int, draw: int | None = None) -> Iterator[ChoiceSystem]:
    """Compact parts under the rule at ``level``. With a ``draw``, the same people choose again as the model says."""
    for index, part in enumerate(compact_parts(demands.system)):
        if draw is not None:
            part = part.facing(part.batch.but(chosen=drawn_choices(part, np.random.default_rng([9, draw, index]))))
        yield likelihood_system(part, demands.spreads, level)


@torch.no_grad()
def sparse_scores(parts: Iterator[ChoiceSystem]) -> sparse.csr_array:
    """``[P, entries]``, unweighted. A person's score in a product's parameters is zero unless they saw it."""
    blocks = []
    for part in parts:
        size = len(part.composite.vector())
        places = []
        values = []
        for chunk in chunks(replace(part, nodes=part.nodes.quick())):
            advance()
            likelihood = Likelihood(chunk)
            directions = SlotDirections(chunk)
            posterior = likelihood.row_posterior
            residual = -chunk.kernel.average(posterior, directions.factors.to(posterior))
            chosen = chunk.batch.chosen[:, None, None].expand(-1, residual.shape[1], 1)
            residual.scatter_add_(2, chosen, -residual.sum(2, keepdim=True))
            values.append(directions.chain(residual[:, None])[:, 0].float())
            places.append(directions.positions.int())
        width = values[0].shape[1]
        choices = part.batch.person.bincount()
        starts = np.append(0, (width * choices).cumsum(0).numpy()).astype(np.int32)
        entries = torch.cat(values).flatten().numpy(), torch.cat(places).flatten().numpy(), starts
        block = sparse.csr_array(entries, (len(choices), size)).tocsc()  # Turning it sorts it, in linear time.
        block.sum_duplicates()
        blocks.append(block.tocsr())
    return sparse.vstack(blocks, "csr")
