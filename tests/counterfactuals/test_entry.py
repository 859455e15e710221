import numpy as np
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate

VALUES = {"price": -1.0, "sd.price": 0.3, "sd.p": 0.9, "sd.q": 0.6, "income:p": 0.3, "income:q": -0.2}
VALUES |= {f"effect.{product}": 1.5 for product in PRODUCTS}


def at(table):
    data = tp.ChoiceData.from_long(table, outside_option=True)
    model = tp.MixedLogit(
        data.products, ["price"], ["price"], 2, demographics=["income"], integration=tp.Integration(order=7)
    )
    return tp.fit_at(
        model,
        data,
        PROXIES,
        {name: value for name, value in VALUES.items() if name != "effect.g" or "g" in data.products},
    )


@pytest.fixture(scope="module")
def fits():
    table = simulate(200, outside=True, ragged=False)
    table.loc[table["product_id"] == "g", "price"] = 2.5
    return at(table), at(table[table["product_id"] != "g"])


def test_entry_is_removal_run_backwards(fits):
    with_g, without_g = fits
    expected = tp.correct(with_g, tp.SecondChoice(["g"], aggregate=True)).to_frame()["naive"]
    share = tp.correct(with_g, tp.Shares()).to_frame()["naive"][6]
    for given in ({"utility": 1.5}, {"share": {"g": share}}):
        found = tp.predict_entry(without_g, PROXIES.loc[["g"], ["q", "p"]], variables={"price": 2.5}, **given)
        assert found["from_product"].tolist() == [*PRODUCTS[:6], "outside"]
        assert_allclose(found[["fraction", "share", "utility"]], np.c_[expected, [share] * 7, [1.5] * 7], atol=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "share or its utility"),
        ({"share": 0.1}, "'price' in variables"),
        ({"share": 1.5, "variables": {"price": 2}}, "between 0 and 1"),
    ],
)
def test_what_is_missing_is_named(fits, arguments, message):
    with pytest.raises(tp.InputError, match=message):
        tp.predict_entry(fits[1], PROXIES.loc[["g"]], **arguments)
