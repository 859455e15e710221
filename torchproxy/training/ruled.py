"""Tuning with the penalty chosen from the fit to everyone, by Newton's method. Nobody is held out."""

import math
from dataclasses import replace

import pandas as pd

from torchproxy.data.products.tables import proxy_tensor
from torchproxy.estimation.result import Fit
from torchproxy.estimation.tuned import HISTORY, Tuned
from torchproxy.progress import showing
from torchproxy.proxies.network import ProxyNetwork
from torchproxy.threads import quiet_numpy
from torchproxy.training.fixed_penalty.exact import exact_fit, loadings_problem, named_values, number_of_starts
from torchproxy.training.newton import FreeLoadings
from torchproxy.training.penalty import WEAKEST, Chosen, choose_penalty
from torchproxy.training.settings import Tuning


def tune_by_rule(frozen: Fit, network: ProxyNetwork, tuning: Tuning) -> Fit:
    problem, chosen = _choose(frozen, network, tuning, number_of_starts(tuning, frozen))
    final = frozen
    solved = chosen.solved
    if solved is not None:
        model, proxies = problem.finish(solved)
        network.head.shift(network.frozen_embeddings, proxies - network.start)
        start = named_values(model, frozen)
        final = exact_fit(frozen.model, frozen.data, network.freeze().to_frame(), start=start, gmm=frozen.gmm)
    tuned = Tuned(
        network.freeze(),
        pd.DataFrame([(each.penalty, -1, 1, each.loss, math.nan) for each in chosen.path], columns=HISTORY),
        frozen.proxies,
        epochs=int(solved is not None),
        penalty=WEAKEST if solved is None else solved.penalty,
        held_out_gain=chosen.gain,
        gain_over_logit=_gain_over_logit(frozen) + chosen.gain * (solved is not None),
        by_rule=True,
    )
    return replace(final, tuning=tuned, starts=chosen.starts)


def penalty_by_rule(frozen: Fit, network: ProxyNetwork, tuning: Tuning) -> float:
    """For training with Lightning. If the starting proxies are not rejected, held-out data alone is left to judge."""
    solved = _choose(frozen, network, tuning, starts=1)[1].solved
    return WEAKEST if solved is None else float(f"{solved.penalty:.2g}")


@quiet_numpy()
@showing("Choosing the penalty")
def _choose(frozen: Fit, network: ProxyNetwork, tuning: Tuning, starts: int) -> tuple[FreeLoadings, Chosen]:
    steps = tuning.exact().max_epochs
    assert steps is not None
    problem = loadings_problem(frozen, network, steps)
    return problem, choose_penalty(problem, problem.loss_at(problem.position_of(frozen.model)), starts, tuning.seed)


def _gain_over_logit(frozen: Fit) -> float:
    """The gain in the fit, less the number of parameters that bought it."""
    model = frozen.model
    data = frozen.data
    loss = float(model.loss(data.batch(model), proxy_tensor(frozen.proxies)))
    logit = exact_fit(model.plain(), data, None)
    return float(logit.model.loss(data.batch(logit.model))) - loss - (len(frozen.parameters) - len(logit.parameters))
