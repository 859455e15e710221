from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.markets.paper import MarketPaper
from tests.oracle import jacobian
from torchproxy.inference.methods import estimator_of
from torchproxy.models.markets.inversion import solved
from torchproxy.models.markets.micro import micro_residual

VALUES = ["naive", "corrected", "se"]
MOMENTS = [("income", "e1")]
GIVEN = tp.GMM(correction_nodes="given")
NOISE = np.array([[0.2], [-0.25], [0.2], [0.1], [-0.15]])


def outside_without_a(demand):
    return demand.without(["a"]).shares(outside=True)[:, -1]


@pytest.fixture(scope="module")
def drawn():
    return tp.datasets.simulate_markets(50, seed=1)


def fitted(drawn, micro=False, **settings):
    data = drawn.data.with_micro(drawn.micro, MOMENTS) if micro else drawn.data
    return tp.fit(drawn.model, data, drawn.attributes[["e1"]] + NOISE, gmm=tp.GMM(correction_nodes="given", **settings))


@pytest.mark.heavy
@pytest.mark.parametrize("micro", [False, True])
def test_the_correction_and_lm1_match_the_papers_formulas_with_product_dummies(drawn, micro):
    fit = fitted(drawn, micro, expected_prices="pooled")
    paper = MarketPaper(drawn, fit, micro)
    remaining = paper.offered & (np.arange(5) > 0)
    expected = paper.correct(lambda gamma: 1 - paper.sigma(paper.delta(gamma), gamma, remaining).sum(1))
    assert_allclose(tp.correct(fit, outside_without_a, recentre=False).to_frame()[VALUES].iloc[0], expected, rtol=1e-5)
    assert tp.lm1(fit).statistic == pytest.approx(paper.lm1(), rel=1e-4) and tp.lm1(fit).dim == 11


@pytest.mark.heavy
def test_lm2_matches_the_appendix(drawn):
    fit = fitted(drawn, expected_prices="pooled")
    found = tp.lm2(fit, recentre=False)
    assert found.statistic == pytest.approx(MarketPaper(drawn, fit, False).lm2_at(found.direction.to_numpy()), rel=2e-3)


def test_the_in_sample_orthogonality_condition(drawn):
    """With its weights held fixed, the corrected estimate has no derivative in the composite parameter."""
    estimator = estimator_of(fitted(drawn, micro=True))
    system = estimator._point.system

    def pieces(step):
        composite = system.composite.like(estimator.vector + estimator.basis @ torch.tensor(step))
        there = solved(replace(system, composite=composite))
        xi = (there.delta - there.variables[:, :-1] @ composite.coefficients).flatten()
        values = outside_without_a(tp.Demand(there, estimator.names))
        return values, torch.cat([estimator._weighted.T @ xi, micro_residual(there)])

    zero = np.zeros(len(estimator.score))
    values, slope = pieces(zero)[0], jacobian(lambda step: pieces(step)[0].mean().numpy(), zero, 1e-3)
    weights = estimator.weights(torch.tensor(slope)[None], (values - values.mean())[:, None] / len(values))[:, 0]
    total = jacobian(lambda step: (pieces(step)[0].mean() - weights @ pieces(step)[1]).numpy(), zero, 1e-3)
    assert np.abs(total).max() < 1e-6 * np.abs(slope).max()


def test_the_corrected_error_is_second_order_in_the_composite_parameter():
    drawn = tp.datasets.simulate_markets(200)
    fit = tp.fit_at(drawn.model, drawn.data, drawn.attributes[["e1"]], drawn.parameters, gmm=GIVEN)
    system = estimator_of(fit)._point.system
    noiseless = replace(system, delta=1.5 - system.variables[:, :-1, 0]).kernel.mean()[:, :-1][system.batch.offered]
    table = drawn.products.assign(
        shares=noiseless.numpy() * np.exp(1e-7 * np.random.default_rng(0).normal(size=len(noiseless)))
    )
    data = tp.MarketData.from_long(table, agents=drawn.agents)

    def estimates(size):
        values = {name: value * (1 + size) for name, value in drawn.parameters.items()}
        there = tp.fit_at(drawn.model, data, drawn.attributes[["e1"]] + 4 * size * NOISE, values, gmm=GIVEN)
        return (
            tp.correct(
                there,
                tp.Diversion(["a"], ["b"], market=int(table.query("product_ids == 'a'")["market_ids"].iloc[1])),
                recentre=False,
            )
            .to_frame()
            .iloc[0]
        )

    truth = estimates(0.0)["naive"]
    large, small = (estimates(size)[["naive", "corrected"]] - truth for size in (0.004, 0.002))
    assert_allclose(large / small, [2, 4], rtol=0.05)
    assert abs(large["corrected"]) < 0.1 * abs(large["naive"])


def assert_same_table(first, second):
    """The allowance for few markets is exact for dummies, and approximate for absorbed effects."""
    values = first.columns.difference(["p_value", "lower", "upper"])
    assert_frame_equal(first[values], second[values], rtol=1e-3)
    assert_allclose(first["upper"] - first["lower"], second["upper"] - second["lower"], rtol=0.04)


@pytest.mark.parametrize("effects", [["product"], ["market"], ["product", "market"]])
def test_removing_means_equals_dummies(effects):
    drawn = tp.datasets.simulate_markets(30)
    dummies = pd.concat(
        [pd.get_dummies(drawn.products[f"{kind}_ids"], prefix=kind, dtype=float) for kind in effects], axis=1
    )
    dummies = dummies.iloc[:, len(effects) - 1 :]
    data = tp.MarketData.from_long(drawn.products.join(dummies), agents=drawn.agents)
    terms = {"random": ["e1"], "attributes": ["e1"], "interactions": [("income", "e1")]}
    absorbed = tp.fit(tp.BLP(data.products, effects=effects, **terms), data)
    explicit = tp.fit(tp.BLP(data.products, ["prices", *dummies], effects=[], **terms), data)
    assert absorbed.objective == pytest.approx(explicit.objective, rel=1e-7)
    assert_same_table(absorbed.to_frame(), explicit.to_frame().loc[absorbed.parameters.index])
    if effects == ["product"]:
        fits = [
            tp.fit_at(each.model, data, None, each.parameters, gmm=tp.GMM(expected_prices="pooled"))
            for each in (absorbed, explicit)
        ]
        assert_same_table(*(tp.correct(each, tp.Parameter("sd.e1")).to_frame() for each in fits))


def test_microdata_lowers_the_standard_error():
    drawn = tp.datasets.simulate_markets(50, seed=1, surveyed=20)
    moments = [*MOMENTS, ("income", "1"), ("income", "prices")]
    fits = [
        tp.fit_at(drawn.model, data, drawn.attributes[["e1"]], drawn.parameters)
        for data in (drawn.data, drawn.data.with_micro(drawn.micro, moments))
    ]
    without, with_micro = (tp.correct(fit, tp.SecondChoice()).to_frame()["se"] for fit in fits)
    assert (with_micro <= without + 1e-12).all() and with_micro.mean() < 0.98 * without.mean()
    assert fits[1].to_frame().loc["income:e1", "se"] < 0.9 * fits[0].to_frame().loc["income:e1", "se"]


def test_the_micro_part_of_lm2_is_the_derivative_in_the_missing_variance(drawn):
    fit = fitted(drawn, micro=True)
    paper, eta = MarketPaper(drawn, fit, True), drawn.attributes["e2"].to_numpy()

    def predicted(extra):
        p = paper.p(paper.delta(paper.gamma, extra=extra), paper.gamma, extra=extra)
        return np.einsum("ti,ti,tij,j->t", paper.weights, paper.income, p, paper.attribute)[:3]

    expected = (predicted(2e-3 * eta) - predicted(0.0)) / 4e-6 / [sample.std() / 1000**0.5 for sample in paper.samples]
    assert_allclose(
        estimator_of(fit).micro_by_variance(torch.tensor(np.append(eta, 0.0))[:, None])[:, 0], expected, rtol=1e-3
    )


def test_a_variance_at_zero_is_no_error_and_gives_the_limit():
    drawn = tp.datasets.simulate_markets(300)
    data, model = tp.MarketData.from_long(drawn.products), tp.BLP(drawn.data.products, random=["prices"], rank=1)
    zero, near = (
        tp.fit_at(model, data, drawn.attributes[["e1"]], {"prices": -1, "sd.prices": sd / 3, "sd.e1": sd})
        for sd in (0, 0.006)
    )
    assert zero.collapsed == ("prices", "e1")
    assert_frame_equal(*(tp.correct(fit, tp.Diversion(["a"], ["b"])).to_frame() for fit in (zero, near)), atol=3e-4)


def test_without_proxies_original_instruments_leave_an_efficient_fit_alone(drawn):
    model = tp.BLP(drawn.data.products, random=["e1"], attributes=["e1"], interactions=[("income", "e1")])
    fit = tp.fit(model, tp.datasets.simulate_markets(600).data, gmm=tp.GMM(2, "original"))
    frame = tp.correct(fit, tp.Parameter("prices")).to_frame().iloc[0]
    assert abs(frame["corrected"] - frame["naive"]) < 0.05 * frame["se"]
    assert frame["se"] == pytest.approx(fit.to_frame().loc["prices", "se"], rel=0.02)


def test_own_expected_prices_are_used(drawn):
    paper = MarketPaper(drawn, fitted(drawn), False)
    data = tp.MarketData.from_long(
        drawn.products.assign(mine=paper.expected_prices[paper.offered]), agents=drawn.agents
    )
    own, pooled, by_product = (
        fitted(replace(drawn, data=data), expected_prices=way) for way in ({"prices": "mine"}, "pooled", "product")
    )
    assert (
        tp.lm1(own).statistic == pytest.approx(tp.lm1(pooled).statistic) != pytest.approx(tp.lm1(by_product).statistic)
    )


def test_too_few_markets_or_instruments_for_the_correction(drawn):
    with pytest.raises(tp.IdentificationError, match=r"11 directions, and there are 5 instruments.*'optimal'"):
        tp.lm1(fitted(drawn, correction_instruments="original"))
    few = tp.fit_at(drawn.model, drawn.data.subset(range(10)), drawn.attributes[["e1"]], drawn.parameters)
    assert tp.lm1(few).dim == 11


def test_fine_tuning_through_the_gmm_objective_recovers_the_attribute():
    drawn = tp.datasets.simulate_markets(600, seed=2)
    noisy = drawn.attributes[["e1"]] + 2.5 * NOISE
    fit = tp.finetune(drawn.model, drawn.data, None, noisy, tp.Tuning(folds=1), trainer={"enable_progress_bar": False})
    truth = tp.fit_at(drawn.model, drawn.data, drawn.attributes[["e1"]], drawn.parameters)
    true, tuned, frozen = (
        tp.correct(each, tp.SecondChoice()).to_frame()["naive"]
        for each in (truth, fit, tp.fit(drawn.model, drawn.data, noisy))
    )
    assert fit.converged and fit.tuning.epochs > 0 and (tuned - true).abs().mean() < 0.5 * (frozen - true).abs().mean()
