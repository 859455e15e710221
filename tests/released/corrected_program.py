"""A user's program, written against the release at e6e92c2. It must keep giving the answers in corrected_answers.json.

Never edit it, and never write corrected_answers.json again. Each answer is a pair of a value and its standard error.
"""

import json
import tempfile
import warnings
from pathlib import Path

import pandas as pd
import torch

import torchproxy as tp
from torchproxy.cli.main import main


def pairs(frame, value):
    return frame[[value, "se"]].to_numpy().tolist()


def fit_save_and_correct():
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=600, shelf=4, choices=6, seed=5)
    data = tp.ChoiceData.from_long(shop.choices, panel="person")
    fit = tp.fit(tp.MixedLogit(data.products, ["price"], rank=2), data, shop.attributes)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit")
        loaded = tp.load(Path(folder) / "fit")
    result = tp.correct(loaded, tp.SecondChoice(["coffee-1"]))
    gap = result.difference(("coffee-1", "coffee-2"), ("coffee-1", "coffee-3"))
    people = loaded.individual_coefficients(data).head(6)
    return {
        "panel estimates": pairs(loaded.to_frame(), "estimate"),
        "second choices": pairs(result.to_frame(), "corrected"),
        "their difference": pairs(gap.to_frame(), "corrected"),
        "people": people[["mean", "sd"]].to_numpy().tolist(),
    }


def tune_and_correct():
    drawn = tp.datasets.simulate_choices(0.5, 4000, seed=5)
    fit = tp.finetune(drawn.model, drawn.data, torch.nn.Identity(), drawn.proxies)
    frame = tp.correct(fit, tp.Diversion(drawn.pair[:1], drawn.pair[1:])).to_frame()
    return {"tuned diversion": pairs(frame, "corrected")}


def nests():
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=2000, shelf=4, seed=6)
    groups = (shop.attributes["roast"] > shop.attributes["roast"].median()).to_dict()
    fit = tp.fit(tp.MixedLogit(shop.data.products, ["price"], nests=groups), shop.data)
    frame = tp.correct(fit, tp.Elasticities(own=True)).to_frame()
    return {"nested estimates": pairs(fit.to_frame(), "estimate"), "elasticities": pairs(frame, "corrected")}


def merger():
    markets = tp.datasets.simulate_markets(200)
    shares = tp.MarketData.from_long(markets.products, agents=markets.agents)
    model = tp.BLP(shares.products, ["prices"], rank=1, demographics=["income"])
    fit = tp.fit(model, shares, markets.attributes[["e1"]])
    frame = tp.correct(fit, tp.EquilibriumPrices(merge=[0, 1], change=True)).to_frame()
    return {"naive merger": pairs(frame, "naive"), "corrected merger": pairs(frame, "corrected")}


def command_line():
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=3000, shelf=4, seed=7)
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
        folder = Path(name)
        shop.choices.to_csv(folder / "choices.csv", index=False)
        shop.attributes.to_csv(folder / "proxies.csv")
        (folder / "config.yaml").write_text(
            "data: {choices: choices.csv}\n"
            "proxies: {table: proxies.csv, id: product_id}\n"
            "model: {variables: [price]}\n"
            "counterfactuals: [second_choice]\n"
        )
        assert not main(["run", str(folder / "config.yaml"), "--out", str(folder / "out")])
        return {"frozen config": pairs(pd.read_csv(folder / "out" / "estimates.csv"), "corrected")}


PARTS = {
    "fit, save and correct": fit_save_and_correct,
    "tune and correct": tune_and_correct,
    "nests": nests,
    "merger": merger,
    "command line": command_line,
}

if __name__ == "__main__":
    Path("corrected_answers.json").write_text(json.dumps({name: part() for name, part in PARTS.items()}) + "\n")
