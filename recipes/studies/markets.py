"""Coverage of intervals, and the size and power of LM2, for market shares with and without microdata.

python recipes/studies/markets.py [--replications 300] [--out out/studies]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from summary import replicate, show_rates

import torchproxy as tp

ASKED = {"diversion": tp.Diversion(["a"], ["b"]), "elasticity": tp.Elasticities(products=["a"], own=True)}
MOMENTS = [("income", "e1"), ("income", "1")]
DESIGNS = {
    "shares": (False, 0.0),
    "with microdata": (True, 0.0),
    "missing taste, sd 0.3": (True, 0.3),
    "missing taste, sd 0.5": (True, 0.5),
}
PROXY_NOISE = 0.1


def truth(n_markets: int) -> dict[str, float]:
    drawn = tp.datasets.simulate_markets(n_markets, seed=1_000_000)
    fit = tp.fit_at(drawn.model, drawn.data, drawn.attributes[["e1"]], drawn.parameters)
    return {name: tp.naive(fit, asked).to_frame()["naive"].item() for name, asked in ASKED.items()}


def replication(design: str, targets: dict[str, float], seed: int) -> dict[str, float]:
    micro, missing = DESIGNS[design]
    drawn = tp.datasets.simulate_markets(400, seed, missing=missing)
    data = drawn.data.with_micro(drawn.micro, MOMENTS) if micro else drawn.data
    fit = tp.fit(
        drawn.model, data, drawn.attributes[["e1"]] + np.random.default_rng(seed).normal(0, PROXY_NOISE, (5, 1))
    )
    test = tp.lm2(fit, seed, draws=200)
    row = {"LM2 rejects": not test.passed, "p": test.p_value}
    for name, asked in ASKED.items() if not missing else ():
        estimate = tp.correct(fit, asked).to_frame().iloc[0]
        row[name] = estimate["lower"] <= targets[name] <= estimate["upper"]
        row[f"t of {name}"] = (estimate["corrected"] - targets[name]) / estimate["se"]
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options, targets = parser.parse_args(), truth(40_000)
    rows = {}
    for name, (_, missing) in DESIGNS.items():
        count = options.replications // (3 if missing else 1)
        rows[name] = replicate(partial(replication, name, targets), count, options.out / "markets" / name)
    show_rates(rows, list(ASKED), "Market shares")
