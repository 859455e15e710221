"""A user's program, written against the release at 9a446f3. It must keep giving the answers in answers.json.

Never edit it, and never write answers.json again. Each answer is a pair of a value and its standard error.
"""

import dataclasses
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import torchproxy as tp

CONFIG = """
data: {choices: choices.csv, id: choice_id, product: product_id, choice: choice, outside_option: false}
proxies:
  table: proxies.csv
  id: product_id
  columns: [roast, sweetness]
  tuning: {penalty: 4, folds: 0, max_epochs: 20, learning_rate: 0.05, batch_size: 32768, optimizer: adam}
model: {variables: [price], random: [], integration: {tolerance: 0.0001, max_nodes: 16384}}
counterfactuals: [second_choice]
"""


def pairs(frame, value):
    return frame[[value, "se"]].to_numpy().tolist()


def own_loop(n_products, shelf):
    """Train on ``model(batch, proxies)``, then change the batch's tensors to see demand at other prices."""
    shop = tp.datasets.simulate_shop(n_products, 3000, shelf, seed=2)
    model = tp.MixedLogit(shop.data.products, ["price"], rank=2)
    batch, proxies = shop.data.batch(model), torch.tensor(shop.attributes.to_numpy())
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(60):
        optimizer.zero_grad()
        torch.nn.functional.nll_loss(model(batch, proxies), batch.chosen).backward()
        optimizer.step()
    answers = {"trained": pairs(tp.fit_at(model, shop.data, shop.attributes).to_frame(), "estimate")}
    answers["fitted"] = pairs(tp.fit(model, shop.data, shop.attributes).to_frame(), "estimate")

    @torch.no_grad()
    def mean_log_likelihood(edited):
        values = model.log_likelihood(edited, proxies)
        return [[float(values.mean()), float(values.std()) / len(values) ** 0.5]]

    assert batch.variables.shape == (3000, n_products, 1)
    assert model(batch, proxies).shape == batch.available.shape == (3000, n_products)
    fresh = shop.data.batch(model)
    answers["halved prices"] = mean_log_likelihood(dataclasses.replace(fresh, variables=batch.variables / 2))
    fresh = shop.data.batch(model)
    fresh.variables[:, ::2] *= 1.2
    answers["edited in place"] = mean_log_likelihood(fresh)
    return answers


def own_counterfactual():
    shop = tp.datasets.simulate_shop(36, 3000, 6, seed=3)
    fit = tp.fit(tp.MixedLogit(shop.data.products, ["price"], rank=1), shop.data, shop.attributes[["roast"]])

    def revenue_after_a_rise(demand):
        prices = demand.variable("price") * torch.linspace(1.0, 1.3, len(demand.products))
        return (demand.with_variable("price", prices).shares() * prices).sum(1)

    frame = tp.correct(fit, revenue_after_a_rise).to_frame()
    return {"naive revenue": pairs(frame, "naive"), "corrected revenue": pairs(frame, "corrected")}


def market_shares():
    drawn = tp.datasets.simulate_markets(120)
    fit = tp.fit(drawn.model, drawn.data, drawn.attributes[["e1"]])
    frame = tp.correct(fit, tp.Diversion(removed=["a"], to=["b"])).to_frame()
    return {"market estimates": pairs(fit.to_frame(), "estimate"), "market diversion": pairs(frame, "corrected")}


def config():
    shop = tp.datasets.simulate_shop(6, 3000, 4, seed=4)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shop.choices.to_csv(folder / "choices.csv", index=False)
        (shop.attributes + np.random.default_rng(0).normal(0, 0.4, (6, 2))).to_csv(folder / "proxies.csv")
        (folder / "config.yaml").write_text(CONFIG)
        command = [sys.executable, "-m", "torchproxy", "run", folder / "config.yaml", "--out", folder / "out"]
        subprocess.run(command, check=True, capture_output=True)
        return {"config": pairs(pd.read_csv(folder / "out" / "estimates.csv"), "corrected")}


PARTS = {
    "own loop, few products": lambda: own_loop(6, 4),
    "own loop, short shelves": lambda: own_loop(36, 5),
    "own counterfactual": own_counterfactual,
    "market shares": market_shares,
    "config": config,
}

if __name__ == "__main__":
    print(json.dumps({name: part() for name, part in PARTS.items()}))
