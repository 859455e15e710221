"""The paper's application: all 16 proxy sets, at the published estimates and refitted.

python recipes/application.py [--out out/application]
"""

import argparse
from pathlib import Path

import torchproxy as tp

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("out/application"))
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

books = tp.datasets.load_books()
published = {name: books.published_fit(name) for name in books.proxy_sets}
refitted = {name: tp.fit(fit.model, books.data, fit.proxies) for name, fit in published.items()}
model = tp.MixedLogit(books.data.products, ["price", "position"])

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

    result = tp.correct(fits["user_reviews_USE_text"], tp.SecondChoice())
    closest, titles = tp.hit_rate(result, books.second_choices).closest, books.products["title"]
    differing = closest[closest["naive"] != closest["corrected"]].map(titles.get).rename(index=titles)
    differing.to_csv(out / f"{kind}_disagreements.csv")
    print(f"Closest substitutes on which the estimators disagree (Reviews USE):\n{differing.to_string()}", flush=True)
