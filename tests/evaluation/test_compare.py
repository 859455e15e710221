import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, second_choices, simulate


@pytest.mark.heavy
def test_the_rule_picks_the_true_proxies_at_the_true_rank_and_keeps_failures():
    table = simulate(10_000, deviations=(1.0, 0.9))
    data, model = tp.ChoiceData.from_long(table), tp.MixedLogit(PRODUCTS, ["price", "promo"])
    noisy = PROXIES + np.random.default_rng(0).normal(size=(7, 2)) * 0.6
    observed = pd.crosstab(table[table["choice"] == 1].set_index("choice_id")["product_id"], second_choices(table))
    sets = {"noisy": noisy, "true": PROXIES, "flat": PROXIES.assign(q=1.0)}
    found = tp.compare(model, data, sets, [1, 2], observed=observed, draws=200, progress=False).set_index(
        ["proxies", "rank"]
    )
    assert found.index[found["selected"]].tolist() == [("true", 2)] and not found.loc[("true", 1), "lm2_passed"]
    assert found.loc[("flat", 2), "status"] == "failed" and "largest usable rank" in found.loc[("flat", 2), "note"]
    assert found["rmse_naive"].idxmin() == ("true", 2)
    logit = tp.hit_rate(tp.correct(tp.fit(model, data), tp.SecondChoice()), observed).to_frame().loc["naive"]
    assert_allclose(found.loc["true", ["hit_rate_logit", "rmse_logit"]], [logit[["hit_rate", "rmse"]]] * 2)
    assert "plain logit" in [text.get_text() for text in tp.plot_hit_rates(found.reset_index()).legends[0].texts]
    assert found.loc[("noisy", 2), "lm1"] == pytest.approx(tp.lm1(tp.fit(model.with_rank(2), data, noisy)).statistic)
    with pytest.warns(tp.TorchproxyWarning, match="none is selected"):
        assert not tp.compare(model, data, {"true": PROXIES}, [1], draws=200, progress=False)["selected"].any()
    with pytest.raises(tp.InputError, match="In the proxy set 'short': There is no product 'a'"):
        tp.compare(model, data, {"short": PROXIES.iloc[1:]}, [1])


def test_bag_of_words():
    texts = {"x": ["Dark dark roast", "the roast"], "y": "light roast"}
    assert tp.bag_of_words(texts).to_dict("list") == {"dark": [1, 0], "light": [0, 1], "roast": [1, 1]}
    weights = np.array([0, 1 + np.log(4 / 2), 1])
    assert_allclose(tp.bag_of_words(texts, "tfidf").loc["y"], weights / np.linalg.norm(weights))
    with pytest.raises(tp.InputError, match="product 'z' has no words"):
        tp.bag_of_words(texts | {"z": "the"})
