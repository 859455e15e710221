import numpy as np
import pandas as pd
import pytest
import torch

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, second_choices, simulate


def test_the_scores_are_those_of_the_predictions_beside_a_plain_logits(fitted):
    table = simulate(150, tasks=3, seed=5)
    second = second_choices(table).iloc[::2]
    data = tp.ChoiceData.from_long(table, panel="person", weight="weight")
    found = tp.score(fitted, data.with_second_choices(second))
    logit = tp.fit(tp.MixedLogit(PRODUCTS, ["price", "promo"]), fitted.data)
    weight, person = (table.groupby("choice_id")[name].first() for name in ("weight", "person"))

    def of(fit, rows, rank):
        return fit.predict(rows)[rows["rank"] == rank].set_axis(rows["choice_id"][rows["rank"] == rank])

    logs = {}
    for name, fit in (("model", fitted), ("logit", logit)):
        moved = of(fit, table[table["rank"] > 0], 1) - of(fit, table, 1)
        logs[name] = {"first": np.log(of(fit, table, 0)), "second": np.log(moved / of(fit, table, 0))[second.index]}
        for row, values in logs[name].items():
            assert found.loc[row, name] == pytest.approx(np.average(values, weights=weight[values.index]), abs=3e-4)
    gains = logs["model"]["first"] - logs["logit"]["first"]
    errors = (weight * (gains - found.loc["first", "gain"])).groupby(person).sum() / weight.sum()
    assert found.loc["first", "se"] == pytest.approx(errors.std() * 150**0.5, rel=0.01)
    loss = fitted.model.loss(data.batch(fitted.model), torch.tensor(PROXIES.to_numpy()))
    assert found.loc["panel", "model"] == pytest.approx(-loss.item() / 450)
    assert found["choices"].to_dict() == {"first": 450, "panel": 450, "second": 225}


def test_what_cannot_be_scored_is_named(fitted, table):
    first = table[table["choice"] == 1].set_index("choice_id")["product_id"]
    with pytest.raises(tp.InputError, match="hit_rate"):
        tp.score(fitted, fitted.data.with_second_choices(pd.crosstab(first, second_choices(table))))
    with pytest.raises(tp.InputError, match="outside_option=False"):
        tp.score(fitted, tp.ChoiceData.from_long(table, outside_option=True))
    with pytest.raises(tp.InputError, match="then a ChoiceData"):
        tp.score(fitted, table)
