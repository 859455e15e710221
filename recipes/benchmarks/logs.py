"""Default tuning on purchase logs with no table of offers: Online Retail at rank 32, and simulated logs at rank 16."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from measure import Table, measure
from scipy.special import softmax

import torchproxy as tp

QUIET = {"enable_progress_bar": False}
SIZES = [(10_000, 500_000), (10_000, 5_000_000), (100_000, 5_000_000)]
PURCHASES_EACH, TRUE_RANK, KINDS_OF_PEOPLE = 20, 8, 2000


def retail_task(embeddings: pd.DataFrame) -> Callable[[], tp.Fit]:
    """From the first split's purchases and the embeddings to the fit."""
    purchases, finetune = tp.datasets.load_retail().split(0).purchases, tp.finetune

    def run() -> tp.Fit:
        data = tp.ChoiceData.from_purchases(purchases, panel="customer")
        return finetune(tp.MixedLogit(data.products, rank=32), data, torch.nn.Identity(), embeddings, trainer=QUIET)

    return run


def substitutes_task(fit: tp.Fit) -> Callable[[], int]:
    substitutes = tp.substitutes
    return lambda: len(substitutes(fit))


def simulated_task(products: int, purchases: int) -> Callable[[], float]:
    """It returns the correlation between the true and the tuned covariances of 1,000 products' utilities."""
    drawn, random = tp.datasets.simulate_catalogue(products, 1, rank=TRUE_RANK, held_out=1), np.random.default_rng(0)
    values, finetune = pd.Series(drawn.parameters), tp.finetune
    loadings, effects = drawn.attributes.to_numpy() * values["sd.attribute1"], values.filter(like="effect.").to_numpy()
    bought = [
        random.choice(products, purchases // KINDS_OF_PEOPLE, p=softmax(effects + loadings @ tastes))
        for tastes in random.standard_normal((KINDS_OF_PEOPLE, TRUE_RANK))
    ]
    log = pd.DataFrame({"person": np.arange(purchases) // PURCHASES_EACH, "product_id": np.ravel(bought)})

    def run() -> float:
        data = tp.ChoiceData.from_purchases(log, panel="person")
        fit = finetune(
            tp.MixedLogit(data.products, rank=16), data, torch.nn.Identity(), drawn.embeddings, trainer=QUIET
        )
        some = fit.proxies.head(1000)
        pair = (some.to_numpy() * fit.model.proxy_scale.numpy(), loadings[some.index])
        return np.corrcoef(*((each @ each.T)[np.triu_indices(len(each), 1)] for each in pair))[0, 1]

    return run


def report() -> None:
    table = Table("Online Retail", "Rows listed")
    row = measure(retail_task, tp.TextEncoder().embed(tp.datasets.load_retail().texts))
    table.add("Tuning", row)
    row = measure(substitutes_task, row.value)
    table.add("Ten substitutes for every product", row, f"{row.value:,}")
    table = Table("Simulated logs", "Correlation with the true covariances")
    for products, purchases in SIZES:
        row = measure(simulated_task, products, purchases)
        table.add(f"{products:,} products, {purchases:,} purchases", row, f"{row.value:.2f}")
