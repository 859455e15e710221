"""The paper's Case 2 design: the naive estimator, the corrected one, and default fine-tuning then correction.

python recipes/studies/tuned_choices.py [--proxy-error 0.6] [--replications 120] [--out out/studies]
"""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

import torchproxy as tp


def replication(proxy_error: float, seed: int) -> dict[str, float]:
    drawn = tp.datasets.simulate_choices(proxy_error, seed=seed)
    diversion = tp.Diversion(drawn.pair[:1], drawn.pair[1:])
    tuned = tp.finetune(drawn.model, drawn.data, None, drawn.proxies, trainer={"enable_progress_bar": False})
    plain, after = (
        tp.correct(fit, diversion).to_frame().iloc[0] for fit in (tp.fit(drawn.model, drawn.data, drawn.proxies), tuned)
    )
    estimates = {"naive": (plain["naive"], plain["se"]), "corrected": (plain["corrected"], plain["se"])}
    estimates["tuned and corrected"] = (after["corrected"], after["se"])
    row = {f"miss: {name}": value - drawn.truth for name, (value, _) in estimates.items()}
    return row | {f"se: {name}": se for name, (_, se) in estimates.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--proxy-error", type=float, default=0.6)
    parser.add_argument("--replications", type=int, default=120)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    folder = options.out / "tuned_choices" / str(options.proxy_error)
    table = tp.replicate(partial(replication, options.proxy_error), options.replications, folder)
    done = table[table["error"] == ""]
    miss, se = (
        done.filter(like=f"{kind}: ").rename(columns=lambda name: name.split(": ")[1]) for kind in ("miss", "se")
    )
    rmse = (miss**2).mean() ** 0.5
    summary = {
        "bias": miss.mean(),
        "rmse": rmse,
        "its error": (miss**2).sem() / 2 / rmse,
        "coverage": (miss.abs() < 1.96 * se).mean(),
    }
    print(f"{len(done)} of {len(table)} replications finished\n{pd.DataFrame(summary).round(4)}")
