"""The cost of a training step, and the memory of a large catalogue.

python recipes/benchmarks/encoder.py
"""

from collections.abc import Callable

from measure import hardware, measure

import torchproxy as tp

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"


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


def catalogue_task(depth: str) -> Callable[[], None]:
    """One epoch of ``finetune`` on 500 products with five texts each."""
    shop = tp.datasets.simulate_shop(500, 12_000, shelf=8)
    others = [tp.datasets.simulate_shop(500, 10, seed=seed).texts for seed in range(1, 5)]
    texts = {product: [text, *(other[product] for other in others)] for product, text in shop.texts.items()}
    model, tuning = (
        tp.MixedLogit(shop.data.products, ["price"], rank=2),
        tp.Tuning(depth, folds=0, max_epochs=1, method="exact"),
    )

    def run() -> None:
        tp.finetune(model, shop.data, ENCODER, texts, tuning, trainer={"enable_progress_bar": False})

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
    for depth in ("top", "full"):
        row = measure(catalogue_task, depth)
        print(f"| `tp.finetune`, 500 products, depth {depth} | {row.seconds:.0f} | | {row.gigabytes:.2f} |", flush=True)
