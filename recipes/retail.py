"""From Online Retail's raw file to named substitutes, and the purchase-log benchmark.

python recipes/retail.py [--splits 3] [--out out/retail]

The purchases and the names are real. There are no real second choices: another purchase by the same person stands in
for one, and it may be a complement. Each finished row is kept under --out, so the same command goes on after an
interruption. The recall of ALS needs the package implicit, from the benchmark extra.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from recommenders import recall_rows
from tastes import ENCODER, QUIET, Row, kept, markdown

import torchproxy as tp

RANK = 32
RARE = 20
SHARPNESS = 3
PSEUDO_COUNTS = 150
ENTRANT_SHARE = 1e-4

load_retail = cache(tp.datasets.load_retail)


@cache
def embeddings() -> pd.DataFrame:
    return tp.TextEncoder(ENCODER).embed(load_retail().texts)


@dataclass(frozen=True)
class Split:
    """Each model gives P(second | first), with a row for every product and a column for each that was sold."""

    seed: int

    @cached_property
    def drawn(self) -> "tp.datasets.retail.RetailSplit":
        return load_retail().split(self.seed)

    @cached_property
    def counts(self) -> pd.Series:
        return self.drawn.data.times_chosen()

    @cached_property
    def model(self) -> tp.MixedLogit:
        return tp.MixedLogit(self.counts.index, rank=RANK)

    def normalised(self, weights: np.ndarray) -> pd.DataFrame:
        """Nobody's second choice is their first."""
        table = pd.DataFrame(weights * (embeddings().index.to_numpy()[:, None] != self.counts.index.to_numpy()))
        return table.div(table.sum(axis=1), axis=0).set_axis(embeddings().index).set_axis(self.counts.index, axis=1)

    def logit(self) -> pd.DataFrame:
        return self.normalised(self.counts.to_numpy())

    def cosine(self) -> pd.DataFrame:
        centred = embeddings() - embeddings().mean()
        unit = centred.div(np.linalg.norm(centred, axis=1), axis=0)
        return self.normalised(
            self.counts.to_numpy() * np.exp(SHARPNESS * unit @ unit.loc[self.counts.index].T).to_numpy()
        )

    def co_purchases(self, prior: pd.DataFrame) -> pd.DataFrame:
        bought = pd.crosstab(self.drawn.purchases["customer"], self.drawn.purchases["product_id"]).astype(float)
        others = (bought.sum(axis=1) - 1).clip(lower=1)  # A purchase's pairs count for one in all.
        together = (bought.T @ bought.div(others, axis=0)).reindex_like(prior).fillna(0)
        return self.normalised((together + PSEUDO_COUNTS * prior).to_numpy())

    def of_fit(self, fit: tp.Fit, proxies: pd.DataFrame | None) -> pd.DataFrame:
        """``proxies`` has the products that were not sold. Without it, those get plain logit's row."""
        table = self.logit()
        found = tp.substitutes(fit, k=len(self.counts)).rename(columns={"diversion": "value"})
        if proxies is not None:
            entry = tp.predict_entry(fit, proxies.drop(self.counts.index), share=ENTRANT_SHARE)
            names = {"new_product": "from_product", "from_product": "to_product", "fraction": "value"}
            found = pd.concat([found, entry.rename(columns=names)])
        values = table.to_numpy(copy=True)
        values[table.index.get_indexer(found["from_product"]), table.columns.get_indexer(found["to_product"])] = found[
            "value"
        ]
        return pd.DataFrame(values, table.index, table.columns)

    @cached_property
    def fit(self) -> tp.Fit:
        return tp.finetune(self.model, self.drawn.data, torch.nn.Identity(), embeddings(), trainer=QUIET)

    def tuned(self) -> pd.DataFrame:
        return self.of_fit(self.fit, tp.embed(self.fit, embeddings()))

    def without_text(self) -> pd.DataFrame:
        noise = pd.DataFrame(
            np.random.default_rng(self.seed).standard_normal((len(self.counts), RANK)), self.counts.index
        )
        return self.of_fit(tp.finetune(self.model, self.drawn.data, None, noise, trainer=QUIET), None)

    def frozen(self) -> pd.DataFrame:
        """Fitted to random pairs of each person's purchases, since shared nodes cannot serve whole histories."""
        purchases = self.drawn.purchases.sample(frac=1, random_state=self.seed)
        pair = purchases.groupby([purchases["customer"], purchases.groupby("customer").cumcount() // 2]).ngroup()
        data = tp.ChoiceData.from_purchases(purchases.assign(customer=pair), panel="customer")
        model = tp.MixedLogit(self.counts.index, rank=RANK, integration=tp.Integration(draws=1024))
        components = tp.pca(embeddings(), RANK)
        return self.of_fit(tp.fit(model, data, components, effect_penalty=1, starts=1), components)

    def gains(self, table: pd.DataFrame) -> Row:
        pairs = self.drawn.pairs
        cells = table.index.get_indexer(pairs["first"]), table.columns.get_indexer(pairs["second"])
        gain = 1000 * np.log(table.to_numpy()[cells] / self.logit().to_numpy()[cells])
        sales = pairs["first"].map(self.counts).to_numpy()
        kinds = {"known": sales > 0, "rare": sales < RARE, "new": pairs["first"].isin(self.drawn.new)}
        return {kind: float(gain[among].mean()) for kind, among in kinds.items()}


MODELS: dict[str, Callable[[Split], pd.DataFrame]] = {
    "Tuned, rank 32 (the defaults)": Split.tuned,
    "No text, rank 32": Split.without_text,
    "Frozen components, rank 32": Split.frozen,
    "Cosine similarity": Split.cosine,
    "Co-purchases": lambda split: split.co_purchases(split.logit()),
    "Co-purchases and cosine similarity": lambda split: split.co_purchases(split.cosine()),
}


def show_named_substitutes(fit: tp.Fit) -> None:
    names = load_retail().texts
    found = tp.substitutes(fit, k=3, products=fit.data.times_chosen().nlargest(5).index)
    print(found.assign(**{side: found[side].map(names) for side in ("from_product", "to_product")}).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/retail"))
    options = parser.parse_args()
    gains, recalls = {}, {}
    for split in map(Split, range(options.splits)):
        for index, (label, model) in enumerate(MODELS.items()):
            row = kept(
                options.out / f"{index}-{split.seed}.json", lambda each, model=model: each.gains(model(each)), split
            )
            gains |= {(label, kind, split.seed): gain for kind, gain in row.items()}
            print(label, split.seed, row, flush=True)
        row = kept(options.out / f"recall-{split.seed}.json", lambda each: recall_rows(each.drawn, each.fit), split)
        recalls |= {(label, "recall at 20", split.seed): recall for label, recall in row.items()}
        if not split.seed:
            show_named_substitutes(split.fit)
    tables = markdown("Gain on Online Retail", pd.Series(gains), 0), markdown("Given a history", pd.Series(recalls), 3)
    print("", *tables, sep="\n\n")


if __name__ == "__main__":
    main()
