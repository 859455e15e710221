"""The regularised correction beside the default tuning that it follows, at rank 8."""

import time
from collections.abc import Callable

import torch
from catalogues import ENCODER, QUIET
from measure import measure

import torchproxy as tp


def timed(fit: Callable[[], tp.Fit], asked: object) -> Callable[[], tuple[float, float]]:
    def run() -> tuple[float, float]:
        start = time.perf_counter()
        fitted = fit()
        middle = time.perf_counter()
        assert tp.correct(fitted, asked).to_frame()["se"].gt(0).all()
        return middle - start, time.perf_counter() - middle

    return run


def candy_task() -> Callable[[], tuple[float, float]]:
    tastes, finetune = tp.datasets.load_tastes("candy"), tp.finetune
    tp.TextEncoder(ENCODER)  # Its imports are not timed.
    model, data = tp.MixedLogit(tastes.products, rank=8), tastes.training()
    return timed(lambda: finetune(model, data, ENCODER, tastes.texts, trainer=QUIET), tp.SecondChoice())


def simulated_task() -> Callable[[], tuple[float, float]]:
    drawn, finetune = tp.datasets.simulate_catalogue(1000, 10_000, held_out=1), tp.finetune
    model, data = tp.MixedLogit(drawn.products, ["price"], rank=8), drawn.data
    order = drawn.attributes.iloc[:, 0].sort_values().index.tolist()
    asked = tp.Diversion(order[:100], order[100:300])
    return timed(lambda: finetune(model, data, torch.nn.Identity(), drawn.embeddings, trainer=QUIET), asked)


def report() -> None:
    print("\n| Correction | Seconds to fit | Seconds to correct | Ratio | Peak GB of both |\n" + "| --- " * 5 + "|")
    tasks = {"Candy, all 8,930 pairs": candy_task, "1,000 products, 100,000 choices, two groups": simulated_task}
    for name, task in tasks.items():
        row = measure(task)
        fit, correction = row.value
        print(f"| {name} | {fit:.1f} | {correction:.1f} | {correction / fit:.2f} | {row.gigabytes:.2f} |", flush=True)
