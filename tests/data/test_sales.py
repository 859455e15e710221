"""Sales exports: which lines count, and what was on offer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchproxy as tp
from torchproxy.data.choices.offers import infer_offers
from torchproxy.data.io.dates import read_days
from torchproxy.data.io.reader import read_table

pytestmark = pytest.mark.filterwarnings("ignore:Of the .* lines|.* purchases have no")

LINES = pd.DataFrame(
    [
        ("A1", "2026-01-05 09:00", "7", "tea", 2, 4.0, "paid"),
        ("A1", "", "", "milk", 1, 1.0, ""),
        ("A2", "2026-01-06 10:30", "", "tea", 1, 2.0, "paid"),
        ("A3", "2026-01-07 11:00", "7", "tea", -1, -2.0, "paid"),
        ("A4", "2026-01-13 12:00", "9", "milk", 1, 1.2, "paid"),
        ("A4", "", "", "", 1, 0.1, ""),
        ("A5", "2026-01-14 12:00", "9", "tea", 1, 2.0, "Voided"),
        ("A5", "", "", "milk", 1, 1.2, ""),
        ("A6", "2026-01-15 08:00", "", "milk", 0, 0.0, "paid"),
        ("A7", "2026-01-15 08:30", "", "milk", 1, 0.0, "paid"),
    ],
    columns=["order", "at", "card", "sku", "qty", "total", "status"],
)
KEYS = {"date": "at", "quantity": "qty", "amount": "total", "order": "order", "exclude": {"status": ["voided"]}}


def offers_of(data):
    """Each purchase's prices, zero where a product is not on offer."""
    return data.batch(tp.MixedLogit(data.products, ["price"])).variables[:, :, 0].numpy()


def test_every_line_is_a_purchase_or_is_counted_with_its_reason():
    with pytest.warns(tp.TorchproxyWarning) as caught:
        data = tp.ChoiceData.from_purchases(LINES, product="sku", panel="card", **KEYS)
    assert data.times_chosen().to_dict() == {"milk": 2, "tea": 2}
    assert data.n_people == 3
    for part in (
        "2 whose 'status'",
        "1 refunds",
        "1 with a quantity of zero",
        "1 with no 'sku'",
        "1 whose price",
        "1 of 4",
    ):
        assert part in str(caught[0].message)
    assert sorted(map(tuple, offers_of(data))) == [(1.0, 2.0)] * 3 + [(1.2, 2.0)]
    assert data.sales.by_product["price"].to_dict() == {"milk": 1.1, "tea": 2.0}


@pytest.mark.parametrize("kept", ["qty", "total"])
def test_refunds_that_are_not_declared_are_left_out(kept):
    data = tp.ChoiceData.from_purchases(LINES.query("sku != ''")[["sku", kept]], product="sku")
    assert len(data) == 8
    assert f"1 refunds, with a negative '{kept}'" in data.sales.notes[0]


def test_a_quantity_of_any_name_is_not_overlooked():
    lines = pd.DataFrame({"product_id": ["tea", "milk"] * 5, "Menge": [1, 1, 2, 1, -1, 1, 3, 1, 1, 1]})
    with pytest.raises(tp.InputError, match="quantity='Menge'"):
        tp.ChoiceData.from_purchases(lines)
    assert len(tp.ChoiceData.from_purchases(lines, quantity="Menge")) == 9
    assert len(tp.ChoiceData.from_purchases(lines, as_given=["Menge"])) == 10
    assert len(tp.ChoiceData.from_purchases(lines.assign(Menge=[3, 7, -2, 0, 11, 5, 5, 9, 1, 4]))) == 10


def test_a_visit_without_a_purchase_needs_no_quantity():
    lines = pd.DataFrame({"product_id": ["tea", "", "milk", "tea"], "qty": [1, 0, 2, 0]})
    assert len(tp.ChoiceData.from_purchases(lines, outside_option=True, quantity="qty")) == 3


def test_the_notes_do_not_quote_excluded_customers():
    lines = pd.DataFrame({"product_id": ["tea", "milk"] * 3, "who": list("aabbcc")})
    data = tp.ChoiceData.from_purchases(lines, panel="who", exclude={"who": ["a"]})
    assert "2 whose 'who' is among the 1 excluded values" in data.sales.notes[0]


def test_quantities_differ_by_product_only_beyond_chance():
    random = np.random.default_rng(0)
    lines = pd.DataFrame({"product_id": random.integers(5, size=2000), "qty": 1 + random.poisson(0.3, 2000)})
    assert_allclose(
        tp.ChoiceData.from_purchases(lines, quantity="qty").sales.by_product["quantity"], lines["qty"].mean()
    )
    lines["qty"] *= 1 + (lines["product_id"] == 2)
    found = tp.ChoiceData.from_purchases(lines, quantity="qty").sales.by_product["quantity"]
    assert_allclose(found, lines.groupby("product_id")["qty"].mean())


def test_a_gap_is_on_the_shelf_only_if_chance_explains_it_and_takes_the_regular_price():
    """Over eight weeks, product 1 is rare, product 2 popular and out for two, and product 3 starts late."""
    sold = np.array([[50] * 8, [1, 0, 1, 0, 0, 1, 1, 0], [20, 20, 20, 0, 0, 20, 20, 20], [0, 0, 0, 0, 0, 9, 9, 9]])
    prices = np.ones((4, 8))
    prices[1] = [3, 0, 2, 0, 0, 4, 4, 0]
    product, week = sold.nonzero()
    found = infer_offers(0 * week, week, product, sold[product, week], prices[product, week])
    grid = found.assign(week=week[found["line"]]).pivot(index="product", columns="week", values="price")
    assert grid.loc[1].tolist() == [3, 3, 2, 4, 4, 4, 4, 4]
    assert grid.loc[[0, 2, 3]].notna().to_numpy().tolist() == (sold[[0, 2, 3]] > 0).tolist()


def test_inferred_offers_are_nearly_the_true_ones_whatever_day_the_week_begins():
    shop = tp.datasets.simulate_sales(n_products=12, n_households=150, weeks=6)
    sales = shop.sales.assign(Date=shop.sales["Date"] + pd.Timedelta(days=2))
    listed = shop.offers.assign(Week=shop.offers["Week"] + pd.Timedelta(days=2)).rename(columns={"Price": "price"})
    keys = {"product": "SKU", "on": "Store", "quantity": "Qty", "panel": False}
    inferred = tp.ChoiceData.from_purchases(sales, date="Date", **keys)
    true = tp.ChoiceData.from_purchases(sales, listed.sample(frac=1, random_state=0), date=["Date", "Week"], **keys)
    assert "week from Wednesday" in inferred.sales.notes[-1]
    assert (offers_of(inferred) == offers_of(true)).mean() > 0.99
    chosen = true.batch(tp.MixedLogit(true.products, ["price"])).chosen
    assert_allclose(offers_of(true)[np.arange(len(true)), chosen], sales.query("Qty > 0 and SKU != ''")["Unit Price"])


def test_a_sale_before_its_stores_first_prices_is_named():
    prices = pd.DataFrame({"store": ["a", "b"], "day": ["2026-01-01", "2026-01-09"], "product_id": "tea"})
    sales = pd.DataFrame({"store": ["a", "b"], "day": "2026-01-05", "product_id": "tea"})
    with pytest.raises(tp.InputError, match=r"1 sales .* on 2026-01-05 at 'b'"):
        tp.ChoiceData.from_purchases(sales, prices, on="store", date="day")


def test_units_by_store_and_week_are_that_many_purchases_and_a_zero_shows_its_price():
    rows = pd.DataFrame({"week": [20260103] * 2 + [20260110] * 2, "product_id": list("abab"), "units": [3, 0, 1, 2]})
    data = tp.ChoiceData.from_purchases(rows.assign(price=[1, 9, 2, 3]), date="week", frequency="units")
    assert data.times_chosen().tolist() == [4, 2]
    assert offers_of(data).tolist() == [[1, 9]] * 3 + [[2, 3]] * 3


@pytest.mark.parametrize(
    "cells",
    [
        ["2026-01-05 23:59:00 -0500", "2026-01-31T08:00:00Z"],
        ["05/01/2026 9:15", "31/01/2026 10:15"],
        ["1/5/26, 9:15 PM", "1/31/26, 9:15 AM"],
        ["5 Jan 2026", "Jan 31, 2026 at 9:15 am"],
        [20260105, 20260131],
        ["46027.5", "46053"],
        pd.to_datetime(["2026-01-05 10:00", "2026-01-31 11:00"]).tz_localize("Asia/Tokyo"),
    ],
)
def test_a_day_is_read_however_it_is_written(cells):
    days = read_days(read_table(pd.DataFrame({"at": cells}), "the sales"), "at")
    assert days.astype(str).tolist() == ["2026-01-05", "2026-01-31"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [(["01/02/2026", "03/02/2026"], "day or the month"), (["2026-01-05", "soon"], "'soon' in data row 2")],
)
def test_a_day_that_cannot_be_read_is_named(cells, message):
    with pytest.raises(tp.InputError, match=message):
        tp.ChoiceData.from_purchases(pd.DataFrame({"product_id": ["a", "b"], "at": cells}), date="at")


def test_the_notes_and_quantities_are_saved_and_a_new_shelf_is_predicted(tmp_path):
    shop = tp.datasets.simulate_sales(n_products=6, n_households=40, weeks=4)
    data = tp.ChoiceData.from_purchases(
        shop.sales, None, "SKU", "Store", panel="Loyalty Card", date="Date", quantity="Qty"
    )
    fit = tp.fit(tp.MixedLogit(data.products, ["price"]), data)
    fit.save(tmp_path)
    loaded = tp.load(tmp_path)
    assert loaded.notes() == fit.notes()
    pd.testing.assert_frame_equal(loaded.data.sales.by_product, data.sales.by_product)
    shelf = pd.DataFrame({"Store": "York", "Date": "2026-06-01", "SKU": data.products, "price": 1.0})
    assert loaded.predict(shelf).sum() == pytest.approx(1)


def test_qualtrics_rows_of_questions_and_ids_are_skipped(tmp_path):
    ids = ",".join(f'"{{""ImportId"":""QID{at}""}}"' for at in range(3))
    (tmp_path / "q.csv").write_text(f"choice_id,product_id,choice\nResponse ID,Shown,Would you?\n{ids}\n1,a,1\n1,b,0\n")
    with pytest.warns(tp.TorchproxyWarning, match="Qualtrics"):
        assert tp.ChoiceData.from_long(tmp_path / "q.csv").ids.tolist() == [1]
