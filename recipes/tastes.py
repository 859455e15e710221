"""The real-tastes benchmark, from the raw files to the tables: whose second choices can first choices predict?

pip install ".[demo]"
python recipes/tastes.py [--sets cuisines candy polis] [--splits 3] [--out out/tastes]

The tastes are real. The shelves are drawn here, and there are no prices. Each finished row is kept under --out, so
the same command goes on after an interruption.
"""

import argparse
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import torchproxy as tp

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
QUIET = {"enable_progress_bar": False}
RULE = tp.Integration(draws=1024)  # For the rows that are not tuned.

Row = dict[str, float]


@dataclass(frozen=True)
class Split:
    name: str
    seed: int

    @cached_property
    def tastes(self) -> "tp.datasets.tastes.Tastes":
        return tp.datasets.load_tastes(self.name)

    @cached_property
    def training(self) -> tp.ChoiceData:
        return self.tastes.training(self.seed)

    @cached_property
    def held_out(self) -> tp.ChoiceData:
        return self.tastes.held_out(self.seed)

    def scored(self, fit: tp.Fit) -> Row:
        second = tp.score(fit, self.held_out).loc["second"]
        return {"gain": 1000 * second["gain"], "logit": second["logit"]}

    def tuned(self, rank: int) -> Row:
        model = tp.MixedLogit(self.tastes.products, rank=rank)
        return self.scored(tp.finetune(model, self.training, ENCODER, self.tastes.texts, trainer=QUIET))

    def without_text(self, rank: int) -> Row:
        """Free loadings, from random ones."""
        noise = np.random.default_rng(self.seed).standard_normal((len(self.tastes.products), rank))
        model, proxies = tp.MixedLogit(self.tastes.products, rank=rank), pd.DataFrame(noise, self.tastes.texts.index)
        return self.scored(tp.finetune(model, self.training, None, proxies, trainer=QUIET))

    def shrunk_logit(self) -> Row:
        """With the penalty on the effects that does best on a fifth of the training people."""
        model, (kept, held_out) = tp.MixedLogit(self.tastes.products), next(self.training.folds(5, self.seed))

        def log_probability(data: tp.ChoiceData, penalty: float, others: tp.ChoiceData, row: str) -> float:
            return tp.score(tp.fit(model, data, effect_penalty=penalty), others).loc[row, "model"]

        best = max((1, 3, 10, 30, 100), key=lambda penalty: log_probability(kept, penalty, held_out, "first"))
        shrunk, plain = (log_probability(self.training, penalty, self.held_out, "second") for penalty in (best, 1))
        return {"gain": 1000 * (shrunk - plain), "logit": plain}

    def frozen(self, rank: int) -> Row:
        return self.scored(self.fit_to(tp.pca(tp.TextEncoder(ENCODER).embed(self.tastes.texts), rank)))

    def fit_to(self, proxies: pd.DataFrame) -> tp.Fit:
        model = tp.MixedLogit(self.tastes.products, rank=proxies.shape[1], integration=RULE)
        return tp.fit(model, self.training, proxies, effect_penalty=1)


ROWS: dict[str, Callable[[Split], Row]] = {
    "Tuned, rank 16 (the defaults)": lambda split: split.tuned(16),
    "No text, rank 16": lambda split: split.without_text(16),
    "Plain logit, effects shrunk": Split.shrunk_logit,
    "Frozen, rank 8": lambda split: split.frozen(8),
}


def kept(path: Path, compute: Callable[[Split], Row], split: Split) -> Row:
    if not path.exists():
        row = compute(split)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps(row))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def markdown(title: str, cells: pd.Series, digits: int = 1) -> str:
    """The mean over splits with their range, from values indexed by row, set and split."""

    def cell(values: pd.Series) -> str:
        return f"{values.mean():.{digits}f} ({values.min():.{digits}f} to {values.max():.{digits}f})"

    rows, sets = (cells.index.unique(level) for level in range(2))
    table = cells.groupby(level=[0, 1]).agg(cell).unstack().loc[rows, sets]
    return table.rename(columns=str.capitalize).rename_axis(title).to_markdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", nargs="+", default=["cuisines", "candy", "polis"])
    parser.add_argument("--splits", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/tastes"))
    options = parser.parse_args()
    splits, rows = [Split(name, seed) for name in options.sets for seed in range(options.splits)], {}
    for index, (label, compute) in enumerate(ROWS.items()):
        for split in splits:
            key = (label, split.name, split.seed)
            rows[key] = kept(options.out / f"{index}-{split.name}-{split.seed}.json", compute, split)
            print(*key, rows[key], flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    baseline = pd.concat({"Plain logit": table["logit"].xs(next(iter(ROWS)))})
    tables = [markdown("Mean log-probability", baseline, 3), markdown("Gain over plain logit", table["gain"].dropna())]
    (options.out / "tables.md").write_text("\n\n".join(tables) + "\n")
    print("", *tables, sep="\n\n")


if __name__ == "__main__":
    main()
