"""A user's program, written against the release at 4ff0b88. It must keep giving the answers in tuning_answers.json.

Never edit it, and never write tuning_answers.json again. Each answer is a pair of a value and its standard error.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.callbacks import EarlyStopping

import torchproxy as tp

QUIET = {"enable_progress_bar": False}
CONFIG = """
data: {purchases: purchases.csv, offers: offers.csv, product: sku, "on": [store, week], panel: household}
proxies: {table: proxies.csv, id: sku, tuning: {optimizer: newton, folds: 0, penalty: 5}}
model: {variables: [price]}
counterfactuals: [{diversion: {removed: [s0], to: [s1, s2]}}]
"""


def pairs(frame, value):
    return frame[[value, "se"]].to_numpy().tolist()


def till():
    """Purchases of 300 households, the offers of three stores in five weeks, and a noisy proxy."""
    random = np.random.default_rng(0)
    skus, attribute = np.array([f"s{number}" for number in range(7)]), np.linspace(-1.5, 1.5, 7)
    offers = pd.MultiIndex.from_product([range(3), range(5), skus], names=["store", "week", "sku"]).to_frame(False)
    offers["price"] = random.uniform(1, 3, len(offers)).round(2)
    prices = np.where(random.random(len(offers)) < 0.2, np.inf, offers["price"]).reshape(3, 5, 7)
    household = np.arange(300).repeat(4)
    week = random.integers(5, size=len(household))
    income = random.uniform(1, 2, 300).round(1)[household]
    utility = random.normal(size=300)[household, None] * attribute - prices[household % 3, week]
    sku = skus[(utility + random.gumbel(size=utility.shape)).argmax(1)]
    purchases = pd.DataFrame({"household": household, "store": household % 3, "week": week, "income": income})
    proxies = pd.DataFrame({"e": attribute + random.normal(0, 0.5, 7)}, pd.Index(skus, name="sku"))
    return purchases.assign(sku=sku), offers[np.isfinite(prices.ravel())], proxies


def purchases():
    bought, offers, proxies = till()
    data = tp.ChoiceData.from_purchases(bought, offers, "sku", ["store", "week"], panel="household")
    model = tp.MixedLogit(data.products, ["price", "I(price / income)"], rank=1, product_specific=["income"])
    fit = tp.fit(model, data, proxies)
    assert data.batch(fit.model).variables.shape[:2] == (1200, 7)
    predicted = fit.predict(offers.assign(income=1.5)).head(12)
    return {
        "estimates": pairs(fit.to_frame(), "estimate"),
        "second choices": pairs(tp.correct(fit, tp.SecondChoice(["s0"])).to_frame(), "corrected"),
        "predictions": [[value, 0.01] for value in predicted],
        "score": pairs(tp.score(fit, data), "gain"),
    }


def given_penalties():
    shop = tp.datasets.simulate_shop(6, 2500, 4, seed=5)
    noisy = shop.attributes + np.random.default_rng(0).normal(0, 0.6, (6, 2))
    model, answers = tp.MixedLogit(shop.data.products, ["price"], rank=2), {}
    for name, tuning in {
        "newton": tp.Tuning(optimizer="newton", folds=0, penalty=10),
        "newton, a list": tp.Tuning(optimizer="newton", folds=2, penalty=[3, 300], min_gain=0),
        "adam": tp.Tuning(penalty=2, folds=1, patience=3),
        "no folds": tp.Tuning(folds=0, max_epochs=10),
    }.items():
        fit = tp.finetune(model, shop.data, None, noisy, tuning, trainer=QUIET)
        answers[name] = pairs(tp.correct(fit, tp.SecondChoice(shop.data.products[:1])).to_frame(), "naive")
    return answers


def sampled():
    drawn = tp.datasets.simulate_catalogue(30, 1500, choices=6, shelf=5, rank=3, held_out=4000)
    model = tp.MixedLogit(drawn.products, ["price"], rank=3)
    tuning = tp.Tuning(method="sampled", head_penalty=4, residual_penalty=[8, 5000], effect_penalty=2, nodes=128)
    fit = tp.finetune(model, drawn.data, torch.nn.Identity(), drawn.embeddings, tuning, trainer=QUIET)
    record = fit.tuning
    assert record.sampled.head_penalty == 4 and record.sampled.residual_penalty in (8, 5000)
    assert record.epochs and not record.by_rule and record.sampled.encoder_epochs is None and fit.effect_penalty == 2
    assert 0 <= record.text_weight <= 1 and record.gain_over_logit > record.held_out_gain > 0
    assert set(record.history["residual_penalty"]) == {8, 5000} and set(record.history["fold"]) == {0, -1}
    return {"price": pairs(fit.to_frame().loc[["price"]], "estimate")}


def defaults():
    """A default may improve, so only what the program reads of a default fit is held, and no value."""
    shop = tp.datasets.simulate_shop(6, 2500, 4, seed=5)
    noisy = shop.attributes + np.random.default_rng(0).normal(0, 0.9, (6, 2))
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    stopping = QUIET | {"callbacks": [EarlyStopping("val_loss", patience=3)]}
    for tuning, trainer in [(None, None), (None, stopping), (tp.Tuning(nodes=32), QUIET), (tp.Tuning(starts=2), None)]:
        with warnings.catch_warnings(action="ignore"):
            record = tp.finetune(model, shop.data, None, noisy, tuning, trainer=trainer).tuning
        assert np.isfinite([record.epochs, record.penalty, record.held_out_gain, record.gain_over_logit]).all()
        assert {"penalty", "fold", "epoch", "train_loss", "held_out_loss"} <= set(record.history)
        assert record.starting_proxies.shape == record.embeddings.shape == (6, 2)
        assert tuning is None or tuning.nodes is None or record.sampled.residual_penalty > 0
    return {}


def config():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for table, file in zip(till(), ("purchases", "offers", "proxies"), strict=True):
            table.to_csv(folder / f"{file}.csv", index=file == "proxies")
        (folder / "config.yaml").write_text(CONFIG)
        command = [sys.executable, "-m", "torchproxy", "run", folder / "config.yaml", "--out", folder / "out"]
        subprocess.run(command, check=True, capture_output=True)
        return {"config": pairs(pd.read_csv(folder / "out" / "estimates.csv"), "corrected")}


PARTS = {
    "purchases": purchases,
    "given penalties": given_penalties,
    "sampled": sampled,
    "defaults": defaults,
    "config of purchases": config,
}

if __name__ == "__main__":
    print(json.dumps({name: part() for name, part in PARTS.items()}))
