"""The paper's design for individual choices (its Case 2): naive, corrected, and fine-tuned then corrected.

python recipes/studies/paper_choices.py [--studies paper penalised] [--replications 500] [--out out/studies]
"""

import pandas as pd
from summary import Study, arguments, columns, draw, run, summarise

import torchproxy as tp

LEVELS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
STUDIES = {
    "paper": Study(LEVELS, 500),
    "penalised": Study(LEVELS, 500, first_seed=1000),
    # The paper's draw of the true attributes is not published.
    **{f"attributes {seed}": Study((0.6,), 100) for seed in range(1, 5)},
    # For choosing the interval and the penalty, on seeds that are not used above.
    "trial": Study((0.6,), 140, first_seed=100_000),
    "penalty trial": Study((0.2, 0.6), 140, first_seed=100_000),
    "cross-fitted trial": Study((0.6,), 140, first_seed=100_000),
}
PUBLISHED = (0.957, 0.957, 0.929, 0.910, 0.893, 0.863, 0.816)
PENALTIES = {"penalty trial": (5, 15, 50), "penalised": (50,)}


def replication(study: str, proxy_error: float, seed: int, n_consumers: int = 10_000) -> dict[str, float]:
    attribute_seed = int(study.split()[1]) if study.startswith("attributes") else 0
    drawn = tp.datasets.simulate_choices(proxy_error, n_consumers, seed, attribute_seed)
    model = tp.MixedLogit(drawn.data.products, ["price"], ["price"], 2, integration=tp.Integration(tolerance=0.01))
    diversion = tp.Diversion(drawn.pair[:1], drawn.pair[1:])

    def fits(data: tp.ChoiceData) -> dict[str, tp.Fit]:
        frozen = tp.fit(model, data, drawn.proxies, start=drawn.parameters)
        found = {} if study == "penalised" else {"frozen": frozen}
        for penalty in () if attribute_seed else PENALTIES.get(study, (1,)):
            tuning = tp.Tuning(optimizer="newton", folds=0, penalty=penalty)
            name = "tuned" if penalty == 1 else f"penalty {penalty}"
            found[name] = tp.finetune(model, data, None, drawn.proxies, tuning, start=frozen)
        return found

    if study == "cross-fitted trial":  # Tune on each half, and correct on the other.
        tuned = [(fits(kept)["tuned"], held_out) for kept, held_out in drawn.data.folds(2, seed)]
        halves = pd.concat(
            tp.correct(tp.fit_at(fit.model, held_out, fit.proxies), diversion).to_frame() for fit, held_out in tuned
        )
        estimate = halves.mean().to_dict() | {"se": (halves["se"] ** 2).sum() ** 0.5 / 2}
        return columns("tuned", estimate, drawn.truth)
    row = {}
    for name, fit in fits(drawn.data).items():
        row |= columns(name, tp.correct(fit, diversion).to_frame().iloc[0], drawn.truth)
        row[f"{name}: lm1"] = tp.lm1(fit).statistic
    return row


if __name__ == "__main__":
    options = arguments(__doc__, STUDIES)
    rows = run(replication, STUDIES, options, options.out / "paper_choices")
    published = {("paper", "frozen", level): value for level, value in zip(LEVELS, PUBLISHED, strict=True)}
    print(summarise(rows, published).round(4).to_string())
    if "paper" in options.studies:
        frozen, tuned = rows.query("study == 'paper' and target == 'frozen'"), rows.query("study == 'penalised'")
        draw(frozen, tuned, (0.3, 0.6), "Diversion").savefig(options.out / "paper_choices.png", dpi=80)
