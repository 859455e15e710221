"""What the studies share: their options, the loop over proxy errors, the tables and the figure."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import logit, ndtri

import torchproxy as tp

CRITICAL = ndtri(0.975)


@dataclass(frozen=True)
class Study:
    levels: tuple[float, ...]
    replications: int
    first_seed: int = 0


def arguments(description: str | None, studies: Mapping[str, Study]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--studies", nargs="+", choices=list(studies), default=list(studies))
    parser.add_argument("--levels", nargs="+", type=float, help="proxy errors; by default each study's own")
    parser.add_argument("--replications", type=int, help="at each level; by default each study's own")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--out", type=Path, default=Path("out/studies"))
    return parser.parse_args()


def columns(target: str, estimate: Mapping[str, float], truth: float) -> dict[str, float]:
    """One target's part of what a replication returns."""
    return {f"{target}: {name}": estimate[name] for name in ("naive", "corrected", "se")} | {f"{target}: truth": truth}


def replicate(function: Callable[[int], Any], count: int, folder: Path, **options: Any) -> pd.DataFrame:
    """As ``tp.replicate``, and print how many failed or warned. Messages that differ only in figures count as one."""
    table = tp.replicate(function, count, folder, **options)
    for column in ("error", "warnings"):
        said = table.loc[table[column] != "", column]
        for _, alike in said.groupby(said.str.replace(r"[-\d.,]+", "", regex=True)):
            print(f"{folder}: {column} in {len(alike)} of {count}: {alike.iloc[0]}", flush=True)
    return table


def run(
    replication: Callable[[str, float, int], dict[str, float]],
    studies: Mapping[str, Study],
    options: argparse.Namespace,
    folder: Path,
) -> pd.DataFrame:
    """A row for each study, level, seed and target. Failed replications keep their rows."""
    tables = []
    for name in options.studies:
        study = studies[name]
        for level in options.levels or study.levels:
            function, count = partial(replication, name, level), options.replications or study.replications
            table = replicate(
                function, count, folder / name / f"{level:g}", first_seed=study.first_seed, jobs=options.jobs
            )
            for target in dict.fromkeys(column.split(": ")[0] for column in table if ": " in column):
                of_target = table.filter(regex=f"^({target}: |[^:]*$)").rename(
                    columns=lambda column: column.split(": ")[-1]
                )
                tables.append(of_target.assign(study=name, target=target, level=level).reset_index())
    return pd.concat(tables, ignore_index=True)


def summarise(rows: pd.DataFrame, published: Mapping[tuple[str, str, float], float]) -> pd.DataFrame:
    """Bias, RMSE and coverage of the 95% intervals. A failed replication counts as not covering."""
    cells = {}
    for key, cell in rows.groupby(["study", "target", "level"], sort=False):
        naive, miss = cell["naive"] - cell["truth"], cell["corrected"] - cell["truth"]
        value = cell["corrected"].where(cell["corrected"].between(0, 1))
        on_logit = (logit(value) - logit(cell["truth"])) * value * (1 - value)
        rate, rmse = (miss.abs() <= CRITICAL * cell["se"]).mean(), (miss**2).mean() ** 0.5
        cells[key] = {
            "replications": len(cell),
            "failed": (cell["error"] != "").sum(),
            "warned": (cell["warnings"] != "").sum(),
            "naive bias": naive.mean(),
            "naive rmse": (naive**2).mean() ** 0.5,
            "bias": miss.mean(),
            "rmse": rmse,
            "rmse error": (miss**2).sem() / 2 / rmse,
            "mean se": cell["se"].mean(),
            "rms t": ((miss / cell["se"]) ** 2).mean() ** 0.5,
            "too low": (miss < -CRITICAL * cell["se"]).mean(),
            "coverage": rate,
            "its error": (rate * (1 - rate) / len(cell)) ** 0.5,
            "published": published.get(key, np.nan),
            "logit coverage": (on_logit.abs() <= CRITICAL * cell["se"]).mean(),
        }
    return pd.DataFrame.from_dict(cells, orient="index").rename_axis(["study", "target", "level"])


def show(table: pd.DataFrame, *titles: str, digits: int = 3) -> None:
    """Print it as the docs have it. ``titles`` name the levels of its index."""

    def cell(value: object) -> str:
        return "" if pd.isna(value) else f"{value:.{digits}f}" if isinstance(value, float) else str(value)

    cells = table.map(cell).rename_axis(list(titles)).reset_index()
    print("\n" + cells.to_markdown(index=False, disable_numparse=True) + "\n", flush=True)


def show_rates(designs: Mapping[str, pd.DataFrame], covered: list[str], title: str) -> None:
    """From each design's replications: how often each interval covered, and how often LM2 rejected."""
    rows = {}
    for name, table in designs.items():
        rates = table.reindex(columns=[*covered, "LM2 rejects"]).astype(float).mean()
        rates = rates.rename({column: column.capitalize() for column in covered})
        rows[name[0].upper() + name[1:]] = {"Replications": len(table), **rates}
    show(pd.DataFrame.from_dict(rows, orient="index"), title)


def with_error(cells: pd.DataFrame) -> pd.Series:
    """Coverage, with its Monte Carlo error in parentheses."""
    return cells["coverage"].map("{:.3f}".format) + cells["its error"].map(" ({:.3f})".format)


def draw(frozen: pd.DataFrame, tuned: pd.DataFrame, shown: tuple[float, float], title: str) -> Figure:
    """Absolute bias and RMSE by proxy error, and the estimators' distributions at two levels of it."""
    figure = Figure((12, 3.1), layout="constrained")
    bias, rmse, *histograms = figure.subplots(1, 4)
    estimators = [("naive", frozen, "naive", "#d9822b"), ("corrected", frozen, "corrected", "#1b7f5c")]
    estimators += [("tuned, corrected", tuned, "corrected", "#3b5bdb")] * bool(len(tuned))
    bins = np.linspace(*frozen[["naive", "corrected"]].stack().quantile([0.001, 0.999]), 40)
    for label, rows, column, colour in estimators:
        miss = rows[column] - rows["truth"]
        bias.plot(miss.groupby(rows["level"]).mean().abs(), "o-", color=colour, label=label)
        rmse.plot((miss**2).groupby(rows["level"]).mean() ** 0.5, "o-", color=colour)
        for axes, level in zip(histograms, shown, strict=True):
            if len(values := rows.loc[rows["level"] == level, column].dropna()):
                axes.hist(values, bins, density=True, color=colour, alpha=0.45)
    for axes, name in ((bias, "Absolute bias"), (rmse, "RMSE")):
        axes.set(title=name, xlabel="Proxy error", ylim=(0, None))
    for axes, level in zip(histograms, shown, strict=True):
        axes.axvline(frozen["truth"].mean(), color="black", linestyle="--", linewidth=1)
        axes.set(title=f"Estimates at proxy error {level:g}", xlabel=title, yticks=[])
    bias.legend(frameon=False, fontsize=9)
    return figure
