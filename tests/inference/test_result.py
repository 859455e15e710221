import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from torchproxy.inference import joint

VALUES = ["naive", "corrected", "se"]


@pytest.fixture(scope="module")
def result(fitted):
    return tp.correct(fitted, tp.SecondChoice())


def test_influence_values_agree_with_the_covariance(fitted, result):
    influence, se = result.influence(), result.to_frame()["se"]
    assert influence.index.equals(fitted.data.ids)
    assert_allclose(np.diag(result.covariance()) ** 0.5, se)
    assert_allclose((influence**2).sum() ** 0.5, se, rtol=0.15)


def test_differences_and_ratios_equal_the_counterfactuals_written_directly(fitted):
    shares = tp.correct(fitted, tp.Shares(tp.Scenario(without=["a"])))
    direct = tp.correct(
        fitted, lambda demand: demand.without(["a"]).shares() @ torch.tensor([0, 1, -1, 0, 0, 0, 0.0]).double()
    )
    assert_allclose(shares.difference("b", "c").to_frame()[VALUES], direct.to_frame()[VALUES])
    b, c = shares.to_frame()["corrected"].iloc[1:3]
    slope = np.array([1 / c, -b / c**2])
    expected = [b / c, np.sqrt(slope @ shares.covariance().loc[["b", "c"], ["b", "c"]] @ slope)]
    assert_allclose(shares.ratio("b", "c").to_frame()[["corrected", "se"]].iloc[0], expected)
    with pytest.raises(tp.InputError, match="no value labelled 'z'"):
        shares.ratio("b", "z")


def test_results_of_one_fit_combine(fitted, result):
    one = tp.correct(fitted, tp.Diversion(["a"], ["b"]))
    nothing = result.transform(lambda pairs, own: {"gap": pairs["a", "b"] - own}, one).to_frame()
    assert_allclose(nothing[VALUES], 0, atol=1e-10)
    with pytest.raises(tp.InputError, match="same fit"):
        one.transform(torch.sub, tp.correct(tp.fit_at(fitted.model, fitted.data, PROXIES), tp.Diversion(["a"], ["b"])))


@pytest.mark.parametrize("direct", [3000, 0])
def test_simultaneous_intervals_cover_normal_draws_jointly(result, monkeypatch, direct):
    monkeypatch.setattr(joint, "_DIRECT", direct)
    bands = result.simultaneous(0.9)
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(42), result.covariance(), 20_000)
    assert (np.abs(errors) < (bands["upper"] - bands["corrected"]).to_numpy()).all(1).mean() == pytest.approx(
        0.9, abs=0.012
    )


def test_the_set_of_closest_substitutes_keeps_a_tied_best_at_its_level(result):
    random, covariance = np.random.default_rng(1), torch.tensor(result.covariance().to_numpy()[:6, :6])
    draws = torch.tensor(random.multivariate_normal(np.zeros(6), covariance.numpy(), 400))
    assert np.mean([joint.could_be_largest(each, covariance, 0.9, 500, 0)[2] for each in draws]) == pytest.approx(
        0.9, abs=0.045
    )
    sets, frame = result.closest_substitutes(), result.to_frame()
    assert (
        sets["closest"].tolist()
        == frame.loc[frame.groupby("from_product")["corrected"].idxmax(), "to_product"].tolist()
    )
    assert 1 <= sets["candidates"].map(len).min() < 6


def test_without_proxies_nothing_is_corrected_and_errors_are_the_fits_own():
    data = tp.ChoiceData.from_long(simulate(3000, deviations=(0, 0), price_sd=0.6))
    fit = tp.fit(tp.MixedLogit(PRODUCTS, ["price", "promo"], ["price"]), data)
    for name in ("price", "sd.price", "effect.d"):
        frame = tp.correct(fit, tp.Parameter(name)).to_frame().iloc[0]
        assert frame["corrected"] == pytest.approx(fit.parameters[name], abs=1e-4)
        assert frame["se"] == pytest.approx(fit.to_frame().loc[name, "se"], rel=0.03)
    assert tp.lm1(fit).statistic < 1e-5 and tp.lm1(fit).dim == len(fit.parameters)


def test_copying_every_person_within_a_cluster_adds_no_information():
    table = simulate(700)
    doubled = pd.concat([table, table.assign(choice_id=table["choice_id"] + 700)])
    weighted = pd.concat([table, table[table["person"] < 300].assign(choice_id=lambda t: t["choice_id"] + 700)])
    pairs = [
        (tp.ChoiceData.from_long(table, cluster="person"), tp.ChoiceData.from_long(doubled, cluster="person")),
        (
            tp.ChoiceData.from_long(table.assign(w=1 + (table["person"] < 300)), weight="w"),
            tp.ChoiceData.from_long(weighted, cluster="person"),
        ),
    ]
    for pair in pairs:
        fits = [
            tp.fit(
                tp.MixedLogit(PRODUCTS, ["price"], rank=1, integration=tp.Integration(order=40)), data, PROXIES[["p"]]
            )
            for data in pair
        ]
        assert_allclose(*(tp.correct(fit, tp.SecondChoice()).to_frame()[VALUES] for fit in fits), atol=1e-4)
        assert tp.lm1(fits[0]).statistic == pytest.approx(tp.lm1(fits[1]).statistic, rel=2e-3)
        first, second = map(tp.lm2, fits)
        assert first.statistic / first.threshold == pytest.approx(second.statistic / second.threshold, rel=2e-3)


def test_a_logit_interval_is_the_delta_method_on_the_logit(fitted):
    result = tp.correct(fitted, tp.Diversion(["a"], ["b"]))
    on_logit = result.transform(torch.logit).to_frame(0.9)[["lower", "upper"]]
    assert_allclose(result.to_frame(0.9, "logit")[["lower", "upper"]], 1 / (1 + np.exp(-on_logit)))
    with pytest.raises(tp.InputError, match="is for probabilities"):
        tp.correct(fitted, tp.Parameter("price")).to_frame(interval="logit")
    with pytest.raises(tp.InputError, match="Did you mean 'logit'"):
        result.to_frame(interval="logits")
