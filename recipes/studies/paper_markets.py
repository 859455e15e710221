"""The paper's cereal design (its Case 1), with its single step: bias, RMSE and coverage at each proxy error.

python recipes/studies/paper_markets.py [--studies paper "proxy instruments"] [--replications 200] [--out out/studies]
"""

import pandas as pd
from summary import CRITICAL, Study, arguments, columns, draw, run, show, summarise, with_error

import torchproxy as tp

LEVELS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
STUDIES = {
    "paper": Study(LEVELS, 200),
    "proxy instruments": Study((0.0, 0.3, 0.6), 200),
    "tuned": Study((0.3, 0.6), 60),
    # The choices that the paper leaves open.
    "optimal first step": Study((0.3, 0.6), 100),
    "true parameters": Study((0.3, 0.6), 100),
    "two steps": Study((0.3,), 40),
    "50 agents": Study((0.3,), 40),
}
CHANGES = {
    "optimal first step": "A first step with optimal instruments",
    "true parameters": "The true parameters as the first step",
    "two steps": "Two-step GMM",
    "50 agents": "50 random agents in each market, in the data and in the fit",
    "tuned": "Tuned, with penalty 1",
}
PUBLISHED = {
    ("paper", "all"): (0.956, 0.963, 0.967, 0.962, 0.954, 0.924, 0.897),
    ("paper", "mushy"): (0.967, 0.972, 0.977, 0.971, 0.943, 0.880, 0.773),
    ("proxy instruments", "all"): (0.958, 0.966, 0.966, 0.959, 0.953, 0.923, 0.899),
    ("proxy instruments", "mushy"): (0.962, 0.971, 0.972, 0.967, 0.940, 0.870, 0.769),
}


def replication(study: str, proxy_error: float, seed: int, n_markets: int = 1200) -> dict[str, float]:
    drawn = tp.datasets.simulate_cereal(
        proxy_error, n_markets, seed, study == "proxy instruments", 50 if study == "50 agents" else None
    )
    terms = {"rank": 1, "attributes": ["1", "sugar"], "integration": tp.Integration(tolerance=0.01)}
    model = tp.BLP(drawn.data.products, ["prices"], ["1", "prices", "sugar"], **terms)
    gmm = tp.GMM(steps=2 if study == "two steps" else 1, correction_nodes="given")
    if study == "true parameters":
        fit = tp.fit_at(model, drawn.data, drawn.proxies, drawn.parameters)
    else:
        fit = tp.fit(model, drawn.data, drawn.proxies, start=drawn.parameters, gmm=gmm)
    if study == "optimal first step":
        data = drawn.data.with_instruments(tp.optimal_instruments(fit))
        fit = tp.fit(model, data, drawn.proxies, start=drawn.parameters)
    if study == "tuned":
        tuning = tp.Tuning(optimizer="newton", folds=0, penalty=1)
        fit = tp.finetune(model, drawn.data, None, drawn.proxies, tuning, start=fit)
    row = {"lm1": tp.lm1(fit).statistic, "sd.mushy": fit.parameters["sd.mushy"]}
    for name, diversion in drawn.diversions.items():
        row |= columns(name, tp.correct(fit, diversion, recentre=False).to_frame().iloc[0], drawn.truth[name])
    return row


def with_more_noise(rows: pd.DataFrame, factor: float) -> pd.DataFrame:
    """Coverage if sampling error were ``factor`` times as large, and what proxy error adds stayed as it is.

    A seed has the same markets at every level, so its error without proxy error stands for its sampling error.
    """
    by_seed = rows.query("study == 'paper'").set_index(["level", "target", "seed"])
    miss, se = (by_seed["corrected"] - by_seed["truth"]).unstack("level"), by_seed["se"].unstack("level")
    return (miss.add((factor - 1) * miss[0.0], axis=0).abs() <= CRITICAL * factor * se).groupby("target").mean()


def show_tables(summary: pd.DataFrame) -> None:
    """The two studies that the paper has, and then the mushy diversion in the others."""
    studies = summary.index.unique("study")
    for study, title in (("paper", "Proxy error"), ("proxy instruments", "Proxy error, with those instruments")):
        if study not in studies:
            continue
        table = {}
        for target in ("all", "mushy"):
            cells = summary.loc[study].loc[target]
            table[f"{target.capitalize()}: the paper"] = cells["published"]
            table[f"{target.capitalize()}: single step"] = with_error(cells)
        if study == "paper":
            table |= {"Mushy: naive RMSE": cells["naive rmse"], "Mushy: corrected RMSE": cells["rmse"]}
        show(pd.DataFrame(table).rename(index="{:g}".format), title)
    if others := [study for study in CHANGES if study in studies]:
        cells = summary.xs("mushy", level="target").loc[others]
        table = with_error(cells).unstack().loc[others].rename(columns="Error {:g}".format)
        table.insert(0, "Replications", cells["replications"].groupby("study").first())
        show(table.rename(index=CHANGES), "Change")


if __name__ == "__main__":
    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "paper_markets")
    published = {
        (*key, level): value for key, row in PUBLISHED.items() for level, value in zip(LEVELS, row, strict=True)
    }
    summary = summarise(rows, published)
    print(summary.round(4).to_string())
    show_tables(summary)
    if "paper" in options.studies and not options.levels:
        print(
            rows.query("study == 'paper'").groupby("level")["sd.mushy"].agg(collapsed=lambda sd: (sd < 0.02).mean()).T
        )
        print(f"With twice the sampling error:\n{with_more_noise(rows, 2)}")
    for target in ("all", "mushy") if "paper" in options.studies else ():
        frozen, tuned = (rows.query("study == @name and target == @target") for name in ("paper", "tuned"))
        figure = draw(frozen, tuned, (0.1, 0.3), f"Diversion among {target} cereals")
        figure.savefig(options.out / f"paper_markets_{target}.png", dpi=80)
