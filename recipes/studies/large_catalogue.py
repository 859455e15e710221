"""Coverage of the regularised correction: diversions between groups, after default tuning at rank 8.

python recipes/studies/large_catalogue.py [--replications 40] [--out out/studies]
"""

import numpy as np
import pandas as pd
from scipy.special import softmax
from summary import Study, arguments, columns, run, show, summarise
from torch import nn

import torchproxy as tp

STUDIES = {"100 products": Study((0.0,), 40)}
PRODUCTS, PEOPLE, RANK, SHELF = 100, 3000, 8, 10
TRUE_SHELVES = 400_000


def diversions(attributes: pd.DataFrame) -> list[tp.Diversion]:
    """From the tenth of the products that are highest in each true attribute, to the fifth that come next."""
    tenth = len(attributes) // 10
    ranked = (column.sort_values(ascending=False).index.tolist() for _, column in attributes.items())
    return [tp.Diversion(order[:tenth], order[tenth : 3 * tenth], aggregate=True) for order in ranked]


def true_values(drawn: "tp.datasets.catalogue.Catalogue", asked: list[tp.Diversion]) -> list[float]:
    """On new people and shelves, without the package."""
    random, values = np.random.default_rng(0), pd.Series(drawn.parameters)
    shelves = random.random((TRUE_SHELVES, len(drawn.products)), np.float32).argpartition(SHELF)[:, :SHELF]
    tastes = random.standard_normal((TRUE_SHELVES, RANK)) * values.filter(like="sd.").to_numpy()
    utility = np.take_along_axis(tastes @ drawn.attributes.to_numpy().T, shelves, 1)
    utility += values.filter(like="effect.").to_numpy()[shelves] + values["price"] * random.uniform(1, 3, shelves.shape)
    shares, found = softmax(utility, 1), []
    for each in asked:
        leaving, arriving = ((shares * np.isin(shelves, group)).sum(1) for group in (each.removed, each.to))
        found.append((leaving * arriving / (1 - leaving)).sum() / leaving.sum())
    return found


def replication(study: str, level: float, seed: int) -> dict[str, float]:
    drawn = tp.datasets.simulate_catalogue(PRODUCTS, PEOPLE, shelf=SHELF, rank=RANK, seed=seed, held_out=1)
    model, asked = tp.MixedLogit(drawn.products, ["price"], rank=RANK), diversions(drawn.attributes)
    fit = tp.finetune(model, drawn.data, nn.Identity(), drawn.embeddings, trainer={"enable_progress_bar": False})
    row = {}
    for index, (each, truth) in enumerate(zip(asked, true_values(drawn, asked), strict=True)):
        result = tp.correct(fit, each)
        assert result.method == "regularised"
        row |= columns(f"group {index}", result.to_frame().iloc[0], truth)
    return row | {
        "LM1 rejects": not tp.lm1(fit).passed,
        "LM2 rejects": not tp.lm2(fit, seed, draws=200, max_dim=6).passed,
    }


if __name__ == "__main__":
    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "large_catalogue")
    table = summarise(rows.assign(target="all groups"), {})
    print(table.T.round(4).to_string())
    covered = (rows["corrected"] - rows["truth"]).abs() <= 1.96 * rows["se"]
    print(f"The error of that coverage, by replication: {covered.groupby(rows['seed']).mean().sem():.3f}")
    print(rows[["truth", "LM1 rejects", "LM2 rejects"]].astype(float).mean().to_string())
    names = {"naive rmse": "Naive RMSE", "rmse": "Corrected RMSE", "mean se": "Standard error", "coverage": "Coverage"}
    shown = table.droplevel(["target", "level"])[list(names)].rename(columns=names)
    shown = shown.assign(**rows[["LM1 rejects", "LM2 rejects"]].astype(float).mean())
    show(shown, "Catalogue")
