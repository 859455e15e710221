"""The closest substitutes, against second choices worked out row by row."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.data.test_shared_sets import MODELS, PROXIES, both, model_for


def expected(fit, k):
    frame = tp.naive(fit, tp.SecondChoice(aggregate=True)).to_frame().query("to_product != 'outside' and naive > 0")
    return frame.sort_values(["from_product", "naive"], ascending=[True, False]).groupby("from_product").head(k)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:The model has an outside option but no constant")
def test_they_are_the_largest_aggregate_second_choices(name, outside, monkeypatch):
    monkeypatch.setattr("torchproxy.evaluation.substitutes._BLOCK_VALUES", 21)
    monkeypatch.setattr("torchproxy.counterfactuals.diversions._CELLS", 150)
    options = {"method": "autograd", "effect_penalty": 1}
    fits = [tp.fit_at(model_for(name, data), data, 3 * PROXIES, **options) for data in both(outside)]
    best = expected(fits[1], 3)
    for found in (tp.substitutes(fit, 3) for fit in fits):
        assert found[["from_product", "to_product"]].to_numpy().tolist() == best.iloc[:, :2].to_numpy().tolist()
        assert_allclose(found["diversion"], best["naive"], rtol=1e-4)
        assert found["rank"].tolist() == [1, 2, 3] * 7


def test_a_product_that_takes_nearly_everything_keeps_its_digits():
    data = tp.ChoiceData.from_purchases(pd.DataFrame({"product_id": list("abc") * 20}))
    model, values = tp.MixedLogit(data.products), {"effect.a": 0, "effect.b": -40, "effect.c": -41}
    found = tp.substitutes(tp.fit_at(model, data, None, values, method="autograd"), products=["a"])
    assert_allclose(found["diversion"], [0.731059, 0.268941], atol=1e-6)


def test_with_market_shares_and_for_some_products():
    drawn = tp.datasets.simulate_markets(40)
    fit = tp.fit(drawn.model, drawn.data, drawn.attributes[["e1"]], starts=1)
    found = tp.substitutes(fit, 2, ["c", "a"])
    assert found["from_product"].tolist() == list("ccaa")
    assert_allclose(found["diversion"], expected(fit, 2).set_index("from_product").loc[["c", "a"], "naive"])
    for arguments, message in [({"k": 0}, "k must be"), ({"products": ["z"]}, "'z'"), ({"products": []}, "empty")]:
        with pytest.raises(tp.InputError, match=message):
            tp.substitutes(fit, **arguments)
