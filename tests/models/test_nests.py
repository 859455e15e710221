"""Nests with individual choices, against the inclusive value, simulated errors and finite differences."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.cli.main import main
from torchproxy.estimation.choices.maximum_likelihood import MaximumLikelihood
from torchproxy.inference.methods import estimator_of
from torchproxy.models.kernels.nested import NestedKernel

PRODUCTS = list("abcdef")
NESTS = {"a": "hot", "b": "hot", "c": "cold", "d": "cold", "e": "cold"}
NEST = np.array([1, 1, 0, 0, 0, 2, 2])
ATTRIBUTE = pd.DataFrame({"e": [1.0, -1, 0.5, -0.7, 0.9, -0.4]}, PRODUCTS)
QUIET = {"enable_progress_bar": False}


def inclusive_value(utility, available, rho):
    """Of one consumer, written out nest by nest."""
    total = 0
    for nest, scale in enumerate([*(1 - rho), 1.0]):
        if len(members := np.flatnonzero((nest == NEST) & available)):
            total = total + (utility[members] / scale).logsumexp(0).mul(scale).exp()
    return total.log()


def probabilities(utility, available, rho):
    """Rows by options."""
    scale = np.append(1 - np.asarray(rho), 1)[NEST]
    odds = np.exp(utility / scale) * available
    sums = np.maximum(odds @ (NEST[:, None] == NEST), 1e-300)
    terms = odds * sums ** (scale - 1)
    return terms / terms.sum(-1, keepdims=True)


def simulate(people, choices=1, rho=(0.6, 0.3), taste=1.0, seed=0, offered=0.75):
    random = np.random.default_rng(seed)
    person = np.arange(people).repeat(choices)
    price = random.uniform(1, 3, (len(person), 6))
    available = np.column_stack([random.random(price.shape) < offered, np.ones(len(person), bool)])
    available[:, 5] = True
    utility = 1.5 - price + taste * np.outer(random.normal(size=people)[person], ATTRIBUTE["e"])
    chances = probabilities(np.pad(utility, ((0, 0), (0, 1))), available, rho)
    chosen = (chances.cumsum(1) < random.random((len(person), 1))).sum(1)
    row, column = available[:, :6].nonzero()
    table = pd.DataFrame({"choice_id": row, "person": person[row], "product_id": np.array(PRODUCTS)[column]})
    return table.assign(price=price[row, column], choice=chosen[row] == column)


def read(table):
    return tp.ChoiceData.from_long(table, outside_option=True, panel="person")


@pytest.fixture(scope="module")
def panel():
    return simulate(500, 3)


@pytest.fixture(scope="module")
def fit(panel):
    model = tp.MixedLogit(PRODUCTS, ["price"], rank=1, nests=NESTS, rho="each", integration=tp.Integration(order=15))
    return tp.fit(model, read(panel), ATTRIBUTE, starts=1)


@pytest.mark.parametrize("rho", [(0.6, 0.3), (0.0, 0.99)])
@pytest.mark.parametrize("absent", [[], [0], [0, 1], [2, 3, 6]])
def test_the_kernel_is_the_inclusive_value_and_its_derivatives(rho, absent):
    utility = torch.tensor([0.3, 0.31, -1, 0.5, 0.2, -0.4, 0], dtype=torch.float64)
    available = ~np.isin(np.arange(7), absent)
    rho = torch.tensor(rho, dtype=torch.float64)
    one = torch.ones(1, 1, dtype=torch.float64)
    kernel = NestedKernel(utility[None, :, None], torch.tensor(available)[None], one, torch.tensor(NEST)[None], rho)

    def shares(values, offered=available):
        return torch.func.grad(inclusive_value)(values, offered, rho)

    assert_allclose(kernel.log_sum().item(), inclusive_value(utility, available, rho))
    assert_allclose(kernel.mean()[0], shares(utility), atol=1e-14)
    assert_allclose(kernel.slopes(one[None])[0], torch.func.jacrev(shares)(utility), atol=1e-12)
    for removed in ([4], [1, 4], [2, 3, 4], [5], [0, 1, 5]):
        remaining = available & ~np.isin(np.arange(7), removed)
        gain = (shares(utility, remaining) - shares(utility)) * torch.tensor(remaining)
        assert_allclose(kernel.of_second_choice(torch.tensor(remaining)[None]).mean()[0], gain / gain.sum(), atol=1e-10)


def test_the_buyers_of_a_vanishing_product_go_where_a_small_price_rise_sends_them():
    one = torch.ones(1, 1, dtype=torch.float64)
    offered = torch.ones(1, 7, dtype=torch.bool)

    def kernel(first):
        utility = one.new_tensor([first, 0.3, -1, 0.5, 0.2, -0.4, 0])[None, :, None]
        return NestedKernel(utility, offered, one, torch.tensor(NEST)[None], one.new_tensor([0.5, 0.99]))

    slopes = kernel(0.1).slopes(one[None])[0, 1:, 0]
    second = kernel(-50.0).of_second_choice(offered & (torch.arange(7) > 0)).mean()[0, 1:]
    assert_allclose(second, slopes / slopes.sum(), rtol=1e-6)


def test_swissmetro(swissmetro):
    fit = tp.fit(
        tp.MixedLogit(["TRAIN", "SM", "CAR"], ["TT", "CO"], nests={"TRAIN": "existing", "CAR": "existing"}), swissmetro
    )
    assert fit.log_likelihood == pytest.approx(-5236.900, abs=1e-3)
    assert 1 / (1 - fit.parameters["rho"]) == pytest.approx(2.054, abs=1e-3)
    assert_allclose(100 * fit.parameters[["TT", "CO"]], [-0.8987, -0.8567], atol=1e-4)


def test_a_panel_recovers_its_parameters(fit):
    table = fit.to_frame().loc[["price", "rho.cold", "rho.hot", "sd.e"]]
    assert fit.converged
    assert (np.abs(table["estimate"] - [-1, 0.6, 0.3, 1]) < 2.5 * table["se"]).all()


@pytest.mark.parametrize("choices", [1, 3])
def test_the_scores_and_the_hessian_equal_finite_differences(choices):
    terms = {"lognormal": {"price": "negative"}, "nests": NESTS, "rho": "each", "integration": tp.Integration(order=4)}
    data = read(simulate(150, choices))
    problem = MaximumLikelihood(
        tp.MixedLogit(PRODUCTS, ["price"], ["price"], 1, **terms).for_data(data), data, ATTRIBUTE
    )
    position = np.linalg.solve(problem.transform, problem.logit)
    objective = problem.objective.with_rule(problem.selector, position, 2)
    here = objective(position, True)
    ends = [
        (objective(position + step, False), objective(position - step, False)) for step in 1e-5 * np.eye(len(position))
    ]
    assert_allclose(here.gradient, [(up.value - down.value) / 2e-5 for up, down in ends], atol=1e-5)
    assert_allclose(here.curvature, [(down.gradient - up.gradient) / 2e-5 for up, down in ends], atol=1e-4)


def sequence_chances(fit, vector, rows, extra):
    """Of every pair of choices in two rows, with a further normal taste of these loadings."""
    composite = estimator_of(fit).demands.system.composite.like(vector)
    batch = fit.data.batch(fit.model)
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    mean = batch.variables[rows, :, 0].numpy() * composite.coefficients.item() + np.append(composite.effects, 0)
    tastes = np.outer(nodes, np.append(composite.loadings, 0))
    tastes = np.concatenate([tastes + np.append(extra, 0), tastes - np.append(extra, 0)])
    first, second = probabilities(mean[:, None] + tastes, batch.available[rows, None].numpy(), composite.rho.numpy())
    return np.einsum("q,qi,qj->ij", np.tile(weights, 2) / 2 / weights.sum(), first, second)


@pytest.mark.heavy
def test_the_information_and_lm2_follow_their_definitions():
    data = read(simulate(60, 2))
    model = tp.MixedLogit(PRODUCTS, ["price"], rank=1, nests=NESTS, rho="each", integration=tp.Integration(order=15))
    values = {"price": -1, "sd.e": 0.8, "rho.cold": 0.5, "rho.hot": 0.2} | {f"effect.{own}": 1.4 for own in PRODUCTS}
    fit = tp.fit_at(model, data, ATTRIBUTE, values)
    estimator = estimator_of(fit)
    vector = estimator.vector
    chosen = data.batch(model).chosen.view(-1, 2).tolist()
    attribute = np.array([1.0, 0, -1, 2, 0, 0.5])
    scores = []
    squares = []
    for person, (first, second) in enumerate(chosen):
        rows = [2 * person, 2 * person + 1]
        here = sequence_chances(fit, vector, rows, 0 * attribute)
        steps = 1e-5 * torch.eye(len(vector), dtype=torch.float64)
        slopes = [
            sequence_chances(fit, vector + step, rows, 0 * attribute)
            - sequence_chances(fit, vector - step, rows, 0 * attribute)
            for step in steps
        ]
        slopes = np.stack(
            [*(np.array(slopes) / 2e-5), (sequence_chances(fit, vector, rows, 3e-4 * attribute) - here) / 9e-8]
        )
        scores.append(slopes[:, first, second] / here[first, second])
        # The first choice's information, and the second's given the first that was made.
        alone, given = here.sum(1), here[first] / here[first].sum()
        of_given = (slopes[:, first] - given * slopes[:, first].sum(1, keepdims=True)) / here[first].sum()
        for chance, slope in ((alone, slopes.sum(2)), (given, of_given)):
            squares.append(slope[:, chance > 0] / chance[chance > 0] @ slope[:, chance > 0].T)
    score, information = np.sum(scores, 0), np.sum(squares, 0)
    assert tp.lm1(fit).statistic == pytest.approx(
        score[:-1] @ np.linalg.solve(information[:-1, :-1], score[:-1]), rel=1e-6
    )
    found = estimator.neglected_variance(torch.tensor(attribute)[:, None])

    def variance_score(step):
        rows = [[2 * person, 2 * person + 1] for person in range(len(chosen))]
        pairs = (
            (
                sequence_chances(fit, vector + step, own, 1e-3 * attribute),
                sequence_chances(fit, vector + step, own, 0 * attribute),
            )
            for own in rows
        )
        return (
            sum((wide / plain.clip(1e-300))[tuple(made)] - 1 for (wide, plain), made in zip(pairs, chosen, strict=True))
            / 1e-6
        )

    slope = np.array([variance_score(step) - variance_score(-step) for step in 100 * steps]) / 2e-3
    purge = np.append(np.linalg.solve(information[:-1, :-1], slope), 1)
    assert found.score.item() == pytest.approx(purge @ score, rel=1e-3)
    assert found.variance.item() == pytest.approx(purge @ information @ purge, rel=1e-3)


@pytest.mark.heavy
def test_a_rho_of_zero_is_a_plain_logit(panel):
    data = read(panel)
    plain, nested = (
        tp.fit(
            tp.MixedLogit(PRODUCTS, ["price"], rank=1, integration=tp.Integration(order=9), **terms),
            data,
            ATTRIBUTE,
            starts=1,
        )
        for terms in ({}, {"nests": NESTS, "fixed": {"rho": 0}})
    )
    assert_allclose(nested.to_frame(), plain.to_frame(), atol=1e-4)
    for asked in (tp.SecondChoice(["a"]), tp.Elasticities(own=True)):
        assert_allclose(*(tp.correct(own, asked).to_frame()[["corrected", "se"]] for own in (nested, plain)), atol=1e-4)
    assert tp.lm2(nested).statistic == pytest.approx(tp.lm2(plain).statistic, rel=1e-3)
    assert_allclose(*(own.individual_coefficients()[["mean", "sd"]] for own in (nested, plain)), atol=1e-4)


def test_peoples_tastes_and_their_next_choices_follow_bayes_rule(fit, panel):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    own = panel.query("person == 0")
    batch = fit.data.batch(fit.model)
    values = fit.parameters
    mean = batch.variables[:3, :, 0].numpy() * values["price"] + np.append(values.filter(like="effect"), 0)
    tastes = values["sd.e"] * np.outer(nodes, np.append(ATTRIBUTE, 0))
    chances = probabilities(mean[:, None] + tastes, batch.available[:3, None].numpy(), values.filter(like="rho"))
    posterior = weights * chances[range(3), :, batch.chosen[:3]].prod(0)
    posterior /= posterior.sum()
    assert fit.individual_coefficients()["mean"][0] == pytest.approx(values["sd.e"] * posterior @ nodes, abs=1e-3)
    expected = (posterior @ chances)[:, :6][batch.available[:3, :6]]
    assert_allclose(fit.predict(own, history=fit.data), expected, atol=1e-3)


def test_substitutes_redrawn_choices_and_a_saved_fit_agree_with_second_choices(fit, tmp_path):
    flows = tp.naive(fit, tp.SecondChoice(aggregate=True)).to_frame().set_index(["from_product", "to_product"])["naive"]
    listed = tp.substitutes(fit, 3).set_index(["from_product", "to_product"])["diversion"]
    assert_allclose(listed, flows[listed.index], atol=1e-6)
    drawn = tp.datasets.redraw(fit, n_people=30_000)[1].query("first == 'c'")["second"].value_counts(normalize=True)
    assert_allclose(drawn[flows["c"].index], flows["c"], atol=0.015)
    fit.save(tmp_path / "fit")
    asked = tp.Diversion(["c"], ["d"])
    assert tp.correct(tp.load(tmp_path / "fit"), asked).to_frame().equals(tp.correct(fit, asked).to_frame())


def test_a_log_whose_choices_share_their_sets_gives_what_its_long_table_gives():
    table = simulate(400, 2, offered=1).drop(columns="price")
    table = table[table.groupby("choice_id")["choice"].transform("any")]
    model = tp.MixedLogit(PRODUCTS, rank=1, nests=NESTS, fixed={"rho": 0.4}, integration=tp.Integration(order=9))
    both = (
        tp.ChoiceData.from_long(table, panel="person"),
        tp.ChoiceData.from_purchases(table.query("choice"), panel="person"),
    )
    long, log = (tp.fit(model, data, ATTRIBUTE, starts=1) for data in both)
    assert_allclose(log.parameters, long.parameters, atol=1e-6)
    assert_allclose(
        *(tp.correct(own, tp.SecondChoice(["c"])).to_frame()[["corrected", "se"]] for own in (log, long)), atol=1e-6
    )
    assert_allclose(*(tp.substitutes(own)["diversion"] for own in (log, long)), atol=1e-6)


@pytest.mark.heavy
@pytest.mark.parametrize("tuning", [None, tp.Tuning(penalty=1, folds=0, max_epochs=60)])
def test_tuning_mends_a_poor_proxy(tuning):
    data = read(simulate(2500, taste=1.5))
    model = tp.MixedLogit(PRODUCTS, ["price"], rank=1, nests=NESTS, rho="each")
    poor = ATTRIBUTE.add([0.0, 1.2, -1, 0, -0.8, 0], axis=0)
    with pytest.warns(tp.TorchproxyWarning, match="'rho.hot' is at or past its lower bound"):
        frozen = tp.fit(model, data, poor, starts=1)
    tuned = tp.finetune(model, data, None, poor, tuning or tp.Tuning(starts=1), trainer=QUIET, start=frozen)
    assert tuned.log_likelihood > frozen.log_likelihood + 10
    row = tp.correct(tuned, tp.Parameter("rho.cold")).to_frame().iloc[0]
    assert abs(row["corrected"] - 0.6) < 2.5 * row["se"]


def test_a_rho_at_zero_gives_the_plain_logit_and_says_so():
    data = read(simulate(3000, rho=(-0.5, -0.5), taste=0))
    with pytest.warns(tp.TorchproxyWarning, match="'rho' is at or past its lower bound"):
        nested = tp.fit(tp.MixedLogit(PRODUCTS, ["price"], nests=NESTS), data)
    assert nested.converged
    assert_allclose(
        nested.to_frame().drop("rho"), tp.fit(tp.MixedLogit(PRODUCTS, ["price"]), data).to_frame(), atol=1e-3
    )
    row = tp.correct(nested, tp.Parameter("rho")).to_frame().iloc[0]
    assert row["corrected"] < row["projected"] == 0


def test_a_nest_of_one_stands_alone_and_a_column_gives_the_same_nests(panel):
    labelled = panel.assign(kind=panel["product_id"].map(NESTS | {"f": "other"}))
    given, from_column = (
        tp.fit(tp.MixedLogit(PRODUCTS, ["price"], nests=nests, rho="each"), read(labelled)) for nests in (NESTS, "kind")
    )
    assert from_column.parameters.equals(given.parameters)
    assert_allclose(from_column.predict(panel), given.predict(panel))


def test_a_config_has_nests(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel.assign(nest=panel["product_id"].map(NESTS | {"f": "other"})).to_csv("choices.csv", index=False)
    assert (
        main(["init", "choices.csv"])
        == main(["check", "config.yaml"])
        == main(["run", "config.yaml", "--out", "out"])
        == 0
    )
    assert tp.load("out/fit").parameters["rho"] > 0.2


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"nests": {"a": 1, "z": 1}}, "no product 'z'"),
        ({"nests": {"a": 1, "b": 2}}, "No nest has two products"),
        ({"nests": ["a", "b"]}, "Give nests as a dict"),
        ({"rho": "each"}, "needs nests="),
        ({"nests": NESTS, "fixed": {"rho": 1}}, "must be less than 1"),
        ({"nests": "person"}, "more than one nest"),
        ({"nests": dict.fromkeys(PRODUCTS, "all")}, "only rescales utility"),
        ({"nests": NESTS, "rho": "each"}, "'hot' never has two products on offer together"),
    ],
)
def test_nests_that_cannot_be_estimated_are_named(panel, terms, message):
    rows = panel[panel["product_id"] != np.where(panel["choice_id"] % 2, "a", "b")]
    data = tp.ChoiceData.from_long(rows[rows.groupby("choice_id")["choice"].transform("any")], panel="person")
    with pytest.raises(tp.InputError, match=message):
        tp.fit(tp.MixedLogit(PRODUCTS, ["price"], **terms), data)


def test_nests_need_product_ids(panel):
    data = tp.ChoiceData.from_long(
        panel.assign(kind=panel["product_id"] < "c"), product=None, outside_option=True, panel="person"
    )
    with pytest.raises(tp.InputError, match="does not say which nest"):
        tp.fit(tp.MixedLogit(data.products, ["1", "price"], effects=[], nests="kind"), data)


def test_what_rests_on_the_logit_refuses_nests(fit):
    data, model = fit.data, fit.model
    seconds = tp.datasets.redraw(fit)
    counted = seconds[1].query("first != 'outside'").reset_index(drop=True)
    alone = tp.ChoiceData.from_long(simulate(200), outside_option=True)
    calls = [
        lambda: tp.fit(model, data, ATTRIBUTE, method="autograd"),
        lambda: tp.fit(model, data, ATTRIBUTE, effect_penalty=1),
        lambda: tp.fit(model, alone.with_second_choices(counted), ATTRIBUTE),
        lambda: tp.fit(
            model, seconds[0].with_second_choices(seconds[1].query("first != 'outside'")["second"]), ATTRIBUTE
        ),
        lambda: tp.correct(fit, tp.SecondChoice(), method="pairs"),
        lambda: tp.correct(fit, tp.SecondChoice(), method="regularised"),
        lambda: tp.finetune(model, data, None, ATTRIBUTE, tp.Tuning(method="sampled")),
        lambda: tp.predict_entry(fit, ATTRIBUTE.set_axis(list("uvwxyz")), share=0.1),
    ]
    for call in calls:
        with pytest.raises(tp.InputError, match="cannot be used with nests"):
            call()
    with pytest.raises(tp.InputError, match=r"cannot start at 1\.5"):
        tp.fit(model, data, ATTRIBUTE, start={"rho.hot": 1.5})
    with pytest.raises(tp.InputError, match="must be less than 1"):
        tp.fit_at(model, data, ATTRIBUTE, fit.parameters.to_dict() | {"rho.hot": 1})
