"""The books from their covers, and from covers and reviews together, beside the paper's proxies from images.

python recipes/covers.py

It gets three pretrained encoders from the model hub. Every setting is the default, and second choices only score.
"""

import pandas as pd

import torchproxy as tp

books = tp.datasets.load_books()
model = tp.MixedLogit(books.data.products, ["price", "position"], rank=2)
images, texts = tp.ImageEncoder(), tp.TextEncoder()
sources = {
    "Covers, DINOv2": (images, books.covers),
    "Covers, ResNet-50": (tp.ImageEncoder("microsoft/resnet-50"), books.covers),
    "Covers and reviews": ({"covers": images, "reviews": texts}, {"covers": books.covers, "reviews": books.reviews}),
    "Reviews": (texts, books.reviews),
}

fits = {"Plain logit": tp.fit(model.with_rank(0), books.data)}
fits |= {f"The paper's {name}": books.published_fit(name) for name in books.proxy_sets if name.endswith("_image")}
for name, (encoder, inputs) in sources.items():
    tuned = tp.finetune(model, books.data, encoder, inputs)
    print(f"{name}: {tuned.tuning}", flush=True)
    fits[name] = tuned
    if tuned.tuning.epochs:
        fits[f"{name}, not tuned"] = tp.fit(model, books.data, tuned.tuning.starting_proxies)

rows = {}
for name, fit in fits.items():
    scores = tp.hit_rate(tp.correct(fit, tp.SecondChoice()), books.second_choices).to_frame()
    rows[name] = {"log-likelihood": fit.log_likelihood, "LM1": tp.lm1(fit).statistic}
    rows[name] |= {
        f"{own}, {kind}": scores.loc[kind, own] for own in ("hits", "rmse") for kind in ("naive", "corrected")
    }
print(pd.DataFrame(rows).T.round(3).to_string())
