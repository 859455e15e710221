"""Write a simulated shop's purchases, offers and descriptions, as a scanner panel comes. Nothing in them is real.

python recipes/scanner.py [--products 1000] [--out out/scanner]
cd out/scanner
torchproxy init purchases.csv --offers offers.csv --products products.csv
torchproxy run config.yaml --out results
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import torchproxy as tp

STORES, WEEKS, SHELF, HOUSEHOLDS, TRIPS = 100, 26, 15, 4000, 10
PRICE, TASTE_SD = -1.0, 1.2

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--products", type=int, default=1000)
parser.add_argument("--out", type=Path, default=Path("out/scanner"))
options, random = parser.parse_args(), np.random.default_rng(0)

shop = tp.datasets.simulate_shop(options.products, 10)
names, attributes = shop.attributes.index.to_numpy(), shop.attributes.to_numpy()
weeks = pd.date_range("2024-01-01", periods=WEEKS, freq="7D")
shelves = pd.MultiIndex.from_product([range(1, STORES + 1), weeks], names=["Store", "Week"]).to_frame(index=False)
offered = random.random((len(shelves), len(names))).argsort(1)[:, :SHELF]
price = random.uniform(6, 9, offered.shape).round(2)

household = np.arange(HOUSEHOLDS).repeat(TRIPS)
shelf = household % STORES * WEEKS + random.integers(WEEKS, size=len(household))
tastes = random.normal(0, TASTE_SD, (HOUSEHOLDS, attributes.shape[1]))[household]
utility = random.normal(0, 0.5, len(names))[offered[shelf]] + PRICE * price[shelf]
utility += np.einsum("nsk,nk->ns", attributes[offered[shelf]], tastes) + random.gumbel(size=utility.shape)

tables = {
    "purchases": shelves.loc[shelf].assign(Household=household + 1, SKU=names[offered[shelf, utility.argmax(1)]]),
    "offers": shelves.loc[shelves.index.repeat(SHELF)].assign(SKU=names[offered.ravel()], Price=price.ravel()),
    "products": pd.DataFrame({"SKU": names, "Description": shop.texts.loc[names].to_numpy()}),
}
options.out.mkdir(parents=True, exist_ok=True)
for name, table in tables.items():
    table.to_csv(options.out / f"{name}.csv", index=False)
    print(f"{options.out / name}.csv: {len(table):,} rows")
