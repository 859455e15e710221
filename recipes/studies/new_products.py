"""Does tuning predict substitution for products that it never saw? Simulated catalogue, real MiniLM.

python recipes/studies/new_products.py [--seeds 5] [--out out/studies]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from summary import show

import torchproxy as tp

PRODUCTS, NEW, CONSUMERS, SHARE = 130, 30, 15_000, 0.1
METHODS = {"Head alone, one fold": tp.Tuning(folds=1), "Top two layers": tp.Tuning("top")}


def replication(seed: int) -> dict[str, float]:
    """The RMSE of the fractions that 30 new products draw from each of 100 old ones, in percentage points."""
    shop = tp.datasets.simulate_shop(PRODUCTS, CONSUMERS, shelf=8, seed=seed, unreleased=NEW)
    new = shop.texts.index[-NEW:]
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    truth = tp.predict_entry(shop.true_fit(), shop.attributes.loc[new], share=SHARE)["fraction"]

    def error(fit: tp.Fit, proxies: pd.DataFrame) -> float:
        return 100 * float(np.sqrt(((tp.predict_entry(fit, proxies, share=SHARE)["fraction"] - truth) ** 2).mean()))

    encoder = tp.TextEncoder("sentence-transformers/all-MiniLM-L6-v2")
    untuned = tp.ProxyNetwork(encoder, shop.texts, model.products, model.rank)
    row = {"Frozen, with PCA": error(tp.fit(model, shop.data, untuned.to_frame()), untuned.embed(shop.texts[new]))}
    for name, tuning in METHODS.items():
        fit = tp.finetune(
            model, shop.data, encoder, shop.texts, replace(tuning, seed=seed), trainer={"enable_progress_bar": False}
        )
        row[name] = error(fit, tp.embed(fit, shop.texts[new]))
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    table = tp.replicate(replication, options.seeds, options.out / "new_products")
    print(table.round(3).to_string())
    errors = table.drop(columns=["error", "warnings"])
    show(
        pd.DataFrame({"Mean": errors.mean(), "Lowest": errors.min(), "Highest": errors.max()}), "RMSE for new products"
    )
