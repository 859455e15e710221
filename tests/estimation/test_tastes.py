"""Variances that only integration error could tell apart."""

import numpy as np
import pandas as pd
import pytest

import torchproxy as tp
from tests.estimation.panels import draw, line


def panel(products, people=150):
    price, chosen, _ = draw(people, 3, products)
    person, week, product = (each.ravel() for each in np.indices(chosen.shape))
    table = pd.DataFrame({"person": person, "choice_id": week, "product_id": product, "price": price.ravel()})
    table = table.assign(choice=chosen.ravel(), line=line(products)[product], other=3 - 2 * line(products)[product])
    table = table.assign(**{f"is{each}": 1.0 * (product == each) for each in range(products)}, cents=100 * table.price)
    return tp.ChoiceData.from_long(table, panel="person")


FLAT = {
    "a constant for each of two": (2, {"attributes": ["is0", "is1"], "random": ["is0", "is1"]}, "'sd.is0', 'sd.is1'"),
    "collinear attributes": (5, {"attributes": ["line", "other"], "random": ["price", "line", "other"]}, "'sd.line', "),
    "a proxy that is an attribute": (
        5,
        {"attributes": ["other"], "random": ["other"], "rank": 1},
        "'sd.other', 'sd.e'",
    ),
    "correlated constants for all": (
        3,
        {"attributes": ["is0", "is1", "is2"], "random": ["is0", "is1", "is2"], "covariance": "full"},
        "chol",
    ),
}


@pytest.mark.parametrize("method", ["exact", "autograd"])
@pytest.mark.parametrize("name", FLAT)
def test_tastes_that_move_the_same_differences_are_refused(name, method):
    products, terms, named = FLAT[name]
    model = tp.MixedLogit(range(products), ["price"], **terms)
    proxies = pd.DataFrame({"e": line(products)}) if model.rank else None
    with pytest.raises(tp.IdentificationError, match=f"flat in .?{named}"):
        tp.fit(model, panel(products), proxies, method=method)


def test_holding_one_resolves_it():
    both, one = ["is0", "is1"], ["is0"]
    held = tp.fit(tp.MixedLogit([0, 1], ["price"], both, attributes=both, fixed={"sd.is1": 0}), panel(2), starts=1)
    alone = tp.fit(tp.MixedLogit([0, 1], ["price"], one, attributes=one), panel(2), starts=1)
    assert held.parameters["sd.is0"] == pytest.approx(alone.parameters["sd.is0"], rel=0.01)


def test_three_independent_constants_are_identified():
    constants = ["is0", "is1", "is2"]
    model = tp.MixedLogit(range(3), ["price"], constants, attributes=constants)
    values = {"price": -1, "effect.1": 0, "effect.2": 0} | {f"sd.{name}": 0.5 for name in constants}
    assert tp.fit_at(model, panel(3, 40), None, values).status == "given"


def test_markets_are_refused_too():
    drawn = tp.datasets.simulate_markets(40)
    table = drawn.products.assign(twin=2 * drawn.products["product_ids"].map(drawn.attributes["e1"]))
    model = tp.BLP(drawn.data.products, ["prices"], attributes=["twin"], random=["twin"], rank=1)
    with pytest.raises(tp.IdentificationError, match=r"flat in 'sd\.twin', 'sd\.e1'"):
        tp.fit(model, tp.MarketData.from_long(table), drawn.attributes[["e1"]])


def test_the_correction_drops_what_free_loadings_undo():
    """Three products have three covariances of differences. Two free loadings span them, with or without a constant."""
    data = panel(3, 400)
    proxies = pd.DataFrame({"e": line(3), "f": [0.0, 1.0, 0.0]})
    values = {"price": -1, "effect.1": 0, "effect.2": 0}
    more = tp.MixedLogit(range(3), ["price"], ["is0"], rank=2, attributes=["is0"])
    fit = tp.fit_at(more, data, proxies, values | {"sd.is0": 0.3, "sd.e": 1.4, "sd.f": 0.3})
    covariance = proxies.to_numpy() @ np.diag([1.4, 0.3]) ** 2 @ proxies.to_numpy().T + np.diag([0.3**2, 0, 0])
    apart = np.eye(3)[1:] - np.eye(3)[0]
    root = pd.DataFrame(np.vstack([[0, 0], np.linalg.cholesky(apart @ covariance @ apart.T)]), columns=["e", "f"])
    same = tp.fit_at(tp.MixedLogit(range(3), ["price"], rank=2), data, root, values | {"sd.e": 1, "sd.f": 1})
    found, expected = (tp.lm1(each) for each in (fit, same))
    assert found.dim == expected.dim
    assert found.statistic == pytest.approx(expected.statistic, rel=0.02)
    found, expected = (tp.correct(each, tp.Shares()).to_frame()["se"] for each in (fit, same))
    np.testing.assert_allclose(found, expected, rtol=0.02)
    with pytest.raises(tp.IdentificationError, match="cannot tell apart from the products' free loadings"):
        tp.correct(fit, tp.Parameter("sd.is0"))
