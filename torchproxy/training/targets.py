"""What an encoder is trained to give: the loadings that the choices revealed.

The choices enter once, in a fit with the encoder frozen. A step then embeds a few products, and lowers::

    sum_j weight_j |head(encoder(text_j)) - loadings_j|^2

so that it costs the same in any catalogue. The head is a ridge regression on the frozen embeddings, and stays fixed.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchproxy.data.choices.data import ChoiceData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import EncoderTraining, network_of
from torchproxy.models.base import covariance_factor
from torchproxy.proxies.head import ProjectionHead
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.proxies.placement import fit_placement, how_well_known, reliability
from torchproxy.tolerances import TINY

_HELD_OUT = 0.1
_HELD_OUT_LIMITS = (10, 512)
_FEWEST_TO_HOLD_OUT = 40
_RIDGE = 0.4
"""On the head, for embeddings with a mean squared length of one. With none, the encoder could have nothing to learn."""


class Targets:
    """What a tuned fit asks of its encoder, and a head to start from.

    Attributes:
        network: A copy of the fit's, sharing its encoder and embeddings. Its head is fitted to ``training`` alone.
        training, held_out: Positions of products. The encoder never learns from those that are held out.
    """

    def __init__(self, fit: Fit, holds_out: bool, seed: int) -> None:
        assert fit.tuning is not None
        self.fit = fit
        frozen = network_of(fit.tuning)
        self.network = frozen.copy_around(frozen.encoder)
        self._proxies = proxy_tensor(fit.proxies)
        self._scale = covariance_factor(fit.model.proxy_scale).detach()
        count = len(self._proxies)
        self._choices = torch.ones(count)
        if isinstance(fit.data, ChoiceData):
            self._choices = fit.data.batch(fit.model).chosen.bincount(minlength=count)[:count]
        self._weights = how_well_known(self._choices)
        order = torch.from_numpy(np.random.default_rng([11, seed]).permutation(count))
        least, most = _HELD_OUT_LIMITS
        size = min(max(round(_HELD_OUT * count), least), most) if holds_out and count >= _FEWEST_TO_HOLD_OUT else 0
        self.held_out = order[:size].sort().values
        self.training = rows = order[size:].sort().values
        assert isinstance(self.network.head, ProjectionHead)
        self.network.head.regress(
            self.network.frozen_embeddings[rows], self._proxies[rows], self._weights[rows], _RIDGE
        )
        self._centre = self._weights @ self._proxies / self._weights.sum()
        self._spread = 1.0
        self._spread = float(self.errors(self._centre, order).mean()) + TINY

    def errors(self, proxies: Tensor, rows: Tensor) -> Tensor:
        """Weighted squared errors in utility. Guessing the catalogue's mean gives one on average."""
        rows = rows.cpu()
        missed = (proxies - self._proxies[rows].to(proxies)) @ self._scale.to(proxies)
        return self._weights[rows].to(proxies) * missed.square().sum(-1) / self._spread

    def held_out_error(self, network: ProxyNetwork) -> float:
        rows = self.held_out
        return float(self.errors(network.head(network.frozen_embeddings[rows]), rows).mean())

    def record(self, epochs: int | None, errors: list[float]) -> EncoderTraining:
        """``errors`` are the held-out products', after each epoch."""
        assert self.fit.tuning is not None
        if not len(self.held_out):
            return EncoderTraining(epochs)
        frozen = network_of(self.fit.tuning)
        inputs = frozen.placing_inputs(frozen.frozen_embeddings)
        rows = self.training
        kernel = fit_placement(inputs[rows], self._proxies[rows], self._scale.norm(dim=1), self._choices[rows])
        by_kernel = float(self.errors(kernel.placement(inputs[self.held_out]), self.held_out).mean())
        held_out = tuple(frozen.products[row] for row in self.held_out.tolist())
        return EncoderTraining(epochs, held_out, (self.held_out_error(self.network), *errors), by_kernel)

    @torch.no_grad()
    def fit_with(self, network: ProxyNetwork | None, record: EncoderTraining) -> Fit:
        """The same estimates, with this frozen network to place new products. None keeps the fit's own."""
        tuned = self.fit.tuning
        assert tuned is not None
        sampled = tuned.sampled and replace(tuned.sampled, encoder_epochs=record.epochs)
        if network is None:
            return replace(self.fit, tuning=replace(tuned, sampled=sampled, encoder=record))
        placed = network.head(network.frozen_embeddings)
        network.residual = self._proxies - placed
        network.placement = None
        weight = None
        if len(rows := self.held_out):
            sizes = self._weights[rows, None].sqrt()
            weight = reliability(
                *(sizes * (each[rows] - self._centre) @ self._scale for each in (placed, self._proxies))
            )
        sampled = sampled and replace(sampled, text_weight=weight)
        record = replace(record, text_weight=weight)
        return replace(self.fit, tuning=replace(tuned, _network=network, sampled=sampled, encoder=record))
