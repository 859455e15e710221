"""Tune MiniLM's proxies on a simulated shop, correct the counterfactual, and compare it with the truth.

python recipes/simulated_shop.py
"""

import pandas as pd

import torchproxy as tp

shop = tp.datasets.simulate_shop()
print(f"SIMULATED shop: {shop.data}\nA product's text: {shop.texts.iloc[0]!r}\n", flush=True)

encoder = tp.TextEncoder("sentence-transformers/all-MiniLM-L6-v2")
model = tp.MixedLogit(shop.data.products, variables=["price"], rank=2)
fits = {
    "Plain logit, no text": tp.fit(model.plain(), shop.data),
    "Frozen, with PCA": tp.fit(model, shop.data, tp.pca(encoder.embed(shop.texts), 2)),
    "Tuned (the default)": tp.finetune(model, shop.data, encoder, shop.texts),
    "Top two layers tuned": tp.finetune(model, shop.data, encoder, shop.texts, tp.Tuning(depth="top")),
}

truth = shop.truth()
rows = []
for name, fit in fits.items():
    result = tp.correct(fit, tp.SecondChoice())
    table = result.to_frame().merge(truth)
    errors = table[["naive", "corrected"]].sub(table["truth"], axis=0).pow(2).mean().pow(0.5)
    hits = tp.hit_rate(result, shop.second_choices).to_frame().loc["corrected", "hits"]
    row = {"The shop": name, "RMSE, naive": f"{errors['naive']:.3f}", "RMSE, corrected": f"{errors['corrected']:.3f}"}
    row["Hits of 12, corrected"] = f"{hits:.0f}"
    if fit.model.rank:
        test = tp.lm1(fit)
        row["LM1"] = f"{test.statistic:.1f}, of {test.threshold:.0f} allowed"
        closest = table.loc[table.groupby("from_product")["truth"].idxmax()]
        print(f"\n== {name}: the second-choice probability of each product's true closest substitute ==")
        print(
            closest[["from_product", "to_product", "naive", "corrected", "se", "truth"]].round(3).to_string(index=False)
        )
    rows.append(row)

print(f"\nThe RMSE is against the truth, over all {len(table)} pairs. Hits are against the simulated second choices.\n")
print(pd.DataFrame(rows).fillna("").to_markdown(index=False, disable_numparse=True))
