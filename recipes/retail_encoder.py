"""Does training the encoder pay? New products of the purchase-log benchmark, and the ranges for their shares.

python recipes/retail_encoder.py [--splits 3] [--out out/retail-encoder]

The benchmark is that of retail.py. Another purchase by the same person stands in for a second choice, and it may be a
complement. It needs the trainer extra. Each finished row is kept under --out.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from retail import ENTRANT_SHARE, Split, embeddings, load_retail
from sklearn.linear_model import RidgeCV
from tastes import ENCODER, QUIET, Row, kept, markdown

import torchproxy as tp

LEVELS = (0.5, 0.8, 0.9)
STEPS = 640
BATCH = 32
SHARPNESS = np.arange(1, 31)


def new_gain(split: Split, rows: pd.DataFrame) -> float:
    """``rows`` has P(second | first) for each new product, and a column for each that was sold."""
    pairs = split.drawn.pairs[split.drawn.pairs["first"].isin(split.drawn.new)]
    predicted = rows.to_numpy()[rows.index.get_indexer(pairs["first"]), rows.columns.get_indexer(pairs["second"])]
    return 1000 * float(np.log(predicted / pairs["second"].map(split.counts / split.counts.sum())).mean())


def entry_gain(split: Split, fit: tp.Fit, proxies: pd.DataFrame) -> float:
    entry = tp.predict_entry(fit, proxies, share=ENTRANT_SHARE)
    return new_gain(split, entry.pivot(index="new_product", columns="from_product", values="fraction"))


def placed(split: Split, fit: tp.Fit, proxies: pd.DataFrame, seconds: float) -> Row:
    """The ranges are for the new products that the training people bought, since a log holds no others."""
    sales = split.drawn.new_sales
    truth = sales / (sales + split.counts.sum())
    row = {"gain": entry_gain(split, fit, proxies), "seconds": seconds}
    for level in LEVELS:
        found = tp.predict_entry(fit, proxies.loc[truth.index], level=level).groupby("new_product").first()
        row[f"{level:.0%} range"] = float(truth.between(found["share_lower"], found["share_upper"]).mean())
    errors = (
        np.log(truth / each) for each in (found["share"], np.exp(np.log(split.counts / split.counts.sum()).mean()))
    )
    return row | dict(
        zip(("error", "error of the mean"), (float((each**2).mean() ** 0.5) for each in errors), strict=True)
    )


def trained(split: Split) -> Row:
    texts = load_retail().texts
    began = time.perf_counter()
    fit = tp.finetune(split.model, split.drawn.data, ENCODER, texts, tp.Tuning("top"), trainer=QUIET)
    seconds = time.perf_counter() - began
    print(fit.tuning, flush=True)
    return placed(split, fit, tp.embed(fit, texts[split.drawn.new]), seconds)


def kernel(split: Split) -> Row:
    began = time.perf_counter()
    fit = split.fit
    seconds = time.perf_counter() - began
    return placed(split, fit, tp.embed(fit, embeddings().loc[split.drawn.new]), seconds)


def linear(split: Split) -> Row:
    """Ridge regression of the tuned proxies on the frozen embeddings. Leaving one product out chooses the ridge."""
    proxies = split.fit.proxies
    sales = split.counts[proxies.index]
    ridge = RidgeCV(np.logspace(-3, 2, 21)).fit(embeddings().loc[proxies.index], proxies, (sales + 1) / (sales + 51))
    new = pd.DataFrame(ridge.predict(embeddings().loc[split.drawn.new]), split.drawn.new, proxies.columns)
    return {"gain": entry_gain(split, split.fit, new)}


def contrastive(split: Split) -> Row:
    """The same layers, steps and learning rate, on pairs of one person's purchases. It gives share x exp(a cosine)."""
    import sentence_transformers as st
    from datasets import Dataset
    from sentence_transformers.sentence_transformer.losses import MultipleNegativesRankingLoss

    began = time.perf_counter()
    texts = load_retail().texts
    first = split.drawn.purchases.sample(frac=1, random_state=split.seed)
    pairs = first.assign(second=first.groupby("customer")["product_id"].shift()).dropna().sample(frac=1, random_state=0)
    used, others = pairs[: STEPS * BATCH], pairs[STEPS * BATCH :]
    model = st.SentenceTransformer(ENCODER, device="cpu").requires_grad_(False)
    model[0].model.encoder.layer[-2:].requires_grad_(True)
    dataset = Dataset.from_dict({"anchor": list(texts[used["product_id"]]), "positive": list(texts[used["second"]])})
    with tempfile.TemporaryDirectory() as folder:
        settings = {"per_device_train_batch_size": BATCH, "learning_rate": 5e-4, "warmup_steps": 20, "max_steps": STEPS}
        arguments = st.SentenceTransformerTrainingArguments(folder, **settings, save_strategy="no", disable_tqdm=True)
        st.SentenceTransformerTrainer(model, arguments, dataset, loss=MultipleNegativesRankingLoss(model)).train()
    vectors = pd.DataFrame(model.encode(list(texts)), texts.index).astype(float)
    cosines = vectors @ vectors.loc[split.counts.index].T
    cells = cosines.index.get_indexer(others["product_id"]), cosines.columns.get_indexer(others["second"])
    tables = (split.normalised(split.counts.to_numpy() * np.exp(each * cosines.to_numpy())) for each in SHARPNESS)
    best = max(tables, key=lambda table: np.log(table.to_numpy()[cells]).mean())
    return {"gain": new_gain(split, best), "seconds": time.perf_counter() - began}


ROWS = {
    'Encoder trained, `depth="top"`': trained,
    "Kernel regression on frozen embeddings (the default)": kernel,
    "Linear head on frozen embeddings": linear,
    "`MultipleNegativesRankingLoss` on co-purchases": contrastive,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/retail-encoder"))
    options = parser.parse_args()
    cells = {}
    for split in map(Split, range(options.splits)):
        for index, (label, compute) in enumerate(ROWS.items()):
            row = kept(options.out / f"{index}-{split.seed}.json", compute, split)
            cells |= {(label, name, split.seed): value for name, value in row.items()}
            print(label, split.seed, row, flush=True)
    values = pd.Series(cells)
    of_gain = values.index.isin(["gain", "seconds"], 1)
    tables = markdown("New products", values[of_gain], 0), markdown("Shares of new products", values[~of_gain], 2)
    print("", *(table.replace("nan", "") for table in tables), sep="\n\n")


if __name__ == "__main__":
    main()
