"""Coverage with frozen proxies: the default correction beside the paper's single step, in the designs of tuning.py.

python recipes/studies/recentring.py [--studies paper panel] [--replications 200] [--out out/studies]
"""

import time

import pandas as pd
from designs import UNSEEN
from matplotlib.figure import Figure
from summary import Study, arguments, run, show
from tuning import LEVELS, sample

import torchproxy as tp

STUDIES = {
    "paper": Study(LEVELS, 200, first_seed=3000),
    "cereal": Study(LEVELS, 100, first_seed=2000),
    **{name: Study(LEVELS, 200) for name in (*UNSEEN, "wide prices")},
}
PUBLISHED = {
    ("paper", "smallest"): (0.957, 0.910, 0.816),
    ("cereal", "all"): (0.956, 0.962, 0.897),
    ("cereal", "mushy"): (0.967, 0.971, 0.773),
}
ESTIMATORS = {"single step": False, "default": True}


def replication(study: str, proxy_error: float, seed: int) -> dict[str, float]:
    drawn = sample(study, proxy_error, seed)
    begun = time.process_time()
    fit = tp.fit(drawn.model, drawn.data, drawn.proxies)
    row = {"fit seconds": time.process_time() - begun}
    for estimator, recentre in ESTIMATORS.items():
        begun = time.process_time()
        results = {name: tp.correct(fit, asked, recentre=recentre) for name, (asked, _) in drawn.targets.items()}
        row[f"{estimator} seconds"] = time.process_time() - begun
        for name, result in results.items():
            found, truth = result.to_frame().iloc[0], drawn.targets[name][1]
            row[f"{name}: {estimator} miss"] = found["corrected"] - truth
            row[f"{name}: {estimator} se"] = found["se"]
            row[f"{name}: {estimator} covers"] = float(found["lower"] <= truth <= found["upper"])
    return row | {"re-centred": float(result.recentring is not None)}


def summary(cell: pd.DataFrame) -> pd.Series:
    """A failed replication counts as not covering."""
    found = {"Single step": cell["single step covers"].fillna(0).mean()}
    found["Default"] = cell["default covers"].fillna(0).mean()
    found["RMSE of the single step"] = (cell["single step miss"] ** 2).mean() ** 0.5
    found["RMSE of the default"] = (cell["default miss"] ** 2).mean() ** 0.5
    found["Its mean standard error"] = cell["default se"].mean()
    return pd.Series(found)


def show_tables(table: pd.DataFrame) -> None:
    published = {
        (*key, level): value for key, row in PUBLISHED.items() for level, value in zip(LEVELS, row, strict=True)
    }
    replicated = table.index.isin(list(published))
    papers = table[replicated]
    papers.insert(0, "Published", papers.index.map(published))
    for cells, title in ((papers, "The paper's design"), (table[~replicated], "Frozen proxies in the design")):
        cells = cells.rename(index=lambda key: key.capitalize() if isinstance(key, str) else f"{key:g}")
        show(cells, title, "Diversion", "Proxy error")


def draw(table: pd.DataFrame) -> Figure:
    studies = table.index.unique("study")
    figure = Figure((2.1 * len(studies), 2.6), layout="constrained")
    for axes, study in zip(figure.subplots(1, len(studies), sharey=True, squeeze=False)[0], studies, strict=True):
        for _, cells in table.loc[study].groupby("target"):
            levels = cells.index.get_level_values("level")
            axes.plot(levels, cells["Single step"], "s:", color="#d9822b")
            axes.plot(levels, cells["Default"], "o-", color="#3b5bdb")
        axes.axhline(0.95, color="black", linestyle="--", linewidth=1)
        axes.set(title=study.capitalize(), xlabel="Proxy error", xticks=LEVELS)
    figure.axes[0].set_ylabel("Coverage of 95% intervals")
    figure.axes[0].legend(ESTIMATORS, frameon=False, loc="lower left")
    return figure


if __name__ == "__main__":
    from recentring import replication  # Workers can then import the study, and keep its true values.

    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "recentring")
    rows = rows.astype({key: pd.CategoricalDtype(rows[key].unique()) for key in ("study", "target")})
    table = rows.groupby(["study", "target", "level"]).apply(summary)
    costs = rows.groupby(["study", "level"], sort=False)[["re-centred", "fit seconds", "default seconds"]].mean()
    print(costs.assign(fits=costs["default seconds"] / costs["fit seconds"]).round(2))
    show_tables(table)
    draw(table).savefig(options.out / "recentring.png", dpi=80)
