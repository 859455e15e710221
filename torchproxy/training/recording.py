"""Show a result of Newton's method to the logger and callbacks of Lightning, which has no gradient steps to take."""

import copy
from typing import Any

import torch

from torchproxy.errors import held_warnings
from torchproxy.estimation.result import Fit
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.training.callbacks import History
from torchproxy.training.datamodule import ChoiceDataModule
from torchproxy.training.fixed_penalty.exact import exact_fit
from torchproxy.training.held_out import split
from torchproxy.training.laplace import tune_by_newton
from torchproxy.training.module import ChoiceModule
from torchproxy.training.run import EVERYONE, Runner
from torchproxy.training.settings import Tuning


class _Still(ChoiceModule):
    def configure_optimizers(self) -> Any:
        self._measure_data()
        return torch.optim.SGD([each for each in self.parameters() if each.requires_grad], lr=0.0)


def tune_and_record(frozen: Fit, network: ProxyNetwork, tuning: Tuning, runner: Runner) -> Fit:
    """Each solve counts as one epoch. Watchers may want a held-out loss, so a solve on some people comes first."""
    if runner.options.is_watched:
        kept, held_out = next(split(frozen.data, 1, tuning.seed))
        with held_warnings():
            start = exact_fit(frozen.model, kept, frozen.proxies, start=frozen.parameters)
            _record(tune_by_newton(start, copy.deepcopy(network), tuning), held_out, runner)
    fit = tune_by_newton(frozen, network, tuning)
    if runner.folder is not None or runner.options.is_watched:
        _record(fit, None, runner)
    return fit


def _record(fit: Fit, held_out: Any, runner: Runner) -> None:
    assert fit.tuning is not None
    module = _Still(fit.model, fit.tuning.network, fit.tuning.penalty)
    data = ChoiceDataModule(fit.data, module.model, held_out)
    name, fold = (EVERYONE, -1) if held_out is None else ("fold 1 of 1", 0)
    runner.train(module, data, 1, History(None if held_out is None else "val_loss", 1), name, fold)
