"""The covariance of estimates that were found without a Hessian."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.data.choices.data import ChoiceData
from torchproxy.errors import IdentificationError, listing
from torchproxy.estimation.choices.feedback import needs_whole_histories
from torchproxy.estimation.choices.prepared import Prepared
from torchproxy.estimation.choices.ridge import entry_cells
from torchproxy.estimation.covariance import cluster_sums, collapsed_parameters
from torchproxy.estimation.estimates import Estimates
from torchproxy.estimation.given import set_values
from torchproxy.estimation.optimize.newton import Vector
from torchproxy.limits import check_limit
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.choices.slots import compact_parts, drawn_choices
from torchproxy.models.kernels.sparse import SparseKernel, sparse_chunks
from torchproxy.progress import advance

_STEP = 1e-3
"""The step of a finite difference, in standard errors."""

_MANY_PARAMETERS = 200
_PEOPLE_PER_PARAMETER = 10
"""With many parameters and this many people for each, the scores' squares stand in for the Hessian."""

_HESSIAN_WORK = 1e10
"""Parameters times offers times nodes that take a minute or two. Past it, too few people choose again."""

_FLAT = 1e-7
"""The least curvature of its own that a parameter must have, where a typical one has one."""

_BOUNDARY = 1e-3
"""Added to the curvature of a collapsed covariance, whose Cholesky factor can turn freely."""


def covariance_sizes(fit: Estimates) -> dict[str, int]:
    """What a covariance needs, by the names of the limits. Many parameters need each person's scores in them."""
    size = len(fit.parameters)
    offers = fit.data.n_offers if isinstance(fit.data, ChoiceData) and size > _MANY_PARAMETERS else 0
    return {"parameters in a covariance matrix": size, "rows of purchases joined to offers": offers}


def deferred_covariance(fit: Estimates) -> Vector:
    """NaN for what was held fixed or has collapsed, and for all if the fit failed."""
    model = fit.model
    size = len(fit.parameters)
    assert isinstance(model, MixedLogit) and isinstance(fit.data, ChoiceData) and fit.descent is not None
    for limit, count in covariance_sizes(fit).items():
        check_limit(limit, count, "That is too many for standard errors. The estimates are in fit.parameters.")
    found = None if fit.status == "failed" else _Curvature(fit, model, fit.data)
    inverse = None if found is None else found.covariance()
    covariance = np.full((size, size), np.nan)
    if found is not None and inverse is not None:
        covariance[np.ix_(found.estimated, found.estimated)] = inverse.numpy()
        covariance[found.boundary] = np.nan
        covariance[:, found.boundary] = np.nan
    return covariance


class _Curvature:
    """Works on the ``estimated`` ones among the free parameters. ``at`` are their positions in the module's."""

    def __init__(self, fit: Estimates, model: MixedLogit, data: ChoiceData) -> None:
        assert fit.descent is not None
        model.relative_effects = False
        task = Prepared.of(model, data, fit.proxies, fit.descent.effect_penalty, fit.descent.held)
        self.model = model
        self.loss = task.loss
        self.batch = task.loss.batch
        parameter_map = task.parameter_map
        self.converged = fit.converged
        self.clusters = data.person_clusters()
        self.can_draw = not needs_whole_histories(model, data)  # A column would not follow the drawn choices.
        composite = model.composite(self.loss.proxies)
        self.nodes = task.selector.nodes(composite, model.level, mirrored=False)
        if self.nodes.simulated:  # A standard error needs two digits, which the coarsest Sobol rule gives.
            self.nodes = task.selector.nodes(composite, 0, mirrored=False)
        owners = [name for name, value in model.named_parameters() for _ in range(value.numel())]
        self.owner = np.array(owners)[parameter_map.free]
        self.boundary = collapsed_parameters(task.selector, composite, fit.proxies, parameter_map.names)[1]
        self.estimated = ~np.isin(self.owner, fit.descent.held)
        self.owner = self.owner[self.estimated]
        self.names = np.array(parameter_map.names)[self.estimated]
        self.at = parameter_map.free.nonzero()[:, 0][torch.from_numpy(self.estimated)]
        self.steps = _STEP * task.coordinates.units[self.at]
        self.values = parameters_to_vector(self.model.parameters())

    def covariance(self) -> Tensor | None:
        """The inverse curvature, or a sandwich. A penalty counts in both parts, as a prior would."""
        size = len(self.at)
        batch = self.batch
        plain = batch.counts is None and not self.model.own_methods()
        samples = math.ceil(_PEOPLE_PER_PARAMETER * size / batch.n_people)
        costly = size * int(batch.set_sizes.sum()) * len(self.nodes) > _HESSIAN_WORK
        if plain and size > _MANY_PARAMETERS and (samples == 1 or (costly and self.can_draw)):
            return self._from_scores(samples)
        check_limit("cells of people by parameters", batch.n_people * size, "The estimates are in fit.parameters.")
        here = self.loss(self.nodes)
        curvature = self.values.new_empty(size, size)
        scores = self.values.new_empty(batch.n_people, size)
        for column, step in enumerate(self.steps):
            self._move(column)
            there = self.loss(self.nodes)
            curvature[column] = (there.gradient - here.gradient)[self.at] / step
            scores[:, column] = (there.values - here.values) / step
        inverse = self._inverse((curvature + curvature.T) / 2)
        if inverse is None or self.clusters is None:
            return inverse
        sums = cluster_sums(scores * batch.person_weight[:, None], self.clusters)
        return inverse @ self._with_penalty(sums.T @ sums) @ inverse

    def _from_scores(self, samples: int) -> Tensor | None:
        """With one sample, the observed scores give the information. With more, those of drawn choices do."""
        weight = self.batch.person_weight.numpy()
        people = self.batch.n_people
        scores = self._scores(self.batch)
        weighted = sparse.diags_array(weight) @ scores
        information = self.values.new_zeros(len(self.at), len(self.at))
        for sample in [scores] if samples == 1 else (self._scores(self._drawn(draw)) for draw in range(samples)):
            information += torch.from_numpy((sample.T @ (sparse.diags_array(weight / samples) @ sample)).toarray())
        inverse = self._inverse(self._with_penalty(information))
        if inverse is None or self.clusters is None:
            return inverse
        if samples == 1 and self.clusters.max() + 1 == people and (weight == 1).all():
            return inverse  # The sandwich's filling is the information itself.
        count = int(self.clusters.max()) + 1
        if count < 2:
            raise IdentificationError("There is one cluster, and clustered standard errors need many.")
        sums = sparse.csr_array((np.ones(people), (self.clusters.numpy(), np.arange(people)))) @ weighted
        mean = torch.from_numpy(sums.mean(0))
        spread = torch.from_numpy((sums.T @ sums).toarray()).addr_(mean, mean, alpha=-count).mul_(count / (count - 1))
        return inverse @ self._with_penalty(spread) @ inverse

    @torch.no_grad()
    def _drawn(self, draw: int) -> ChoiceBatch:
        set_values(self.model, self.values)
        with self.model.using(self.nodes):
            system = self.model.system(self.batch, self.loss.proxies)
            random = np.random.default_rng([7, draw])
            chosen = []
        for part in compact_parts(system):
            assert part.batch.slots is not None
            chosen.append(part.batch.slots.gather(1, drawn_choices(part, random)[:, None])[:, 0])
        return self.batch.replace(chosen=torch.cat(chosen))

    def _scores(self, choices: ChoiceBatch) -> sparse.csr_array:
        """``[P, F]``. A person's score in a product's parameters is zero unless they saw it."""
        model = self.model
        batch = choices.listed()
        set_values(model, self.values)
        with model.using(self.nodes), torch.enable_grad():
            by_entry = []
            for part in sparse_chunks(model.system(batch, self.loss.proxies)):
                shift = self.values.new_zeros(len(part.batch.choice_sets), requires_grad=True)
                by_entry.append(torch.autograd.grad(SparseKernel(part, shift).log_likelihood().sum(), shift)[0])
        choice_sets = batch.choice_sets
        products = len(model.products)
        inside = choice_sets.option < products
        residual = torch.cat(by_entry)[inside]
        row = choice_sets.row[inside]
        person = batch.person[row]
        cell = entry_cells(model, batch)[inside]
        product = cell % batch.n_options

        def block(values: Tensor, column: Tensor, width: int) -> sparse.csr_array:
            return sparse.csr_array((values.numpy(), (person.numpy(), column.numpy())), (batch.n_people, width))

        first = len(model.specification.demographics)
        by_field = {
            "effects": [block(residual, cell // batch.n_options * products + product, model.effects.numel())],
            "product_slopes": [
                block(residual * batch.demographics[row, first + column], product, products)
                for column in range(len(model.product_slopes))
            ],
        }
        blocks = []
        start = 0
        for name, value in model.named_parameters():
            columns = np.flatnonzero(self.owner == name)
            if len(columns) and name in by_field:
                blocks.append(sparse.hstack(by_field[name], "csr")[:, self.at[columns].numpy() - start])
            elif len(columns):
                blocks.append(sparse.csr_array(self._differences(choices, columns).numpy()))
            start += value.numel()
        return sparse.hstack(blocks, "csr")

    @torch.no_grad()
    def _differences(self, batch: ChoiceBatch, columns: NDArray[np.intp]) -> Tensor:
        """``[P, columns]`` scores, for the few parameters that every person's likelihood has."""
        model = self.model
        found = []
        with model.using(self.nodes):
            set_values(model, self.values)
            here = model.log_likelihood(batch, self.loss.proxies)
            for column in columns.tolist():
                self._move(column)
                found.append((model.log_likelihood(batch, self.loss.proxies) - here) / self.steps[column])
        return torch.stack(found, 1)

    def _move(self, column: int) -> None:
        advance()
        moved = self.values.clone()
        moved[self.at[column]] += self.steps[column]
        set_values(self.model, moved)

    def _with_penalty(self, matrix: Tensor) -> Tensor:
        columns = np.flatnonzero(self.owner == "effects")
        model = self.model
        if len(columns):
            block = slice(columns[0], columns[-1] + 1)
            cells = self.at[block] - len(model.coefficients) - len(model.interactions)
            self.loss.ridge.add_curvature(matrix[block, block], cells, len(model.products))
        return matrix

    def _inverse(self, curvature: Tensor) -> Tensor | None:
        """None where given values are not at a maximum and the objective is not concave there."""
        units = self.steps / _STEP
        curvature.mul_(units).mul_(units[:, None])
        curvature.diagonal().add_(torch.from_numpy(self.boundary[self.estimated]), alpha=_BOUNDARY)
        factor, failed = torch.linalg.cholesky_ex(curvature)
        flat = [int(failed) - 1] if failed else (factor.diagonal().square() < _FLAT).nonzero()[:, 0].tolist()
        if flat and self.converged:
            raise IdentificationError(
                f"The objective is flat in {listing(self.names[flat])}, given the other parameters, so the data cannot "
                "determine them all. Try fewer random coefficients or a lower rank."
            )
        return None if flat else torch.cholesky_inverse(factor, out=curvature).mul_(units).mul_(units[:, None])
