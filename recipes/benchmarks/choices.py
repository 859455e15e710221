"""torchproxy beside xlogit and jaxlogit, from the DataFrame to the estimates."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from measure import Table, measure

import torchproxy as tp

Values = dict[str, float]


@dataclasses.dataclass(frozen=True)
class Case:
    """``table`` has choice_id, product_id, choice and, in a panel, person.

    Attributes:
        rules: torchproxy's integration rules, by name. Ratios are to the first.
        peers: Each peer, with its number of Halton draws.
        accurate: The rule that scores every estimate.
    """

    table: pd.DataFrame
    variables: list[str]
    random: list[str]
    proxies: pd.DataFrame
    rules: dict[str, dict[str, int]]
    peers: list[tuple[str, int]]
    accurate: dict[str, int]


def books() -> Case:
    loaded = tp.datasets.load_books()
    proxies = loaded.proxies("user_reviews_ST_text")[["pc1", "pc2"]]
    peers = [("xlogit", 100), ("xlogit", 1000), ("jaxlogit", 100)]
    return Case(loaded.choices, ["price", "position"], [], proxies, {"default": {}}, peers, {"order": 40})


def electricity() -> Case:
    from torchproxy.datasets.files import fetch

    names, random = {"chid": "choice_id", "alt": "product_id", "id": "person"}, ["pf", "cl", "loc", "wk", "tod", "seas"]
    table = pd.read_csv(fetch("choice/electricity_long.csv")).rename(columns=names)
    rules = {"default": {}}
    return Case(table, random, random, pd.DataFrame(index=[1, 2, 3, 4]), rules, [("xlogit", 1000)], {"draws": 65_536})


def build(case: Case, rule: dict[str, Any]) -> "tuple[tp.MixedLogit, tp.ChoiceData]":
    data = tp.ChoiceData.from_long(case.table, panel="person" if "person" in case.table else None)
    rank, integration = case.proxies.shape[1], tp.Integration(**rule)
    return tp.MixedLogit(data.products, case.variables, case.random, rank, integration=integration), data


def fit_task(case: Case, rule: dict[str, int]) -> Callable[[], Values]:
    fit = tp.fit  # The imports are not timed.
    return lambda: fit(*build(case, rule), case.proxies).parameters.to_dict()


def correct_task(case: Case, second: bool) -> Callable[[], None]:
    fit, correct, lm2 = tp.fit(*build(case, {}), case.proxies), tp.correct, tp.lm2

    def run() -> None:
        fresh = dataclasses.replace(fit)  # A copy shares no cached information with earlier runs.
        if second:
            lm2(fresh, draws=1000)
        else:
            correct(fresh, tp.SecondChoice()).to_frame()
            tp.lm1(fresh)

    return run


def peer_task(case: Case, peer: str, draws: int) -> Callable[[], Values]:
    """The peers give each random coefficient a mean, so one fewer dummy for each proxy spans the product effects."""
    dummies = pd.get_dummies(case.table["product_id"], prefix="effect", prefix_sep=".", dtype=float)
    dummies = dummies.iloc[:, 1 + case.proxies.shape[1] :]
    table, columns = (
        case.table.join(case.proxies, on="product_id").join(dummies),
        [*case.variables, *case.proxies, *dummies],
    )
    random, panels = dict.fromkeys([*case.random, *case.proxies], "n"), table.get("person")
    arguments = table[columns], table["choice"], columns, table["product_id"], table["choice_id"], random
    if peer == "xlogit":
        from xlogit import MixedLogit

        options = {"panels": panels, "n_draws": draws}
    else:
        import jax

        jax.config.update("jax_enable_x64", True)
        from jaxlogit.mixed_logit import ConfigData, MixedLogit

        options = {"config": ConfigData(panels=panels, n_draws=draws, skip_std_errs=True)}

    def run() -> Values:
        model = MixedLogit()
        model.fit(*arguments, verbose=0, **options)
        values = dict(zip(map(str, model.coeff_names), map(float, model.coeff_), strict=True))
        if peer == "jaxlogit":  # It reports standard deviations before its softplus.
            values |= {f"sd.{name}": float(np.logaddexp(0, values[f"sd.{name}"])) for name in random}
        for product, mean in (case.proxies @ np.array([values.pop(name) for name in case.proxies])).items():
            values[f"effect.{product}"] = values.get(f"effect.{product}", 0.0) + mean
        return values

    return run


def scorer(case: Case) -> Callable[[Values], float]:
    """The accurately integrated log-likelihood at any estimates."""
    import torch

    (model, data), (rough, _) = build(case, case.accurate), build(case, {"order": 2})

    def score(values: Values) -> float:
        model.load_state_dict(tp.fit_at(rough, data, case.proxies, values).model.state_dict())
        with torch.no_grad():
            return -float(model.loss(data.batch(model), torch.tensor(case.proxies.to_numpy(dtype=float))))

    return score


def report(name: str) -> None:
    case, quick = books() if name == "books" else electricity(), name == "books"
    table, score = Table(name.capitalize(), "Accurate log-likelihood"), scorer(case)
    for label, rule in case.rules.items():
        row = measure(fit_task, case, rule, repeats=15 if quick else 3)
        table.add(f"`tp.fit`, {label}", row, f"{score(row.value):.4f}")
    if quick:
        table.add("`tp.correct` for 90 pairs, and `tp.lm1`", measure(correct_task, case, False, repeats=15))
        table.add("`tp.lm2`, 1,000 draws", measure(correct_task, case, True, repeats=3))
    for peer, draws in case.peers:
        row = measure(peer_task, case, peer, draws)
        table.add(f"{peer}, {draws:,} draws", row, f"{score(row.value):.4f}")
