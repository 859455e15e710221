"""The model's own loss on a whole sample, with the penalty on effects, and its gradient by autograd."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchproxy.data.choices.batch import ChoiceBatch
from torchproxy.estimation.choices.ridge import EffectRidge
from torchproxy.models.choices.model import MixedLogit
from torchproxy.models.integration.rules import Nodes
from torchproxy.models.kernels.shared import rows_at_once
from torchproxy.models.kernels.sparse import chunk_rows


@dataclass(frozen=True, eq=False)
class Evaluated:
    """``values [P]`` are unweighted log-likelihoods. ``gradient`` is that of ``total``, in all the parameters."""

    total: float
    log_likelihood: float
    values: Tensor
    gradient: Tensor


@dataclass(frozen=True, eq=False)
class PenalisedLoss:
    """Called with a rule, it evaluates at the values that ``model`` holds. ``held`` parameters get no gradient."""

    model: MixedLogit
    batch: ChoiceBatch
    proxies: Tensor
    ridge: EffectRidge
    held: tuple[str, ...] = ()

    @torch.enable_grad()
    def __call__(self, nodes: Nodes) -> Evaluated:
        model = self.model
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in self.held and parameter.numel() > 0)
        own_loss = "loss" in model.own_methods()
        with model.using(nodes):
            with torch.set_grad_enabled(not own_loss):
                values, log_likelihood = self._log_likelihood()
            # A subclass's loss need not be a sum over people, so it sees them all at once.
            loss = _backward(model.loss(self.batch.replace(), self.proxies)) if own_loss else -log_likelihood
        total = loss + _backward(self.ridge(model.effects))
        gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in model.parameters()]
        model.requires_grad_(False).zero_grad()
        return Evaluated(total, log_likelihood, values, torch.cat([each.flatten() for each in gradients]))

    def _log_likelihood(self) -> tuple[Tensor, float]:
        """Each chunk's graph is freed before the next is built."""
        model = self.model
        batch = self.batch
        values = []
        total = 0.0
        system = model.system(batch, self.proxies)
        for part in batch.chunks(chunk_rows(system) if batch.shared is None else rows_at_once(system)):
            by_person = model.log_likelihood(part, self.proxies)
            total -= _backward(-part.person_weight @ by_person)
            values.append(by_person.detach())
        if batch.counts is not None:
            total -= _backward(-model.counted_log_likelihood(batch.counts, self.proxies))
        return torch.cat(values), total


def _backward(loss: Tensor) -> float:
    if loss.requires_grad:
        loss.backward()
    return float(loss.detach())
