import numpy as np
import pytest

import torchproxy as tp


@pytest.mark.heavy
def test_the_shops_truth_predicts_its_own_simulated_second_choices():
    shop = tp.datasets.simulate_shop(n_products=6, n_consumers=40_000, shelf=4)
    scores = tp.hit_rate(tp.correct(shop.true_fit(), tp.SecondChoice(aggregate=True)), shop.second_choices)
    assert scores.to_frame().loc["naive", "rmse"] < 0.008
    assert np.allclose(shop.truth().groupby("from_product")["truth"].sum(), 1)


def test_the_papers_design_has_the_truth_that_the_package_computes():
    drawn = tp.datasets.simulate_choices(0.0, seed=3)
    values = {"price": -1, "sd.price": 0.3, "sd.e1": 0.75, "sd.e2": 0.75} | {f"effect.{j}": 0 for j in range(1, 11)}
    fit = tp.fit_at(drawn.model, drawn.data, drawn.proxies, values)
    frame = tp.correct(fit, tp.Diversion(drawn.pair[:1], drawn.pair[1:])).to_frame()
    assert frame["naive"].item() == pytest.approx(drawn.truth, abs=0.002)
    assert tp.lm1(fit).statistic < 2 * tp.lm1(fit).dim
