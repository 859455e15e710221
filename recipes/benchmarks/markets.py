"""torchproxy beside PyBLP: the same data, nodes and starting values, and one-step GMM."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from measure import Table, measure

import torchproxy as tp

COLUMNS = ["1", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
NEVO_PI = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
ORDER = 4


@dataclasses.dataclass(frozen=True)
class Case:
    products: pd.DataFrame
    agents: pd.DataFrame | None
    sigma: list[float]
    pi: pd.DataFrame | None


def own_fit(case: Case) -> "tp.Fit":
    data = tp.MarketData.from_long(case.products, agents=case.agents)
    start = {f"sd.{name}": value for name, value in zip(COLUMNS, case.sigma, strict=True)}
    terms: dict[str, Any] = {"integration": tp.Integration(order=ORDER)}
    if case.pi is not None:
        used = case.pi.stack().loc[lambda values: values != 0]
        start |= {f"{demographic}:{name}": value for (name, demographic), value in used.items()}
        terms = {
            "demographics": ["income", "age"],
            "interactions": [(demographic, name) for name, demographic in used.index if name != "mushy"],
        }
    model = tp.BLP(data.products, ["prices"], COLUMNS[:3], rank=1, attributes=["1", "sugar"], **terms)
    return tp.fit(model, data, case.products.groupby("product_ids")[["mushy"]].first(), start=start)


def fit_task(case: Case) -> Callable[[], float]:
    tp.BLP, tp.fit  # noqa: B018  (the imports are not timed)
    return lambda: own_fit(case).objective


def correct_task(case: Case) -> Callable[[], None]:
    fit, firms = own_fit(case), case.products.groupby("firm_ids")["product_ids"].unique()

    def run() -> None:
        fresh = dataclasses.replace(fit)  # A copy shares no cached information with earlier runs.
        tp.correct(fresh, tp.Diversion(list(firms[1]), list(firms[2])))
        tp.lm1(fresh)

    return run


def pyblp_task(case: Case) -> Callable[[], float]:
    import pyblp

    pyblp.options.verbose = False
    formulations = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(" + ".join(COLUMNS))
    agents = {"integration": pyblp.Integration("product", ORDER)}
    if case.agents is not None:
        agents = {"agent_formulation": pyblp.Formulation(" + ".join(["0", *DEMOGRAPHICS])), "agent_data": case.agents}

    def run() -> float:
        problem, optimization = (
            pyblp.Problem(formulations, case.products, **agents),
            pyblp.Optimization("bfgs", {"gtol": 1e-5}),
        )
        return problem.solve(np.diag(case.sigma), case.pi, optimization=optimization, method="1s").objective.item()

    return run


def second_choice_task(how: str, first: bool) -> Callable[[], object]:
    """Every pair in one of 20 markets with 100 products, at PyBLP's estimates and with its 200 draws."""
    import pyblp

    pyblp.options.verbose = False
    random, markets, size = np.random.default_rng(0), 20, 100
    x, *instruments = random.normal(size=(4, markets * size))
    products = pd.DataFrame({f"demand_instruments{index}": column for index, column in enumerate(instruments)})
    products = products.assign(market_ids=products.index // size, product_ids=products.index % size, x=x)
    products["prices"] = 3 + instruments[0] / 2
    weight = np.exp(x / 2 - products["prices"] + random.normal(0, 0.3, len(products)))
    products["shares"] = weight / (1 + weight.groupby(products["market_ids"]).transform("sum"))
    formulations = pyblp.Formulation("1 + prices + x"), pyblp.Formulation("0 + x")
    problem = pyblp.Problem(formulations, products, integration=pyblp.Integration("monte_carlo", 200, {"seed": 0}))
    results = problem.solve(0.5, optimization=pyblp.Optimization("return"), method="1s")
    if how == "PyBLP":
        return lambda: results.compute_long_run_diversion_ratios(market_id=0)
    fit, verb = tp.from_pyblp(results, products), getattr(tp, how)
    return lambda: verb(dataclasses.replace(fit) if first else fit, tp.SecondChoice(market=0)).to_frame()


def report() -> None:
    cereal, pi = tp.datasets.load_cereal(), pd.DataFrame(NEVO_PI, COLUMNS, DEMOGRAPHICS)
    cases = {
        "Nevo's full specification": Case(cereal.products, cereal.agents, [0.3302, 2.4526, 0.0163, 0.2441], pi),
        "1,200 simulated markets": Case(tp.datasets.simulate_cereal().products, None, [0.3, 2.0, 0.02, 1.0], None),
    }
    for name, case in cases.items():
        table = Table(name, "Objective")
        table.add("`tp.fit`", row := measure(fit_task, case, repeats=3), f"{row.value:.5f}")
        table.add("`tp.correct` and `tp.lm1`", measure(correct_task, case, repeats=3))
        table.add("PyBLP", row := measure(pyblp_task, case), f"{row.value:.5f}")
    print("\n| One market's second choices | Milliseconds | Time ratio |\n" + "| --- " * 3 + "|")
    rows = {"PyBLP": measure(second_choice_task, "PyBLP", False, repeats=25).seconds}
    for how, first in itertools.product(("naive", "correct"), (False, True)):
        rows[f"`tp.{how}`" + ", a fit's first call" * first] = measure(
            second_choice_task, how, first, repeats=25
        ).seconds
    for name, seconds in rows.items():
        print(f"| {name} | {1000 * seconds:.1f} | {seconds / rows['PyBLP']:.2f} |")
