"""The automobiles with a supply side, beside PyBLP: two steps, from the same start, agents and weights."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyblp
from measure import Table, measure

import torchproxy as tp

SIGMA = {"1": 3.612, "prices": 0.0, "hpwt": 4.628, "air": 1.818, "mpd": 1.050, "space": 2.056}
DEMAND = ["1", "hpwt", "air", "mpd", "space"]
COSTS = ["1", "log(hpwt)", "air", "log(mpg)", "log(space)", "trend"]
INCOME, PI, FLOOR = "I(1 / income)", -43.501, 0.001


def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    warnings.simplefilter("ignore")  # Both libraries warn that the agents have importance weights.
    return pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)


def own_task() -> Callable[[], float]:
    products, agents = tables()
    tp.BLP, tp.fit  # noqa: B018  (the imports are not timed)

    def run() -> float:
        data = tp.MarketData.from_long(products, product=None, agents=agents)
        demand = {"attributes": ["prices"], "interactions": [(INCOME, "prices")], "effects": []}
        model = tp.BLP(data.products, DEMAND, DEMAND, costs=COSTS, log_costs=True, cost_floor=FLOOR, **demand)
        start = {f"sd.{name}": SIGMA[name] for name in DEMAND} | {f"{INCOME}:prices": PI}
        return tp.fit(model, data, start=start, gmm=tp.GMM(steps=2, initial_weights="updated")).objective

    return run


def pyblp_task() -> Callable[[], float]:
    products, agents = tables()
    pyblp.options.verbose = False

    def run() -> float:
        formulations = [pyblp.Formulation(" + ".join(terms)) for terms in (DEMAND, SIGMA, COSTS)]
        problem = pyblp.Problem(formulations, products, pyblp.Formulation(f"0 + {INCOME}"), agents, costs_type="log")
        settings = {
            "costs_bounds": (FLOOR, None),
            "W_type": "clustered",
            "se_type": "clustered",
            "initial_update": True,
        }
        return problem.solve(np.diag(list(SIGMA.values())), np.c_[[0, PI, 0, 0, 0, 0]], **settings).objective.item()

    return run


def report() -> None:
    table = Table("Automobiles with supply", "Objective")
    table.add("`tp.fit`", row := measure(own_task, repeats=3), f"{row.value:.5f}")
    table.add("PyBLP", row := measure(pyblp_task), f"{row.value:.5f}")
