"""The Hessian of the log-likelihood of individual choices, derived by hand.

With ``x`` the change in utility relative to the chosen option and ``m`` its mean under ``p``, a person's Hessian
is the posterior mean of ``(sum_t m)(sum_t m)' + sum_t (m m' - E_p[x x'])``, less the squared score. Without
repeated choices, the directions that are the same in every row are summed over rows first, which spares a
tensor with an entry for each row, node and product.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, product

import torch
from torch import Tensor

from torchproxy.models.choices.directions import Directions, Term, indices
from torchproxy.models.choices.likelihood import Likelihood, chunks
from torchproxy.models.choices.system import ChoiceSystem

_MOST_PAIRS = 1024


def hessian_chunks(system: ChoiceSystem, directions: Directions) -> Iterator[ChoiceSystem]:
    if system.specification.nests is not None:
        return chunks(system)
    if system.batch.repeated:
        return chunks(system, directions.size // 2)
    terms = directions.terms(system.batch.rows(slice(0, 2)))
    width = sum(len(term.index) for term in terms if not term.pooled)
    return chunks(system, max(width // 2, 1), min(system.available.shape[1] ** 2, _MOST_PAIRS))


def add_hessian(total: Tensor, likelihood: Likelihood) -> None:
    """Add a chunk's weighted Hessian to ``total``, all but the squared scores."""
    batch = likelihood.batch
    kernel = likelihood.kernel
    factors = likelihood.directions.factors
    weights = likelihood.row_posterior * batch.weight[:, None]
    pools = likelihood.directions.shared and not batch.repeated and len(batch) > 1
    pooled = [term for term in likelihood.terms if term.pooled and pools]
    rowwise = [term for term in likelihood.terms if not any(term is other for other in pooled)]
    pairs = list(combinations_with_replacement(range(len(factors)), 2))
    pair = {key: index for index, groups in enumerate(pairs) for key in (groups, groups[::-1])}
    products = torch.stack([factors[first] * factors[second] for first, second in pairs])
    moments = kernel.average(weights, products)

    def add(rows: Tensor, columns: Tensor, block: Tensor, mirror: bool = False) -> None:
        total[rows[:, None], columns] += block
        if mirror:
            total[columns[:, None], rows] += block.T

    if pooled:
        chosen = torch.zeros_like(moments[:, 0]).scatter_(1, batch.chosen[:, None], 1.0)
        crossed = (chosen.T @ moments.flatten(1)).unflatten(1, moments.shape[1:]).transpose(0, 1)
        by_option = 2 * kernel.second_total(weights, products) - crossed - crossed.mT
        by_option += (crossed.sum(2) - crossed.sum(1)).diag_embed()
        for first, second in product(pooled, repeat=2):
            block = first.features[:, 0] @ by_option[pair[first.group, second.group]] @ second.features[:, 0].T
            add(first.index, second.index, block)
    if not rowwise:
        return
    root = weights.sqrt()
    index = indices(rowwise)
    means = likelihood.node_means(rowwise, root)
    features = _by_term(likelihood.relative(rowwise), rowwise)
    by_person = _gram(batch.sum_by_person(means.transpose(0, 1)).transpose(0, 1)) if batch.repeated else None
    add(index, index, 2 * _gram(means) if by_person is None else _gram(means) + by_person)
    for (first, left), (second, right) in combinations_with_replacement(features, 2):
        block = (left * moments[:, pair[first.group, second.group]]).flatten(1) @ right.flatten(1).T
        add(first.index, second.index, -block, mirror=first is not second)
    if pooled or likelihood.directions.exponential:
        means *= root
    if pooled:
        by_node = _by_term(2 * kernel.by_node(means) - means.mT @ chosen, rowwise)
        for ((first, feature), (_, sums)), second in product(zip(features, by_node, strict=True), pooled):
            block = factors[second.group] @ sums - (feature * moments[:, pair[first.group, second.group]]).sum(1)
            add(first.index, second.index, block @ second.features[:, 0].T, mirror=True)
    for groups, logs in likelihood.directions.exponential:
        own_terms = [(term, rows) for term, rows in _by_term(means, rowwise) if term.group in groups]
        entries = indices([term for term, _ in own_terms])
        own_means = torch.cat([rows for _, rows in own_terms])
        summed = own_means.sum(1) if likelihood.directions.shared else own_means
        add(entries, entries, -summed.flatten(1) @ logs.flatten(1).T)


def _by_term(values: Tensor, terms: list[Term]) -> list[tuple[Term, Tensor]]:
    return list(zip(terms, values.split([len(term.index) for term in terms]), strict=True))


def _gram(values: Tensor) -> Tensor:
    """``[F, F]`` from ``[F, N, Q]``."""
    if values.is_contiguous():
        return values.flatten(1) @ values.flatten(1).T
    return (values.transpose(0, 1) @ values.permute(1, 2, 0)).sum(0)
