"""Market shares at the size of scanner data: 300 products in 200 unbalanced markets, with text proxies."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from catalogues import ENCODER, QUIET
from measure import measure

import torchproxy as tp

PRODUCTS, MARKETS, ON_OFFER, FIRMS, RANK = 300, 200, 0.4, 6, 2


def markets() -> tuple[tp.MarketData, pd.Series]:
    """The simulated shop's coffees. Half of what drives tastes is in their texts' first components.

    Prices follow quality, and costs move together for like products.
    """
    shop, random = tp.datasets.simulate_shop(PRODUCTS, 3000), np.random.default_rng(0)
    shape = (MARKETS, PRODUCTS)
    cost, xi, offered = random.normal(size=shape), random.normal(0, 0.2, shape), random.random(shape) < ON_OFFER
    parts = shop.attributes, tp.pca(tp.TextEncoder(ENCODER).embed(shop.texts), RANK).loc[shop.attributes.index]
    attributes = sum(((part - part.mean()) / part.std()).to_numpy() for part in parts) / 2**0.5
    cost += random.normal(size=(MARKETS, 2)) @ attributes.T
    price = 8 + 0.4 * cost + 0.5 * xi
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    tastes = 0.8 * np.stack(np.meshgrid(nodes, nodes)).reshape(2, -1)
    utility = np.exp((xi - price + 2)[..., None] + attributes @ tastes) * offered[..., None]
    shares = utility / (1 + utility.sum(1, keepdims=True)) @ np.outer(weights, weights).ravel() / weights.sum() ** 2
    market, product = offered.nonzero()
    table = pd.DataFrame(
        {"market_ids": market, "product_ids": shop.attributes.index[product], "firm_ids": product % FIRMS}
    )
    table = table.assign(prices=price[offered], shares=shares[offered], demand_instruments0=cost[offered])
    return tp.MarketData.from_long(table), shop.texts


def task() -> Callable[[], list[float]]:
    (data, texts), finetune = markets(), tp.finetune
    encoder = tp.TextEncoder(ENCODER)

    def run() -> list[float]:
        times = [time.perf_counter()]
        proxies = tp.pca(encoder.embed(texts), RANK)
        columns = data.to_frame([]).join(proxies, on="product")
        described = data.with_instruments(crowding(columns, data.to_frame(["demand_instruments0"]).iloc[:, 0]))
        model = tp.BLP(data.products, ["prices"], rank=RANK)
        tp.fit(model, described, proxies)
        times.append(time.perf_counter())
        fit = finetune(model, described, encoder, texts, trainer=QUIET)
        times.append(time.perf_counter())
        assert tp.correct(fit, tp.EquilibriumPrices(merge=[0, 1], change=True)).to_frame()["se"].gt(0).all()
        times.append(time.perf_counter())
        return np.diff(times).tolist()

    return run


def crowding(proxies: pd.DataFrame, cost: pd.Series) -> pd.DataFrame:
    """How cheap the rivals are that lie on a product's side of each proxy."""
    return proxies * proxies.mul(1 - cost / 2, axis=0).groupby("market").transform("sum")


def merger_task(peer: bool) -> Callable[[], object]:
    """Two firms merge in one of twelve of those markets, at PyBLP's estimates and with its nine nodes."""
    import pyblp

    pyblp.options.verbose = False
    table = markets()[0].to_frame(["prices", "shares", "firm_ids", "demand_instruments0"]).loc[:11]
    table = table.rename_axis(["market_ids", "product_ids"]).reset_index().astype({"firm_ids": int})
    table = table.assign(x=np.random.default_rng(1).normal(size=len(table))).eval("demand_instruments1 = x ** 2")
    forms = pyblp.Formulation("prices + x"), pyblp.Formulation("0 + x")
    problem = pyblp.Problem(forms, table, integration=pyblp.Integration("product", 9))
    results = problem.solve(0.5, method="1s", optimization=pyblp.Optimization("return"), check_optimality="gradient")
    if peer:
        firms = table.query("market_ids == 0")["firm_ids"].replace(1, 0)
        return lambda: results.compute_prices(firms, costs=results.compute_costs(market_id=0), market_id=0)
    fit = tp.from_pyblp(results, table)
    return lambda: tp.naive(fit, tp.EquilibriumPrices(merge=[0, 1], market=0))


def report() -> None:
    theirs, ours = (measure(merger_task, peer, repeats=21).seconds for peer in (True, False))
    print("\n| One market's merger | Milliseconds | Time ratio |\n" + "| --- " * 3 + "|")
    print(f"| PyBLP | {1000 * theirs:.1f} | 1.0 |\n| `tp.naive` | {1000 * ours:.1f} | {ours / theirs:.1f} |")
    row = measure(task)
    print("\n| Scanner data | Seconds to fit | To tune | To correct a merger | Peak GB |\n" + "| --- " * 5 + "|")
    seconds = " | ".join(f"{each:.0f}" for each in row.value)
    print(f"| {PRODUCTS} products, {MARKETS} markets | {seconds} | {row.gigabytes:.1f} |", flush=True)
