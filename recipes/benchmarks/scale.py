"""How the cost of a fit and a correction grows with consumers, markets, products, rank and nodes."""

import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import Table, measure

import torchproxy as tp


def choices_task(path: Path, rank: int, order: int | None, all_pairs: bool) -> Callable[[], str]:
    (table, attributes), fit, correct = pickle.loads(path.read_bytes()), tp.fit, tp.correct

    def run() -> str:
        data = tp.ChoiceData.from_long(table)
        model = tp.MixedLogit(data.products, ["price"], rank=rank, integration=tp.Integration(order=order))
        fitted = fit(model, data, attributes.iloc[:, :rank])
        correct(fitted, tp.SecondChoice(None if all_pairs else data.products[:1])).to_frame()
        return f"{fitted.integration.nodes:,}"

    return run


def markets_task(path: Path) -> Callable[[], str]:
    (table, model, proxies, diversion), fit, correct = pickle.loads(path.read_bytes()), tp.fit, tp.correct

    def run() -> str:
        fitted = fit(model, tp.MarketData.from_long(table), proxies)
        correct(fitted, diversion).to_frame()
        return f"{fitted.integration.nodes:,}"

    return run


def shop(products: int, consumers: int) -> tuple[Any, Any]:
    """Every product is on every shelf. There are three tastes, so that each rank up to three is estimable."""
    from torchproxy.datasets.economy import long_table

    random = np.random.default_rng(0)
    attributes, prices = random.uniform(-1.7, 1.7, (products, 3)), random.normal(5, 1, (consumers, products))
    tastes = random.normal(0, [0.8, 0.6, 0.4], (consumers, 3))
    utility = tastes @ attributes.T - prices + random.gumbel(size=prices.shape)
    return long_table(range(products), utility, {"price": prices}), pd.DataFrame(attributes).add_prefix("e")


def report() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "inputs"  # Through a file, so that making the data adds nothing to a task's memory.

        def choices(
            table: Table, products: int, consumers: int, rank: int, order: int | None = None, all_pairs: bool = False
        ) -> None:
            path.write_bytes(pickle.dumps(shop(products, consumers)))
            row = measure(
                choices_task,
                path,
                rank,
                order,
                all_pairs,
                repeats=3 if products * consumers <= 10**6 and products < 100 else 1,
            )
            table.add(f"{consumers:,} consumers, {products} products, rank {rank}", row, row.value)

        table = Table("Consumers", "Nodes")
        for consumers in (10_000, 100_000, 1_000_000):
            choices(table, 10, consumers, 2, all_pairs=True)
        table = Table("Markets", "Nodes")
        for markets in (600, 6000):
            drawn = tp.datasets.simulate_cereal(n_markets=markets)
            model = tp.BLP(**drawn.model.arguments() | {"integration": tp.Integration(order=4)})
            path.write_bytes(pickle.dumps((drawn.products, model, drawn.proxies, drawn.diversions["mushy"])))
            table.add(f"{markets:,} markets", row := measure(markets_task, path), row.value)
        table = Table("Products, rank and nodes", "Nodes")
        for products, rank, order in (
            (10, 2, 8),
            (30, 2, 8),
            (100, 2, 8),
            (10, 1, 8),
            (10, 3, 8),
            (10, 2, 16),
            (10, 2, 32),
        ):
            choices(table, products, 10_000, rank, order)
        choices(table, 100, 50_000, 3)
