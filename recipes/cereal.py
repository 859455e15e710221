"""From a PyBLP fit of Nevo's cereal data to corrected counterfactuals, treating "mushy" as a proxy.

python recipes/cereal.py
"""

import numpy as np
import pyblp

import torchproxy as tp

pyblp.options.verbose = False
cereal = tp.datasets.load_cereal()
products = cereal.products

formulations = pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation("1 + prices + sugar + mushy")
problem = pyblp.Problem(formulations, products, pyblp.Formulation("0 + income"), cereal.agents)
income = [[5.0], [15.0], [-0.2], [0.0]]
results = problem.solve(np.diag([0, 0, 0, 0.5]), income, method="1s", optimization=pyblp.Optimization("bfgs"))

fit = tp.from_pyblp(results, products, proxies=["mushy"])
print(fit, tp.lm1(fit), tp.lm2(fit), sep="\n")

mushy = products[products["mushy"] == 1].groupby("firm_ids")["product_ids"].unique()
print("\nDiversion from firm 1's mushy cereals to firm 2's:")
print(tp.correct(fit, tp.Diversion(removed=mushy[1], to=mushy[2])))
print("\nPrice changes if firms 1 and 2 merge:")
print(tp.correct(fit, tp.EquilibriumPrices(merge=[1, 2], change=True)))
