"""The correction and the diagnostics on panels, beside the default tuning that they follow."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from catalogues import ENCODER, QUIET
from measure import measure

import torchproxy as tp

Task = Callable[[], list[float]]


def timed(fit: Callable[[], tp.Fit], asked: object) -> Task:
    def run() -> list[float]:
        times = [time.perf_counter()]
        fitted = fit()
        times.append(time.perf_counter())
        assert tp.correct(fitted, asked).to_frame()["se"].gt(0).all()
        times.append(time.perf_counter())
        for test in (tp.lm1, tp.lm2):
            test(fitted)
            times.append(time.perf_counter())
        return np.diff(times).tolist()

    return run


def shop_task() -> Task:
    sys.path.append(str(Path(__file__).parents[1] / "studies"))
    from panels import Design, shop

    (data, attributes, _), random, finetune = (
        shop(Design(60, 800, 12, (1.0,) * 3), 0),
        np.random.default_rng(0),
        tp.finetune,
    )
    embeddings = attributes @ random.normal(size=(3, 32)) + random.normal(size=(60, 32))
    model = tp.MixedLogit(data.products, ["price"], rank=8)
    return timed(lambda: finetune(model, data, torch.nn.Identity(), embeddings, trainer=QUIET), tp.SecondChoice())


def retail_task() -> Task:
    retail, finetune = tp.datasets.load_retail(), tp.finetune
    data = retail.split(0).data
    embeddings = tp.TextEncoder(ENCODER).embed(retail.texts)
    names = retail.texts.loc[list(data.products)]
    bags, boxes = names.str.contains("bag"), names.str.contains("box")
    asked = tp.Diversion(names.index[bags].tolist(), names.index[boxes & ~bags].tolist(), aggregate=True)
    model = tp.MixedLogit(data.products, rank=32)
    return timed(lambda: finetune(model, data, torch.nn.Identity(), embeddings, trainer=QUIET), asked)


def candy_task() -> Task:
    tastes, finetune = tp.datasets.load_tastes("candy"), tp.finetune
    tp.TextEncoder(ENCODER)  # Its imports are not timed.
    model, data = tp.MixedLogit(tastes.products, rank=8), tastes.training()
    return timed(lambda: finetune(model, data, ENCODER, tastes.texts, trainer=QUIET), tp.SecondChoice())


def simulated_task() -> Task:
    drawn, finetune = tp.datasets.simulate_catalogue(1000, 10_000, held_out=1), tp.finetune
    model, data = tp.MixedLogit(drawn.products, ["price"], rank=8), drawn.data
    order = drawn.attributes.iloc[:, 0].sort_values().index.tolist()
    asked = tp.Diversion(order[:100], order[100:300])
    return timed(lambda: finetune(model, data, torch.nn.Identity(), drawn.embeddings, trainer=QUIET), asked)


TASKS = {
    "60 products, 9,600 purchases, all 3,540 pairs": shop_task,
    "Candy, all 8,930 pairs": candy_task,
    "1,000 products, 100,000 choices, two groups": simulated_task,
    "Online Retail at rank 32, from bags to boxes": retail_task,
}


def report() -> None:
    print("\n| Panel | Seconds to tune | Correction over tuning | LM1 | LM2 | Peak GB |\n" + "| --- " * 6 + "|")
    for name, task in TASKS.items():
        row = measure(task)
        ratios = " | ".join(f"{seconds / row.value[0]:.2f}" for seconds in row.value[1:])
        print(f"| {name} | {row.value[0]:.0f} | {ratios} | {row.gigabytes:.1f} |", flush=True)
