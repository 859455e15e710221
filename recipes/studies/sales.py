"""From a simulated till export to decisions: the bias of inferred offers, the substitutes, and the intervals.

python recipes/studies/sales.py [--shops 50] [--out out/studies]

Each shop gets the config that torchproxy init drafts for it. The true values are worked out without the package.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import norm, qmc
from summary import show

import torchproxy as tp
from torchproxy.cli.config import read_config
from torchproxy.cli.draft import Draft
from torchproxy.cli.job import Job
from torchproxy.datasets.snacks import PRICE, Snacks
from torchproxy.evaluation.decisions import Launch
from torchproxy.evaluation.shop import Shop

QUANTITY = 1.2
SIZES = {"800 households": 800, "200 households": 200, "50 households": 50}


class Truth:
    """Prices have a row for each store and week, and a column for each product. They are NaN off the shelf."""

    def __init__(self, shop: Snacks) -> None:
        self.shop = shop
        self.prices = shop.offers.pivot(index=["Store", "Week"], columns="SKU", values="Price")
        self.prices = self.prices.reindex(columns=shop.effects.index)
        self.traffic = shop.offers.groupby(["Store", "Week"])["Purchases"].first().to_numpy()
        self.tastes = norm.ppf(qmc.Sobol(shop.loadings.shape[1], seed=0).random(4096)) @ shop.loadings.to_numpy().T

    def chances(self, prices: pd.DataFrame) -> np.ndarray:
        utility = (self.shop.effects + PRICE * prices).fillna(-np.inf).to_numpy()
        return softmax(utility[:, None] + self.tastes, axis=2)

    def revenue(self, prices: pd.DataFrame) -> float:
        return float(QUANTITY * self.traffic @ (self.chances(prices).mean(1) * prices.fillna(0).to_numpy()).sum(1))

    def change(self, product: str, price: float | pd.Series) -> float:
        return self.revenue(self.prices.assign(**{product: price})) - self.revenue(self.prices)

    def diversions(self) -> pd.DataFrame:
        chances = self.chances(self.prices)
        flows = np.tensordot(chances / (1 - chances) * self.traffic[:, None, None], chances, ([0, 1], [0, 1]))
        return pd.DataFrame(flows * (1 - np.eye(len(flows))), self.prices.columns, self.prices.columns)[:-1]


def decisions(seed: int) -> dict[str, float]:
    shop = tp.datasets.simulate_sales(seed=seed)
    truth = Truth(shop)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shop.sales.to_csv(folder / "sales.csv", index=False)
        shop.products[:-1].to_csv(folder / "products.csv", index=False)
        path = folder / "config.yaml"
        path.write_text(Draft(tp.File(folder / "sales.csv"), None, tp.File(folder / "products.csv"), path).text())
        job = Job(read_config(path))
        fit = job.fit(job.config.proxies)
    closest = truth.diversions().apply(lambda row: set(row.nlargest(5).index), axis=1)

    def found(fit: tp.Fit) -> float:
        listed = tp.substitutes(fit, 5).groupby("from_product")["to_product"].agg(set)
        return float(np.mean([len(listed[product] & closest[product]) for product in listed.index]))

    row = {"found": found(fit), "found by logit": found(tp.fit(fit.model.plain(), fit.data))}
    named = Shop(fit)
    (slowest,), (best,) = job.config.questions[0].products, job.config.questions[1].prices
    other = str(np.random.default_rng(seed).choice(fit.data.products))
    questions = {
        "Delist the slowest seller": (tp.Scenario(without=[slowest]), truth.change(slowest, np.nan)),
        "Delist a random product": (tp.Scenario(without=[other]), truth.change(other, np.nan)),
        "Raise the best seller's price by 5%": (
            tp.Scenario(multiply={"price": 1.05}, products=[best]),
            truth.change(best, 1.05 * truth.prices[best]),
        ),
    }
    for label, (scenario, value) in questions.items():
        change = tp.correct(fit, tp.Revenue(scenario, quantities=named.quantities)).to_frame().iloc[-1]
        row |= scored(label, *(len(fit.data) * change[["corrected", "lower", "upper"]]), value)
    new = shop.products.iloc[-1]
    price = round(new["Cost"] / 0.55, 2)
    total = Launch(f"{new['Name']}. {new['Description']}", price).answer(named).total.loc["revenue"]
    return row | scored("Launch a product", *total[["change", "lower", "upper"]], truth.change(new["SKU"], price))


def scored(label: str, value: float, lower: float, upper: float, truth: float) -> dict[str, float]:
    scores = {"Coverage": float(lower <= truth <= upper), "Bias": value - truth, "RMSE": (value - truth) ** 2}
    scores |= {"Half width": (upper - lower) / 2, "True size": abs(truth)}
    return {f"{label}: {name}": each for name, each in scores.items()}


def offers(households: int, seed: int) -> dict[str, float]:
    """A plain logit's price coefficient, as a share of the one that the true shelves give."""
    shop = tp.datasets.simulate_sales(n_households=households, seed=seed)
    sales = shop.sales.query("Qty > 0 and SKU != ''")
    sales = sales.assign(Week=sales["Date"].dt.to_period("W").dt.start_time)
    true = shop.offers[shop.offers["SKU"].isin(sales["SKU"])].rename(columns={"Price": "price"})
    sold = true.merge(sales[["Store", "Week", "SKU"]].drop_duplicates())

    def coefficient(data: tp.ChoiceData) -> float:
        return tp.fit(tp.MixedLogit(data.products, ["price"]), data).parameters["price"]

    right, only_sold = (
        tp.ChoiceData.from_purchases(sales, each, "SKU", ["Store", "Week"], panel=False) for each in (true, sold)
    )
    inferred = tp.ChoiceData.from_purchases(sales, product="SKU", on="Store", date="Date", panel=False)
    ratios = {"Inferred offers": coefficient(inferred), "Only what sold": coefficient(only_sold)}
    return {"Unsold offers": 1 - len(sold) / len(true)} | {
        name: estimate / coefficient(right) for name, estimate in ratios.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shops", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    study = partial(tp.replicate, jobs=options.jobs, first_seed=options.first_seed)
    tables = {name: study(partial(offers, size), 10, options.out / "sales" / name) for name, size in SIZES.items()}
    show(pd.DataFrame({name: table.mean(numeric_only=True) for name, table in tables.items()}).T, "Price coefficient")
    table = study(decisions, options.shops, options.out / "sales" / "decisions")
    print(f"\nFailed: {(table['error'] != '').sum()}\n{table.filter(like='found').agg(['mean', 'min'])}")
    means = table.filter(like=": ").mean()
    scores = means.set_axis(means.index.str.split(": ", expand=True)).unstack(sort=False)
    show(scores.assign(RMSE=scores["RMSE"] ** 0.5), "Change in revenue", digits=2)
