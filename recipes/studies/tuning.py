"""Coverage after tuning at its defaults: the paper's two designs, and three that played no part in choosing the rule.

python recipes/studies/tuning.py [--studies paper panel] [--replications 300] [--out out/studies]
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from designs import TRIALS, UNSEEN
from summary import Study, arguments, columns, run, show, summarise

import torchproxy as tp

LEVELS = (0.0, 0.3, 0.6)
STUDIES = {
    "paper": Study(LEVELS, 300, first_seed=2000),
    **{name: Study(LEVELS, 300) for name in UNSEEN},
    "cereal": Study((0.6,), 100, first_seed=2000),
    "wide prices": Study((0.6,), 300),  # The trial design in which no penalty covered.
}


@dataclass(frozen=True)
class Sample:
    model: tp.MixedLogit | tp.BLP
    data: tp.ChoiceData | tp.MarketData
    proxies: pd.DataFrame
    targets: dict[str, tuple[tp.Diversion, float]]


def sample(study: str, proxy_error: float, seed: int) -> Sample:
    if study == "paper":
        drawn = tp.datasets.simulate_choices(proxy_error, seed=seed)
        asked = tp.Diversion(drawn.pair[:1], drawn.pair[1:])
        return Sample(drawn.model, drawn.data, drawn.proxies, {"smallest": (asked, drawn.truth)})
    if study == "cereal":
        cereal = tp.datasets.simulate_cereal(proxy_error, seed=seed)
        terms = {"rank": 1, "attributes": ["1", "sugar"], "integration": tp.Integration(tolerance=0.01)}
        model = tp.BLP(cereal.data.products, ["prices"], ["1", "prices", "sugar"], **terms)
        targets = {name: (asked, cereal.truth[name]) for name, asked in cereal.diversions.items()}
        return Sample(model, cereal.data, cereal.proxies, targets)
    design = (UNSEEN | TRIALS)[study]
    targets = {
        name: (tp.Diversion(pair[:1], pair[1:]), float(design.diversions[pair]))
        for name, pair in design.targets.items()
    }
    return Sample(design.model, *design.draw(proxy_error, seed), targets)


def replication(study: str, proxy_error: float, seed: int) -> dict[str, float]:
    drawn = sample(study, proxy_error, seed)
    frozen = tp.fit(drawn.model, drawn.data, drawn.proxies, starts=1)
    tuned = tp.finetune(drawn.model, drawn.data, None, drawn.proxies, start=frozen)  # It would begin with this fit.
    row = {"penalty": tuned.tuning.penalty if tuned.tuning.epochs else np.inf}
    for name, (asked, truth) in drawn.targets.items():
        row |= columns(name, tp.correct(tuned, asked).to_frame().iloc[0], truth)
        row[f"{name}: frozen miss"] = tp.naive(frozen, asked).to_frame()["naive"].item() - truth
    return row


def logit_errors(study: str) -> dict[str, float]:
    """Plain logit uses no proxies, and its error is nearly all bias, so a few samples show it."""
    errors = []
    for seed in range(5):
        drawn = sample(study, 0.0, seed)
        logit = tp.fit(drawn.model.plain(), drawn.data)
        errors.append(
            {
                name: tp.naive(logit, asked).to_frame()["naive"].item() - truth
                for name, (asked, truth) in drawn.targets.items()
            }
        )
    return (pd.DataFrame(errors) ** 2).mean().pow(0.5).to_dict()


def show_tables(table: pd.DataFrame, rows: pd.DataFrame) -> None:
    """Coverage at each level, and then every estimator's RMSE at the last."""
    coverage, errors = {}, {}
    frozen = (rows["frozen miss"] ** 2).groupby([rows["study"], rows["target"], rows["level"]]).mean() ** 0.5
    for study in table.index.unique("study"):
        for target, logit in logit_errors(study).items():
            tuned, key = table.loc[study].loc[target], (study.capitalize(), target.capitalize())
            coverage[key] = {f"Tuned, error {level:g}": tuned["coverage"].get(level) for level in LEVELS}
            if LEVELS[-1] in tuned.index:
                worst = table.loc[study, target, LEVELS[-1]]
                errors[key] = {
                    "Plain logit": logit,
                    "Frozen": frozen[study, target, LEVELS[-1]],
                    "Tuned": worst["naive rmse"],
                    "Tuned, corrected": worst["rmse"],
                }
    show(pd.DataFrame.from_dict(coverage, orient="index"), "Coverage in the design", "Diversion")
    if errors:
        show(pd.DataFrame.from_dict(errors, orient="index"), "RMSE in the design", "Diversion")


if __name__ == "__main__":
    from tuning import replication  # Workers can then import the study, and keep its true values between replications.

    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "tuning")
    table = summarise(rows, {}).drop(columns="published")
    print(table.round(4).to_string())
    kept = rows.groupby(["study", "level"], sort=False)["penalty"]
    print(kept.agg(median_penalty="median", kept_the_start=lambda penalty: np.isinf(penalty).mean()).round(2))
    show_tables(table, rows)
