"""How much of the machine's matrix-multiply speed the likelihood's kernel reaches."""

import timeit
from collections.abc import Callable
from functools import partial

import torch
from choices import books, build, electricity
from torch.utils.flop_counter import FlopCounterMode

import torchproxy as tp
from torchproxy.estimation.choices.objective import evaluate
from torchproxy.estimation.fit import problem


def speed(function: Callable[[], object]) -> tuple[float, float]:
    """The best time, and billions of floating-point operations a second, counting matrix products alone."""
    with FlopCounterMode(display=False) as counter:
        function()
    seconds = min(timeit.repeat(function, number=1, repeat=5))
    return seconds, counter.get_total_flops() / seconds / 1e9


def report() -> None:
    square = torch.ones(2000, 2000, dtype=torch.float64)
    peak = speed(lambda: square @ square)[1]
    print(f"\nA float64 product of 2,000 by 2,000 matrices runs at {peak:.0f} GFLOP/s.\n")
    print("| Data | Evaluation | Milliseconds | GFLOP/s | Share of that speed |\n" + "| --- " * 5 + "|")
    shop, small, panel = tp.datasets.simulate_shop(100, 5000, shelf=100), books(), electricity()
    wide = tp.MixedLogit(shop.data.products, ["price"], rank=2, integration=tp.Integration(order=20))
    problems = {
        "Books, 81 nodes": (*build(small, {"order": 9}), small.proxies),
        "100 products, 400 nodes": (wide, shop.data, shop.attributes),
        "Electricity, 1,024 nodes": (*build(panel, {"draws": 1024}), panel.proxies),
    }
    for name, arguments in problems.items():
        task = problem(*arguments, None, "exact")
        system = task.objective.system
        for label, curvature in (("Value and scores", False), ("With the Hessian", True)):
            seconds, rate = speed(partial(evaluate, system, task.basis, curvature))
            print(f"| {name} | {label} | {1000 * seconds:.0f} | {rate:.1f} | {rate / peak:.0%} |", flush=True)
