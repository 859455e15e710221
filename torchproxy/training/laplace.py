"""Tune a small model under the prior that ``evidence.py`` learns, and record what was done."""

import math
from dataclasses import replace

import pandas as pd

from torchproxy.data.markets.data import MarketData
from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY, Tuned
from torchproxy.models.markets.model import BLP
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.training.evidence import WEAKEST, Learned, learn_prior
from torchproxy.training.fixed_penalty.exact import exact_fit, loadings_problem, named_values, number_of_starts
from torchproxy.training.newton import USUAL_STEPS
from torchproxy.training.settings import Tuning


def tune_by_newton(frozen: Fit, network: ProxyNetwork, tuning: Tuning) -> Fit:
    """Nobody is held out. The network is left at the tuned proxies."""
    chosen = _choose(frozen, network, tuning, number_of_starts(tuning, frozen))
    final = frozen
    solved = chosen.solved
    if solved is not None:
        model, proxies = chosen.problem.finish(solved)
        network.head.shift(network.frozen_embeddings, proxies - network.start)
        start = named_values(model, frozen)
        final = exact_fit(frozen.model, frozen.data, network.freeze().to_frame(), start=start, gmm=frozen.gmm)
    path = [each for each in (chosen.free, solved) if each is not None]
    tuned = Tuned(
        network.freeze(),
        pd.DataFrame([(each.penalty, -1, 1, each.loss, math.nan) for each in path], columns=HISTORY),
        frozen.proxies,
        epochs=int(solved is not None),
        penalty=path[-1].penalty,
        held_out_gain=chosen.gain,
        gain_over_logit=_gain_over_logit(frozen) + chosen.gain * (solved is not None),
        by_rule=True,
    )
    return replace(final, tuning=tuned, starts=chosen.starts)


def learned_penalty(frozen: Fit, network: ProxyNetwork, tuning: Tuning) -> float:
    """For training with Adam. If the starting proxies are not rejected, held-out data alone is left to judge."""
    solved = _choose(frozen, network, tuning, starts=1).solved
    return WEAKEST if solved is None else float(f"{solved.penalty:.2g}")


def _choose(frozen: Fit, network: ProxyNetwork, tuning: Tuning, starts: int) -> Learned:
    steps = (tuning.max_epochs if tuning.optimizer == "newton" else None) or USUAL_STEPS
    problem = loadings_problem(frozen, network, steps)
    return learn_prior(problem, problem.loss_at(problem.position_of(frozen.model)), starts, tuning.seed)


def _gain_over_logit(frozen: Fit) -> float:
    """The gain in the fit, less the number of parameters that bought it."""
    model = frozen.model
    data = frozen.data
    loss = float(model.loss(data.batch(model), proxy_tensor(frozen.proxies)))
    if isinstance(model, BLP) and isinstance(data, MarketData) and model.specification.supply is None:
        # Its loss concentrates out all that a plain logit has.
        plain = model.plain().for_data(data).requires_grad_(False)
        count = len(plain.specification.variables) - len(plain.specification.fixed)
        return float(plain.loss(data.batch(plain))) - loss - (len(frozen.parameters) - count)
    logit = exact_fit(model.plain(), data, None)
    return float(logit.model.loss(data.batch(logit.model))) - loss - (len(frozen.parameters) - len(logit.parameters))
