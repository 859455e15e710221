"""The cost of a training step, in a small catalogue and in large ones.

python recipes/benchmarks/encoder.py
"""

import time
from collections.abc import Callable
from typing import Any

from measure import hardware, measure, memory_bytes

import torchproxy as tp

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
STEPS = 25
WORDS = [
    "red",
    "blue",
    "green",
    "large",
    "small",
    "tea",
    "mug",
    "bag",
    "box",
    "card",
    "candle",
    "heart",
    "glass",
    "tin",
]


def plain_task() -> Callable[[], None]:
    """The whole transformer, forward and back, over the same windows of text in one padded batch."""
    encoder = tp.TextEncoder(ENCODER)
    windows = encoder.tokenize(tp.datasets.load_books().reviews)
    features = encoder.features(windows, list(range(len(windows.sizes))))
    return lambda: encoder.pool(features).square().sum().backward()


def step_task(depth: str, bfloat16: bool | None) -> Callable[[], None]:
    """All of a training step: the encoder, the likelihood of 9,265 people, and Adam."""
    import torch

    books = tp.datasets.load_books()
    model = tp.MixedLogit(books.data.products, ["price", "position"], rank=2)
    network = tp.ProxyNetwork(ENCODER, books.reviews, model.products, 2, depth=depth, bfloat16=bfloat16)
    batch, optimizer = books.data.batch(model), torch.optim.Adam([*model.parameters(), *network.parameters()], 1e-5)

    def run() -> None:
        optimizer.zero_grad()
        model.loss(batch, network()).backward()
        optimizer.step()

    return run


class Measured(Exception):
    """It ends the job with the median seconds of a step, and the most GB that the process held in one."""


def product_step_task(products: int, depth: str) -> Callable[[], tuple[float, float]]:
    """Steps of the encoder's training in ``finetune``, after a token fit with the encoder frozen."""
    import lightning
    import numpy as np
    import pandas as pd

    class Watch(lightning.Callback):
        def __init__(self) -> None:
            self.steps: list[tuple[float, int]] = []

        def on_before_optimizer_step(self, trainer: lightning.Trainer, module: Any, optimizer: Any) -> None:
            if module.network.depth != "head":
                self.steps.append((time.perf_counter(), memory_bytes("VmRSS")))
            if len(self.steps) > STEPS:
                times, sizes = np.array(self.steps).T
                raise Measured(float(np.median(np.diff(times))), sizes.max() / 1e9)

    random = np.random.default_rng(0)
    texts = {at: " ".join(random.choice(WORDS, 5)) for at in range(products)}
    log = pd.DataFrame({"product_id": random.permutation(2 * products) % products})
    data = tp.ChoiceData.from_purchases(log.assign(person=log.index // 4), panel="person")
    model, tuning = tp.MixedLogit(data.products, rank=8), tp.Tuning(depth, folds=0, max_epochs=1, nodes=32)

    def run() -> tuple[float, float]:
        try:
            tp.finetune(
                model, data, ENCODER, texts, tuning, trainer={"enable_progress_bar": False, "callbacks": Watch()}
            )
        except Measured as measured:
            return measured.args
        raise AssertionError("The encoder took too few steps.")

    return run


if __name__ == "__main__":
    rows = {
        "Plain pass": measure(plain_task, repeats=3),
        "Step, top two layers, float32": measure(step_task, "top", False, repeats=3),
        "Step, top two layers, bfloat16": measure(step_task, "top", True, repeats=3),
        "Step, head alone": measure(step_task, "head", None, repeats=3),
    }
    plain = rows["Plain pass"].seconds
    print(f"{hardware()}\n\n| Training | Seconds | Times faster | Peak GB |\n" + "| --- " * 4 + "|")
    for name, row in rows.items():
        print(f"| {name} | {row.seconds:.3g} | {plain / row.seconds:.1f} | {row.gigabytes:.2f} |", flush=True)
    print("\n| A step on products | Seconds at 5,000 | At 50,000 | Ratio | GB at 5,000 | At 50,000 | Ratio |")
    print("| --- " * 7 + "|")
    for depth in ("top", "lora", "full"):
        few, many = (measure(product_step_task, products, depth).value for products in (5_000, 50_000))
        cells = (f"{one:.2f} | {other:.2f} | {other / one:.2f}" for one, other in zip(few, many, strict=True))
        print(f"| `{depth}` | {' | '.join(cells)} |", flush=True)
