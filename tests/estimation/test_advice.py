"""The advice in a refusal works."""

from dataclasses import replace

import numpy as np
import pytest

import torchproxy as tp
from tests.estimation.panels import as_data, draw


@pytest.fixture(scope="module")
def without_a_price_effect():
    """The price is noise, with the sign that makes its estimate positive."""
    x, chosen, offered = draw()
    noise = np.random.default_rng(1).random(x.shape)
    with pytest.warns(tp.TorchproxyWarning, match="Demand rises"):
        tables = [as_data(price, chosen, offered, x) for price in (1 + noise, 2 - noise)]
        fits = [tp.fit(tp.MixedLogit(data.products, ["price", "x"]), data) for data in tables]
    return max(fits, key=lambda fit: fit.parameters["price"])


@pytest.mark.parametrize("at_mean", [False, True])
def test_a_weak_price_leads_to_an_unbounded_interval(without_a_price_effect, at_mean):
    with pytest.raises(tp.IdentificationError, match=r"is not negative\. If it is only imprecise.*transform"):
        tp.correct(without_a_price_effect, tp.WillingnessToPay("x", mean_coefficient=at_mean))
    of_attribute, of_price = (tp.correct(without_a_price_effect, tp.Parameter(name)) for name in ("x", "price"))
    row = of_attribute.transform(lambda value, price: -value / price, of_price).to_frame().iloc[0]
    assert (row["lower"], row["upper"]) == (-np.inf, np.inf)


def test_a_failed_import_is_to_be_fitted_again_where_it_came_from(without_a_price_effect):
    failed = replace(without_a_price_effect, status="failed", message="NOT converged, in xlogit: no higher value")
    with pytest.raises(tp.IdentificationError, match=r"no higher value\. Fit it there again"):
        tp.correct(failed, tp.Parameter("x"))
