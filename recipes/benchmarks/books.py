"""torchproxy beside xlogit on the books (Reviews ST, two proxies).

python recipes/benchmarks/books.py
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import pandas as pd
from measure import hardware, measure

import torchproxy as tp

VARIABLES = ["price", "position"]


def own_fit(choices: pd.DataFrame, proxies: pd.DataFrame, **options: Any) -> "tp.Fit":
    data = tp.ChoiceData.from_long(choices)
    return tp.fit(tp.MixedLogit(data.products, VARIABLES, rank=2, **options), data, proxies)


def fit_task(choices: pd.DataFrame, proxies: pd.DataFrame) -> Callable[[], dict[str, float]]:
    return lambda: own_fit(choices, proxies).parameters.to_dict()


def correct_task(choices: pd.DataFrame, proxies: pd.DataFrame, second: bool = False) -> Callable[[], None]:
    fit = own_fit(choices, proxies)

    def run() -> None:
        fresh = dataclasses.replace(fit)  # A copy shares no cached information with earlier runs.
        if second:
            tp.lm2(fresh, draws=1000)
        else:
            tp.correct(fresh, tp.SecondChoice()).to_frame()
            tp.lm1(fresh)

    return run


def xlogit_task(choices: pd.DataFrame, proxies: pd.DataFrame, draws: int) -> Callable[[], dict[str, float]]:
    import xlogit

    # xlogit gives each random coefficient a mean, so two fewer dummies span the same product effects.
    dummies = pd.get_dummies(choices["product_id"], prefix="effect", prefix_sep=".", dtype=float).iloc[:, 3:]
    table = choices.join(proxies, on="product_id").join(dummies)
    columns = [*VARIABLES, *proxies.columns, *dummies.columns]

    def run() -> dict[str, float]:
        model = xlogit.MixedLogit()
        random = dict.fromkeys(proxies.columns, "n")
        ids, products = table["choice_id"], table["product_id"]
        model.fit(table[columns], table["choice"], columns, products, ids, random, n_draws=draws, verbose=0)
        values = dict(zip(model.coeff_names.tolist(), model.coeff_, strict=True))
        for product, mean in (proxies @ [values.pop(name) for name in proxies.columns]).items():
            values[f"effect.{product}"] = values.get(f"effect.{product}", 0.0) + mean
        return values

    return run


def main() -> None:
    books = tp.datasets.load_books()
    inputs = books.choices, books.proxies("user_reviews_ST_text")[["pc1", "pc2"]]
    rows = {
        "tp.fit": measure(fit_task, *inputs, repeats=15),
        "xlogit, 100 draws": measure(xlogit_task, *inputs, 100, repeats=3),
        "tp.correct, 90 pairs, and tp.lm1": measure(correct_task, *inputs, repeats=15),
        "tp.lm2, 1,000 draws": measure(correct_task, *inputs, True, repeats=5),
        "xlogit, 1,000 draws": measure(xlogit_task, *inputs, 1000),
    }
    best = own_fit(*inputs, integration=tp.Integration(order=40))
    print(f"{hardware()}. Accurate maximum: {best.log_likelihood:.4f}\n")
    print("| Task | Seconds | Times tp.fit | Share of xlogit's 100-draw fit | Peak GB | Below the maximum |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, row in rows.items():
        gap = ""
        if row.value is not None:
            gap = f"{best.log_likelihood - tp.fit_at(best.model, books.data, inputs[1], row.value).log_likelihood:.5f}"
        ratios = row.seconds / rows["tp.fit"].seconds, row.seconds / rows["xlogit, 100 draws"].seconds
        print(f"| {name} | {row.seconds:.2f} | {ratios[0]:.1f} | {ratios[1]:.3f} | {row.gigabytes:.2f} | {gap} |")


if __name__ == "__main__":
    main()
