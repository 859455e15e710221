"""The jobs whose fits and checkpoints are under tests/saved: ``learned`` in format-5, ``on_products`` in format-6,
and the others in format-4."""

import numpy as np
import torch

import torchproxy as tp
from torchproxy.errors import held_warnings


def small(folder, *callbacks):
    """The defaults in a small catalogue. With a folder they were a chosen penalty and five folds."""
    shop = tp.datasets.simulate_shop(6, 3000, 3, seed=5)
    noisy = shop.attributes[["roast"]] + np.random.default_rng(0).normal(0, 3, (6, 1))
    return _tune(tp.MixedLogit(shop.data.products, ["price"], rank=1), shop.data, None, noisy, None, folder, callbacks)


def large(folder, *callbacks, tuning=None):
    """The defaults in a large catalogue, which were a search over penalties on sampled nodes."""
    drawn = tp.datasets.simulate_catalogue(36, 300, choices=8, shelf=4, rank=2, held_out=2)
    model, inputs = tp.MixedLogit(drawn.products, ["price"], rank=2), drawn.embeddings.iloc[:, :6]
    return _tune(model, drawn.data, torch.nn.Identity(), inputs, tuning, folder, callbacks)


def given(folder, *callbacks):
    return large(folder, *callbacks, tuning=tp.Tuning(head_penalty=2, residual_penalty=4, folds=0, max_epochs=12))


def learned(folder, *callbacks):
    """A learned prior on a log with no offers. Its checkpoints stop half way through the last run."""
    drawn = tp.datasets.simulate_catalogue(14, 200, choices=8, shelf=14, rank=2, held_out=2)
    data = tp.ChoiceData.from_purchases(drawn.choices.query("choice"), panel="person")
    model, tuning = tp.MixedLogit(data.products, rank=2), tp.Tuning(method="sampled", max_epochs=20)
    return _tune(model, data, torch.nn.Identity(), drawn.embeddings.iloc[:, :5], tuning, folder, callbacks)


def deep(folder, *callbacks, products=14, people=150, tuning=None):
    """Gradient steps that trained the encoder on the whole catalogue. Its checkpoints stop while they do."""
    drawn = tp.datasets.simulate_catalogue(products, people, choices=8, shelf=4, rank=2, held_out=2)
    encoder = torch.nn.Linear(6, 4, dtype=torch.float64)
    encoder.load_state_dict({"weight": torch.arange(24.0).view(4, 6).square().sin(), "bias": torch.zeros(4)})
    given = {"head_penalty": 2, "residual_penalty": 4, "folds": 0, "max_epochs": 6, "encoder_learning_rate": 0.01}
    model, inputs = tp.MixedLogit(drawn.products, ["price"], rank=2), drawn.embeddings.iloc[:, :6].copy()
    inputs.iloc[:, :2] = drawn.attributes.to_numpy() / 20
    return _tune(model, drawn.data, encoder, inputs, tuning or tp.Tuning("full", **given), folder, callbacks)


def on_products(folder, *callbacks):
    """An encoder on batches of products, with some held out. Its checkpoints stop within that."""
    tuning = tp.Tuning("full", max_epochs=12, nodes=32, encoder_learning_rate=0.05, product_batch_size=8)
    return deep(folder, *callbacks, products=42, people=400, tuning=tuning)


def _tune(model, data, encoder, inputs, tuning, folder, callbacks):
    options = {"enable_progress_bar": False} | ({"callbacks": list(callbacks)} if callbacks else {})
    with held_warnings():
        return tp.finetune(model, data, encoder, inputs, tuning, trainer=options, checkpoints=folder)
