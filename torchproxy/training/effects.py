"""Product effects under the learned prior."""

import torch
from torch import Tensor, nn

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.estimation.choices.ridge import entry_cells, mean_variables
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import turned_nodes
from torchproxy.models.kernels.sparse import SparseShares, sparse_chunks
from torchproxy.models.prior import Draw, Prior
from torchproxy.tolerances import TINY

_LEAST_SCALE = 0.1
_FIRST_OFFSET = -0.8
_MATCHING_STEPS = 2
_MATCHING_NODES = 256
_FEW_ENTRIES = 2**15
"""With no more, or with one choice set, matching the shares takes four times the nodes."""


class Effects(nn.Module):
    """``prior + mean variables @ (slopes - coefficients) + offset * |loadings|^2 / 2``, starting at a plain logit's.

    Dear products tend to have high effects, and without their own ``slopes`` the prior would pass that on to the price
    coefficient. A product with long loadings wins among more kinds of people, and the ``offset`` keeps its share as
    they grow. It is minus one in a large choice set.
    """

    means: Tensor

    def __init__(self, model: MixedLogit, logit: MixedLogit, batch: ChoiceBatch, axes: Tensor | None) -> None:
        super().__init__()
        self._outside_option = batch.outside_option
        means = mean_variables(logit, batch)
        self.register_buffer("means", means, persistent=False)
        self._sizes = (
            means.square().mean((0, 1)).sqrt().add(TINY + 1e-6 * means.new_tensor(batch.ranges[: means.shape[2]]))
        )
        total = logit.effects + means @ _linear(model).detach()
        level = total.mean(1, keepdim=True)
        features = (means / self._sizes).flatten(0, 1)
        slopes = torch.linalg.pinv(features, atol=1e-3) @ (total - level).flatten()
        residual = (total - level - (features @ slopes).view_as(total)).T
        scale = max(float(residual.square().mean().sqrt()), _LEAST_SCALE)
        self.prior = Prior((len(residual), len(total)), axes, True, scale, batch.outside_option, stream=1)
        self.slopes = nn.Parameter(slopes, requires_grad=bool(len(slopes)))
        self.offset = nn.Parameter(torch.tensor(_FIRST_OFFSET))
        assert self.prior.residual is not None
        self.prior.residual.mean.data.copy_(residual / scale)
        self.prior.level.data.copy_(level[:, 0])

    def forward(self, model: MixedLogit, loadings: Tensor, embeddings: Tensor | None, draw: Draw | None) -> Tensor:
        """``[markets, J]``."""
        loadings = loadings if self._outside_option else loadings - loadings.mean(0)
        effects = self.prior(embeddings, draw).T + self.offset * loadings.square().sum(1) / 2
        return effects + self.means @ (self.slopes / self._sizes.to(self.slopes) - _linear(model))

    @torch.no_grad()
    def match_shares(self, model: MixedLogit, loadings: Tensor, batch: ChoiceBatch) -> None:
        """Move the model's effects to where they explain the shares with these ``loadings``, the posterior means.

        Training gave each product the share that it has with all that is still uncertain about it. The means alone
        have less variance, so they would give too little to the products that are least well known. Each Newton step
        solves ``chosen - expected = (effect - prior mean) / prior variance``.
        """
        residual = self.prior.residual
        assert residual is not None
        precision = (-2 * residual.log_scale[:, None]).exp()
        centre = model.effects - residual(None).T
        first = batch.rows(batch.first)
        grid = (len(model.effects), batch.n_options)
        products = slice(len(model.products))
        chosen = (
            (first.market * grid[1] + first.chosen).bincount(first.weight, grid[0] * grid[1]).view(grid)[:, products]
        )
        rows = first.separately().distinct().rows
        cells = entry_cells(model, rows)
        count = _MATCHING_NODES * (4 if len(cells) <= _FEW_ENTRIES or len(rows) == 1 else 1)
        nodes = turned_nodes(len(model.specification.random), model.rank, count, 0, loadings.device)
        for _ in range(_MATCHING_STEPS):
            with model.using(None if model.integration.fixed else nodes):
                shares = torch.cat([SparseShares(part).mean() for part in sparse_chunks(model.system(rows, loadings))])
            expected = cells.bincount(shares * rows.weight[rows.choice_sets.row], grid[0] * grid[1]).view(grid)[
                :, products
            ]
            model.effects.add_((chosen - expected - precision * (model.effects - centre)) / (expected + precision))


def _linear(model: MixedLogit) -> Tensor:
    """The coefficients, with zero for one that is the mean of a log."""
    return model.coefficients * model.coefficients.new_tensor(model.specification.is_linear)
