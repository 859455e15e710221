import pytest

import torchproxy as tp


@pytest.fixture(scope="module")
def retail(real_file):
    real_file("retail/onlineretail.rda")
    return tp.datasets.load_retail()


@pytest.mark.heavy
def test_the_log_has_its_published_size_and_names(retail):
    assert len(retail.lines) == 541_909 and str(retail.lines["InvoiceDate"].min()) == "2010-12-01 08:26:00"
    assert (retail.data.n_people, len(retail.data.products)) == (4334, 3659) and not retail.purchases.duplicated().any()
    assert retail.texts["85123A"] == "white hanging heart t-light holder"


def test_training_has_no_held_out_person_or_product(retail):
    split = retail.split(1)
    training, pairs = split.purchases, split.pairs
    assert not training["customer"].isin(pairs["customer"]).any() and not training["product_id"].isin(split.new).any()
    assert training.groupby("customer").size().max() <= 40 and 75_000 < len(training) < 82_000
    assert pairs["second"].isin(split.data.products).all() and (pairs["first"] != pairs["second"]).all()
    for column in ("first", "second"):
        assert len(pairs.merge(split.held_out, left_on=["customer", column], right_on=list(training))) == len(pairs)
    assert 0.15 < pairs["first"].isin(split.new).mean() < 0.25
