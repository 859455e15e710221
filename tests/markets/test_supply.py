"""The supply side, nests and second-choice moments with market shares, in economies with a known truth."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.cli.main import main
from torchproxy.estimation.markets.gmm import GeneralisedMoments
from torchproxy.inference.markets.point import MarketPoint
from torchproxy.inference.methods import estimator_of

ECONOMIES = runpy.run_path(str(Path(__file__).parents[2] / "recipes" / "studies" / "economies.py"))
DESIGN = ECONOMIES["Design"](True, 6, 120, 0.8, 1.0, False, instruments=2, strength=0.4, rho=0.4, supply=True)
ATTRIBUTE = pd.DataFrame({"e": [1.2, 0.9, -0.8, -1.1, 0.3, -0.4]})
RULE = tp.Integration(order=11)
MERGER = tp.EquilibriumPrices(merge=[0, 1], products=[0], change=True)


def economy(design=DESIGN):
    table, truth = ECONOMIES["simulate"](design, ATTRIBUTE["e"].to_numpy(), design.rows, np.random.default_rng(0))
    return table.assign(e=ATTRIBUTE["e"].to_numpy()[table["product_ids"]]), truth


def read(table):
    return tp.MarketData.from_long(table, instruments=list(table.filter(regex="^z")))


def model(design=DESIGN, **terms):
    return tp.BLP(range(6), **design.terms | {"integration": RULE} | terms)


@pytest.fixture(scope="module")
def table():
    return economy()[0]


@pytest.fixture(scope="module")
def fit(table):
    return tp.fit(model(), read(table), ATTRIBUTE, starts=1)


def survey(table, people=3000):
    """First and second choices of buyers, from the gain in each share when the first is removed."""
    random = np.random.default_rng(1)
    truth = tp.fit_at(model(), read(table), ATTRIBUTE, {"price": -1, "sd.e": 1, "rho": 0.4})
    rows = []
    for product in range(6):
        gain = truth.predict(table[table["product_ids"] != product]) - table["shares"]
        rows.append(table.assign(first=product, gain=gain).dropna())
        lost = table["shares"].where(table["product_ids"] == product, -gain).groupby(table["market_ids"]).sum()
        rows.append(pd.DataFrame({"market_ids": lost.index, "first": product, "product_ids": "outside", "gain": lost}))
    cells = pd.concat(rows, ignore_index=True).query("gain > 1e-9")
    drawn = cells.iloc[random.choice(len(cells), people, p=cells["gain"] / cells["gain"].sum())]
    return drawn[["market_ids", "first"]].assign(second=drawn["product_ids"].astype(str))


@pytest.fixture(scope="module")
def surveyed(table):
    moments = [("e", "e"), ("1", "1")]
    return read(table).with_micro(survey(table), moments, choice="first", second="second", covers="buyers", pooled=True)


def test_the_truth_is_recovered_and_corrected(fit):
    truth = economy()[1] | {"cost.z0": 0.4 / 2**0.5}
    asked = {name: tp.Parameter(name) for name in ("price", "rho", "cost.z0")} | {"merger": MERGER}
    for name, each in asked.items():
        row = tp.correct(fit, each).to_frame().iloc[0]
        assert abs(row["corrected"] - truth[name]) < 2.5 * row["se"] < 0.5 * abs(truth[name]), name
    assert tp.lm1(fit).passed
    assert tp.lm1(fit).dim == 1 + 6 + 1 + 2
    assert tp.lm2(fit).passed
    assert fit.overidentification.p_value > 0.01


@pytest.mark.parametrize(
    "terms",
    [
        {"rho": "each"},
        {"nests": None, "log_costs": True},
        {"variables": ["price", "I(price ** 2)"], "fixed": {"cost.z0": 0.3}},
        {"nests": None, "random": ["price"], "lognormal": {"price": "negative"}},
    ],
)
def test_the_gradient_and_the_hessian_equal_finite_differences_and_autograd(surveyed, terms):
    bound = model(integration=tp.Integration(order=3), **terms).for_data(surveyed)
    problem = GeneralisedMoments(bound, surveyed, ATTRIBUTE, tp.GMM())
    position = np.linalg.solve(problem.transform, problem.start) * 0.9
    objective = problem._objective(position, 2)
    here = objective.point(position, True)
    ends = [
        [objective.point(position + sign * step, False) for sign in (1, -1)] for step in 1e-5 * np.eye(len(position))
    ]
    assert_allclose(here.gradient, [(up.value - down.value) / 2e-5 for up, down in ends], rtol=1e-5)
    assert_allclose(
        here.curvature,
        [(down.gradient - up.gradient) / 2e-5 for up, down in ends],
        atol=1e-5 * np.abs(here.curvature).max(),
    )
    problem.write(problem.transform @ position)
    module = problem.model.requires_grad_(True)
    loss = module.loss(surveyed.batch(module), torch.tensor(ATTRIBUTE.to_numpy()))
    slopes = torch.autograd.grad(loss, list(module.parameters()), materialize_grads=True)
    by_name = torch.cat([own.flatten() for own in slopes])[problem.parameter_map.free][~problem.is_linear]
    assert loss.item() == pytest.approx(-here.value)
    assert_allclose(by_name.numpy() @ problem.transform, -here.gradient, rtol=1e-6)


@pytest.mark.heavy
@pytest.mark.parametrize("log_costs", [False, True])
def test_the_correction_is_the_papers_formula_with_stacked_moments(table, log_costs):
    """Slopes are finite differences of mean utilities and costs, with the products' means removed by pandas."""
    accurate = tp.Integration(order=41)  # So that the correction keeps the rule of the differences below.
    fit = tp.fit(model(log_costs=log_costs, integration=accurate), read(table), ATTRIBUTE, starts=1)
    names = ["price", *range(6), "rho", "cost.z0", "cost.z1"]
    start = pd.concat([fit.parameters, fit.parameters["sd.e"] * ATTRIBUTE["e"]])[names].astype(float)
    asked = tp.Diversion([0], [2])

    def at(values):
        given = {name: values[name] for name in names if isinstance(name, str)} | {"sd.e": 1}
        there = tp.fit_at(fit.model, fit.data, values[list(range(6))].to_frame("e"), given)
        return np.append(there.mean_utilities[["xi", "omega"]].to_numpy().T, tp.naive(there, asked).to_frame()["naive"])

    here = at(start)
    slopes = np.stack([(at(start + step) - at(start - step)) / 2e-5 for step in 1e-5 * np.eye(len(start))], 1)
    point = MarketPoint(fit)
    instruments = point.optimal_instruments()[point.offered].numpy()
    order = np.argsort(np.tile(table["market_ids"], 2), kind="stable")
    market = np.tile(table["market_ids"], 2)[order]
    moments = pd.DataFrame(instruments * here[:-1][order, None]).groupby(market).sum().to_numpy()
    weights = np.linalg.solve((instruments.T @ slopes[:-1][order]).T, slopes[-1])
    row = tp.correct(fit, asked, recentre=False).to_frame().iloc[0]
    offering = table.query("product_ids == 0")["market_ids"]
    by_market = [tp.naive(fit, replace(asked, market=own)).to_frame()["naive"].item() for own in offering]
    deviations = np.bincount(offering, (np.array(by_market) - here[-1]) / len(offering), len(moments))
    assert row["corrected"] == pytest.approx(here[-1] - moments.sum(0) @ weights, abs=1e-7)
    assert row["se"] == pytest.approx(np.linalg.norm(deviations - (moments - moments.mean(0)) @ weights), rel=1e-4)


def test_wrong_conduct_fails_lm1_and_the_correction_from_demand_alone_still_holds():
    table, _ = economy(replace(DESIGN, rows=400))
    data = read(table.assign(firm_ids=0))
    both, demand = (
        tp.fit(model(), data, ATTRIBUTE, starts=1, gmm=tp.GMM(correct_from=own)) for own in ("both", "demand")
    )
    row = tp.correct(demand, tp.Parameter("rho")).to_frame().iloc[0]
    assert tp.lm1(both).statistic > 3 * tp.lm1(both).dim
    assert abs(row["corrected"] - 0.4) < 3 * row["se"]
    with pytest.raises(tp.IdentificationError, match="from demand alone"):
        tp.correct(demand, tp.Parameter("cost.z0"))


def test_the_units_of_price_change_nothing(table, fit):
    cents = tp.fit(model(), read(table.assign(price=100 * table["price"])), ATTRIBUTE, starts=1)
    assert_allclose(cents.parameters * [100, 1, 1, 0.01, 0.01], fit.parameters, rtol=1e-5)
    assert_allclose(
        tp.correct(cents, MERGER).to_frame()[["corrected", "se"]] / 100,
        tp.correct(fit, MERGER).to_frame()[["corrected", "se"]],
        rtol=1e-4,
    )


@pytest.mark.parametrize(("terms", "message"), [({}, "is negative in"), ({"log_costs": True}, "was raised to it")])
def test_negative_costs_are_counted(table, terms, message):
    with pytest.warns(tp.TorchproxyWarning, match=message) as said:
        low = tp.fit_at(model(**terms), read(table), ATTRIBUTE, {"price": -0.25, "sd.e": 1, "rho": 0.4})
        tp.fit(model(fixed={"price": -0.25, "sd.e": 1, "rho": 0.4}, **terms), low.data, ATTRIBUTE)
    count = (low.mean_utilities["cost"] < (low.model.specification.supply.floor or 0)).sum()
    assert count > 0
    assert f"in {count} of {len(table)} rows" in str(said[0].message)


def test_second_choices_sharpen_rho_and_enter_the_diagnostics(surveyed):
    demand = model(replace(DESIGN, supply=False))
    fit = tp.fit(demand, surveyed, ATTRIBUTE, starts=1)
    without = tp.fit(demand, replace(surveyed, _micro=None), ATTRIBUTE, starts=1)
    sharp, blunt = (tp.correct(own, tp.Parameter("rho")).to_frame().iloc[0] for own in (fit, without))
    assert abs(sharp["corrected"] - 0.4) < 2.5 * sharp["se"] < 2.5 * blunt["se"]
    assert fit.to_frame().loc["sd.e", "se"] < 0.7 * without.to_frame().loc["sd.e", "se"]
    assert tp.lm1(fit).passed
    assert tp.lm2(fit).passed


def test_lm2s_slope_of_second_choices_is_that_of_a_small_second_taste(surveyed):
    values = {"price": -1, "sd.e": 1, "rho": 0.4}
    demand = replace(DESIGN, supply=False)
    attribute = np.array([1.0, 0, -1, 2, 0, 0.5])
    found = estimator_of(tp.fit_at(model(demand), surveyed, ATTRIBUTE, values))
    wide = model(demand, rank=2).for_data(surveyed)
    problem = GeneralisedMoments(wide, surveyed, ATTRIBUTE.assign(other=attribute), tp.GMM())

    def micro(deviation):
        position = np.linalg.solve(problem.transform, [1, deviation, 0.4])
        return problem._objective(position, 2).point(position, False).detail.residual[-2:]

    slope = found.micro_by_variance(torch.tensor(np.append(attribute, 0))[:, None])[:, 0]
    assert_allclose(slope, (micro(1e-3) - micro(0)) / 1e-6, rtol=1e-3)


def test_a_survey_says_whom_it_covers(table):
    people = survey(table).query("first < 2")
    given = {"moments": [("1", "e")], "choice": "first", "second": "second", "pooled": True}
    listed, computed = (
        tp.fit(model(), read(table).with_micro(people, covers=own, **given), ATTRIBUTE, starts=1)
        for own in ([0, 1], lambda consumers, options: options["e"] > 0.5)
    )
    assert_allclose(listed.parameters, computed.parameters)
    assert listed.overidentification.p_value > 0.01
    with pytest.raises(tp.InputError, match="covers leaves out"):
        read(table).with_micro(people, covers=[0], **given)
    with pytest.raises(tp.InputError, match="the same as the first"):
        read(table).with_micro(people.assign(second=people["first"]), covers=[0, 1], **given)


@pytest.mark.heavy
@pytest.mark.parametrize("tuning", [None, tp.Tuning(penalty=1, folds=0, max_epochs=40)])
def test_tuning_saving_and_predicting_with_everything_at_once(table, tuning, tmp_path):
    weights = {
        f"ownership{place}": 1.0
        * (
            table["firm_ids"]
            == table["firm_ids"]
            .where(table.groupby("market_ids").cumcount() == place)
            .groupby(table["market_ids"])
            .transform("max")
        )
        for place in range(6)
    }
    moving = table.assign(kind=(table["product_ids"] + table["market_ids"]) % 2, **weights)
    data = read(moving).with_micro(
        survey(table), [("e", "e")], choice="first", second="second", covers="buyers", pooled=True
    )
    poor = ATTRIBUTE.add([0.0, -0.8, 0.7, 0, -0.6, 0.5], axis=0)
    tuned = tp.finetune(
        model(nests="kind"), data, None, poor, tuning or tp.Tuning(starts=1), trainer={"enable_progress_bar": False}
    )
    tuned.save(tmp_path / "fit")
    again = tp.load(tmp_path / "fit")
    row = tp.correct(tuned, MERGER).to_frame().iloc[0]
    assert abs(row["corrected"] - economy()[1]["merger"]) < 3 * row["se"]
    assert_allclose(tp.correct(again, MERGER).to_frame()[["corrected", "se"]], [row[["corrected", "se"]].astype(float)])
    assert_allclose(again.predict(moving.drop(columns=["shares", "z0", "z1", *weights])), table["shares"], rtol=1e-8)


def test_a_config_has_a_supply_side(table, fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table.assign(kind=table["product_ids"] % 2).to_csv("shares.csv", index=False)
    ATTRIBUTE.to_csv("proxies.csv", index_label="product_id")
    Path("config.yaml").write_text(
        "data: {shares: shares.csv, instruments: [z0, z1, z rivals, z nest]}\n"
        "proxies: {table: proxies.csv}\n"
        "model: {variables: [price], nests: kind, costs: [z0, z1], integration: {order: 11}, starts: 1}\n"
        "counterfactuals: [{equilibrium_prices: {merge: [0, 1]}}, {parameter: {name: rho}}]"
    )
    assert main(["check", "config.yaml"]) == main(["run", "config.yaml", "--out", "out"]) == 0
    assert_allclose(tp.load("out/fit").parameters, fit.parameters, rtol=1e-5)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"costs": ["log(shares)"]}, "costs cannot use 'shares'"),
        ({"costs": ["z0", "e"]}, "'cost.e' is collinear"),
        ({"costs": None}, "they need costs="),
        ({"log_costs": True, "cost_floor": 0}, "positive for log costs"),
        ({"variables": ["z0"], "endogenous": []}, "needs one column called prices"),
    ],
)
def test_a_supply_side_that_cannot_be_estimated_is_named(table, terms, message):
    with pytest.raises(tp.InputError, match=message):
        tp.fit(model(**terms), read(table), ATTRIBUTE)


def test_other_refusals_name_their_cause(table, fit):
    with pytest.raises(tp.NumericalError, match="does not fall with price"):
        tp.fit(model(), fit.data, ATTRIBUTE, start={"price": 1})
    with pytest.raises(tp.InputError, match="a supply side"):
        tp.coverage(fit, MERGER)
    with pytest.raises(tp.InputError, match="ownership0 to ownership5"):
        read(table.assign(ownership0=1))
    with pytest.raises(tp.InputError, match="positive diagonal"):
        tp.naive(fit, tp.Markups(owners=pd.DataFrame(np.zeros((6, 6)))))
