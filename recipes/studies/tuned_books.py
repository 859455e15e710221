"""On the books: does default tuning hurt the held-out fit, and what are 500 second choices worth?

python recipes/studies/tuned_books.py [--out out/studies]
"""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from summary import replicate, show

import torchproxy as tp

VARIABLES = ["price", "position"]
QUIET = {"enable_progress_bar": False}


def outer_fold(embeddings: pd.DataFrame, fold: int) -> dict[str, float]:
    """The log-likelihood of a fifth of the people, who play no part in tuning or in choosing when to stop."""
    kept, held_out = list(tp.datasets.load_books().data.folds(5, seed=2))[fold]
    model = tp.MixedLogit(kept.products, VARIABLES, rank=2)
    tuned = tp.finetune(model, kept, torch.nn.Identity(), embeddings, trainer=QUIET)
    fits = {"frozen": tp.fit(model, kept, tuned.tuning.starting_proxies), "tuned": tuned}
    return {name: tp.fit_at(fit.model, held_out, fit.proxies).log_likelihood for name, fit in fits.items()}


def split(embeddings: pd.DataFrame, seed: int) -> dict[str, float]:
    """Train with 500 random second choices, and score on the other 8,765."""
    books = tp.datasets.load_books()
    counts = books.second_choices
    known = (
        np.random.default_rng(seed).multivariate_hypergeometric(counts.to_numpy().ravel(), 500).reshape(counts.shape)
    )
    known, rest = counts * 0 + known, counts - known
    model = tp.MixedLogit(books.data.products, VARIABLES, rank=3)
    fit = tp.finetune(model, books.data.with_second_choices(known), torch.nn.Identity(), embeddings, trainer=QUIET)
    scores = tp.hit_rate(tp.correct(fit, tp.SecondChoice()), rest).to_frame()
    alone, target = (table.div(table.sum(axis=1), axis=0) for table in (known, rest))
    row = {f"{score} {name}": scores.loc[name, score] for score in ("rmse", "hits") for name in ("naive", "corrected")}
    row["rmse counts alone"] = ((alone - target) ** 2).mean(axis=None) ** 0.5
    return row | {
        "hits counts alone": (alone.idxmax(axis=1) == target.idxmax(axis=1)).sum(),
        "epochs": fit.tuning.epochs,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    folder = parser.parse_args().out / "tuned_books"
    # A head on frozen embeddings is what the default tunes, so the reviews are embedded once for all runs.
    embeddings = tp.TextEncoder("sentence-transformers/all-MiniLM-L6-v2").embed(tp.datasets.load_books().reviews)
    folds = replicate(partial(outer_fold, embeddings), 5, folder / "folds")
    print(f"Held-out log-likelihood of first choices:\n{folds.sum(numeric_only=True).round(2)}", flush=True)
    splits = replicate(partial(split, embeddings), 10, folder / "splits")
    means = splits.mean(numeric_only=True)
    titles = {"naive": "Tuned, naive", "corrected": "Tuned, corrected", "counts alone": "The 500 counts alone"}
    rows = {
        title: {"RMSE": means[f"rmse {kind}"], "Hits": f"{means[f'hits {kind}']:.1f}"} for kind, title in titles.items()
    }
    show(pd.DataFrame.from_dict(rows, orient="index"), "With 500 second choices")
