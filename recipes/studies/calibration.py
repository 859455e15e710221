"""Which integration rule gives the paper's calibration of the cereal design? It reports sd.mushy 0.53, with se 1.51.

python recipes/studies/calibration.py
"""

import numpy as np
import pyblp

import torchproxy as tp

pyblp.options.verbose = False
products = tp.datasets.load_cereal().products
extra = tp.differentiation_instruments(tp.MarketData.from_long(products), ["sugar"], "price")
extra.columns = ["demand_instruments20", "demand_instruments21"]
products = products.join(extra, on=["market_ids", "product_ids"])

formulations = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation("1 + prices + sugar + mushy")
rules = {"50 random agents": ("monte_carlo", 50, {"seed": 0}), "a product rule": ("product", 3)}
for name, rule in rules.items():
    problem = pyblp.Problem(formulations, products, integration=pyblp.Integration(*rule))
    results = problem.solve(np.eye(4), optimization=pyblp.Optimization("bfgs", {"gtol": 1e-4}))
    print(f"With {name}: sd.mushy {results.sigma[3, 3]:.2f}, se {results.sigma_se[3, 3]:.2f}")
