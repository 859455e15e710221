"""The diagnostics where a few people make many of the choices."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchproxy as tp
from tests.economies import PROXIES, simulate

STUDY = Path(__file__).parents[2] / "recipes" / "studies" / "heavy_buyers.py"


@pytest.mark.heavy
def test_with_heavy_buyers_lm2_rejects_too_low_a_rank_and_keeps_a_right_one(monkeypatch):
    monkeypatch.syspath_prepend(STUDY.parent)
    replication = runpy.run_path(str(STUDY))["replication"]
    assert all(replication(2.5, seed)["LM2 rejects"] for seed in range(1000, 1004))
    assert sum(replication(0.0, seed)["LM2 rejects"] for seed in range(1000, 1006)) <= 1


def test_the_yogurt_fit_is_rejected(real_file):
    data = tp.ChoiceData.from_long(real_file("choice/yogurt_long.csv"), "chid", "alt", panel="id")
    proxy = pd.DataFrame({"e": [0, 0.3, -1, 1.0]}, ["dannon", "hiland", "weight", "yoplait"])
    assert not tp.lm2(tp.fit(tp.MixedLogit(data.products, ["price", "feat"], rank=1), data, proxy, starts=1)).passed


def test_lm1_can_exceed_the_number_of_people():
    data = tp.ChoiceData.from_long(simulate(15, tasks=80), panel="person")
    values = {"price": -0.3, "sd.p": 0.9} | {f"effect.{product}": 0.0 for product in data.products}
    fit = tp.fit_at(tp.MixedLogit(data.products, ["price"], rank=1), data, PROXIES[["p"]], values)
    exact, pairs = (tp.lm1(fit, method=method) for method in ("exact", "pairs"))
    assert exact.statistic > 10 * data.n_people and not exact.passed
    assert pairs.statistic > data.n_people and not pairs.passed


@pytest.mark.parametrize("method", ["exact", "regularised"])
def test_copies_of_a_person_in_one_cluster_add_nothing_to_lm1(method):
    table = simulate(400, tasks=2)
    copies = [
        table.assign(choice_id=3 * table["choice_id"] + copy, member=3 * table["person"] + copy) for copy in range(3)
    ]
    once = tp.ChoiceData.from_long(table, panel="person")
    thrice = tp.ChoiceData.from_long(pd.concat(copies), panel="member", cluster="person")
    model = tp.MixedLogit(once.products, ["price"], rank=1)
    values = {"price": -0.8, "sd.p": 0.9} | dict.fromkeys([f"effect.{own}" for own in once.products], 0.0)
    first, second = (tp.lm1(tp.fit_at(model, data, PROXIES[["p"]], values), method=method) for data in (once, thrice))
    assert np.isclose(second.statistic, first.statistic, rtol=0.01 if method == "exact" else 0.3)
