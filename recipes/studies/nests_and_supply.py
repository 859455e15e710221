"""Coverage after default tuning from an imperfect proxy, and LM1 with the true one, with nests and with a supply side.

python recipes/studies/nests_and_supply.py [--replications 200] [--out out/studies]
"""

import argparse
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from economies import Design, simulate
from random_designs import ASKED, model_and_data, true_values
from scipy.stats import chi2
from summary import replicate, show

import torchproxy as tp

PROXY_NOISE = 0.5
SHARES = Design(True, 6, 200, 0.8, 1.0, False, instruments=2, strength=0.6)
DESIGNS = {
    "Choices, nests": Design(False, 6, 3000, 0.8, 1.0, False, rho=0.5),
    "Shares, nests": replace(SHARES, rho=0.5),
    "Shares, supply": replace(SHARES, supply=True),
}
ATTRIBUTE = np.array([1.2, 0.9, -0.8, -1.1, 0.3, -0.4])
MERGER = tp.EquilibriumPrices(merge=[0, 1], products=[0], change=True)


@cache
def truth(name: str) -> dict[str, float]:
    return true_values(DESIGNS[name], ATTRIBUTE)


def replication(name: str, seed: int) -> dict[str, float]:
    design = DESIGNS[name]
    random = np.random.default_rng([30, seed])
    model, data = model_and_data(design, simulate(design, ATTRIBUTE, design.rows, random)[0])
    proxy = pd.DataFrame({"e": ATTRIBUTE + random.normal(0, PROXY_NOISE, design.products)})
    asked = ASKED | ({"merger": MERGER} if design.supply else {"rho": tp.Parameter("rho")})
    frozen = tp.fit(model, data, proxy)
    tuned = tp.finetune(model, data, None, proxy, trainer={"enable_progress_bar": False})
    lm1 = tp.lm1(tp.fit(model, data, pd.DataFrame({"e": ATTRIBUTE})))
    row = {"LM1 fails": not lm1.passed, "LM1 over the 95% quantile": lm1.statistic > chi2.ppf(0.95, lm1.dim)}
    for what, each in asked.items():
        found = tp.correct(tuned, each).to_frame().iloc[0]
        row[f"Coverage: {what}"] = found["lower"] <= truth(name)[what] <= found["upper"]
    diversion = ASKED["diversion"]
    logit = tp.fit(model.plain(), data)
    values = {"tuned": tp.correct(tuned, diversion).to_frame()["corrected"].item()}
    values |= {
        label: tp.naive(fit, diversion).to_frame()["naive"].item()
        for label, fit in (("frozen", frozen), ("logit", logit))
    }
    return row | {f"RMSE: {label}": (value - truth(name)["diversion"]) ** 2 for label, value in values.items()}


if __name__ == "__main__":
    from nests_and_supply import replication  # Workers can then import the study, and keep the true values.

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    options = parser.parse_args()
    columns = {}
    for name in DESIGNS:
        folder = options.out / "nests_and_supply" / name
        table = replicate(
            partial(replication, name), options.replications, folder, jobs=options.jobs, first_seed=options.first_seed
        )
        means = table.filter(regex="^(Coverage|RMSE|LM1)").astype(float).mean()
        columns[name] = means.where(~means.index.str.startswith("RMSE"), means**0.5)
        columns[name]["Failed"] = (table["error"] != "").sum()
    show(pd.DataFrame(columns), "Nests and supply")
