"""A saved fit holds no person's own id, and still finds a known person."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from torchproxy.data.codes import KEY_VARIABLE, codes, key_file

SAVED = Path(__file__).parents[1] / "saved"
PEOPLE, TASKS, PRODUCTS = 40, 3, 4
IDS = {
    "addresses": [f"person{number}@example.com" for number in range(PEOPLE)],
    "cards": [6_340_000_123 + 7 * number for number in range(PEOPLE)],
}


def choices(ids):
    random = np.random.default_rng(0)
    person, task, product = np.indices((PEOPLE, TASKS, PRODUCTS)).reshape(3, -1)
    price = random.uniform(1, 3, len(person))
    utility = (-price + random.gumbel(size=len(price))).reshape(-1, PRODUCTS)
    table = pd.DataFrame({"who": np.array(ids)[person], "task": task, "product_id": product, "price": price})
    visits = table["who"].astype(str) + "/" + table["task"].astype(str)
    chosen = (utility == utility.max(1, keepdims=True)).ravel()
    return table.assign(choice=chosen, visit=visits, home=np.array(ids)[person // 2 * 2])


def fit_to(data):
    model = tp.MixedLogit(data.products, ["price"], ["price"], effects=[])
    return tp.fit_at(model, data, None, {"price": -1.0, "sd.price": 0.8})


READERS = {
    "panel": lambda table: tp.ChoiceData.from_long(table, "task", panel="who"),
    "in every role": lambda table: tp.ChoiceData.from_long(table, "visit", panel="who", cluster="home"),
    "one choice each": lambda table: tp.ChoiceData.from_long(table.query("task == 0"), "who"),
    "purchases": lambda table: tp.ChoiceData.from_purchases(
        table.query("choice")[["who", "task", "product_id"]],
        table[["who", "task", "product_id", "price"]],
        on=["who", "task"],
        panel="who",
    ),
}


def ids_in(folder, ids):
    content = b"".join(path.read_bytes() for path in folder.rglob("*.*"))
    return [each for each in ids if any(form in content for form in spellings(each))]


def spellings(value):
    as_numbers = [] if isinstance(value, str) else [np.int64(value).tobytes(), np.float64(value).tobytes()]
    return [str(value).encode(), *as_numbers]


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("reader", READERS)
def test_ids_are_saved_only_on_request_and_no_result_changes(reader, kind, tmp_path):
    fit = fit_to(READERS[reader](choices(IDS[kind])))
    fit.save(tmp_path / "coded")
    fit.save(tmp_path / "kept", keep_ids=True)
    assert ids_in(tmp_path / "coded", IDS[kind]) == []
    assert ids_in(tmp_path / "kept", IDS[kind]) == IDS[kind]
    assert tp.load(tmp_path / "kept").data.ids.equals(fit.data.ids)
    loaded = tp.load(tmp_path / "coded")
    assert loaded.data.same_choices(fit.data)
    assert_frame_equal(*(each.individual_coefficients().drop(columns="person") for each in (loaded, fit)))


@pytest.mark.parametrize("ids", [*IDS.values(), list(range(PEOPLE))], ids=[*IDS, "counting"])
def test_a_known_person_is_found_by_their_own_id_after_any_number_of_saves(ids, tmp_path):
    table = choices(ids)
    fit = fit_to(READERS["panel"](table))
    fit.save(tmp_path / "first")
    tp.load(tmp_path / "first").save(tmp_path / "second")
    loaded = tp.load(tmp_path / "second")
    assert not set(loaded.data.people) & set(ids)
    rows = table[table["who"].isin([ids[31], ids[4]])]
    expected = fit.predict(rows, history=fit.data)
    assert (expected - fit.predict(rows.assign(task=rows["visit"]))).abs().max() > 0.01
    assert_allclose(loaded.predict(rows.astype({"who": str}), history=loaded.data), expected)
    own = [(ids[31], task) for task in range(TASKS)]
    assert_allclose(*(each.individual_coefficients(each.data.subset(own))["mean"] for each in (loaded, fit)))


def test_without_the_key_a_guess_finds_nobody_but_ones_own_table_still_serves(tmp_path, monkeypatch):
    table = choices(IDS["cards"])
    fit = fit_to(READERS["panel"](table))
    fit.save(tmp_path / "fit")
    monkeypatch.setenv(KEY_VARIABLE, "someone else's")
    loaded = tp.load(tmp_path / "fit")
    with pytest.raises(tp.InputError, match=f"Set {KEY_VARIABLE}"):
        loaded.predict(table, history=loaded.data)
    assert_allclose(loaded.predict(table, history=fit.data), fit.predict(table, history=fit.data))


@pytest.mark.skipif(sys.platform != "linux", reason="Only there does a variable move the folder of settings.")
def test_a_key_is_made_once_and_only_its_owner_reads_it(tmp_path, monkeypatch):
    monkeypatch.delenv(KEY_VARIABLE)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    first = codes(["7"])
    assert key_file().stat().st_mode & 0o777 == 0o600
    monkeypatch.setenv(KEY_VARIABLE, key_file().read_text())
    assert codes(["7"]) == first


def test_ids_that_the_model_itself_uses_are_not_saved_in_silence(tmp_path):
    data = tp.ChoiceData.from_long(choices(IDS["addresses"]), "task", panel="who", market="who")
    with pytest.raises(tp.InputError, match="keep_ids=True"):
        fit_to(data).save(tmp_path / "fit")


def test_an_earlier_note_that_quotes_people_is_saved_without_them(tmp_path):
    data = READERS["purchases"](choices(IDS["addresses"]))
    note = "These are left out: 3 whose 'who' is among 'ann@example.com', 'bob@example.com'; 2 refunds."
    fit_to(replace(data, sales=replace(data.sales, notes=(note,)))).save(tmp_path / "fit")
    (saved,) = tp.load(tmp_path / "fit").data.sales.notes
    assert saved == "These are left out: 3 whose 'who' is among the excluded values; 2 refunds."


def test_an_earlier_save_opens_with_its_ids_and_loses_them_when_saved_again(tmp_path):
    fit = tp.load(SAVED / "format-6" / "choices" / "fit")
    assert set(fit.data.people) == {f"person{number}@example.com" for number in range(120)}
    fit.save(tmp_path / "fit")
    assert ids_in(tmp_path / "fit", ["@example.com", "house-", "visit-"]) == []
