"""``tp.coverage``, and the samples that it draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.datasets.resampling import population, sample_like

QUIET = {"jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def small():
    shop = tp.datasets.simulate_shop(5, 2500, shelf=4)
    return shop, tp.fit(tp.MixedLogit(shop.data.products, ["price"], rank=1), shop.data, shop.attributes[["roast"]])


@pytest.fixture(scope="module")
def markets():
    drawn = tp.datasets.simulate_markets(300)
    return drawn, tp.fit(drawn.model, drawn.data, drawn.attributes[["e1"]])


@pytest.mark.heavy
def test_with_proxy_error_the_correction_has_less_error_and_its_intervals_cover(small):
    fit, asked = small[1], tp.SecondChoice(["coffee-1"])
    table = tp.coverage(fit, asked, 24, proxy_error=0.15, **QUIET)
    assert_allclose(table["truth"], tp.correct(fit, asked).to_frame()["naive"])
    assert list(table["to_product"]) == list(fit.data.products[1:]) and not table["failed"].any()
    assert table["corrected_rmse"].mean() < table["naive_rmse"].mean() and table["coverage"].mean() > 0.8
    assert 0.6 < table["mean_se"].mean() / table["corrected_rmse"].mean() < 1.4


def test_failures_are_counted_and_a_study_resumes(small, tmp_path):
    fit, calls = small[1], []

    def refit(data, proxies):
        calls.append(len(data))
        if len(calls) == 2:
            raise tp.NumericalError("no luck")
        return tp.fit(fit.model, data, proxies)

    for count in (2, 3):
        with pytest.warns(tp.TorchproxyWarning, match="no luck"):
            table = tp.coverage(fit, tp.Parameter("price"), count, tmp_path, refit=refit, **QUIET)
    assert calls == [2500] * 3 and table["failed"].item() == 1 and table["coverage"].item() in (0, 0.5, 1)


def test_new_samples_have_as_many_second_choices(small):
    shop, fit = small
    counted = shop.data.with_second_choices(shop.second_choices // 5)
    ranked = tp.datasets.redraw(fit)
    for data in (counted, ranked[0].with_second_choices(ranked[1]["second"].head(70))):
        given = tp.fit_at(fit.model, data, fit.proxies)
        old, new = (each.batch(fit.model) for each in (data, sample_like(given, 1)))
        assert len(new) == len(old) and (old.counts is None or new.counts.table.sum() == old.counts.table.sum())
        assert not np.array_equal(new.chosen, old.chosen)


def test_in_the_population_of_markets_the_fit_is_the_truth(markets):
    fit = markets[1]
    whole = population(fit)
    again = tp.fit(fit.model, whole.data, fit.proxies)
    assert len(whole.data) == 600 and again.objective < 1e-8 < 1e-3 < fit.objective
    assert_allclose(again.parameters, fit.parameters, atol=1e-5)
    xi, prices = whole.mean_utilities["xi"], whole.data.to_frame(["prices"])["prices"]
    assert xi.corr(prices) > 0.1


@pytest.mark.heavy
def test_intervals_cover_with_market_shares_and_microdata_is_refused(markets):
    drawn, fit = markets
    table = tp.coverage(fit, tp.Diversion(["a"], ["b"]), 40, **QUIET)
    assert table["coverage"].item() >= 0.85 and 0.75 < (table["mean_se"] / table["corrected_rmse"]).item() < 1.4
    surveyed = tp.fit_at(fit.model, drawn.data.with_micro(drawn.micro, [("income", "e1")]), fit.proxies)
    with pytest.raises(tp.InputError, match="microdata"):
        tp.coverage(surveyed, tp.Diversion(["a"], ["b"]))
