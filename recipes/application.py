"""The paper's application: all 16 proxy sets, at the published estimates and refitted.

python recipes/application.py [--out out/application]
"""

import argparse
from pathlib import Path

import pandas as pd

import torchproxy as tp

REVIEWS = {
    "USE": "user_reviews_USE_text",
    "ST": "user_reviews_ST_text",
    "Count": "user_reviews_COUNT_text",
    "TF-IDF": "user_reviews_TFIDF_text",
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/application"))
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

books = tp.datasets.load_books()
published = {name: books.published_fit(name) for name in books.proxy_sets}
refitted = {name: tp.fit(fit.model, books.data, fit.proxies) for name, fit in published.items()}
model = tp.MixedLogit(books.data.products, ["price", "position"])

rows = []
for kind, fits in {"published": published, "refitted": refitted}.items():
    table = tp.compare(model, books.data, fits, observed=books.second_choices)
    table.to_csv(out / f"{kind}.csv", index=False)
    tp.plot_hit_rates(table).savefig(out / f"{kind}.png", dpi=110)
    shown = table.filter(
        regex="^(proxies|rank|log_likelihood|lm1|lm2|lm2_threshold|selected|hit_rate_.*|rmse_.*|note)$"
    )
    print(f"\nThe authors' specifications, {kind}:\n{shown.round(4).to_string(index=False)}")
    print(
        f"The correction is no worse in {(table['hit_rate_corrected'] >= table['hit_rate_naive']).sum()} of "
        f"{len(table)}."
    )
    for title, name in REVIEWS.items():
        found = table.set_index("proxies").loc[name]
        row = {"Reviews": title, "Estimates": kind, "Log-likelihood": f"{found['log_likelihood']:.2f}"}
        row |= {f"Hits, {how}": round(found[f"hit_rate_{how}"] * len(books.products)) for how in ("naive", "corrected")}
        row |= {f"RMSE, {how}": f"{found[f'rmse_{how}']:.3f}" for how in ("naive", "corrected")}
        tests = {"LM1": "lm1", "LM2": "lm2", "Its threshold": "lm2_threshold"}
        rows.append(row | {label: f"{found[column]:.1f}" for label, column in tests.items()})

    result = tp.correct(fits["user_reviews_USE_text"], tp.SecondChoice())
    closest, titles = tp.hit_rate(result, books.second_choices).closest, books.products["title"]
    differing = closest[closest["naive"] != closest["corrected"]].map(titles.get).rename(index=titles)
    differing.to_csv(out / f"{kind}_disagreements.csv")
    print(f"Closest substitutes on which the estimators disagree (Reviews USE):\n{differing.to_string()}", flush=True)

scores = [tp.hit_rate(tp.correct(fit, tp.SecondChoice()), books.second_choices) for fit in published.values()]
means = pd.concat([each.to_frame().join(each.individual) for each in scores]).groupby(level=0, sort=False).mean()
means = means[["hits", "rmse", "log_score"]].set_axis(["Hits of 10", "RMSE", "Log score"], axis=1)
print("\n" + means.rename(index=str.capitalize).rename_axis("Means of 16 sets").to_markdown(floatfmt=".4f"))
print("\n" + pd.DataFrame(rows).to_markdown(index=False, disable_numparse=True))
