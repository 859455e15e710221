"""The paper's design for individual choices (its Case 2), with its single step: bias, RMSE and coverage.

python recipes/studies/paper_choices.py [--studies paper penalised] [--replications 500] [--out out/studies]
"""

import pandas as pd
from summary import Study, arguments, columns, draw, run, show, summarise, with_error

import torchproxy as tp

LEVELS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
STUDIES = {
    "paper": Study(LEVELS, 500),
    "penalised": Study(LEVELS, 500, first_seed=1000),
    # The paper's draw of the true attributes is not published.
    **{f"attributes {seed}": Study((0.6,), 100) for seed in range(1, 5)},
}
PUBLISHED = (0.957, 0.957, 0.929, 0.910, 0.893, 0.863, 0.816)
PENALTIES = {"paper": 1, "penalised": 50}


def replication(study: str, proxy_error: float, seed: int, n_consumers: int = 10_000) -> dict[str, float]:
    attribute_seed = int(study.split()[1]) if study.startswith("attributes") else 0
    drawn = tp.datasets.simulate_choices(proxy_error, n_consumers, seed, attribute_seed)
    model = tp.MixedLogit(drawn.data.products, ["price"], ["price"], 2, integration=tp.Integration(tolerance=0.01))
    fits = {"frozen": tp.fit(model, drawn.data, drawn.proxies, start=drawn.parameters)}
    if study in PENALTIES:
        tuning = tp.Tuning(optimizer="newton", folds=0, penalty=PENALTIES[study])
        fits["tuned"] = tp.finetune(model, drawn.data, None, drawn.proxies, tuning, start=fits["frozen"])
    asked = tp.Diversion(drawn.pair[:1], drawn.pair[1:])
    row = {}
    for name, fit in fits.items():
        row |= columns(name, tp.correct(fit, asked, recentre=False).to_frame().iloc[0], drawn.truth)
    return row


def show_table(summary: pd.DataFrame) -> None:
    frozen = summary.loc["paper"].loc["frozen"]
    table = {"Naive RMSE": frozen["naive rmse"], "Corrected RMSE": frozen["rmse"]}
    table |= {"Coverage in the paper": frozen["published"], "Single step": with_error(frozen)}
    for study, penalty in PENALTIES.items():
        table[f"Tuned, penalty {penalty}"] = with_error(summary.loc[study].loc["tuned"])
    show(pd.DataFrame(table).rename(index="{:g}".format), "Proxy error")


if __name__ == "__main__":
    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "paper_choices")
    published = {("paper", "frozen", level): value for level, value in zip(LEVELS, PUBLISHED, strict=True)}
    summary = summarise(rows, published)
    print(summary.round(4).to_string())
    if set(PENALTIES) <= set(options.studies):
        show_table(summary)
        frozen = rows.query("study == 'paper' and target == 'frozen'")
        tuned = rows.query("study == 'penalised' and target == 'tuned'")
        draw(frozen, tuned, (0.3, 0.6), "Diversion").savefig(options.out / "paper_choices.png", dpi=80)
