"""One table, saved in the ways that people and spreadsheets save tables."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import torchproxy as tp
from tests.economies import PRODUCTS, PROXIES, simulate
from torchproxy import limits

CLEAN = "choice_id,product_id,choice,price\n1,007,1,4.99\n1,café,0,1250.5\n2,007,0,-3\n2,café,1,0.25\n"
PRICES = [[4.99, 1250.5], [-3, 0.25]]
SEEDED = settings(derandomize=True, deadline=None, database=None)


def prices(source):
    data = tp.ChoiceData.from_long(source)
    batch = data.batch(tp.MixedLogit(data.products, ["price"]))
    assert data.products == ("007", "café") and batch.chosen.tolist() == [0, 1]
    return batch.variables[..., 0].tolist()


def written(tmp_path, content, name="choices.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "tabs": CLEAN.replace(",", "\t"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Survey of shoppers, spring\n\nExported,2024\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2,007", "\n\n,,,\n \n2,007") + ",,,\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "header case and spaces": CLEAN.replace(
        "choice_id,product_id,choice,price", "Choice ID, Product Id ,CHOICE,Price "
    ),
    "spaces around values": CLEAN.replace(",", " , "),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "quoted after spaces": "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.split()),
    "currency": CLEAN.replace("4.99", "$4.99").replace("1250.5", '"$1,250.50"').replace("-3", "($3)"),
    "other minus and percent": CLEAN.replace("-3", "\u22123").replace("0.25", "25%"),
    "yes and no": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    "ids with a decimal point": CLEAN.replace("\n1,007", "\n1.0,007").replace("2,café", "2,café\xa0"),
    "decomposed accents": CLEAN.replace("2,café", "2,cafe\u0301"),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_result_as_the_clean_file(tmp_path, name):
    assert prices(written(tmp_path, SAME[name])) == PRICES


def test_other_formats(tmp_path):
    frame = pd.read_csv(written(tmp_path, CLEAN), dtype={"product_id": str})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.astype({"product_id": "category"}).to_stata(tmp_path / "a.dta", write_index=False, version=118)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    written(tmp_path, gzip.compress(CLEAN.encode()), "a.csv.gz")
    for source in (*tmp_path.glob("a.*"), frame, frame.set_index(["choice_id", "product_id"])):
        assert prices(source) == PRICES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode() + "3,café,1,2".encode("cp1252"), "not utf-8 text: see line 6.*encoding='cp1252'"),
        ("choice_id;product_id;choice;price\n1;007;1;4.990\n1;café;0;1\n2;007;0;-3\n2;café;1;2\n", "'4.990'.*decimal="),
        (
            'choice_id,product_id,choice,price\n1,007,1,"4,990"\n1,café,0,1\n2,007,0,-3\n2,café,1,2\n',
            "'4,990'.*decimal=",
        ),
        (CLEAN.replace("4.99", '"4,99"'), "mixes decimal points and commas"),
        (CLEAN.replace("4.99", "$4.99").replace("0.25", "€0.25"), "mixes currencies"),
        (CLEAN.replace("4.99", "4,99"), "does not match its header"),
        (CLEAN.replace("4.99", '"4.99'), "row 1 of choices.csv has a quotation mark out of place"),
        (CLEAN + "Source: our survey\n", "note or total below the table"),
        (CLEAN + "Total,,2,1252.74\n", "'product_id' of choices.csv has no value in data rows 5"),
        (CLEAN.replace("4.99", "#DIV/0!"), "'#DIV/0!' in data row 1"),
        (CLEAN.replace("4.99", "N/A"), r"'price' is missing or infinite for \(choice, product\) \(1, '007'\)"),
        (CLEAN.replace("\n", ",1\n").replace("price,1", "price,price"), "2 columns in choices.csv are called 'price'"),
        (
            "choice_id\tproduct_id\tchoice\tprice\tsizes\n1\t007\t1\t3.499\t8,10\n1\tcafé\t0\t1\t8\n",
            "'3.499'.*decimal=",
        ),
        (CLEAN.replace("4.99", "no"), "'no' in data row 1"),
        ("", "is empty"),
        (CLEAN.split()[0], "no rows"),
        (bytes(range(256)) * 4, "choices.csv is not"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(tmp_path, content, message):
    with pytest.raises(tp.InputError, match=message):
        prices(written(tmp_path, content))


@pytest.mark.parametrize(("decimal", "value"), [(".", 4.99), (",", 4990)])
def test_the_decimal_option_settles_it(tmp_path, decimal, value):
    path = written(tmp_path, "id;x\na;4.990\nb;2\n")
    assert tp.read_products(tp.File(path, decimal=decimal), "id")["x"].tolist() == [value, 2]


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.dta", "a.csv.gz"])
def test_a_damaged_file_is_named(tmp_path, name):
    with pytest.raises(tp.InputError, match=f"{name} is damaged"):
        prices(written(tmp_path, CLEAN, name))


def test_two_sheets_that_fit_need_a_name(tmp_path):
    frame = pd.read_csv(written(tmp_path, CLEAN), dtype={"product_id": str})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        frame.assign(price=0).to_excel(book, sheet_name="Old", index=False)
        frame.to_excel(book, sheet_name="New", index=False)
    with pytest.raises(tp.InputError, match="'Old', 'New'"):
        prices(tmp_path / "a.xlsx")
    assert prices(tp.File(tmp_path / "a.xlsx", sheet="New")) == PRICES


@pytest.mark.parametrize("what", ["bytes in a file", "products", "cells of choices by products"])
def test_a_limit_is_stated_when_it_is_passed(tmp_path, monkeypatch, what):
    monkeypatch.setitem(limits.LIMITS, what, 1)
    with pytest.raises(tp.InputError, match=f"{what}, and the limit is 1"):
        prices(written(tmp_path, CLEAN))


def test_default_columns_skip_a_row_number_and_never_take_numbers_for_text(tmp_path):
    path = written(tmp_path, ",id,x,text\n0,a,1.5,good\n1,b,2.5,NA\n")
    with pytest.raises(tp.InputError, match=r"'x' of choices\.csv holds numbers"):
        tp.read_texts(path, "id")
    with pytest.raises(tp.InputError, match="empty or missing for product 'b'"):
        tp.bag_of_words(tp.read_texts(path, "id", ["text"]))
    assert list(tp.read_products(written(tmp_path, ",id,x,organic\n0,a,1.5,yes\n1,b,2,no\n"), "id").sum()) == [3.5, 1]


def test_a_wide_file_with_blanks_for_the_outside_option(tmp_path):
    text = "id,bought,price_1,price_2\n1,2.0,3,4\n2,,5,6\n"
    data = tp.ChoiceData.from_wide(written(tmp_path, text), "id", "bought", [1, 2], outside_option=True)
    assert data.batch(tp.MixedLogit([1, 2], ["price"])).chosen.tolist() == [1, 2]
    with pytest.raises(tp.InputError, match="'price' is both a column"):
        tp.ChoiceData.from_wide(written(tmp_path, text.replace("price_2", "price")), "id", "bought", [1, 2], True)


def test_an_overlong_text_is_refused(encoder):
    with pytest.raises(tp.InputError, match=r"limit is 1,000,000.*product 'x'"):
        encoder.embed({"x": "a" * 1_000_001})


labels = st.text(st.characters(categories=["L", "N", "P", "S"], max_codepoint=0x17F), min_size=1, max_size=6)


@pytest.mark.heavy
@settings(SEEDED, max_examples=150)
@given(
    rows=st.dictionaries(labels, st.floats(-1e9, 1e9), min_size=1, max_size=6),
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    digits=st.integers(0, 5),
    grouped=st.sampled_from(["", ","]),
)
def test_the_reader_is_right_or_asks_about_the_decimal_mark(
    tmp_path_factory, rows, separator, decimal, encoding, digits, grouped
):
    marks = str.maketrans(".,", ".," if decimal == "." else ",.")
    texts = [f"{value:{grouped}.{digits}f}" for value in rows.values()]
    path = tmp_path_factory.getbasetemp() / "property.csv"
    frame = pd.DataFrame({"id": [f"p{label}" for label in rows], "x": [text.translate(marks) for text in texts]})
    frame.to_csv(path, sep=separator, encoding=encoding, index=False)
    # In a comma-separated file, and with no comma in the numbers, 1.234 can only be taken as it stands.
    if separator == "," and decimal == "," and not digits:
        path = tp.File(path, decimal=decimal)
    try:
        found = tp.read_products(path, "id")
    except tp.InputError as error:
        assert "decimal=" in str(error)
        found = tp.read_products(tp.File(path, decimal=decimal), "id")
    assert found["x"].to_dict() == {
        key: float(text.replace(",", "")) for key, text in zip(frame["id"], texts, strict=True)
    }


@pytest.fixture(scope="module")
def small():
    table = simulate(500)
    return table, second_choices_of(table, PROXIES[["p"]])


def second_choices_of(table, proxies):
    data = tp.ChoiceData.from_long(table)
    fit = tp.fit(tp.MixedLogit(data.products, ["price"], rank=1), data, proxies)
    return tp.correct(fit, tp.SecondChoice()).to_frame().set_index(["from_product", "to_product"])


@pytest.mark.heavy
@settings(SEEDED, max_examples=12)
@given(
    seed=st.integers(0, 1000),
    names=st.lists(labels, min_size=7, max_size=7, unique=True)
    | st.lists(st.integers(-9, 10**12), min_size=7, max_size=7, unique=True),
    exponents=st.tuples(st.integers(-6, 6), st.integers(-6, 6)),
)
def test_row_order_labels_and_units_do_not_matter(small, seed, names, exponents):
    (table, expected), rename = small, dict(zip(PRODUCTS, names, strict=True))
    ids = np.random.default_rng(seed).permutation(5000)
    changed = table.assign(product_id=table["product_id"].map(rename), choice_id=ids[table["choice_id"]])
    changed = changed.assign(price=table["price"] * 10.0 ** exponents[0]).sample(frac=1, random_state=seed)
    found = second_choices_of(changed, PROXIES[["p"]].rename(rename) * 10.0 ** exponents[1])
    assert_allclose(found.loc[[(rename[a], rename[b]) for a, b in expected.index]], expected, atol=2e-5)


def test_integer_ids_in_one_table_match_text_ids_in_another(small):
    numbers = dict(zip(PRODUCTS, range(1, 8), strict=True))
    table = small[0].assign(product_id=small[0]["product_id"].map(numbers))
    frames = (
        second_choices_of(table, PROXIES[["p"]].rename(lambda name, kind=kind: kind(numbers[name])))
        for kind in (str, float)
    )
    assert_frame_equal(*frames, check_exact=True)


def test_a_file_of_many_consumers_equals_its_dataframe(tmp_path, table):
    table.to_csv(tmp_path / "a.csv", index=False)
    from_file, from_frame = (tp.ChoiceData.from_long(source) for source in (tmp_path / "a.csv", table))
    model = tp.MixedLogit(PRODUCTS, ["price"])
    assert from_file.same_choices(from_frame)
    assert_allclose(from_file.batch(model).variables, from_frame.batch(model).variables, rtol=1e-15)
