"""The books from their covers, and from covers and reviews together, beside the paper's proxies from images.

python recipes/covers.py

It gets three pretrained encoders from the model hub. Every setting is the default, and second choices only score.
"""

import pandas as pd

import torchproxy as tp

PUBLISHED = {"inceptionv3": "Inception V3", "resnet50": "ResNet-50", "vgg19": "VGG19", "xception": "Xception"}

books = tp.datasets.load_books()
model = tp.MixedLogit(books.data.products, ["price", "position"], rank=2)
images, texts = tp.ImageEncoder(), tp.TextEncoder()
sources = {
    "DINOv2": (images, books.covers),
    "ResNet-50": (tp.ImageEncoder("microsoft/resnet-50"), books.covers),
    "DINOv2 and MiniLM on the reviews": (
        {"covers": images, "reviews": texts},
        {"covers": books.covers, "reviews": books.reviews},
    ),
}

fits = {"Plain logit": tp.fit(model.with_rank(0), books.data)}
fits |= {f"The paper's {title}": books.published_fit(f"{name}_image") for name, title in PUBLISHED.items()}
for name, (encoder, inputs) in sources.items():
    tuned = tp.finetune(model, books.data, encoder, inputs)
    print(f"{name}: {tuned.tuning}", flush=True)
    fits[f"{name}, {'tuned' if tuned.tuning.epochs else 'where tuning kept the start'}"] = tuned
    if tuned.tuning.epochs:
        fits[f"{name}, frozen"] = tp.fit(model, books.data, tuned.tuning.starting_proxies)

rows = []
for name, fit in fits.items():
    scores = tp.hit_rate(tp.correct(fit, tp.SecondChoice()), books.second_choices).to_frame()
    row = {"Proxies": name, "Log-likelihood": f"{fit.log_likelihood:.2f}"}
    row |= {f"Hits, {how}": f"{scores.loc[how, 'hits']:.0f}" for how in ("naive", "corrected")}
    rows.append(row | {f"RMSE, {how}": f"{scores.loc[how, 'rmse']:.3f}" for how in ("naive", "corrected")})
print("\n" + pd.DataFrame(rows).to_markdown(index=False, disable_numparse=True))
