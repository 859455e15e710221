"""Warnings that substitution rests on little."""

import numpy as np
import pandas as pd
import pytest

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from torchproxy.evaluation.assessment import assess_uncorrected


def wards(count, tasks=1, people=1500):
    random = np.random.default_rng(0)
    standing = random.random((count, 7)).argsort(1)[np.arange(people).repeat(tasks) % count, :4]
    tastes = random.normal(size=(people, 1)).repeat(tasks, 0)
    utility = tastes * PROXIES["p"].to_numpy()[standing] + random.gumbel(size=standing.shape)
    choice = np.arange(len(standing)).repeat(4)
    table = {"choice_id": choice, "person": choice // tasks, "product_id": np.array(PRODUCTS)[standing].ravel()}
    table["choice"] = (utility == utility.max(1, keepdims=True)).ravel()
    return tp.ChoiceData.from_long(pd.DataFrame(table), panel="person")


def test_one_choice_each_from_a_few_sets_is_said_by_the_fit_its_summary_and_the_assessment(tmp_path):
    data = wards(12)
    with pytest.warns(tp.TorchproxyWarning, match=r"one choice, and there are only 1\d different choice sets"):
        fit = tp.fit(tp.MixedLogit(data.products, rank=1), data, PROXIES[["p"]])
    fit.save(tmp_path / "fit")
    assert len(fit.cautions) == 1 and tp.load(tmp_path / "fit").cautions == fit.cautions
    assert fit.cautions[0] in repr(fit)
    assert fit.cautions[0] in [finding.text for finding in assess_uncorrected(fit).findings]


def test_a_panel_a_plain_logit_or_prices_that_vary_need_no_such_warning(fitted):
    for data, rank in ((wards(12, tasks=3, people=500), 1), (wards(12), 0)):
        assert not tp.fit(tp.MixedLogit(data.products, rank=rank), data, PROXIES.iloc[:, :rank]).cautions
    assert not fitted.cautions


def test_tuning_warns_once():
    data = wards(12)
    with pytest.warns(tp.TorchproxyWarning) as caught:
        tp.finetune(
            tp.MixedLogit(data.products, rank=1), data, None, PROXIES[["p"]], trainer={"enable_progress_bar": False}
        )
    assert sum("rests on little" in str(each.message) for each in caught) == 1


@pytest.mark.parametrize(
    ("values", "warns"), [({"sd.p": 3.0}, False), ({"sd.p": 6.0}, True), ({"sd.price": 9.0}, True)]
)
def test_huge_tastes_are_judged_by_how_far_they_move_utility(table, values, warns):
    data = tp.ChoiceData.from_long(table)
    model = tp.MixedLogit(data.products, ["price"], random=["price"], rank=1, effects=[])
    values = {"price": -1.0, "p": 0.0, "sd.price": 0.1, "sd.p": 0.1} | values
    for unit in (1, 100):
        fit = tp.fit_at(model, data, unit * PROXIES[["p"]], values | {"sd.p": values["sd.p"] / unit})
        assert ["implausibly large" in text for text in fit.cautions] == [True] * warns


@pytest.mark.parametrize("variables", [["price"], ["log(price)"], ["price", "I(price ** 2)"]])
def test_demand_that_rises_with_price_is_seen_through_any_terms(variables):
    table = simulate(1500)
    model = tp.MixedLogit(PRODUCTS, variables)
    assert not tp.fit(model, tp.ChoiceData.from_long(table)).cautions
    with pytest.warns(tp.TorchproxyWarning, match="Demand rises with 'price'"):
        tp.fit(model, tp.ChoiceData.from_long(table.eval("price = 5 - price")))


def test_market_shares_get_the_warning_about_price_too():
    drawn = tp.datasets.simulate_markets(20)
    proxies = drawn.attributes[["e1"]]
    assert not tp.fit_at(drawn.model, drawn.data, proxies, drawn.parameters).cautions
    name = next(name for name in dict(drawn.parameters) if name.startswith("price"))
    assert "Demand rises" in tp.fit_at(drawn.model, drawn.data, proxies, {**drawn.parameters, name: 1.0}).cautions[0]
